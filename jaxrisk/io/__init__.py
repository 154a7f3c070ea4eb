"""Reading and writing files."""

from .errors import ReadError
from .readers import read_history, read_option_chain

__all__ = [
    "ReadError",
    "read_history",
    "read_option_chain",
]

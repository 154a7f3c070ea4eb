"""Reading and writing files."""

from ..sweeping.team import SweepError
from .errors import ReadError
from .readers import read_history, read_option_chain
from .saved_fit import load_fit, save_fit
from .sweeps import sweep

__all__ = [
    "ReadError",
    "SweepError",
    "load_fit",
    "read_history",
    "read_option_chain",
    "save_fit",
    "sweep",
]

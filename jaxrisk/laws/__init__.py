"""Probability laws and functions of them."""

from .base import Law
from .cosine import CosineSeries

__all__ = [
    "CosineSeries",
    "Law",
]

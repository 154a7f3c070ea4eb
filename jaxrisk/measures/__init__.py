"""Distorted expectations and what is built on them."""

from .expectation import bid_ask, distorted_expectation, evaluate, premium, risk
from .tcos import TCOS

__all__ = [
    "TCOS",
    "bid_ask",
    "distorted_expectation",
    "evaluate",
    "premium",
    "risk",
]

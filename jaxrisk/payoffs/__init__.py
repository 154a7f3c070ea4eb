"""Claims on an underlying."""

from .base import Monotone, Payoff
from .contracts import Butterfly, Call, Digital, Layer, Option, Put, Spread, Straddle
from .piecewise import PiecewisePayoff

__all__ = [
    "Butterfly",
    "Call",
    "Digital",
    "Layer",
    "Monotone",
    "Option",
    "Payoff",
    "PiecewisePayoff",
    "Put",
    "Spread",
    "Straddle",
]

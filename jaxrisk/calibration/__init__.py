"""Fitting models and distortions to quotes and histories."""

from .conic import calibrate
from .fit import CalibrationWarning, Fit
from .quotes import Quotes
from .synthetic import synthetic_chain

__all__ = [
    "CalibrationWarning",
    "Fit",
    "Quotes",
    "calibrate",
    "synthetic_chain",
]

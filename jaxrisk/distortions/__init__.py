"""Distortions: increasing maps of [0, 1] onto itself, and their algebra."""

from .base import Distortion
from .exponential import ExponentialSpectrum
from .piecewise import PiecewiseLinear
from .powers import (
    DualPower,
    Identity,
    MaxMinVar,
    MaxVar,
    MinMaxVar,
    MinMaxVar2,
    MinVar,
    ProportionalHazard,
)
from .quantiles import ExpectedShortfall, RangeValueAtRisk, ValueAtRisk
from .wang import Wang

__all__ = [
    "Distortion",
    "DualPower",
    "ExpectedShortfall",
    "ExponentialSpectrum",
    "Identity",
    "MaxMinVar",
    "MaxVar",
    "MinMaxVar",
    "MinMaxVar2",
    "MinVar",
    "PiecewiseLinear",
    "ProportionalHazard",
    "RangeValueAtRisk",
    "ValueAtRisk",
    "Wang",
]

"""Distortions: increasing maps of [0, 1] onto itself, and their algebra."""

from .algebra import ComposedDistortion, MinimumDistortion, MixedDistortion
from .base import Distortion
from .beta import BetaDistortion
from .custom import FunctionDistortion, KusuokaDistortion, SpectralDistortion, is_admissible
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
from .shortfalls import ConstantCostOfCapital, ShortfallMixture, TwoShortfalls, WorstCase
from .wang import Wang

__all__ = [
    "BetaDistortion",
    "ComposedDistortion",
    "ConstantCostOfCapital",
    "Distortion",
    "DualPower",
    "ExpectedShortfall",
    "ExponentialSpectrum",
    "FunctionDistortion",
    "Identity",
    "KusuokaDistortion",
    "MaxMinVar",
    "MaxVar",
    "MinMaxVar",
    "MinMaxVar2",
    "MinVar",
    "MinimumDistortion",
    "MixedDistortion",
    "PiecewiseLinear",
    "ProportionalHazard",
    "RangeValueAtRisk",
    "ShortfallMixture",
    "SpectralDistortion",
    "TwoShortfalls",
    "ValueAtRisk",
    "Wang",
    "WorstCase",
    "is_admissible",
]

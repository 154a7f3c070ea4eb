"""Probability laws and functions of them."""

from .base import Law
from .cosine import CosineSeries
from .discrete import Discrete
from .gamma import Exponential, Gamma
from .lognormal import LogNormal
from .normal import Normal
from .pareto import Pareto
from .student import StudentT
from .uniform import Uniform

__all__ = [
    "CosineSeries",
    "Discrete",
    "Exponential",
    "Gamma",
    "Law",
    "LogNormal",
    "Normal",
    "Pareto",
    "StudentT",
    "Uniform",
]

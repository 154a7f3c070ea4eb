"""Probability laws and functions of them."""

from .base import Law
from .compound import CompoundPoisson
from .cosine import CosineSeries
from .custom import CharacteristicLaw, CumulantLaw
from .custom_joint import JointCharacteristicLaw
from .density import DensityLaw
from .discrete import Discrete
from .factors import FactorModel
from .gamma import Exponential, Gamma
from .joint import JointLaw
from .lognormal import LogNormal
from .mixture import Mixture
from .multivariate import (
    MultivariateNormal,
    MultivariateNormalInverseGaussian,
    MultivariateVarianceGamma,
)
from .normal import Normal
from .pareto import Pareto
from .student import StudentT
from .sums import IndependentSum
from .uniform import Uniform

__all__ = [
    "CharacteristicLaw",
    "CompoundPoisson",
    "CosineSeries",
    "CumulantLaw",
    "DensityLaw",
    "Discrete",
    "Exponential",
    "FactorModel",
    "Gamma",
    "IndependentSum",
    "JointCharacteristicLaw",
    "JointLaw",
    "Law",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "MultivariateNormalInverseGaussian",
    "MultivariateVarianceGamma",
    "Normal",
    "Pareto",
    "StudentT",
    "Uniform",
]

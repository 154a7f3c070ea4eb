"""Price processes that yield laws."""

from ..fourier.cumulant import Regularity
from .base import Model
from .bates import Bates
from .bilateral_gamma import BilateralGamma
from .black_scholes import BlackScholes
from .cgmy import CGMY
from .heston import Heston
from .kou import Kou
from .merton import Merton
from .normal_inverse_gaussian import NormalInverseGaussian
from .variance_gamma import VarianceGamma

__all__ = [
    "CGMY",
    "Bates",
    "BilateralGamma",
    "BlackScholes",
    "Heston",
    "Kou",
    "Merton",
    "Model",
    "NormalInverseGaussian",
    "Regularity",
    "VarianceGamma",
]

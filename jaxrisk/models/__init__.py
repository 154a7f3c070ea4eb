"""Price processes that yield laws."""

from ..fourier.cumulant import Regularity
from .base import Model
from .black_scholes import BlackScholes
from .heston import Heston

__all__ = [
    "BlackScholes",
    "Heston",
    "Model",
    "Regularity",
]

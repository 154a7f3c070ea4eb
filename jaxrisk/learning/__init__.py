"""Risk-aware losses for machine learning."""

from .learnable import LearnableDistortion
from .losses import spectral_loss

__all__ = [
    "LearnableDistortion",
    "spectral_loss",
]

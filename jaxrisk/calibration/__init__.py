"""Fitting models and distortions to quotes and histories."""

from .conic import calibrate
from .digital import digital_moments
from .fit import CalibrationWarning, Fit
from .free_form import calibrate_free_form
from .generalised import gmm
from .implied import implied_stress, implied_volatility_and_stress
from .moments import CharacteristicMoments, PowerMoments, PricingMoments
from .quotes import Quotes
from .synthetic import synthetic_chain
from .target_premium import calibrate_premium

__all__ = [
    "CalibrationWarning",
    "CharacteristicMoments",
    "Fit",
    "PowerMoments",
    "PricingMoments",
    "Quotes",
    "calibrate",
    "calibrate_free_form",
    "calibrate_premium",
    "digital_moments",
    "gmm",
    "implied_stress",
    "implied_volatility_and_stress",
    "synthetic_chain",
]

"""Plots, with matplotlib: `from jaxrisk import plot`.

Each function draws on `ax`, or on a new figure if there is none, and returns the axes.
"""

from .curves import density, distortion, spectrum, value_against_stress
from .holdings import frontier, plan, weights
from .quotes import bands, implied_stress

__all__ = [
    "bands",
    "density",
    "distortion",
    "frontier",
    "implied_stress",
    "plan",
    "spectrum",
    "value_against_stress",
    "weights",
]

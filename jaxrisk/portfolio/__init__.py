"""Portfolio choice and hedging under a distortion."""

from .consumption import ConsumptionPlan, optimal_consumption
from .lattice import Lattice
from .one_period import equilibrium_prices, one_period_consumption

__all__ = [
    "ConsumptionPlan",
    "Lattice",
    "equilibrium_prices",
    "one_period_consumption",
    "optimal_consumption",
]

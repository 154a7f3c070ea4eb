"""Portfolio choice and hedging under a distortion."""

from .constraints import Constraints, Limit
from .consumption import ConsumptionPlan, optimal_consumption
from .hedging import Hedge, conic_hedge
from .lattice import Lattice
from .objectives import LeastRisk, MeanRisk, MostAcceptable, MostReturn, RiskParity
from .one_period import equilibrium_prices, one_period_consumption
from .results import OptimalPortfolio
from .static import efficient_frontier, optimal_portfolio

__all__ = [
    "Constraints",
    "ConsumptionPlan",
    "Hedge",
    "Lattice",
    "LeastRisk",
    "Limit",
    "MeanRisk",
    "MostAcceptable",
    "MostReturn",
    "OptimalPortfolio",
    "RiskParity",
    "conic_hedge",
    "efficient_frontier",
    "equilibrium_prices",
    "one_period_consumption",
    "optimal_consumption",
    "optimal_portfolio",
]

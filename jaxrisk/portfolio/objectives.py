"""What a portfolio is chosen for. Each acts on the return net of trading costs."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..numerics.domains import NONNEGATIVE, Parametric, parameter


class Objective(Parametric):
    """The base of the objectives of `optimal_portfolio`."""


class LeastRisk(Objective):
    """Minimise the risk."""


class MostReturn(Objective):
    """Maximise the mean, given risk <= `risk_cap`."""

    risk_cap: Float[Array, ""] = parameter()


class MeanRisk(Objective):
    """Maximise mean - `risk_aversion` * risk."""

    risk_aversion: Float[Array, ""] = parameter(NONNEGATIVE)


class MostAcceptable(Objective):
    """Maximise the `acceptability_index`. Pass a family, such as `MinMaxVar`, as the distortion."""


class RiskParity(Objective):
    """Long-only weights whose contributions to the risk are in proportion to `shares`.

    They minimise risk(w) - sum_i shares_i log(w_i), and are then scaled to the budget.

    Attributes:
        shares: A positive number for each asset, by position or by label. Equal by default.
    """

    shares: Any = eqx.field(default=None)

"""The one-period results of Hamada, Sherris and van der Hoek."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions import Distortion
from ..distortions.weights import mass_weights
from ..measures.samples import check_distortion
from ..numerics.domains import POSITIVE, REAL, as_float, check_argument, is_valid
from ..numerics.failure import ParameterError, spoil
from ..numerics.scenarios import Scenarios, scenarios
from .consumption import ConsumptionPlan, check_investor, financed
from .events import decision_weights, totals
from .lattice import Lattice
from .markets import check_row_order
from .plan_search import Found


def one_period_consumption(
    lattice: Lattice, distortion: Distortion, *, wealth: float, time_preference: float = 1.0
) -> ConsumptionPlan:
    """The closed form of `optimal_consumption` for one binomial period.

    With state prices b and g = `distortion.dual`, a unit of wealth is worth 1 if consumed now,
    beta / (b_down + b_up) in the bond, and beta g(p) / b if staked on one state. The best of
    these four corners takes everything.
    """
    check_investor(lattice, distortion, wealth, time_preference)
    if lattice.periods != 1 or len(lattice.probabilities) != 2:
        raise ParameterError(
            "the closed form is for one period and two branches; use `optimal_consumption`"
        )
    corners = np.array([[True, True], [True, False], [False, True]])
    with jax.enable_x64(True):
        weights = decision_weights(distortion, totals(corners, lattice.probabilities))[:, 0]
    payouts = float(wealth) / (corners @ lattice.state_prices(1))
    values = float(time_preference) * weights * payouts
    best = np.argmax(values)
    if values[best] <= wealth:
        return financed(lattice, Found([np.full(1, float(wealth)), np.zeros(2)], wealth, wealth))
    plan = [np.zeros(1), corners[best] * payouts[best]]
    return financed(lattice, Found(plan, values[best], values[best]))


def equilibrium_prices(
    payoff: Any,
    distortion: Distortion,
    *,
    consumption: Any,
    probabilities: ArrayLike | None = None,
    time_preference: ArrayLike = 1.0,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """x = beta sum_i w_i X_i, with the decision weights w that rank the states by consumption.

    At this price an investor who consumes today and `consumption` next period gains nothing from
    a small trade in the payoff X. If X is ranked as consumption is, x is beta times the distorted
    expectation of X. Where consumption ties, buying and selling break the tie in opposite ways.

    Returns:
        The marginal worth of buying and of selling one unit, equal unless consumption ties.
    """
    check_distortion(distortion)
    check_row_order(payoff=payoff, consumption=consumption, probabilities=probabilities)
    states, payoff = scenarios(consumption, probabilities), as_float(payoff)
    if payoff.ndim != 1 or payoff.shape != states.outcomes.shape:
        raise ParameterError(
            "payoff and consumption must have one entry a state, got shapes "
            f"{payoff.shape} and {states.outcomes.shape}"
        )
    check_argument("payoff", payoff, REAL)
    check_argument("time_preference", time_preference, POSITIVE)
    return _marginal_prices(payoff, distortion, states, as_float(time_preference))


@eqx.filter_jit
def _marginal_prices(
    payoff: Array, distortion: Distortion, states: Scenarios, beta: Array
) -> tuple[Array, Array]:
    masses, valid = states.masses()
    masses = jnp.ones_like(payoff) if masses is None else masses
    valid &= is_valid(distortion) & POSITIVE.contains(beta) & ~jnp.isnan(states.outcomes).any()

    def price(direction: Array) -> Array:
        order = jnp.lexsort((direction * payoff, states.outcomes))
        weights = mass_weights(distortion, masses[order]).astype(payoff.dtype)
        return spoil(beta * weights @ payoff[order], ~valid)

    buying, selling = jax.vmap(price)(jnp.array([1, -1], payoff.dtype))
    return buying, selling

"""The cheapest way to buy a given law: pay most where the state-price density is least."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions import Identity
from ..laws.base import Law
from ..laws.discrete import Discrete, Staircase, as_law, staircase
from ..laws.pointwise import default_tolerance, quantile_at
from ..numerics.constants import fresh
from ..numerics.domains import Parametric, as_float, is_valid
from ..numerics.failure import AccuracyError, ParameterError, is_traced, spoil
from ..numerics.probability import LogProbability
from ..numerics.sorting import argsort, permute, unpermute
from ..numerics.transforms import common_dtype, frozen, widened
from .expectation import Outcomes, distorted_expectation
from .orders import deficit
from .rearrangement import Rearrangement, decreasing_rearrangement, level_at

# The tanh-sinh rule on (0, 1), as log-odds and their weights. It reaches tails of 1e-117.
_STEP = 1 / 24
_TIMES = _STEP * np.arange(-124, 125)


class CheapestPayoff(Parametric):
    """The cost-efficient payoff with a given law.

    Attributes:
        payoff: A decreasing function of the state-price density or, for two samples of the same
            states, the amount to pay in each state.
        cost: Its price, which no payoff with that law undercuts.
        efficiency_loss: The price of the original payoff less `cost`; None if that is not known.
    """

    payoff: Rearrangement | Float[Array, " states"]
    cost: Float[Array, ""]
    efficiency_loss: Float[Array, ""] | None


def cheapest_payoff(
    law: Outcomes, state_price_density: Outcomes, *, price: ArrayLike | None = None
) -> CheapestPayoff:
    """The least E[xi Y] over all Y with the given law: the integral of F_Y^-1(u) F_xi^-1(1 - u).

    Args:
        law: The real-world law of the payoff, or its amount in each of equally likely states.
        state_price_density: The real-world law of xi, discounting included, or its value in the
            same states. Where xi has an atom, reaching the cost may take a lottery within it.
        price: What the original payoff costs. Two samples give it themselves, as E[xi Y].

    Examples:
        >>> jrk.cheapest_payoff([10.0, 0.0], [1.5, 0.5])
        CheapestPayoff(payoff=[0, 10], cost=2.5, efficiency_loss=5)
    """
    target, density = as_law(law), as_law(state_price_density)
    payoff: Rearrangement | Array
    if isinstance(law, Law) or isinstance(state_price_density, Law):
        payoff = decreasing_rearrangement(target, density)
        cost, negative = _least_cost(target, density)
    else:
        assert isinstance(target, Discrete) and isinstance(density, Discrete)
        if target.values.shape != density.values.shape:
            raise ParameterError(
                f"the samples must cover the same states, got {target.values.size} amounts and "
                f"{density.values.size} densities; wrap one in `Discrete` to use only its law"
            )
        payoff, cost, own_price, negative = _rearranged_states(target, density)
        price = own_price if price is None else price
    if not is_traced(cost) and negative:
        raise ParameterError("a state-price density must not be negative")
    if not is_traced(cost) and np.isnan(cost):
        raise AccuracyError(
            "the least cost diverges or cannot be computed to its tolerance; cap the payoff, or "
            "pass samples"
        )
    return CheapestPayoff(payoff, cost, None if price is None else as_float(price) - cost)


@eqx.filter_jit
def _rearranged_states(target: Discrete, density: Discrete) -> tuple[Array, ...]:
    amounts, xi = target.values, density.values
    negative = jnp.any(xi < 0)
    payoff = unpermute(permute(amounts, argsort(amounts)), argsort(-xi))
    payoff = spoil(payoff, negative | ~is_valid(target, density))
    return payoff, jnp.mean(xi * payoff), jnp.mean(xi * amounts), negative


@eqx.filter_jit
def _least_cost(target: Law, density: Law) -> tuple[Array, Array]:
    dtype = common_dtype(target, density)
    if (steps := staircase(target)) is not None:
        cost = _by_layers(steps, density)
    elif (steps := staircase(density)) is not None:
        cost = _by_layers(steps, target)
    else:
        cost = _by_quadrature(*widened((target, density)), default_tolerance(dtype))
    negative = frozen(density)._profile().extent.support[0] < 0
    return spoil(cost.astype(dtype), negative | ~is_valid(target, density)), negative


def _by_layers(steps: Staircase, other: Law) -> Array:
    """Each step up in one variable is paid where the other is in its lowest values."""
    lowest = steps.values[0] * distorted_expectation(other, Identity())
    if steps.values.size == 1:
        return lowest
    share = steps.above[1:-1]
    edge = jnp.finfo(share.dtype).eps
    cut = quantile_at(other, LogProbability.of(jnp.clip(share, edge**2, 1 - edge)))
    return lowest + jnp.sum(jnp.diff(steps.values) * (share * cut - deficit(other, cut)))


def _rough_levels(law: Law) -> Array:
    """The log-odds at which a law's quantile function may bend or jump."""
    profile = law._profile()
    extent = profile.latent.extent
    points = profile.chart.value(jnp.concatenate([extent.breaks, extent.support]))
    if extent.breaks.size == 0 and not (extent.atoms or profile.chart.rough):
        return jnp.zeros(0)
    finite = jnp.where(jnp.isfinite(points), points, profile.extent.center)
    # An atom spans the levels from just below it to just above.
    margin = 8 * jnp.finfo(points.dtype).eps * frozen(jnp.abs(finite) + profile.spread)
    return level_at(law, jnp.concatenate([finite - margin, finite + margin])).log_odds


def _by_quadrature(target: Law, density: Law, tolerance: float) -> Array:
    marks = jnp.concatenate([_rough_levels(frozen(target)), -_rough_levels(frozen(density))])
    edges = jnp.pad(jnp.sort(marks), 1, constant_values=(-jnp.inf, jnp.inf))[:, None]
    p, q = jax.nn.sigmoid(edges), jax.nn.sigmoid(-edges)
    width = jnp.where(edges[1:] < 0, p[1:] - p[:-1], q[:-1] - q[1:])
    into, left = (jax.nn.sigmoid(sign * np.pi * jnp.sinh(fresh(_TIMES))) for sign in (1, -1))
    level = LogProbability.of(p[:-1] + width * into, q[1:] + width * left).interior()[0]
    at_end = (p[:-1] + width * into <= 0) | (q[1:] + width * left <= 0)
    weights = jnp.where(at_end, 0, width * into * left * np.pi * _STEP * np.cosh(_TIMES))
    terms = weights * quantile_at(target, level) * quantile_at(density, level.flip())
    # Far out a quantile may be beyond reach, which is harmless once the terms have died away.
    lost = ~jnp.isfinite(terms)
    terms = jnp.where(lost, 0, terms)
    outermost = jnp.pad(lost, ((0, 0), (1, 1)), constant_values=True)
    size, cost = jnp.abs(frozen(terms)), jnp.sum(terms)
    error = jnp.sum(jnp.where(outermost[:, 2:] | outermost[:, :-2], size, 0))
    error += jnp.abs(frozen(cost - 2 * jnp.sum(terms[:, ::2])))
    hidden = jnp.sum(jnp.where(lost, weights, 0)) > tolerance
    return spoil(cost, hidden | (error > tolerance * jnp.sum(size)))

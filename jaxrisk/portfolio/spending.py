"""The best way to spend a budget on layers whose worth is concave in their price."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.failure import ParameterError
from ..numerics.roots import bisect
from .events import Events, rises

Utility = Callable[[Array], Array]

_LEAST_SHARE = 1e-150


class Spending(NamedTuple):
    """The worth of a purchase, and for each date the height of the layer on each set of its hull.

    `bet` is the sum left for the one set that is raised above the benchmark.
    """

    value: float
    heights: list[np.ndarray]
    bet: float = 0.0


def _steps(hulls: Sequence[Events], patience: np.ndarray) -> tuple[np.ndarray, ...]:
    """The price and worth of each step from one set of a hull to the next; where dates end."""
    prices = [np.maximum(rises(hull.price), 1e-300) for hull in hulls]
    worths = [factor * rises(hull.weight) for hull, factor in zip(hulls, patience, strict=True)]
    return np.concatenate(prices), np.concatenate(worths), np.cumsum([*map(len, prices)])[:-1]


def _heights(levels: np.ndarray, ends: np.ndarray, top: float) -> list[np.ndarray]:
    return [-np.diff(np.r_[top, date, 0.0]) for date in np.split(levels, ends)]


def spend_up_to_benchmark(
    hulls: Sequence[Events], patience: np.ndarray, wealth: float, benchmark: float, odds: float
) -> Spending | None:
    """Buy steps up to the benchmark, best value first, while they beat a bet that pays `odds`.

    The first set of each hull is compulsory. Returns None if those cannot be paid for.
    """
    left = wealth - benchmark * sum(hull.price[0, 0] for hull in hulls)
    if left < 0:
        return None
    price, worth, ends = _steps(hulls, patience)
    order = np.argsort(-worth / price, kind="stable")
    order = order[worth[order] > odds * price[order]]
    spent_before = benchmark * np.r_[0.0, np.cumsum(price[order])]
    levels = np.zeros(len(price))
    with np.errstate(over="ignore"):
        levels[order] = np.clip((left - spent_before[:-1]) / price[order], 0, benchmark)
    bet = max(left - spent_before[-1], 0.0)
    compulsory = benchmark * patience @ [hull.weight[0, 0] for hull in hulls]
    return Spending(
        compulsory + worth @ levels + odds * bet, _heights(levels, ends, benchmark), bet
    )


def spend_on_utility(
    hulls: Sequence[Events], patience: np.ndarray, wealth: float, utility: Utility
) -> Spending:
    """Raise each step until its marginal utility per unit of price is the same as the others'."""
    price, worth, ends = _steps(hulls, patience)
    padded = _levels(utility, _padded(price, 1.0), _padded(worth, 0.0), np.asarray(wealth))
    levels = np.asarray(padded)[: len(price)]
    heights = _heights(levels, ends, np.nan)
    for date in heights:
        date[0] = 0.0  # the empty set
    return Spending(weighted_utility(utility, levels, worth), heights)


def weighted_utility(utility: Utility, levels: np.ndarray, weights: np.ndarray) -> float:
    """The sum of weight times utility. An outcome without weight may have a utility of -inf."""
    values = np.asarray(_utilities(utility, _padded(levels, 1.0)))[: len(levels)]
    return float(weights[weights > 0] @ values[weights > 0])


def check_utility(utility: Utility, wealth: float) -> None:
    """Raise unless the utility rises and is concave over a wide range around the wealth."""
    slopes = np.asarray(_marginal(utility, wealth * np.geomspace(1e-6, 1e6, 256)))
    if not (slopes[0] > 0 and np.all(slopes >= 0) and np.all(slopes[1:] <= slopes[:-1] * 1.000001)):
        raise ParameterError(
            "utility must be increasing and concave for positive consumption, as `jnp.log` is"
        )


def _padded(values: np.ndarray, filler: float) -> np.ndarray:
    """Lengthened to one of a few sizes, so that few are compiled."""
    size = 64
    while size < len(values):
        size *= 8
    return np.pad(values, (0, size - len(values)), constant_values=filler)


@eqx.filter_jit
def _utilities(utility: Utility, levels: Any) -> Array:
    return jax.vmap(utility)(levels)


@eqx.filter_jit
def _marginal(utility: Utility, levels: Any) -> Array:
    return jax.vmap(jax.grad(utility))(levels)


@eqx.filter_jit
def _levels(utility: Utility, price: Any, worth: Any, wealth: Any) -> Array:
    log_value = jnp.log(worth) - jnp.log(price)
    floor = jnp.full_like(price, jnp.log(_LEAST_SHARE * wealth))
    ceiling = jnp.minimum(jnp.log(2 * wealth / price), 700)

    def demand(log_multiplier: Array) -> Array:
        def is_sated(log_level: Array) -> Array:
            marginal = _marginal(utility, jnp.exp(log_level))
            return ~(jnp.log(marginal) + log_value > log_multiplier)

        low, _ = bisect(is_sated, floor, ceiling, steps=60)
        nothing = (worth <= 0) | ((low == floor) & jnp.isfinite(utility(jnp.zeros(()))))
        return jnp.where(nothing, 0, jnp.exp(low))

    edge = jnp.asarray(1500.0)
    bracket = bisect(lambda trial: price @ demand(trial) <= wealth, -edge, edge, steps=62)
    # Demand jumps where the utility is straight, so the two sides of the bracket are mixed.
    more, less = jax.vmap(demand)(jnp.stack(bracket))
    excess = price @ (more - less)
    share = jnp.clip((wealth - price @ less) / jnp.where(excess > 0, excess, 1), 0, 1)
    return less + share * (more - less)

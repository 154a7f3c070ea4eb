"""A solved portfolio, and the figures reported with it."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..numerics.failure import spoil
from .constraints import Labels
from .printing import one_line
from .problem import (
    Answer,
    Problem,
    gap,
    is_sound,
    labelled,
    labels_of,
)


class OptimalPortfolio(eqx.Module):
    """A solved portfolio. On a frontier each attribute has a leading axis of points.

    Attributes:
        weights: A Series if the returns were a DataFrame and the call was not traced.
        risk: `risk` of the portfolio's return, before costs.
        mean: Its mean return, before costs.
        cost: The cost of trading to these weights.
        contributions: Each asset's Euler share of the risk. Where the risk has a kink they use the
            subgradient that proves optimality. They carry no derivative.
        gap: No feasible portfolio's objective is better by more than this. Infinite if local.
        is_global: Whether the gap is certified, which takes a concave distortion.
        converged: False only under a transformation, where the numbers are then NaN.
        index: The acceptability index, if that was the objective.
        assets: The labels of the assets, if they had any.
    """

    weights: Any
    risk: Float[Array, "..."]
    mean: Float[Array, "..."]
    cost: Float[Array, "..."]
    contributions: Any
    gap: Float[Array, "..."]
    is_global: Bool[Array, "..."]
    converged: Bool[Array, "..."]
    index: Float[Array, "..."] | None = None
    assets: Labels = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        weights = self.weights
        if hasattr(weights, "iloc"):
            weights = weights[weights != 0] if weights.ndim == 1 else weights.to_numpy()
        shown = dict(risk=self.risk, mean=self.mean, index=self.index, gap=self.gap)
        shown |= dict(is_global=self.is_global, weights=weights)
        return one_line(self, **{name: x for name, x in shown.items() if x is not None})


def report(
    problem: Problem, answer: Answer, distortion: Distortion, dtype: Any, total: Array | None
) -> OptimalPortfolio:
    """The figures of the weights as they are returned: rounded, and scaled to `total` if given."""
    weights, factor = _final_weights(answer.weights, total, dtype)
    risk = problem.market.risk(weights, distortion)
    return _figures(problem, answer, distortion, weights, factor, risk, dtype)


@functools.partial(jax.jit, static_argnums=2)
def _final_weights(weights: Array, total: Array | None, dtype: Any) -> tuple[Array, Array]:
    factor = jnp.ones(()) if total is None else total / weights.sum()
    return (weights * factor).astype(dtype).astype(float), factor


@eqx.filter_jit
def _figures(
    problem: Problem,
    answer: Answer,
    distortion: Distortion,
    weights: Array,
    factor: Array,
    risk: Array,
    dtype: Any,
) -> OptimalPortfolio:
    layout, sound = problem.layout, is_sound(problem, answer, distortion)
    contributions = jax.lax.stop_gradient(weights * answer.marginal_risk)
    distance = gap(layout, answer, weights / factor, risk / factor)
    distance = jnp.where(distortion.is_concave, distance, jnp.inf)
    numbers = (weights, risk, layout.mean @ weights, layout.cost(weights), contributions, distance)
    names = ("weights", "risk", "mean", "cost", "contributions", "gap")
    spoiled: Any = {k: spoil(x, ~sound).astype(dtype) for k, x in zip(names, numbers, strict=True)}
    return OptimalPortfolio(**spoiled, is_global=sound & distortion.is_concave, converged=sound)


def with_labels(result: OptimalPortfolio, returns: Any) -> OptimalPortfolio:
    return dataclasses.replace(
        result,
        weights=labelled(result.weights, returns),
        contributions=labelled(result.contributions, returns),
        assets=labels_of(returns),
    )

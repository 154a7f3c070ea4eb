"""Stochastic dominance and comonotonicity."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..distortions import Identity
from ..laws.base import Law
from ..laws.discrete import as_law, staircase
from ..laws.pointwise import default_tolerance
from ..laws.profile import just_below
from ..numerics.domains import as_float, is_valid
from ..numerics.failure import AccuracyError, ParameterError, is_traced
from ..numerics.scenarios import scenarios
from ..numerics.transforms import common_dtype
from ..payoffs import Put
from .expectation import Outcomes, distorted_expectation

# A law with no finite list of outcomes is compared at this many of its quantiles.
_QUANTILES = 257


def dominates(better: Outcomes, worse: Outcomes, *, order: Literal[1, 2] = 1) -> Bool[Array, ""]:
    """Whether one gain dominates another stochastically. A law dominates itself.

    At order 1 its distribution function is nowhere higher, so every distortion values it at least
    as much. At order 2 the integral of that function is nowhere higher, so every concave one does.

    Samples and discrete laws are compared exactly, up to rounding. Other laws are compared at 257
    of their quantiles, out to tails of 1e-12 (1e-5 in float32). Under a transformation, a law that
    is invalid or cannot be computed gives false.

    Examples:
        >>> print(jrk.dominates([1, 1], [0, 2]), jrk.dominates([1, 1], [0, 2], order=2))
        False True
    """
    if order not in (1, 2):
        raise ParameterError(f"order must be 1 or 2, got {order!r}")
    holds, failed = _dominates(as_law(better), as_law(worse), order)
    if not is_traced(failed) and failed:
        raise AccuracyError("the laws' tails cannot be computed far enough out to compare them")
    return holds


def is_comonotonic(*variables: Any) -> Bool[Array, ""]:
    """Whether no two variables move in opposite directions between any two scenarios.

    Each variable is a vector of outcomes over the same scenarios. One matrix stands for its
    columns. Under a transformation, a NaN gives false.

    Examples:
        >>> print(jrk.is_comonotonic([1, 2, 3], [0, 0, 5]), jrk.is_comonotonic([1, 2], [2, 1]))
        True False
    """
    arrays = [as_float(variable) for variable in variables]
    if len(arrays) == 1 and arrays[0].ndim == 2:
        table = arrays[0]
    elif len(arrays) > 1 and all(x.ndim == 1 and x.shape == arrays[0].shape for x in arrays):
        table = jnp.stack(arrays, axis=1)
    else:
        raise ParameterError(
            "is_comonotonic needs several vectors of one length, or one matrix of scenarios by "
            f"variables; got shapes {[x.shape for x in arrays]}"
        )
    return _rise_together(scenarios(table).outcomes)


def deficit(law: Law, strikes: Array) -> Array:
    """E[max(strike - X, 0)] for each strike."""
    steps = staircase(law)
    if steps is not None:
        return steps.deficit(strikes)
    return distorted_expectation(law, Identity(), Put(strikes))


@jax.jit
def _rise_together(variables: Array) -> Array:
    ordered = variables[:, jnp.lexsort(variables)]
    return jnp.all(ordered[:, 1:] >= ordered[:, :-1]) & ~jnp.any(jnp.isnan(variables))


def _landmarks(law: Law) -> Array:
    """The points at which a comparison with this law can first fail."""
    atoms = law._atoms()
    if atoms is not None:
        return atoms[0]
    reach = -0.77 * jnp.log(jnp.finfo(jnp.result_type(float)).eps)
    log_odds = reach * jnp.sinh(jnp.linspace(-3, 3, _QUANTILES)) / jnp.sinh(3)
    return law.quantile(jax.nn.sigmoid(log_odds))


@eqx.filter_jit
def _dominates(better: Law, worse: Law, order: int) -> tuple[Array, Array]:
    points = jnp.concatenate([_landmarks(better), _landmarks(worse)])
    exact = better._atoms() is not None and worse._atoms() is not None
    eps = jnp.finfo(common_dtype(better)).eps + jnp.finfo(common_dtype(worse)).eps
    rtol = 64 * eps if exact else 4 * default_tolerance(points.dtype)
    if order == 1:
        points = points if exact else jnp.concatenate([points, just_below(points)])
        (low, high), (other_low, other_high) = (_split(law, points) for law in (better, worse))
        excess = jnp.where(low < high, low - other_low, other_high - high)
        allowed = rtol * jnp.minimum(low, high)
    else:
        shortage = deficit(better, points)
        excess = shortage - deficit(worse, points)
        allowed = rtol * shortage + 4 * eps * jnp.abs(points) * _split(better, points)[0]
    failed = jnp.any(jnp.isnan(excess)) | ~is_valid(better, worse)
    return jnp.all(excess <= allowed) & ~failed, failed


def _split(law: Law, points: Array) -> tuple[Array, Array]:
    steps = staircase(law)
    if steps is not None:
        return steps.split(points)
    log_below = law.log_cdf(points)
    return jnp.exp(log_below), -jnp.expm1(log_below)

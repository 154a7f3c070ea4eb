"""Distorted expectations of samples: sum of x_(k) (psi(F_k) - psi(F_(k-1)))."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..distortions.base import Distortion
from ..distortions.weights import increments, mass_weights, rank_weights
from ..numerics.domains import as_float, check, check_unbatched, is_valid
from ..numerics.failure import Evaluation, ParameterError, Status, evaluation, spoil
from ..numerics.scenarios import Scenarios, scenarios
from ..numerics.sorting import HOST_SIZE, argsort, order_statistics, permute, unpermute

# Up to this many kinks, selecting the outcomes next to each beats sorting them all.
_FEW_KINKS = 2


def evaluate_sample(
    outcomes: Any,
    distortion: Distortion,
    *,
    probabilities: ArrayLike | None = None,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Evaluation:
    """The distorted expectation of each sample along `axis`, with its status.

    The arguments are those of `distorted_probabilities`. The error covers rounding alone.
    """
    check_distortion(distortion)
    return _evaluate(scenarios(outcomes, probabilities, axis, mask, omit_nan), distortion)


def distorted_probabilities(
    outcomes: Any,
    distortion: Distortion,
    *,
    probabilities: ArrayLike | None = None,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, "..."]:
    """q_i = psi(P(X <= x_i)) - psi(P(X < x_i)), shared among ties in proportion to probability.

    The mean of the outcomes under q is their distorted expectation, and q is its gradient. For a
    concave distortion q is the worst-case measure: it attains the risk.

    Args:
        outcomes: Gains, as an array, a list or a pandas object.
        distortion: The distortion psi.
        probabilities: One for each scenario, or for each outcome; equal by default.
        axis: The axis of scenarios, or None for one sample of all the outcomes.
        mask: True for the scenarios to keep. The rest may hold anything, and get no weight.
        omit_nan: Whether to leave out NaN outcomes, which are otherwise an error.

    Returns:
        An array shaped like `outcomes` that sums to 1 along `axis`.

    Examples:
        >>> print(jrk.distorted_probabilities([3, 0, 1, 1], jrk.ExpectedShortfall(tail=0.5)))
        [0.   0.5  0.25 0.25]
    """
    check_distortion(distortion)
    weights = _weights(scenarios(outcomes, probabilities, axis, mask, omit_nan), distortion)
    if axis is None:
        return weights.reshape(as_float(outcomes).shape)
    return jnp.moveaxis(weights, -1, axis)


def check_distortion(distortion: Distortion) -> None:
    """Raise unless this is one distortion with valid parameters."""
    if not isinstance(distortion, Distortion):
        raise ParameterError(
            f"expected a distortion such as `MinMaxVar(stress=0.5)`, got {distortion!r:.80}"
        )
    check(distortion)
    check_unbatched(distortion)


def each_sample(function: Callable[..., Any], sample: Scenarios) -> tuple[Any, Array]:
    """`function(outcomes, masses)` for each sample, and which samples are valid.

    Masked outcomes arrive as zero with no mass, and `masses` is None where all are equal.
    """
    outcomes = sample.outcomes
    masses, valid = sample.masses()
    if sample.mask is not None:
        outcomes = jnp.where(sample.mask, outcomes, 0)
    for _ in outcomes.shape[:-1]:
        function = jax.vmap(function, (0, None if masses is None or masses.ndim == 1 else 0))
    return function(outcomes, masses), valid & ~jnp.any(jnp.isnan(outcomes), axis=-1)


@eqx.filter_jit
def _evaluate(sample: Scenarios, distortion: Distortion) -> Evaluation:
    def one(outcomes: Array, masses: Array | None) -> tuple[Array, Array, Array]:
        outcomes, weights, _ = weigh(outcomes, masses, distortion)
        infinite = jnp.isinf(outcomes)
        finite = jnp.where(infinite, 0, outcomes)
        counts = weights > 0
        unbounded = jax.lax.stop_gradient(jnp.sum(jnp.where(infinite & counts, outcomes, 0)))
        return jnp.sum(weights * finite), unbounded, jnp.sum(jnp.abs(weights * finite))

    (total, unbounded, size), valid = each_sample(one, sample)
    status = jnp.select(
        [~(valid & is_valid(distortion)), jnp.isnan(unbounded), jnp.isinf(unbounded)],
        [Status.INVALID_INPUT, Status.UNDEFINED, Status.DIVERGENT],
        Status.OK,
    )
    dtype = sample.outcomes.dtype
    return evaluation((total + unbounded).astype(dtype), 16 * jnp.finfo(dtype).eps * size, status)


@eqx.filter_jit
def _weights(sample: Scenarios, distortion: Distortion) -> Array:
    def one(outcomes: Array, masses: Array | None) -> Array:
        _, weights, order = weigh(outcomes, masses, distortion)
        return weights if order is None else unpermute(weights, order)

    weights, valid = each_sample(one, sample)
    return spoil(weights.astype(sample.outcomes.dtype), ~(valid & is_valid(distortion))[..., None])


def weigh(
    outcomes: Float[Array, " n"], masses: Float[Array, " n"] | None, distortion: Distortion
) -> tuple[Array, Array, Array | None]:
    """The outcomes and their weights, both in the returned order, or as given if that is None."""
    selectable = distortion._is_piecewise_linear and distortion.kinks.log_p.size <= _FEW_KINKS
    if masses is None and selectable and outcomes.size >= HOST_SIZE:
        return outcomes, _selected_weights(outcomes, distortion), None
    order = argsort(outcomes)
    outcomes = permute(outcomes, order)
    if masses is None:
        weights = rank_weights(distortion, outcomes.size)
    else:
        masses = permute(masses, order)
        weights = mass_weights(distortion, masses)
    rises = outcomes[1:] != outcomes[:-1]
    if outcomes.size < HOST_SIZE:
        return outcomes, _share(weights, masses, rises), order
    share = jax.checkpoint(lambda: _share(weights, masses, rises))
    return outcomes, jax.lax.cond(jnp.all(rises), lambda: weights, share), order


def _share(weights: Array, masses: Array | None, rises: Array) -> Array:
    """Pool the weights of each run of equal outcomes, and deal them out by mass."""
    masses = jnp.ones_like(weights) if masses is None else masses
    run = jnp.pad(jnp.cumsum(rises, dtype=jnp.int32), (1, 0))

    def pooled(x: Array) -> Array:
        return jax.ops.segment_sum(x, run, x.size, indices_are_sorted=True)[run]

    run_mass = pooled(masses)
    tied = (jnp.pad(~rises, (1, 0)) | jnp.pad(~rises, (0, 1))) & (run_mass > 0)
    return jnp.where(tied, pooled(weights) * (masses / jnp.where(tied, run_mass, 1)), weights)


def _selected_weights(outcomes: Array, distortion: Distortion) -> Array:
    """Weights without a sort, for equal masses and a psi that is straight between its kinks.

    The outcomes at both ends and on both sides of each kink are the pivots. All that equal a
    pivot share one weight, and so do all that lie strictly between two pivots.
    """
    size = outcomes.size
    nearest = jnp.round(distortion.kinks.p.astype(float) * size).astype(jnp.int32)
    ranks = jnp.concatenate([jnp.array([0, size - 1], jnp.int32), nearest - 1, nearest])
    pivots = order_statistics(outcomes, jnp.sort(jnp.clip(ranks, 0, size - 1)))
    beyond = [side for pivot in pivots for side in (outcomes >= pivot, outcomes > pivot)]
    above = jnp.stack([jnp.sum(side, dtype=jnp.int32) for side in beyond])
    # Equal pivots would count their ties twice.
    above = jax.lax.cummin(above)
    rises = increments(distortion, (size - above).astype(float), above.astype(float))
    each = rises / jnp.maximum(-jnp.diff(above), 1)
    weights = jnp.zeros_like(outcomes, each.dtype)
    for index in reversed(range(len(each))):
        weights = jnp.where(beyond[index + 1], weights, each[index])
    return weights

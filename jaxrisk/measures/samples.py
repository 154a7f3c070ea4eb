"""Distorted expectations of samples: sum of x_(k) (psi(F_k) - psi(F_(k-1)))."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from ..distortions.base import Distortion, check_distortion
from ..distortions.weights import mass_weights, rank_weights
from ..numerics.domains import is_valid
from ..numerics.failure import Evaluation, Status, evaluation, spoil
from ..numerics.scenarios import Scenarios, scenarios, unmasked
from ..numerics.sorting import argsort, deal_by_rank, permute, share_among_ties, unpermute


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
    return evaluate_scenarios(scenarios(outcomes, probabilities, axis, mask, omit_nan), distortion)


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
        return weights.reshape(unmasked(outcomes).shape)
    return jnp.moveaxis(weights, -1, axis)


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


def scenario_weights(
    outcomes: Float[Array, " n"], masses: Float[Array, " n"] | None, distortion: Distortion
) -> Float[Array, " n"]:
    """The distorted probabilities of one sample, unchecked."""
    if masses is None:
        return deal_by_rank(outcomes, rank_weights(distortion, outcomes.size))
    order = argsort(outcomes)
    masses = permute(masses, order)
    weights = mass_weights(distortion, masses)
    return unpermute(share_among_ties(permute(outcomes, order), weights, masses), order)


@eqx.filter_jit
def _weights(sample: Scenarios, distortion: Distortion) -> Array:
    weights, valid = each_sample(lambda x, m: scenario_weights(x, m, distortion), sample)
    return spoil(weights.astype(sample.outcomes.dtype), ~(valid & is_valid(distortion))[..., None])


def sample_value(
    outcomes: Float[Array, " n"], masses: Float[Array, " n"] | None, distortion: Distortion
) -> tuple[Array, Array]:
    """The distorted expectation of one sample, unchecked, and a bound on its rounding."""
    if masses is None:
        total, weights = _ranked_sum(outcomes, rank_weights(distortion, outcomes.size))
    else:
        weights = scenario_weights(outcomes, masses, distortion)
        total = jnp.sum(weights * _finite(outcomes))
    # One bit for each infinity that has weight, so that one pass finds both.
    signs = jnp.where(jnp.isinf(outcomes) & (weights > 0), jnp.where(outcomes < 0, 1, 2), 0)
    found = jax.lax.reduce_or(signs.astype(jnp.uint8), (0,))
    total += jnp.array([0, -jnp.inf, jnp.inf, jnp.nan], total.dtype)[found]
    size = jax.lax.stop_gradient(jnp.sum(jnp.abs(weights * _finite(outcomes))))
    return total, 16 * jnp.finfo(outcomes.dtype).eps * size


@eqx.filter_jit
def evaluate_scenarios(sample: Scenarios, distortion: Distortion) -> Evaluation:
    """`evaluate_sample` for samples that are already laid out."""
    (total, error), valid = each_sample(lambda x, m: sample_value(x, m, distortion), sample)
    status = jnp.select(
        [~(valid & is_valid(distortion)), jnp.isnan(total), jnp.isinf(total)],
        [Status.INVALID_INPUT, Status.UNDEFINED, Status.DIVERGENT],
        Status.OK,
    )
    return evaluation(total.astype(sample.outcomes.dtype), error, status)


def _finite(outcomes: Array) -> Array:
    return jnp.where(jnp.isinf(outcomes), 0, outcomes)


@jax.custom_jvp
def _ranked_sum(outcomes: Array, by_rank: Array) -> tuple[Array, Array]:
    """The weighted sum of the finite outcomes, and their weights, which carry no derivative."""
    weights = deal_by_rank(outcomes, by_rank)
    return jnp.sum(weights * _finite(outcomes)), weights


def _ranked_sum_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # Ties do not matter to the derivative in the weights, so it needs no pooling.
    (outcomes, by_rank), (outcome_change, weight_change) = primals, tangents
    weights = deal_by_rank(outcomes, by_rank)
    terms = []
    if not isinstance(outcome_change, SymbolicZero):
        terms.append(jnp.sum(weights * outcome_change))
    if not isinstance(weight_change, SymbolicZero):
        terms.append(jnp.sum(_finite(permute(outcomes, argsort(outcomes))) * weight_change))
    total = jnp.sum(weights * _finite(outcomes))
    return (total, weights), (sum(terms, jnp.zeros_like(total)), jnp.zeros_like(weights))


_ranked_sum.defjvp(_ranked_sum_jvp, symbolic_zeros=True)

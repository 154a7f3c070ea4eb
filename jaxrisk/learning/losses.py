"""A distorted mean of per-example losses."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions.base import Distortion, check_distortion
from ..distortions.weights import mass_weights, rank_weights
from ..measures.samples import each_sample, evaluate_scenarios
from ..numerics.domains import NONNEGATIVE, as_float, check_argument, is_valid
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.isotonic import isotonic_blocks
from ..numerics.scenarios import Scenarios, scenarios
from ..numerics.sorting import argsort, permute


def spectral_loss(
    losses: ArrayLike,
    distortion: Distortion,
    *,
    axis: int | Sequence[int] | None = None,
    keepdims: bool = False,
    where: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
) -> Float[Array, "..."]:
    """The premium of per-example losses: their mean, with the largest weighted most.

    It takes the place of `jnp.mean`, whose `axis`, `keepdims` and `where` it shares. On a minibatch
    a concave distortion underestimates the risk of the whole data set, the more the smaller the
    batch.

    Args:
        losses: The losses, where larger is worse.
        distortion: The distortion psi. `Identity()` gives the mean.
        axis: The axes to reduce; all of them by default.
        keepdims: Whether to keep those axes, with length 1.
        where: True for the losses to keep.
        smoothing: For a concave psi, a number nu >= 0 in the units of the loss. The result is then
            the greatest q . losses - (nu / 2) n |q - 1 / n|^2 over all averages q of permutations
            of the distorted weights. It is convex, has a continuous gradient, and falls from the
            premium at nu = 0 to the mean as nu grows.

    Examples:
        >>> print(jrk.spectral_loss(jnp.arange(4.0), jrk.ExpectedShortfall(tail=0.5)))
        2.5
    """
    check_distortion(distortion)
    losses = as_float(losses)
    listed = range(losses.ndim) if axis is None else axis
    axes = np.lib.array_utils.normalize_axis_tuple(listed, losses.ndim)
    kept = [n for i, n in enumerate(losses.shape) if i not in axes]

    def rows(x: ArrayLike) -> Array:
        moved = jnp.moveaxis(jnp.broadcast_to(x, losses.shape), axes, range(-len(axes), 0))
        return moved.reshape(*kept, math.prod(losses.shape[i] for i in axes))

    mask = None if where is None else rows(jnp.asarray(where))
    sample = scenarios(rows(losses), axis=-1, mask=mask)
    if smoothing is None:
        value = evaluate_scenarios(sample, distortion.dual).value
    else:
        check_argument("smoothing", smoothing, NONNEGATIVE)
        concave = distortion.is_concave
        if not is_traced(concave) and not concave:
            raise ParameterError(f"smoothing needs a concave distortion, got {distortion!r}")
        value = spoil(_smoothed(sample, distortion, as_float(smoothing)), ~concave)
    return jnp.expand_dims(value, axes) if keepdims else value


@eqx.filter_jit
def _smoothed(sample: Scenarios, distortion: Distortion, smoothing: Array) -> Array:
    def one(losses: Array, masses: Array | None) -> Array:
        kept = jnp.ones(losses.shape, bool) if masses is None else masses > 0
        order = argsort(jnp.where(kept, losses, -jnp.inf))
        losses, kept, size = permute(losses, order), permute(kept, order), jnp.sum(kept)
        if masses is None:
            weights = rank_weights(distortion.dual, losses.size)
        else:
            weights = mass_weights(distortion.dual, kept.astype(float))
        losses, penalty = losses.astype(weights.dtype), size * smoothing.astype(weights.dtype)

        # The best q is a projection, which pools the neighbours whose losses are close.
        block = isotonic_blocks(jnp.where(kept, losses - penalty * weights, -jnp.inf))
        counts = jax.ops.segment_sum(jnp.ones_like(losses), block, losses.size)[block]

        def pooled(x: Array) -> Array:
            return jax.ops.segment_sum(x, block, x.size)[block] / counts

        # Measured from one of a block's own losses, small differences keep their digits.
        offsets = losses - jax.lax.stop_gradient(losses[block])
        q = pooled(weights) + (offsets - pooled(offsets)) / jnp.where(penalty > 0, penalty, jnp.inf)
        spread = jnp.sum(jnp.where(kept, q - 1 / size, 0) ** 2)
        return jnp.sum(q * losses) - 0.5 * penalty * spread

    value, valid = each_sample(one, sample)
    valid &= is_valid(distortion) & NONNEGATIVE.contains(smoothing)
    return spoil(value.astype(sample.outcomes.dtype), ~valid)

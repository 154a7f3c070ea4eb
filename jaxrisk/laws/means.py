"""The mean of a law, without a quadrature."""

import jax.numpy as jnp
from jaxtyping import Array

from ..fourier.tilts import tilt_ladder
from ..numerics.transforms import frozen
from .base import Law
from .transformed import Affine


def times(factor: Array, mean: Array) -> Array:
    """factor * mean, where zero times a mean that is not finite is zero."""
    finite = jnp.isfinite(mean)
    unbounded = jnp.where(factor == 0, 0, frozen(factor * mean))
    return jnp.where(finite, factor * jnp.where(finite, mean, 0), unbounded)


def mean_of(law: Law) -> Array:
    """E[X], from a law's own `_mean`, its atoms or its cumulant. It may be infinite or NaN."""
    if isinstance(law, Affine):
        return law.shift + times(law.scale, mean_of(law.law))
    if hasattr(law, "_mean"):
        return law._mean()
    if (atoms := law._atoms()) is not None:
        return jnp.sum(atoms[0] * atoms[1])

    # Im K(i u) / u tends to the mean with no cancellation.
    cumulant = law._cumulant()
    regularity = frozen(cumulant.regularity())
    spread = regularity.spread
    if spread is None:
        spread = frozen(tilt_ladder(frozen(cumulant), regularity).spread)
    eps = jnp.finfo(jnp.result_type(float)).eps
    u = eps ** (1 if regularity.precise else 0.4) / jnp.where(spread > 0, spread, 1)
    return cumulant(1j * u).imag / u

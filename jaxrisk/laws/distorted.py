"""A distortion applied to tail probabilities, with their errors carried along."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions import Distortion
from ..distortions.base import is_analytic
from ..numerics.probability import LogProbability
from ..numerics.transforms import adaptive, frozen
from .charts import Pair
from .pointwise import tight_tolerance
from .profile import Extent, Latent, Tails
from .quantiles import find_quantiles

UPPER = np.array([[False], [True]])
"""Which row of a stack of tails is the upper one."""


def distorted_tails(distortion: Distortion, tails: Tails) -> Tails:
    """psi(F), and how far the error in F moves it."""
    value = distortion._apply(tails.below)
    (below, log_error), result = frozen((tails, value))
    log_small, log_result = jnp.minimum(*below), jnp.minimum(*result)
    # A tail u that becomes u^k has its relative error multiplied by k; k > 2 only shrinks the
    # tail. Next to a kink the result can be small while the error in F passes straight through.
    moved = jnp.maximum(log_result, log_small) + math.log(2)
    if is_analytic(distortion) and not distortion.kinks.log_p.size:
        # With no kink it cannot, so for k up to 16 a small error shrinks with the tail.
        shrinks = (log_result > 16 * log_small) & (log_error < log_small - 7)
        moved = jnp.where(shrinks, jnp.minimum(moved, log_result + math.log(64)), moved)
    exact = (log_result == -jnp.inf) | (log_error == -jnp.inf)
    return Tails(value, jnp.where(exact, -jnp.inf, moved + log_error - log_small))


def distorted_bound(distortion: Distortion, log_bound: Array, upper: ArrayLike) -> Array:
    """The bound on a lower or an upper tail of the distorted law, from that on the law's own."""
    log_bound = jnp.minimum(log_bound, -jnp.finfo(log_bound.dtype).eps)
    value = distortion._apply(LogProbability.from_log(log_bound).flip_where(upper))
    return jnp.where(upper, value.log_q, value.log_p)


def far_depths() -> Array:
    """Two logarithms of tails so small that any distortion acts on them as a power."""
    return -jnp.array([1.0, 2.0]) * jnp.finfo(jnp.result_type(float)).eps ** -0.75


def distorted_decay(far_tails: Float[Array, "2 2"], rates: Pair) -> Pair:
    """The rates of the distorted tails, from what psi makes of `far_depths` on each side.

    A tail u becomes u^index, and its rate index times as much.
    """
    near, far = far_tails.T
    index = (far - near) / far_depths()[0]
    # With weight on the worst case no tail decays; with none near it, every tail is cut off.
    return jnp.where(far == -jnp.inf, jnp.inf, jnp.where(index <= 0, 0, index * rates))


class DistortedLatent(Latent):
    """The variable whose distribution function is psi(F)."""

    inner: Latent
    distortion: Distortion
    extent: Extent

    @classmethod
    def of(cls, latent: Latent, distortion: Distortion) -> "DistortedLatent":
        """Locate the kinks of psi, and the body, which a strong distortion moves far."""

        def quantiles(latent: Latent, distortion: Distortion) -> tuple[Array, None]:
            body = frozen(distortion)._invert(LogProbability.of(jnp.array([0.16, 0.5, 0.84])))
            kinks = distortion.kinks
            levels = LogProbability(*map(jnp.concatenate, zip(body, kinks, strict=True)))
            return find_quantiles(latent, levels.interior()[0], tight_tolerance())[0], None

        points, _ = adaptive(quantiles, latent, distortion)
        e = latent.extent
        far = distorted_bound(frozen(distortion), jnp.stack([far_depths()] * 2), UPPER)
        extent = dataclasses.replace(
            e,
            center=points[1],
            scale=jnp.maximum(0.5 * (points[2] - points[0]), 0.1 * e.scale),
            rates=distorted_decay(far, e.rates),
            powers=distorted_decay(far, e.powers),
            breaks=jnp.concatenate([e.breaks, points[3:]]),
            atoms=e.atoms or points.size > 3,
        )
        return cls(latent, distortion, extent)

    def inside(self, z: Array, rtol: Array) -> Tails:
        return distorted_tails(self.distortion, self.inner.tails(z, rtol))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        both = jnp.stack(self.inner.bounds(z))
        lower, upper = distorted_bound(self.distortion, both, UPPER)
        return lower, upper

"""A distortion applied to tail probabilities, with their errors carried along."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..distortions import Distortion
from ..numerics.elementary import log1mexp
from ..numerics.probability import LogProbability
from ..numerics.transforms import adaptive, frozen
from .charts import Pair
from .pointwise import tight_tolerance
from .profile import Extent, Latent, Tails
from .quantiles import find_quantiles


def distorted_tails(distortion: Distortion, tails: Tails) -> Tails:
    """psi(F), and how far the error in F moves it."""
    value = distortion._apply(tails.below)
    below, log_error = frozen(tails)
    lower = below.log_p < below.log_q
    log_small = jnp.minimum(below.log_p, below.log_q)
    # A difference below rounding would vanish, so a larger one is taken and scaled back.
    log_step = jnp.maximum(log_error, log_small + 0.6 * jnp.log(jnp.finfo(log_small.dtype).eps))
    log_moved = jnp.minimum(jnp.logaddexp(log_small, log_step), -1e-6)
    moved = frozen(distortion)._apply(LogProbability.from_log(log_moved).flip_where(~lower))
    centre = frozen(value)
    low_side = centre.log_p < centre.log_q
    a = jnp.where(low_side, centre.log_p, centre.log_q)
    b = jnp.where(low_side, moved.log_p, moved.log_q)
    change = jnp.maximum(a, b) + log1mexp(-jnp.abs(a - b)) + log_error - log_step
    return Tails(value, jnp.where((a == b) | (log_error == -jnp.inf), -jnp.inf, change))


def distorted_bound(distortion: Distortion, log_bound: Array, upper: Array | bool) -> Array:
    """The bound on a lower or an upper tail of the distorted law, from that on the law's own."""
    log_bound = jnp.minimum(log_bound, -jnp.finfo(log_bound.dtype).eps)
    value = distortion._apply(LogProbability.from_log(log_bound).flip_where(upper))
    return jnp.where(upper, value.log_q, value.log_p)


def distorted_decay(distortion: Distortion, rates: Pair) -> Pair:
    """The rates of the distorted tails: a tail u becomes u^index, and the rate index times it."""
    depth = jnp.array([[1.0], [2.0]]) * jnp.finfo(rates.dtype).eps ** -0.75
    near, far = distorted_bound(distortion, -depth * jnp.ones(2), jnp.array([False, True]))
    index = (near - far) / depth[0]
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
        e, still = latent.extent, frozen(distortion)
        extent = dataclasses.replace(
            e,
            center=points[1],
            scale=jnp.maximum(0.5 * (points[2] - points[0]), 0.1 * e.scale),
            rates=distorted_decay(still, e.rates),
            powers=distorted_decay(still, e.powers),
            breaks=jnp.concatenate([e.breaks, points[3:]]),
            atoms=e.atoms or points.size > 3,
        )
        return cls(latent, distortion, extent)

    def inside(self, z: Array, rtol: Array) -> Tails:
        return distorted_tails(self.distortion, self.inner.tails(z, rtol))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        both = jnp.stack(self.inner.bounds(z))
        lower, upper = distorted_bound(self.distortion, both, jnp.array([[False], [True]]))
        return lower, upper

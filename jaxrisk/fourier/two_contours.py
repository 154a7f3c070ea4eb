"""Both tails of a log return from two fixed contours, with no loop and no second attempt.

The integral is that of `contour.py`. There each row of points has a contour through its own saddle,
which keeps relative accuracy at any depth. Here one contour serves every point below a center and
another every point above it. That is far cheaper to run and to compile, but its accuracy is only
absolute. Along a first axis of 2 come the lower tail, as the upper tail of -X, and the upper.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.elementary import settle, sincos
from ..numerics.inlining import inlined
from ..numerics.transforms import frozen
from .cumulant import WIDEST_CONE, Cumulant, Regularity
from .tilts import SIDES


class Contours(NamedTuple):
    """A quadrature rule for each tail. Only its weights have a derivative."""

    center: Float[Array, ""]
    """Where the tails meet."""
    detail: Float[Array, ""]
    """About the width of the law's finest feature."""
    log_height: Float[Array, "2 1"]
    """Chernoff's bound on each tail at the center, by which the weights are divided."""
    tilt: Float[Array, "2 1"]
    """The rate at which that bound falls."""
    fall: Float[Array, "2 nodes"]
    """How much faster each term falls."""
    frequency: Float[Array, "2 nodes"]
    weights: Float[Array, "2 2 nodes"]
    """For each tail, those of the sines and those of the cosines."""
    truncation: Float[Array, "2 1"]
    """What the terms past the last may add at the center."""
    floor: Float[Array, "2 1"]
    """The part of the error that no sum reveals."""
    one_scale: bool

    @classmethod
    def of(cls, cumulant: Cumulant) -> "Contours":
        """The rule for a law with E[exp(X)] = 1, a strip, a cone and a spread."""
        regularity = frozen(cumulant.regularity())
        sides, spread = SIDES[:, None], jnp.asarray(regularity.spread)
        # Contours lean away from the pivot. If that is far out, they have decayed before it tells.
        mean = -0.5 * spread**2
        center = settle(jnp.clip(regularity.pivot, mean - 1.5 * spread, mean + 1.5 * spread))
        tilt, clearance = _tilts(frozen(cumulant), regularity, center)

        count, widest = (80, 0.085) if regularity.one_scale else (192, 0.06)
        step, lean = widest * regularity.cone / WIDEST_CONE, 0.5 * regularity.cone
        xp = np if isinstance(regularity.cone, float) else jnp
        rising, width = xp.exp(step * np.arange(count)), settle(1.4 * clearance)
        sinh, cosh = (rising - 1 / rising) / 2, (rising + 1 / rising) / 2
        fall, imag = width * (xp.sin(lean) * (cosh - 1)), width * (xp.cos(lean) * sinh)
        real = settle(tilt + fall)

        value = cumulant(jax.lax.complex(sides * real, imag))
        level = settle(value.real - sides * center * real)
        sine, cosine = sincos(settle(sides * (value.imag - center * imag)))
        log_height = frozen(level[:, :1])
        # dz / z, in two parts.
        pace = step / math.pi * np.where(np.arange(count), 1, 0.5)
        size = settle(jnp.exp(level - log_height) * width * pace / (real**2 + imag**2))
        rightward, upward = xp.sin(lean) * sinh, xp.cos(lean) * cosh
        along, across = rightward * real + upward * imag, upward * real - rightward * imag
        weights = jnp.stack([sine * across - cosine * along, sine * along + cosine * across], 1)
        weights = settle(size[:, None] * weights)

        sizes, depth = jnp.sum(jnp.abs(frozen(weights)), axis=1), log_height - frozen(level)
        last = (sizes[:, -2:-1] + sizes[:, -1:]) / step
        truncation = jnp.where(imag[:, -1:] >= regularity.reach, last, jnp.inf)
        floor = 1e-15 * sizes[:, 1:]
        if regularity.one_scale:
            # On the wrong side of the pivot, terms that had died away can rise again, unresolved.
            floor += jnp.where((depth[:, 1:] < depth[:, :-1]) & (depth[:, 1:] > 2), sizes[:, 1:], 0)
        floor = jnp.sum(floor, axis=1, keepdims=True)
        detail = 9 / jnp.max(jnp.where(depth < 12, imag, 0))
        parts = center, detail, log_height, tilt, fall, imag, weights, truncation, floor
        return cls(*parts, regularity.one_scale)

    def log_bound(self, distance: Float[Array, "2 points"]) -> Float[Array, "2 points"]:
        """Chernoff's bound on the logarithm of each tail, at distances from the center."""
        return self.log_height - self.tilt * distance

    @inlined
    def shares(self, distance: Float[Array, "2 points"]) -> tuple[Array, Array]:
        """Each tail as a share of its bound, and the error in that."""
        count, far = self.fall.shape[1], distance[:, None, None, :]
        phase = self.frequency[:, None, :, None] * far - np.array([math.pi / 2, 0])[:, None, None]
        waves = jnp.exp(-self.fall[:, None, :, None] * far) * sincos(phase)[1]
        waves = waves.reshape(2, 2 * count, -1)

        def total(weights: Array) -> Array:
            return jnp.einsum("sk,skp->sp", weights.reshape(2, -1), waves, precision="highest")

        still = frozen(self.weights)
        # What the sum gained on halving its step. With one scale the error falls geometrically in
        # 1 / step, and is about the square of that; a smaller power and a floor leave a margin.
        gained = jnp.abs(total(still * (-1.0) ** np.arange(count)))
        error = gained * (jnp.maximum(jnp.sqrt(gained), 5e-3) if self.one_scale else 2)
        error += self.truncation * jnp.exp(-self.fall[:, -1:] * distance)
        return total(self.weights), error + self.floor


def _tilts(cumulant: Cumulant, regularity: Regularity, center: Array) -> tuple[Array, Array]:
    """Where each contour leaves the real axis, and how far that is from any singularity."""
    sides = SIDES[:, None]
    edge = sides * jnp.array(regularity.strip, float)[:, None]
    # A price weighs the upper tail by exp(x), so that tilt counts from 1.
    least = np.array([[0.0], [1.0]])
    excess = jnp.minimum(0.55 * (edge - least), 1.3 / jnp.asarray(regularity.spread))
    if not regularity.one_scale:
        # Rare wide jumps leave the spread small, but make K explode well inside the strip.
        trials = excess * 0.8 ** np.arange(24)
        outer = sides * jnp.minimum(least + 1.5 * trials, 0.9 * edge)
        tame = cumulant(outer + 0j).real - center * outer < 4
        excess = jnp.max(jnp.where(tame, trials, trials[:, -1:]), axis=1, keepdims=True)
    tilt = settle(least + excess)
    return tilt, jnp.minimum(tilt, edge - tilt)

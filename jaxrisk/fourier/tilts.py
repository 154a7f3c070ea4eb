"""Exponential tilts: Chernoff bounds on the tails, and the saddle point that serves each x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.elementary import asinh, log
from .cumulant import Cumulant, Regularity

# Logarithms of the tilts, in units of 1 / spread. They are dense where a near-normal tail is
# between its body and underflow, and reach far enough for a point next to a bounded end.
_RUNGS = np.concatenate(
    [
        [-7, -5.4, -4.2, -3.3, -2.6, -2],
        np.arange(-1.5, 4.1, 0.5),
        [4.7, 5.6, 6.8, 8.5, 11, 15, 24, 40, 70, 120],
    ]
)
SIDES = np.array([-1.0, 1.0])


class Tilts(NamedTuple):
    """K on a ladder of real tilts c on each side of zero.

    Row 0 describes the lower tail, as the upper tail of -X, so that all tilts are positive.
    """

    mean: Float[Array, ""]
    spread: Float[Array, ""]
    edge: Float[Array, " 2"]
    """The ends of the strip."""
    limit: Float[Array, " 2"]
    """The ends of the support."""
    tilt: Float[Array, "2 rungs"]
    cumulant: Float[Array, "2 rungs"]
    saddle: Float[Array, "2 rungs"]
    """The x for which each tilt is best; inf where K overflows."""

    def log_bounds(self, x: Array) -> tuple[Array, Array]:
        """Chernoff's upper bounds on log P(X <= x) and log P(X > x)."""
        upper = x > self.mean
        signed = jnp.where(upper, x, -x)
        rows = upper[..., None]
        exponents = jnp.where(rows, self.cumulant[1], self.cumulant[0]) - signed[..., None] * (
            jnp.where(rows, self.tilt[1], self.tilt[0])
        )
        bound = jnp.min(exponents, axis=-1, initial=0.0)
        return jnp.where(upper, 0, bound), jnp.where(upper, bound, 0)

    def best(self, x: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        """The side of the mean that x is on, its tilt, and the width of the integrand's peak."""
        row = (x > self.mean).astype(int)
        side = 2.0 * row - 1
        rung = jnp.sum(self.saddle[row] < (side * x)[:, None], axis=1)
        pair = jnp.clip(rung, 1, self.tilt.shape[1] - 1) + jnp.array([[-1], [0]])
        tilts, saddles = self.tilt[row, pair], self.saddle[row, pair]
        edge, limit = self.edge[row], self.limit[row]

        # Both axes are warped so that the saddle is nearly linear in the tilt.
        points = jnp.concatenate([saddles, (side * x)[None]])
        warped = jnp.where(
            jnp.isfinite(limit),
            -log(jnp.maximum(limit - points, jnp.finfo(x.dtype).tiny)),
            asinh((points - side * self.mean) / self.spread),
        )
        share = (warped[2] - warped[0]) / (warped[1] - warped[0])
        share = jnp.where(jnp.isfinite(share) & jnp.isfinite(saddles[1]), jnp.clip(share, 0, 1), 0)
        inverse = 1 / tilts - 1 / edge
        run = log(inverse[0] / inverse[1])
        step = inverse[0] * jnp.exp(-share * run)
        tilt = 1 / (1 / edge + step)

        # The curvature d(saddle) / d(tilt), by the chain rule through both warps.
        stretch = jnp.where(
            jnp.isfinite(limit), limit - points[2], jnp.hypot(x - self.mean, self.spread)
        )
        curvature = stretch * (warped[1] - warped[0]) / (run * step * tilt**2)
        clearance = jnp.minimum(tilt, edge - tilt)
        usable = jnp.isfinite(curvature) & (curvature > 0)
        width = jnp.where(usable, jnp.minimum(jax.lax.rsqrt(curvature), clearance), clearance / 8)
        return side, side * tilt, width


def tilt_ladder(cumulant: Cumulant, regularity: Regularity) -> Tilts:
    """Evaluate K once on the ladder."""
    if regularity.spread is None or regularity.heavy:
        center, spread = _location_and_spread(cumulant, regularity.heavy)
    else:
        spread = jnp.asarray(regularity.spread, float)
    eps = float(jnp.finfo(spread.dtype).eps)
    edge = (SIDES * jnp.array(regularity.strip, float))[:, None]
    unit = jnp.minimum(1 / jnp.where(spread > 0, spread, 1), edge)
    rungs = np.minimum(_RUNGS, 0.2 * np.log(jnp.finfo(spread.dtype).max))
    tilt = 1 / (1 / edge + jnp.maximum(np.exp(-rungs) / unit, eps**0.45 / edge))
    gap = edge - tilt

    # A complex step gives K' along with K.
    step = eps**0.35 * jnp.minimum(tilt, gap)
    value = cumulant(jax.lax.complex(SIDES[:, None] * tilt, step))
    slope = SIDES[:, None] * value.imag / step
    # The pole of the integrand at zero and the edge of the strip both repel the contour.
    saddle = slope - 1 / tilt + 1 / gap
    usable = jnp.isfinite(value.real) & jnp.isfinite(saddle)
    return Tilts(
        mean=center if regularity.heavy else 0.5 * (slope[1, 0] - slope[0, 0]),
        spread=spread,
        edge=edge[:, 0],
        limit=SIDES * jnp.array(regularity.support, float),
        tilt=jnp.where(edge > 0, tilt, 0),
        cumulant=jnp.where(usable, value.real, jnp.inf),
        saddle=jnp.where(usable, saddle, jnp.inf),
    )


def _location_and_spread(cumulant: Cumulant, heavy: bool) -> tuple[Array, Array]:
    """From K(iu) = i u mean - (u spread)^2 / 2, at a frequency where that is small but not noise."""
    u = jnp.asarray(2.0 ** np.arange(-44, 28, 1.5))
    value = cumulant(1j * u)
    damping = jnp.nan_to_num(-value.real, nan=0.0, posinf=1.0)
    # Without a variance, only the frequency at which the body decays says how wide it is.
    level = (0.2 if heavy else 0.01) * jnp.minimum(jnp.max(damping), 1)
    rung = jnp.argmax(damping > level)
    spread = jnp.sqrt(2 * jnp.maximum(damping[rung], 0)) / u[rung]
    if not heavy:
        return value.imag[rung] / u[rung], spread

    # A principal logarithm wraps the phase, so the drift is followed up from the lowest frequency.
    def follow(drift: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        frequency, phase = sample
        drift = (
            phase + 2 * np.pi * jnp.round((drift * frequency - phase) / (2 * np.pi))
        ) / frequency
        return drift, drift

    return jax.lax.scan(follow, jnp.zeros(()), (u, value.imag))[1][rung], spread

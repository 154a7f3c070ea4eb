"""Exponential tilts: Chernoff bounds on the tails, and the saddle point that serves each x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.constants import fresh
from ..numerics.elementary import settle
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
_FREQUENCIES = 8 * 2.0 ** np.arange(8).reshape(2, 4)
DAMPING = 26.0
"""How far log |characteristic function| has fallen at the bandwidth."""
SIDES = np.array([-1.0, 1.0])


class Tilts(NamedTuple):
    """K on a ladder of real tilts c on each side of zero.

    Row 0 describes the lower tail, as the upper tail of -X, so that all tilts are positive.
    """

    mean: Float[Array, ""]
    spread: Float[Array, ""]
    bandwidth: Float[Array, ""]
    """Roughly the frequency at which the characteristic function is negligible; maybe inf."""
    edge: Float[Array, " 2"]
    """The ends of the strip."""
    limit: Float[Array, " 2"]
    """The ends of the support."""
    rungs: Float[Array, "2 rungs 3"]
    """Each tilt, K there, and the x for which it is best. The last two are inf on overflow."""

    @property
    def sharpness(self) -> Array:
        """How much narrower than its spread the law's peak is. A normal law has 7."""
        return self.bandwidth * self.spread

    def log_bounds(self, x: Array) -> tuple[Array, Array]:
        """Chernoff's upper bounds on log P(X <= x) and log P(X > x)."""
        rungs = jnp.where((x > self.mean)[..., None, None], self.rungs[1], self.rungs[0])
        bound = _least(rungs[..., 1] - jnp.where(x > self.mean, x, -x)[..., None] * rungs[..., 0])
        return jnp.where(x > self.mean, 0, bound), jnp.where(x > self.mean, bound, 0)

    def best(self, x: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        """The side of the mean that x is on, its tilt, and the width of the integrand's peak."""
        upper, count = x > self.mean, self.rungs.shape[1]
        side = jnp.where(upper, 1.0, -1.0)
        edge, limit = (jnp.where(upper, pair[1], pair[0]) for pair in (self.edge, self.limit))
        saddles = jnp.where(upper[:, None], self.rungs[1, 1:-1, 2], self.rungs[0, 1:-1, 2])
        rung = jnp.sum(saddles < (side * x)[:, None], axis=1) + upper * count
        flat = self.rungs.reshape(-1, 3)
        (inner, _, near), (outer, _, far) = jax.vmap(
            lambda i: jax.lax.dynamic_slice_in_dim(flat, i, 2)
        )(rung).transpose(1, 2, 0)

        # Both axes are warped so that the saddle is nearly linear in the tilt.
        points, bounded = jnp.stack([near, far, side * x]), jnp.isfinite(limit)
        offset = points - side * self.mean
        stretch = jnp.where(bounded, limit - points, jnp.sqrt(offset**2 + self.spread**2))
        grown = (jnp.abs(offset) + stretch) / self.spread
        warped = jnp.log(jnp.where(bounded, jnp.maximum(stretch, jnp.finfo(x.dtype).tiny), grown))
        warped = settle(jnp.where(bounded | (offset < 0), -warped, warped))
        share = (warped[2] - warped[0]) / (warped[1] - warped[0])
        share = jnp.where((share > 0) & (far < jnp.inf), jnp.minimum(share, 1), 0)
        run = jnp.log((1 / inner - 1 / edge) / (1 / outer - 1 / edge))
        step = (1 / inner - 1 / edge) * jnp.exp(-share * run)
        tilt = 1 / (1 / edge + step)

        # The curvature d(saddle) / d(tilt), by the chain rule through both warps.
        width = tilt * jnp.sqrt(run * step / (stretch[2] * (warped[1] - warped[0])))
        clearance = jnp.minimum(tilt, edge - tilt)
        return side, side * tilt, jnp.where(width > 0, jnp.minimum(width, clearance), clearance / 8)


def _least(values: Array) -> Array:
    """The least of zero and the last axis, in a form that XLA fuses with its operand."""
    zero = jnp.zeros((), values.dtype)
    return jax.lax.reduce(values, zero, lambda a, b: jnp.where(b < a, b, a), (values.ndim - 1,))


def tilt_ladder(cumulant: Cumulant, regularity: Regularity) -> Tilts:
    """Evaluate K once on the ladder."""
    if regularity.spread is None or regularity.heavy:
        center, spread = _location_and_spread(cumulant, regularity.heavy)
    else:
        spread = jnp.asarray(regularity.spread, float)
    eps = float(jnp.finfo(spread.dtype).eps)
    edge = (fresh(SIDES) * jnp.array(regularity.strip, float))[:, None]
    breadth = jnp.where(spread > 0, spread, 1)
    rungs = np.exp(-np.minimum(_RUNGS, 0.2 * np.log(jnp.finfo(spread.dtype).max)))
    tilt = 1 / (1 / edge + jnp.maximum(rungs * jnp.maximum(breadth, 1 / edge), eps**0.45 / edge))

    # A complex step gives K' along with K. A few more points show how fast exp(K) decays.
    step = eps**0.35 * jnp.minimum(tilt, edge - tilt)
    z = jax.lax.complex(SIDES[:, None] * tilt, step)
    value = cumulant(jnp.concatenate([z, 1j * _FREQUENCIES / breadth], axis=1))
    value, damping = value[:, : rungs.size], -value[:, rungs.size :].real
    # Between a normal decay and an exponential one, each point gives an upper estimate.
    shortfall = DAMPING / jnp.maximum(damping, 0)
    bandwidth = jnp.min(fresh(_FREQUENCIES) * jnp.maximum(shortfall, jnp.sqrt(shortfall))) / breadth

    # The pole of the integrand at zero and the edge of the strip both repel the contour.
    saddle = SIDES[:, None] * value.imag / step - 1 / tilt + 1 / (edge - tilt)
    found = jnp.stack([jnp.where(edge > 0, tilt, 0), value.real, saddle], axis=-1)
    usable = jnp.isfinite(saddle) & (eps * jnp.abs(value.real) < 0.01)
    usable = usable[..., None] | (np.arange(3) == 0)
    found = settle(jnp.where(usable, found, jnp.inf))
    slopes = found[:, 0, 2] + 1 / found[:, 0, 0] - 1 / (edge[:, 0] - found[:, 0, 0])
    return Tilts(
        mean=center if regularity.heavy else 0.5 * (slopes[1] - slopes[0]),
        spread=spread,
        bandwidth=bandwidth,
        edge=edge[:, 0],
        limit=fresh(SIDES) * jnp.array(regularity.support, float),
        rungs=found,
    )


def _location_and_spread(cumulant: Cumulant, heavy: bool) -> tuple[Array, Array]:
    """From K(iu) = i u mean - (u spread)^2 / 2, where that is small but not noise."""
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

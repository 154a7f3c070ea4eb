"""The latent variable of a law that is known by its cumulant generating function."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fourier.contour import tail_probabilities
from ..fourier.cumulant import Cumulant, Regularity
from ..fourier.tilts import SIDES, Tilts, tilt_ladder
from ..numerics.constants import fresh
from ..numerics.probability import LOG_HALF, LogProbability
from ..numerics.transforms import adaptive, any_row, frozen
from .profile import Extent, Latent, Tails

_RATIO = 1.3
_PEAKED = 80
"""The `Tilts.sharpness` past which a panel ends at the pivot."""


class _FarTails(NamedTuple):
    """Each tail at the last distance from the center that rounding lets the inversion resolve."""

    distance: Float[Array, " 2"]
    log_tail: Float[Array, " 2"]
    power: Float[Array, " 2"]
    """Minus the slope of the log tail against the log distance."""
    shape: Float[Array, " 2"]
    """How that slope grows: 0 for a power tail, 1 for an exponential one."""

    def extend(self, offset: Array) -> tuple[Array, Array]:
        """The log tail continued past that distance, and where `offset` is past it."""
        distance, log_tail, power, shape = (jnp.where(offset > 0, x[1], x[0]) for x in self)
        stretch = jnp.log(jnp.maximum(jnp.abs(offset) / distance, 1))
        fall = power * jnp.expm1(shape * stretch) / shape
        return log_tail - fall, jnp.abs(offset) > distance


class Inverted(Latent):
    """Tail probabilities by contour integration."""

    cumulant: Cumulant
    regularity: Regularity
    tilts: Tilts
    extent: Extent
    far: _FarTails | None

    def inside(self, z: Array, rtol: Array) -> Tails:
        if self.regularity.atom:
            # On the atom itself the integral would give the middle of the jump.
            nudge = self.extent.scale * jnp.finfo(z.dtype).tiny ** 0.2
            offset = z - self.regularity.pivot
            z = jnp.where(jnp.abs(offset) < nudge, z + jnp.where(offset < 0, -nudge, nudge), z)
        if self.far is None:
            return Tails(*tail_probabilities(self.cumulant, self.regularity, self.tilts, z, rtol))
        offset = frozen(z) - self.extent.center
        guess, beyond = self.far.extend(offset)
        rtol = jnp.where(jnp.all(beyond, axis=1), jnp.inf, rtol)
        below, log_error = tail_probabilities(self.cumulant, self.regularity, self.tilts, z, rtol)
        guessed = LogProbability.from_log(guess).flip_where(offset > 0)
        return Tails(guessed.where(beyond, below), jnp.where(beyond, guess, log_error))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        if self.far is None:
            return self.tilts.log_bounds(z)
        offset = z - self.extent.center
        guess, beyond = self.far.extend(offset)
        # Short of the last resolved point, a heavy side has no bound that is cheap.
        guess = jnp.where(beyond, guess - LOG_HALF, 0)
        lower, upper = self.tilts.log_bounds(z)
        return (
            jnp.minimum(lower, jnp.where(offset < 0, guess, 0)),
            jnp.minimum(upper, jnp.where(offset > 0, guess, 0)),
        )


def invert(cumulant: Cumulant) -> Inverted:
    """Plan the inversion of a cumulant generating function."""
    declared = cumulant.regularity()
    regularity = frozen(declared)
    tilts = frozen(tilt_ladder(frozen(cumulant), regularity))
    certain = tilts.spread == 0
    closed = tilts.edge == 0
    powers = jnp.where(closed, jnp.array(regularity.powers), jnp.inf)
    # A contour leans one way on each side of the pivot, and cannot serve a wide row across it.
    breaks = [declared.pivot] if declared.singular or declared.atom else []
    peaked = tilts.sharpness > _PEAKED
    peaked &= jnp.abs(regularity.pivot - tilts.mean) < tilts.spread
    extent = Extent(
        center=tilts.mean,
        scale=jnp.where(certain, 1, tilts.spread),
        support=jnp.where(certain, tilts.mean, jnp.array(declared.support, float)),
        rates=jnp.where(closed & jnp.isnan(powers), jnp.nan, tilts.edge),
        powers=powers,
        breaks=breaks,
        peak=math.nan if breaks else jnp.where(peaked, regularity.pivot, jnp.nan),
        atoms=declared.atom,
        heavy=declared.heavy,
    )
    far = None
    if declared.heavy:
        far = adaptive(_follow_tails, frozen(cumulant), regularity, tilts)[1]
    return Inverted(cumulant, regularity, tilts, extent, far)


def _follow_tails(
    cumulant: Cumulant, regularity: Regularity, tilts: Tilts
) -> tuple[None, _FarTails]:
    """Walk out along each side that has no strip, until rounding swamps the tail."""

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, walking, distance, history = state
        x = tilts.mean + fresh(SIDES) * distance * _RATIO
        rtol = jnp.where(walking, 1e-4, jnp.inf)
        below, log_error = tail_probabilities(cumulant, regularity, tilts, x[:, None], rtol)
        log_tail = jnp.stack([below.log_p[0, 0], below.log_q[1, 0]])
        walking &= log_error[:, 0] < log_tail + math.log(0.02)
        history = jnp.where(walking, jnp.concatenate([history[1:], log_tail[None]]), history)
        return count + 1, walking, jnp.where(walking, distance * _RATIO, distance), history

    open_ended = (tilts.edge == 0) & jnp.isinf(tilts.limit)
    _, _, distance, history = jax.lax.while_loop(
        lambda state: (state[0] < 150) & any_row(state[1]),
        step,
        (jnp.asarray(0), open_ended, jnp.full(2, 0.5 * tilts.spread), jnp.full((3, 2), LOG_HALF)),
    )
    earlier, latest = jnp.maximum(-jnp.diff(history, axis=0), 1e-3) / math.log(_RATIO)
    shape = jnp.log(latest / earlier) / math.log(_RATIO)
    # A tail that looks exponential or thinner is continued as a somewhat slower exponential.
    thin = shape > 0.85
    power, shape = (
        jnp.where(thin, 0.9, 0.98) * latest,
        jnp.where(thin, 1, jnp.maximum(shape - 0.05, 1e-6)),
    )
    return None, _FarTails(jnp.where(open_ended, distance, jnp.inf), history[-1], power, shape)

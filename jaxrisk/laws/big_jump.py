"""The far tail of a heavy-tailed sum, which one large term makes while the rest stay typical.

With no strip, inversion loses a digit for each digit that the tail falls. The sum of the terms'
own tails, each moved by the mean of the rest, gains digits instead. Each takes the range in which
it is the better, and their disagreement where they meet measures the error of the second.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..fourier.tilts import SIDES
from ..numerics.constants import fresh
from ..numerics.probability import LogProbability, log_total
from ..numerics.transforms import adaptive, frozen
from .base import Law
from .profile import Extent, Latent, Tails

_DISTANCES = 2 * np.exp(0.3 * np.arange(48) + 0.008 * np.arange(48) ** 2)
_WORST_MATCH = 0.05


class Jumps(NamedTuple):
    """A batch of like laws, how many of each are expected, and the typical value of the rest."""

    laws: Law
    counts: Float[Array, " n"]
    shifts: Float[Array, " n"]


def finite_or_zero(mean: Array) -> Array:
    """A typical value. Where there is no mean, one term outweighs the rest sooner anyway."""
    return jnp.where(jnp.isfinite(mean), mean, 0)


def _asymptote(jumps: tuple[Jumps, ...], x: Array, upper: Array) -> Array:
    def one(law: Law, shift: Array) -> Array:
        below, _ = law._profile().tails(x - shift, jnp.full(len(x), 1e-12))
        return jnp.where(upper, below.log_q, below.log_p)

    logs = jnp.concatenate([eqx.filter_vmap(one)(j.laws, j.shifts) for j in jumps])
    return log_total(jnp.concatenate([j.counts for j in jumps])[:, None, None], logs)


class BigJump(Latent):
    """The inner variable, with each heavy tail continued by its asymptote."""

    inner: Latent
    jumps: tuple[Jumps, ...]
    distance: Float[Array, " 2"]
    """How far from the center each asymptote takes over; inf if it never does."""
    mismatch: Float[Array, " 2"]
    """Its relative error there."""

    @classmethod
    def of(cls, inner: Latent, jumps: tuple[Jumps, ...]) -> "BigJump":
        """Find where the two agree best."""
        return cls(inner, jumps, *adaptive(_match, *frozen((inner, jumps)))[1])

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        e = self.inner.extent
        seams = e.center + fresh(SIDES) * jnp.where(
            jnp.isfinite(self.distance), self.distance, e.scale
        )
        return dataclasses.replace(e, breaks=jnp.concatenate([e.breaks, seams]))

    def _far(self, z: Array) -> tuple[Tails, Array]:
        """The asymptotes, and where they serve."""
        e = self.inner.extent
        upper = z > e.center
        distance, mismatch, decay = (
            jnp.where(upper, pair[1], pair[0]) for pair in (self.distance, self.mismatch, _decay(e))
        )
        ratio = frozen(jnp.abs(z - e.center) / distance)
        log_tail = jnp.maximum(_asymptote(self.jumps, z, upper), -(jnp.finfo(z.dtype).max ** 0.5))
        log_tail = jnp.where(ratio > 1, log_tail, -1)
        relative = 2 * mismatch * jnp.maximum(ratio, 1) ** -decay + 256 * jnp.finfo(z.dtype).eps
        below = LogProbability.from_log(log_tail).flip_where(upper)
        return Tails(below, frozen(log_tail) + jnp.log(relative)), ratio > 1

    def inside(self, z: Array, rtol: Array) -> Tails:
        far, beyond = self._far(z)
        near = self.inner.tails(z, jnp.where(jnp.all(beyond, axis=1), jnp.inf, rtol))
        return jax.tree.map(lambda a, b: jnp.where(beyond, a, b), far, near)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        (far, _), beyond = self._far(z[:, None])
        lower, upper = (
            jnp.where(beyond[:, 0], jnp.minimum(a[:, 0] + math.log(1.2), 0), b)
            for a, b in zip(far, self.inner.bounds(z), strict=True)
        )
        return lower, upper


def _decay(extent: Extent) -> Array:
    """A power of the distance that falls more slowly than the asymptote's relative error."""
    return 0.7 * jnp.fmin(extent.powers, 2)


def _match(inner: Latent, jumps: tuple[Jumps, ...]) -> tuple[None, tuple[Array, Array]]:
    e = inner.extent
    heavy = (e.rates == 0) & jnp.isinf(e.support)
    x = (e.center + e.scale * SIDES[:, None] * fresh(_DISTANCES)).reshape(-1, 1)
    upper = x > e.center
    below, log_error = inner.tails(x, jnp.where(heavy, 1e-12, jnp.inf).repeat(_DISTANCES.size))
    log_tail = jnp.where(upper, below.log_q, below.log_p)
    gap = jnp.abs(_asymptote(jumps, x, upper) - log_tail) + jnp.exp(log_error - log_tail)
    gap = jnp.where(jnp.isnan(gap), jnp.inf, gap).reshape(2, -1)
    # The two may cross by chance, so the point before has to agree as well.
    shrink = (_DISTANCES[:-1] / _DISTANCES[1:]) ** _decay(e)[:, None]
    gap = jnp.maximum(gap[:, 1:], gap[:, :-1] * shrink)
    mismatch, distance = jnp.min(gap, axis=1), jnp.asarray(_DISTANCES[1:])[jnp.argmin(gap, axis=1)]
    usable = heavy & (mismatch < _WORST_MATCH)
    return None, (jnp.where(usable, e.scale * distance, jnp.inf), jnp.where(usable, mismatch, 1))

"""The sum of two independent laws, by quadrature over one of them.

Every term is positive, so heavy tails and corners, which defeat a Fourier inversion, cost nothing.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.constants import fresh
from ..numerics.probability import LogProbability, log_total
from ..numerics.transforms import any_row, frozen
from .blends import blend, extent_of, rough_points
from .profile import Extent, Latent, Profile, Tails

_NODES = 32
_PASSES = 128
# Each pass moves the grid, so that after 2^k passes the step has been halved k times.
_OFFSETS = np.array([int(f"{k:07b}"[::-1], 2) / _PASSES for k in range(_PASSES)])


class _Sums(NamedTuple):
    passes: Array
    total: Array
    """The logarithms of P(S <= x), P(S > x) and the error of the inner law, times `passes`."""
    coarse: Array
    """The logarithm of the smaller tail at twice the step."""
    change: Array
    """The relative change in it that the last halving made."""


class Convolution(Latent):
    """S = X + Y, as P(S <= x) = E[P(X <= x - Y)]. The latent variable of Y has a density."""

    inner: Profile
    outer: Profile
    extent: Extent
    pointwise: bool = eqx.field(static=True)
    """Whether X takes each point by itself, so that a row need not be in order."""

    @classmethod
    def of(cls, inner: Profile, outer: Profile, pointwise: bool) -> "Convolution":
        """X is `inner` and Y is `outer`."""
        a, b = extent_of(inner), extent_of(outer)
        scale = jnp.hypot(inner.spread, outer.spread)
        extent = Extent(
            center=a.center + b.center,
            scale=jnp.where(scale > 0, scale, 1),
            support=a.support + b.support,
            rates=jnp.minimum(a.rates, b.rates),
            powers=jnp.minimum(a.powers, b.powers),
            breaks=(rough_points(a)[:, None] + rough_points(b)).ravel(),
            atoms=True,
            heavy=a.heavy or b.heavy,
        )
        return cls(inner, outer.tamed(), extent, pointwise)

    def inside(self, z: Array, rtol: Array) -> Tails:
        cuts = self._cuts(z)
        eps = jnp.finfo(z.dtype).eps

        def one_pass(sums: _Sums) -> _Sums:
            t, weights = self._nodes(cuts, jnp.asarray(fresh(_OFFSETS), z.dtype)[sums.passes])
            wanted = jnp.tile(rtol, t.shape[0])
            log_density = self._log_density(t.reshape(-1, z.shape[1]), wanted).reshape(t.shape)
            y = self.outer.chart.value(t)
            x = z - jnp.where(jnp.abs(y) < jnp.finfo(y.dtype).max ** 0.95, y, frozen(y))
            below, log_error = self._inner_tails(x.reshape(-1, z.shape[1]), wanted)
            terms = jnp.stack([*below, log_error]).reshape(3, *t.shape) + log_density
            terms = jnp.concatenate([sums.total[:, None], terms], axis=1)
            weights = jnp.concatenate([jnp.ones_like(z)[None], weights])
            total = jax.vmap(log_total, (None, 0))(weights, terms)

            passes = sums.passes + 1
            fine = frozen(jnp.min(total[:2], axis=0)) - jnp.log(passes)
            change = jnp.where(fine == sums.coarse, 0, jnp.abs(jnp.expm1(sums.coarse - fine)))
            # Rounding in a large logarithm is not something that a finer step would cure.
            change = jnp.where(change < 16 * eps * jnp.abs(fine), 0, change)
            halved = passes & (passes - 1) == 0
            fine, change = (
                jnp.where(halved, fine, sums.coarse),
                jnp.where(halved, change, sums.change),
            )
            return _Sums(passes, total, fine, change)

        def unfinished(sums: _Sums) -> Array:
            wanting = sums.change > rtol[:, None]
            return (sums.passes < _PASSES) & ((sums.passes < 4) | any_row(wanting))

        unknown = jnp.full(z.shape, jnp.inf)
        start = _Sums(jnp.asarray(0), jnp.stack([-unknown] * 3), unknown, unknown)
        sums = jax.lax.while_loop(unfinished, one_pass, start)
        log_p, log_q, log_error = sums.total[:, None] - jnp.log(sums.passes)
        below, log_error = blend(jnp.ones(1), Tails(LogProbability(log_p, log_q), log_error))
        log_small = frozen(jnp.minimum(*below))
        quadrature = log_small + jnp.log(jnp.minimum(sums.change, 1e3) + 256 * eps)
        return Tails(below, jnp.logaddexp(log_error, quadrature))

    def _inner_tails(self, x: Array, rtol: Array) -> Tails:
        if self.pointwise:
            return self.inner.tails(x, rtol)
        order = jnp.argsort(frozen(x), axis=1)
        found = self.inner.tails(jnp.take_along_axis(x, order, axis=1), rtol)
        return jax.tree.map(lambda a: jnp.take_along_axis(a, jnp.argsort(order), axis=1), found)

    def _cuts(self, z: Array) -> Array:
        """The values of Y's latent variable between which the integrand is smooth and wide."""
        own, other = self.outer.latent.extent, self.inner.extent
        points = jnp.append(rough_points(other), other.center)[:, None, None]
        facing = self.outer.chart.coordinate(z - points)
        fixed = jnp.append(rough_points(own), own.center)[:, None, None] + jnp.zeros_like(z)
        # Past this the density of Y is too small to matter, unless its support ends sooner.
        far = 3000 * jnp.fmax(own.scale, 1 / own.rates)
        low, high = own.support
        low, high = jnp.maximum(low, own.center - far[0]), jnp.minimum(high, own.center + far[1])
        ends = jnp.stack([low, high])[:, None, None] + jnp.zeros_like(z)
        cuts = jnp.concatenate([facing, fixed])
        cuts = jnp.where(cuts <= low, low, jnp.where(cuts >= high, high, cuts))
        return jnp.sort(jnp.concatenate([ends[:1], cuts, ends[1:]]), axis=0)

    def _nodes(self, cuts: Array, offset: Array) -> tuple[Array, Array]:
        """The tanh-sinh rule between each pair of cuts."""
        step = 6.6 / _NODES
        v = (step * (np.arange(_NODES) + offset) - 3.3)[:, None, None, None]
        share, rest = jax.nn.sigmoid(math.pi * jnp.sinh(v)), jax.nn.sigmoid(-math.pi * jnp.sinh(v))
        low, high = cuts[:-1], cuts[1:]
        t = jnp.where(v < 0, low + (high - low) * share, high - (high - low) * rest)
        weights = step * math.pi * jnp.cosh(v) * share * rest * (high - low)
        return t.reshape(-1, *cuts.shape[1:]), weights.reshape(-1, *cuts.shape[1:])

    def _log_density(self, t: Array, rtol: Array) -> Array:
        below, rate = jax.jvp(
            lambda t: self.outer.latent.tails(t, rtol).below, (t,), (jnp.ones_like(t),)
        )
        lower = below.log_p < below.log_q
        hazard = jnp.where(lower, rate.log_p, -rate.log_q)
        log_tail = jnp.where(lower, below.log_p, below.log_q)
        return jnp.where(hazard > 0, log_tail + jnp.log(jnp.where(hazard > 0, hazard, 1)), -jnp.inf)

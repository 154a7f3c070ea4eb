"""The law of a piecewise-linear function of another law.

{g(X) <= y} is one interval of X on each linear piece, so a payoff that is not monotone is ranked by
its own distribution.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.elementary import log1mexp
from ..numerics.piecewise import Piecewise
from ..numerics.probability import LogProbability, log_total
from ..numerics.transforms import frozen
from .profile import Extent, Latent, Profile, Tails, just_below


class _PayoffLatent(Latent):
    base: Profile
    function: Piecewise
    extent: Extent

    def _cuts(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """Each segment's start and end, the cut between them, and whether g <= y before it."""
        g, across = self.function, (slice(None), *(None,) * y.ndim)
        edges = jnp.pad(g.knots, 1, constant_values=(-jnp.inf, jnp.inf))
        start, end, slope = edges[:-1][across], edges[1:][across], g.slopes[across]
        x0, y0 = (anchor[across] for anchor in g.anchors)
        crossing = x0 + (y - y0) / jnp.where(slope == 0, 1, slope)
        crossing = jnp.where(slope < 0, just_below(crossing), crossing)
        crossing = jnp.where(slope == 0, jnp.where(y0 <= y, jnp.inf, -jnp.inf), crossing)
        cut = jnp.where(crossing <= start, start, jnp.where(crossing >= end, end, crossing))
        return start, end, cut, slope >= 0

    def inside(self, z: Array, rtol: Array) -> Tails:
        start, end, cut, rising = self._cuts(z)
        knots, sloped = self.function.knots, np.array(self.function.sloped, int)
        rows, points = z.shape
        # One call serves the knots and the cuts. Differences cancel, so they need spare digits.
        x = jnp.concatenate(
            [jnp.repeat(knots[:, None], points, 1), cut[sloped].reshape(-1, points)]
        )
        wanted = jnp.concatenate([jnp.full(knots.size, jnp.min(rtol)), jnp.tile(rtol, sloped.size)])
        found = self.base.tails(x, 0.01 * wanted)

        def at_edges(values: Array, first: float, last: float) -> Array:
            return jnp.pad(values[: knots.size, 0], 1, constant_values=(first, last))[:, None, None]

        limits: Any = [
            jax.tree.unflatten(jax.tree.structure(found), ends)
            for ends in ([-jnp.inf, 0.0, -jnp.inf], [0.0, -jnp.inf, -jnp.inf])
        ]
        edges = jax.tree.map(at_edges, found, *limits)
        at_start, at_end = (
            jax.tree.map(lambda a, s=s: a[s], edges) for s in (np.s_[:-1], np.s_[1:])
        )

        def at_cuts(values: Array, first: Array, last: Array) -> Array:
            interior = (
                jnp.zeros(cut.shape).at[sloped].set(values[knots.size :].reshape(-1, rows, points))
            )
            return jnp.where(cut <= start, first, jnp.where(cut >= end, last, interior))

        at_cut = jax.tree.map(at_cuts, found, at_start, at_end)
        before, after = _between(at_start, at_cut, cut > start), _between(at_cut, at_end, cut < end)
        log_p, p_error = (
            log_total(jnp.ones(()), jnp.where(rising, a, b))
            for a, b in zip(before, after, strict=True)
        )
        log_q, q_error = (
            log_total(jnp.ones(()), jnp.where(rising, b, a))
            for a, b in zip(before, after, strict=True)
        )
        below = LogProbability._from_smaller(log_p, log_q)
        return Tails(below, jnp.where(log_p < log_q, p_error, q_error))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        start, end, cut, rising = self._cuts(z)
        x = jnp.stack(jnp.broadcast_arrays(start, cut, end))
        lower, upper = (bound.reshape(x.shape) for bound in self.base.bounds(x.ravel()))
        before = jnp.where(cut > start, jnp.minimum(lower[1], upper[0]), -jnp.inf)
        after = jnp.where(cut < end, jnp.minimum(lower[2], upper[1]), -jnp.inf)
        log_p, log_q = jnp.where(rising, before, after), jnp.where(rising, after, before)
        lower, upper = (jnp.minimum(log_total(jnp.ones(()), x), 0) for x in (log_p, log_q))
        return lower, upper


def _between(a: Tails, b: Tails, nonempty: Array) -> tuple[Array, Array]:
    """The logarithms of P(a < X <= b) and of its error, from the tail that keeps more digits."""
    lower = b.below.log_p < a.below.log_q
    large = jnp.where(lower, b.below.log_p, a.below.log_q)
    small = jnp.where(lower, a.below.log_p, b.below.log_q)
    positive = nonempty & (small < large)
    gap = jnp.where(positive, jnp.maximum(small - large, -1e3), -1)
    error = frozen(jnp.logaddexp(a.log_error, b.log_error))
    return jnp.where(positive, large + log1mexp(gap), -jnp.inf), jnp.where(
        nonempty, error, -jnp.inf
    )


def payoff_profile(base: Profile, function: Piecewise) -> Profile:
    """The law of function(X)."""
    e = base.extent
    low, high = e.support
    ends = function(e.support)
    reached = (function.knots >= low) & (function.knots <= high)
    corners = jnp.concatenate(
        [
            jnp.where(reached, function.before, ends[0]),
            jnp.where(reached & (function.knots < high), function.after, ends[0]),
            ends,
        ]
    )
    # Each tail of the payoff is as heavy as the heaviest tail of X that feeds it.
    feeds = ends == jnp.array([[-jnp.inf], [jnp.inf]])
    outer = jnp.abs(function.slopes[jnp.array([0, -1])])
    size = base.spread * jnp.max(jnp.abs(function.slopes))
    size += jnp.max(jnp.abs(function.after - function.before))
    lowest, highest = corners[jnp.argmin(corners)], corners[jnp.argmax(corners)]
    size = jnp.minimum(size, highest - lowest)
    extent = Extent(
        center=function(e.center),
        scale=jnp.where(size > 0, size, 1),
        support=jnp.stack([lowest, highest]),
        rates=jnp.min(jnp.where(feeds, e.rates / outer, jnp.inf), axis=1),
        powers=jnp.min(jnp.where(feeds, e.powers, jnp.inf), axis=1),
        breaks=jnp.concatenate([corners, function(e.breaks)]),
        atoms=True,
        heavy=True,
    )
    return Profile(_PayoffLatent(base, function, extent))

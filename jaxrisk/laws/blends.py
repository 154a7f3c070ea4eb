"""Weighted averages of distribution functions, which mixtures and sums both come down to."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.constants import fresh
from ..numerics.probability import LogProbability, log_total
from ..numerics.transforms import frozen
from . import charts
from .gamma import Softplus
from .profile import Extent, Latent, Profile, Tails

# Where a component's own panels begin, in units of its scale.
_MARKS = np.array([-13.0, -4.7, -1.3, 1.3, 4.7, 13.0])
_MOST_BREAKS = 200


def blend(weights: Array, parts: Tails) -> Tails:
    """The weighted sum, down the first axis, of probabilities and of their errors."""
    log_p, log_q, log_error = jax.vmap(log_total, (None, 0))(
        weights, jnp.stack([*parts.below, parts.log_error])
    )
    below = LogProbability._from_smaller(log_p, log_q)
    log_error = jnp.logaddexp(frozen(log_error), Tails.rounded(below).log_error)
    return Tails(below, log_error)


def extent_of(profile: Profile) -> Extent:
    """`profile.extent`, marked heavy only if a tail may be."""

    def is_gentle(chart: charts.Chart) -> bool:
        if isinstance(chart, charts.Affine | charts.Mirrored):
            return is_gentle(chart.inner)
        return isinstance(chart, charts.Same | Softplus)

    heavy = profile.latent.extent.heavy or not is_gentle(profile.chart)
    return dataclasses.replace(profile.extent, heavy=heavy)


def rough_points(extent: Extent) -> Array:
    """The breaks and the ends of the support, with a point of the body in place of infinities."""
    points = jnp.concatenate([extent.breaks, extent.support])
    return jnp.where(jnp.isfinite(points), points, extent.center + 0.19 * extent.scale)


class Component(eqx.Module):
    """Copies of one law, each with its own shift and weight."""

    profile: Profile
    weights: Float[Array, " copies"]
    shifts: Float[Array, " copies"] = eqx.field(default_factory=lambda: jnp.zeros(1))

    def tails(self, x: Array, rtol: Array) -> Tails:
        """Each copy's tails, stacked."""
        moved = x - self.shifts[:, None, None]
        wanted = jnp.where(self.weights[:, None] > 0, rtol, jnp.inf)
        below, log_error = self.profile.tails(moved.reshape(-1, x.shape[1]), wanted.ravel())
        if type(self.profile.latent).bounds is not Latent.bounds and x.shape[1] > 1:
            # A row may be far wider than this component, and then its bounds are the better guide.
            bounds = frozen(self.profile).bounds(frozen(moved).ravel())
            lower, upper = frozen(jnp.stack(bounds)).reshape(2, *log_error.shape)
            bound = jnp.minimum(lower, upper)
            coarse = (log_error > bound) & (bound < -1) & (bound > -jnp.inf)
            guess = LogProbability.from_log(jnp.where(coarse, bound, 0) - 2)
            below = guess.flip_where(upper < lower).where(coarse, below)
            log_error = jnp.where(coarse, bound, log_error)
        return jax.tree.map(lambda a: a.reshape(moved.shape), Tails(below, log_error))

    def bounds(self, x: Array) -> Float[Array, "copies 2 n"]:
        """Each copy's bounds on both tails."""
        moved = x - self.shifts[:, None]
        return jnp.stack([b.reshape(moved.shape) for b in self.profile.bounds(moved.ravel())], 1)

    def landmarks(self) -> tuple[Array, Array]:
        """Where the copies are not smooth, and points that bracket their bodies."""
        e = self.profile.latent.extent
        marks = self.profile.chart.value(jnp.clip(e.center + e.scale * fresh(_MARKS), *e.support))
        marks = jnp.where(jnp.isfinite(marks), marks, self.profile.extent.center)
        points = rough_points(self.profile.extent), frozen(marks)
        rough, body = ((self.shifts[:, None] + p).ravel() for p in points)
        return rough, body


class Blend(Latent):
    """The mixture of the copies of several components."""

    components: tuple[Component, ...]
    weights: Float[Array, " n"]
    extent: Extent

    @classmethod
    def of(cls, *components: Component) -> "Blend":
        """Mix components whose weights together sum to 1."""
        weights = jnp.concatenate([c.weights for c in components])
        weights, held = weights / jnp.sum(weights), weights > 0
        extents = [extent_of(c.profile) for c in components]
        shifts = jnp.concatenate([c.shifts for c in components])
        owner = np.repeat(np.arange(len(components)), [c.weights.size for c in components])

        def each(name: str) -> Array:
            return jnp.stack([getattr(e, name) for e in extents])[owner]

        def least(pairs: Array) -> Array:
            pairs = jnp.where(held[:, None], pairs, jnp.inf)
            return pairs[jnp.argmin(pairs, axis=0), np.arange(2)]

        centers, inward = each("center") + shifts, np.array([1.0, -1.0])
        spreads = jnp.stack([c.profile.spread for c in components])[owner]
        center = jnp.sum(weights * centers)
        scale = jnp.sum(weights * jnp.hypot(spreads, centers - center))
        rough, body = map(jnp.concatenate, zip(*(c.landmarks() for c in components), strict=True))
        # Many components overlap, or else the panels must find the steps by themselves.
        breaks = rough if rough.size <= _MOST_BREAKS else rough[:0]
        if rough.size + body.size <= _MOST_BREAKS:
            breaks = jnp.concatenate([rough, body])
        extent = Extent(
            center=center,
            scale=jnp.where(scale > 0, scale, 1),
            support=inward * least(inward * (each("support") + shifts[:, None])),
            rates=least(each("rates")),
            powers=least(each("powers")),
            breaks=breaks,
            atoms=True,
            heavy=any(e.heavy for e in extents),
        )
        return cls(components, weights, extent)

    def inside(self, z: Array, rtol: Array) -> Tails:
        parts = [component.tails(z, rtol) for component in self.components]
        return blend(self.weights[:, None, None], jax.tree.map(lambda *a: jnp.vstack(a), *parts))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        parts = jnp.concatenate([component.bounds(z) for component in self.components])
        lower, upper = jnp.minimum(log_total(self.weights[:, None, None], parts), 0)
        return lower, upper

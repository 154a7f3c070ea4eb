"""Where to put the first panels: how far each tail matters, and the points that must be edges."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..fourier.tilts import SIDES
from ..numerics.constants import fresh
from ..numerics.elementary import settle
from ..numerics.panels import ROUND
from ..numerics.transforms import frozen
from .profile import Extent

_PROBES = np.concatenate([[0, 1, 2], 3.2 * 1.4 ** np.arange(16), [1e3, 3e3, 2e4, 2e5, 5e6]])


def split_point(extent: Extent) -> Array:
    """Where the lower tail meets the upper. It is off center to miss a break there."""
    point = extent.center + 0.0371 * extent.scale
    low, high = extent.support
    return jnp.where(point <= low, low, jnp.where(point >= high, high, point))


def probe_tails(latent_extent: Extent) -> Float[Array, "2 probes"]:
    """Points ever further down the lower tail and up the upper one, within the support."""
    extent = frozen(latent_extent)
    points = split_point(extent) + SIDES[:, None] * extent.scale * fresh(_PROBES)
    return settle(jnp.clip(points, *extent.support))


def first_negligible(probes: Array, negligible: Array) -> tuple[Array, Array]:
    """On each side, the index of the probe from which all are negligible; whether there is one."""
    count = probes.shape[-1]
    index = jnp.max(jnp.where(negligible, 0, jnp.arange(1, count + 1)), axis=-1)
    return jnp.minimum(index, count - 1), index < count


def balanced_center(extent: Extent, reach: Float[Array, " 2"]) -> Array:
    """The peak, or else the split point moved toward the shorter tail, which is steeper."""
    point = split_point(extent)
    left, right = frozen(jnp.abs(reach - point))
    lopsided = jnp.where(left + right > 0, (left - right) / (left + right), 0)
    point += 0.4 * lopsided * jnp.minimum(extent.scale, jnp.minimum(left, right))
    low, high = frozen(reach)
    return settle(jnp.where((low < extent.peak) & (extent.peak < high), extent.peak, point))


def first_edges(
    extent: Extent,
    reach: Float[Array, " 2"],
    kinks: Float[Array, " kinks"],
) -> tuple[Array, Bool[Array, " edges"]]:
    """Edges that span `reach`, widen away from the body and include every break and kink.

    Edges at breaks, kinks and ends of the support move with them, which is what makes the
    derivative of an integral across a jump right. Also returns which edges may be singular.
    """
    at_end = fresh(SIDES) * reach >= fresh(SIDES) * extent.support
    low, high = settle(jnp.where(at_end, extent.support, frozen(reach)))
    center = balanced_center(extent, reach)
    marks = jnp.concatenate([extent.breaks, kinks])
    panels = ROUND * math.ceil((marks.size + ROUND - 1) / ROUND) - marks.size

    left, right = frozen(jnp.arcsinh(jnp.stack([center - low, high - center]) / extent.scale))
    share = jnp.where(left + right > 0, left / (left + right), 0.5)
    on_left = jnp.clip(jnp.round(panels * share), 1, panels - 1)
    index = jnp.arange(panels + 1) - on_left
    steps = jnp.where(index < 0, left / on_left, right / (panels - on_left))
    grid = frozen(center + extent.scale * jnp.sinh(index * steps))
    grid = jnp.where(index == 0, center, jnp.where(index == -on_left, -jnp.inf, grid))
    grid = jnp.where(index >= panels - on_left, jnp.inf, grid)

    points = jnp.concatenate([grid, marks])
    edges = settle(jnp.where(points <= low, low, jnp.where(points >= high, high, points)))
    sharp = (at_end[0] & (edges == low)) | (at_end[1] & (edges == high)) | (edges == extent.peak)
    if marks.size == 0:
        return edges, sharp
    sharp |= jnp.any(edges[:, None] == extent.breaks, axis=1)
    order = jnp.argsort(frozen(edges))
    return edges[order], sharp[order]

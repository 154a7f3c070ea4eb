"""How far into each tail a distorted expectation reaches, and whether it diverges."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier.tilts import SIDES
from ..laws.charts import Chart
from ..laws.distorted import UPPER, distorted_bound, distorted_decay, far_depths
from ..laws.layout import first_negligible, probe_tails
from ..laws.profile import Profile
from ..numerics.constants import fresh
from ..numerics.elementary import settle


class Reach(NamedTuple):
    """For each distortion, and for its lower and its upper tail."""

    end: Float[Array, "distortions 2"]
    """The latent value past which the tail is negligible."""
    remainder: Float[Array, "distortions 2"]
    """What lies past it; inf where no such value was found."""
    divergent: Bool[Array, "distortions 2"]
    log_parts: Float[Array, "distortions 2 probes"]
    """Bounds on what the stretch after each of `probe_tails` adds."""

    def importance(self, probes: Array, ends: Float[Array, "panels 2"]) -> Array:
        """A rough bound on the size of each panel's integral, under any of the distortions."""
        following = jnp.concatenate([probes[:, 1:], SIDES[:, None] * jnp.inf], axis=1)
        start, end = jnp.minimum(probes, following), jnp.maximum(probes, following)
        overlaps = (start.ravel() < ends[:, 1:]) & (end.ravel() > ends[:, :1])
        parts = jnp.where(overlaps, self.log_parts.reshape(-1, 1, probes.size), -jnp.inf)
        return jnp.exp(jnp.max(parts, axis=(0, 2)))


def find_reach(
    profile: Profile, distortions: tuple[Distortion, ...], tolerance: Array, unit: Array
) -> Reach:
    """Follow bounds on the distorted tails outward until they no longer count."""
    extent, chart = profile.latent.extent, profile.chart
    z = probe_tails(extent)
    lower, upper = (bound.reshape(z.shape) for bound in profile.latent.bounds(z.ravel()))
    bounds = jnp.concatenate([jnp.where(UPPER, upper, lower), jnp.stack([far_depths()] * 2)], 1)
    distance = jnp.abs(z - z[:, :1])
    log_size, factor = chart.slope(z)
    log_step = log_size + jnp.log(jnp.abs(factor) * jnp.maximum(distance, extent.scale) / 2)
    if chart.rough:
        rise = jnp.abs(jnp.diff(chart.value(z), axis=1, append=chart.value(z[:, -1:])))
        # A rise that is mostly smooth growth is already counted by the slope.
        jump = jnp.where(
            jnp.log(rise) > jnp.roll(log_step, -1, axis=1) + 2, jnp.log(rise), -jnp.inf
        )
        log_step = jnp.fmax(log_step, jump)
    at_end = z == extent.support[:, None]
    ceiling = 0.95 * math.log(jnp.finfo(z.dtype).max)

    def one(distortion: Distortion) -> Reach:
        log_tail = settle(distorted_bound(distortion, bounds, UPPER))
        log_tail, far = log_tail[:, :-2], log_tail[:, -2:]
        # Where a user's function overflows, only a tail that has underflowed is negligible.
        gone = (log_tail == -jnp.inf) | (~(log_step < jnp.inf) & (log_tail < -2 * ceiling))
        log_part = settle(jnp.where(at_end | gone, -jnp.inf, log_tail + log_step))
        # Bounds near the body may be far too large, so the threshold does not lean on them.
        index, found = first_negligible(z, log_part <= jnp.log(tolerance * unit / 8))
        found &= ~jnp.any(log_part > ceiling, axis=1)
        rows = jnp.arange(2)
        divergent = _diverges(profile, settle(distorted_decay(far, extent.rates)))
        remainder = jnp.where(found & ~divergent, jnp.exp(log_part[rows, index]), jnp.inf)
        return Reach(z[rows, index], remainder, divergent, log_part)

    return Reach(*map(jnp.stack, zip(*map(one, distortions), strict=True)))


def _diverges(profile: Profile, decay: Array) -> Array:
    """Whether the chart grows at least as fast as each distorted tail decays."""
    extent, chart = profile.latent.extent, profile.chart
    unbounded = jnp.isinf(chart.value(extent.support))
    slack = 1 - jnp.finfo(decay.dtype).eps ** 0.5 / 4
    outgrown = _growth(chart, extent.center, jnp.where(decay > 0, decay, 1)) >= slack
    outgrown &= jnp.isinf(extent.support) & (decay < jnp.inf)
    return unbounded & ((decay == 0) | outgrown)


def _growth(chart: Chart, center: Array, decay: Array) -> Array:
    """The exponential rate of g' as a share of `decay`, as far out as g can be evaluated."""
    depths = np.array([10.0, 20.0, 40.0, 160.0, 320.0])
    log_size, factor = chart.slope(center + (fresh(SIDES) / decay)[:, None] * depths)
    shares = jnp.diff(log_size + jnp.log(factor), axis=1) / np.diff(depths)
    growth = jnp.where(log_size[:, 0] + jnp.log(factor[:, 0]) == jnp.inf, jnp.inf, 0)
    for share in shares.T:
        growth = jnp.where(jnp.isfinite(share), share, growth)
    return growth

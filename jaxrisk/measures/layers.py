"""The layer-cake integral that every continuous law is valued by.

With X = g(Z), any c, and D = psi(F) the distorted distribution function of Z,

    E_psi[X] = g(c) - integral below c of D g' dz + integral above c of (1 - D) g' dz.

Only tail probabilities enter, so atoms and jumps in psi are no trouble once panels end at them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distortions import Distortion
from ..fourier.tilts import SIDES
from ..laws.distorted import distorted_tails
from ..laws.layout import first_edges, split_point
from ..laws.profile import Profile
from ..laws.quantiles import find_quantiles
from ..numerics.panels import ORDER, WEIGHTS, Panels, contract, node_positions, refine, unresolved
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen
from .reach import Reach, find_reach


class Record(NamedTuple):
    """One panel's part of the integral, for each distortion."""

    integral: Float[Array, "... distortions"]
    quadrature_error: Float[Array, "... distortions"]
    law_error: Float[Array, "... distortions"]
    values: Float[Array, "... distortions order"] | None
    """The integrand at the nodes, times half the width, if parts of the panel will be needed."""


class Layers(NamedTuple):
    """The refined integral."""

    panels: Panels
    base: Float[Array, ""]
    """g(c)."""
    span: Float[Array, " 2"]
    reach: Reach
    jump_error: Float[Array, " distortions"]
    """From not knowing exactly where psi(F) jumps."""


def error_unit(profile: Profile) -> Array:
    """The size under which a value is held to an absolute error: 1% of the law's spread."""
    return 0.01 * profile.spread


def integrate(
    profile: Profile,
    distortions: tuple[Distortion, ...],
    tolerance: Array,
    allowance: Callable[[Array, Panels], Array],
    cover: Float[Array, " 2"] | None = None,
) -> Layers:
    """Integrate each distortion's layers, all from the same tail probabilities.

    Args:
        profile: A tamed law.
        distortions: One or more distortions.
        tolerance: The relative error wanted.
        allowance: From g(c) and the panels, the size that each panel's error is relative to.
        cover: Latent values that the span must include even if a tail has no end. With it the
            panels keep their node values, so that the integral can be cut anywhere.
    """
    extent, chart = profile.latent.extent, profile.chart
    center = split_point(extent)
    base = chart.value(center)
    unit = jnp.maximum(error_unit(profile), jnp.finfo(base.dtype).tiny ** 0.5)
    reach = find_reach(*frozen((profile, distortions)), tolerance, unit)
    fallback = frozen(center if cover is None else jnp.clip(cover, *extent.support))
    ends = jnp.where(reach.remainder < jnp.inf, reach.end, fallback)
    span = SIDES * jnp.maximum(jnp.max(SIDES * ends, axis=0), SIDES * frozen(center))
    rtol = jnp.minimum(tolerance / 100, 1e-5)
    kinks, jump_error = _locate_kinks(profile, distortions, rtol / 100)

    def visit(ends: Array, alive: Array) -> Record:
        z = node_positions(ends)
        low, high = ends.T
        # A panel of no width has no value, but its derivative counts if its ends move apart.
        tails = profile.latent.tails(z, jnp.where(alive, rtol, jnp.inf))
        upper = (low + high > 2 * center)[:, None, None]
        each = [distorted_tails(distortion, tails) for distortion in distortions]
        below, log_error = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *each)
        log_tail = jnp.where(upper, below.log_q, below.log_p)
        log_size, factor = (part[:, None] for part in chart.slope(z))
        scale = 0.5 * (high - low)[:, None, None] * factor
        sign = jnp.where(upper, 1, -1)
        values = sign * scale * jnp.exp(log_tail + log_size)

        integral = contract(values, WEIGHTS)
        last, ratio = unresolved(frozen(values))
        # The rule is exact to twice the degree of the expansion, which a part of a panel is not.
        quadrature = last * jnp.clip(4 * ratio, 0.01 if cover is None else 0.1, 1)
        law_error = contract(frozen(jnp.abs(scale) * jnp.exp(log_error + log_size)), WEIGHTS)
        if chart.rough:
            correction, doubt = _unseen_rise(profile, ends, scale * jnp.exp(log_size), log_tail)
            integral, quadrature = integral + sign[..., 0] * correction, quadrature + doubt
        sound = jnp.isfinite(integral + quadrature + law_error)
        return Record(
            jnp.where(sound, integral, 0),
            jnp.where(sound, quadrature, 0),
            jnp.where(sound, law_error, jnp.finfo(z.dtype).max ** 0.9),
            None if cover is None else jnp.where(sound[..., None], values, 0),
        )

    def excess(panels: Panels) -> Array:
        record = panels.records
        # Narrower panels help the law only so far, and its noise passes for quadrature error.
        reducible = jnp.where(
            record.quadrature_error > record.law_error, record.quadrature_error, 0
        )
        reducible += jnp.where(panels.depth[:, None] < 3, record.law_error, 0)
        size = jnp.maximum(allowance(frozen(base), panels), unit)
        return jnp.max(reducible / (0.5 * tolerance * size), axis=1)

    zeros = jnp.zeros(len(distortions))
    blank = Record(zeros, zeros, zeros, None if cover is None else jnp.zeros((zeros.size, ORDER)))
    panels = refine(*first_edges(extent, span, kinks), visit, blank, excess)
    return Layers(panels, base, span, reach, jump_error)


def _locate_kinks(
    profile: Profile, distortions: tuple[Distortion, ...], rtol: Array
) -> tuple[Array, Array]:
    """The latent values at which each psi(F) bends or jumps, and the error from misplacing them."""
    levels = [distortion.kinks.interior()[0] for distortion in distortions]
    level = LogProbability(*map(jnp.concatenate, zip(*levels, strict=True)))
    if level.log_p.size == 0:
        return level.log_p, jnp.zeros(len(distortions))
    z, error = find_quantiles(profile.latent, level, rtol)
    chart, still, log_odds = frozen((profile.chart, z, level.log_odds))
    shift = jnp.abs(chart.value(still + error) - chart.value(still))
    margin = jnp.finfo(z.dtype).eps ** 0.5 * (1 + jnp.abs(log_odds))
    around = LogProbability.from_log_odds(log_odds + SIDES[:, None] * margin)
    jumps = [jnp.diff(frozen(psi)._apply(around).p, axis=0)[0] for psi in distortions]
    return z, jnp.sum(jnp.stack(jumps) * shift, axis=1)


def _unseen_rise(
    profile: Profile, ends: Array, slope: Array, log_tail: Array
) -> tuple[Array, Array]:
    """What jumps in g add to each panel, which its slope does not show, and the doubt in that.

    A g that falls anywhere is not the monotone function it was said to be, and gives NaN.
    """
    low, high = profile.chart.value(ends).T
    rise = (high - low)[:, None]
    unseen = rise - contract(slope, WEIGHTS)
    rounding = 16 * jnp.finfo(ends.dtype).eps * (jnp.abs(low) + jnp.abs(high))[:, None]
    unseen = jnp.where(jnp.isfinite(unseen) & (jnp.abs(unseen) > rounding), unseen, 0)
    first, last = jnp.exp(log_tail[..., 0]), jnp.exp(log_tail[..., -1])
    falls = (rise < -rounding) | (jnp.min(slope, axis=-1) < -rounding)
    doubt = frozen(jnp.abs(unseen * (last - first)))
    return unseen * 0.5 * (first + last), jnp.where(falls, jnp.nan, doubt)

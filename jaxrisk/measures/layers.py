"""The layer-cake integral that every continuous law is valued by.

With X = g(Z), any c, and D = psi(F) the distorted distribution function of Z,

    E_psi[X] = g(c) - integral below c of D g' dz + integral above c of (1 - D) g' dz.

Only tail probabilities enter, so atoms and jumps in psi are no trouble once panels end at them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier.tilts import SIDES
from ..laws.distorted import distorted_tails
from ..laws.layout import first_edges, probe_tails, split_point
from ..laws.profile import Profile, Tails
from ..laws.quantiles import find_quantiles
from ..numerics.elementary import settle
from ..numerics.panels import (
    ORDER,
    ROUND,
    WEIGHTS,
    Accepted,
    Round,
    contract,
    node_positions,
    refine,
    unresolved,
)
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen
from .reach import Reach, find_reach

_SHARE = 1 / 16
"""Of the tolerance, what one panel may use."""


class Cuts(NamedTuple):
    """Latent values from which the integral is wanted, upward or downward."""

    z: Float[Array, " cuts"]
    upward: Bool[Array, " cuts"]


class Layers(NamedTuple):
    """The refined integral."""

    sums: Float[Array, "*cuts fields"]
    """The integral for each distortion, then its error. With cuts, these are over the whole panels
    on the far side of each; the panel that holds the cut follows, as its integrals and errors, its
    integrands at the nodes times half its width, and its ends."""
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
    cuts: Cuts | None = None,
) -> Layers:
    """Integrate each distortion's layers, all from the same tail probabilities.

    Args:
        profile: A tamed law.
        distortions: One or more distortions.
        tolerance: The relative error wanted.
        cuts: Where to cut the integral, if the whole is not what is wanted.
    """
    extent, chart = profile.latent.extent, profile.chart
    center = split_point(extent)
    base = chart.value(center)
    unit = jnp.maximum(error_unit(profile), jnp.finfo(base.dtype).tiny ** 0.5)
    reach = find_reach(*frozen((profile, distortions)), tolerance, unit)
    fallback = frozen(center)
    if cuts is not None:
        # A tail that has no end must still be followed as far as the cuts.
        finite = jnp.where(jnp.isfinite(cuts.z), cuts.z, fallback)
        fallback = frozen(jnp.clip(jnp.stack([finite.min(), finite.max()]), *extent.support))
    ends = jnp.where(reach.remainder < jnp.inf, reach.end, fallback)
    span = SIDES * jnp.maximum(jnp.max(SIDES * ends, axis=0), SIDES * frozen(center))
    kinks, jump_error = _locate_kinks(profile, distortions, jnp.minimum(tolerance / 1e4, 1e-6))
    count, probes = len(distortions), probe_tails(extent)
    eps = jnp.finfo(base.dtype).eps

    def visit(memory: Array, this: Round) -> tuple[Array, Array, Array]:
        first_look, size = memory
        # A panel that adds little needs few digits. One of no width adds nothing, but its
        # derivative counts if its ends move apart.
        wanted = _SHARE * tolerance * jnp.min(size) / reach.importance(probes, frozen(this.ends))
        rtol = jnp.where(wanted > tolerance / 1e3, jnp.minimum(wanted, 1e-4), tolerance / 1e3)
        tails = profile.latent.tails(
            node_positions(this.ends), jnp.where(this.alive, rtol, jnp.inf)
        )
        values, integral, quadrature, law_error = _panel_integrals(
            profile, distortions, this.ends, center, tails, partial=cuts is not None
        )
        part = jnp.abs(frozen(integral))
        error = quadrature + law_error + 4 * eps * part
        records = jnp.concatenate([integral, error], axis=1)
        sound = jnp.isfinite(jnp.tile(part + error, 2))
        failure = np.repeat([0, float(jnp.finfo(base.dtype).max) ** 0.9], count)
        records = jnp.where(sound, records, failure)

        if cuts is None:
            # Once the first panels are in, the size of the value is roughly known.
            seen = jnp.where(this.depth[:, None] == 0, frozen(records), 0)
            first_look += jnp.sum(seen, axis=0).reshape(2, count)
            rough = jnp.abs(frozen(base) + first_look[0]) - first_look[1]
            size = jnp.where(this.last_of_first, jnp.maximum(rough, unit), size)
            judged = jnp.where(this.last_of_first | (this.depth[:, None] > 0), size, unit)
        else:
            values = jnp.where(sound[:, :count, None], values, 0)
            records = jnp.concatenate([records, values.reshape(ROUND, -1), this.ends], axis=1)
            judged = size
        # Narrower panels help the law only so far, and its noise passes for quadrature error.
        reducible = jnp.where(quadrature > law_error, quadrature, 0)
        reducible += jnp.where(this.depth[:, None] < 3, law_error, 0)
        allowed = _SHARE * tolerance * jnp.maximum(judged, 0.02 * part)
        return (first_look, size), records, jnp.any(reducible > allowed, axis=1)

    guess = unit if cuts is not None else jnp.maximum(unit, 0.5 * jnp.abs(frozen(base)))
    memory = jnp.zeros((2, count)), jnp.full(count, guess)

    def absorb(sums: Array, accepted: Accepted) -> Array:
        if cuts is None:
            return sums + jnp.sum(accepted.records, axis=0)
        low, high = frozen(accepted.ends.T)
        z = jnp.clip(cuts.z, *span)[:, None]
        holds = (low <= z) & (z < high)
        beyond = jnp.where(cuts.upward[:, None], low > z, high <= z)
        whole = contract(beyond.astype(float), accepted.records[:, : 2 * count])
        return sums + jnp.concatenate([whole, contract(holds.astype(float), accepted.records)], 1)

    shape = (2 * count,) if cuts is None else (cuts.z.size, count * (4 + ORDER) + 2)
    sums = refine(*first_edges(extent, span, kinks), visit, memory, absorb, jnp.zeros(shape))
    return Layers(sums, base, span, reach, jump_error)


def _panel_integrals(
    profile: Profile,
    distortions: tuple[Distortion, ...],
    ends: Array,
    center: Array,
    tails: Tails,
    partial: bool,
) -> tuple[Array, Array, Array, Array]:
    """The scaled integrand, its integral, and the errors from the quadrature and from the law."""
    low, high = ends.T
    upper = (low + high > 2 * center)[:, None, None]
    each = [distorted_tails(distortion, tails) for distortion in distortions]
    below, log_error = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *each)
    log_tail = jnp.where(upper, below.log_q, below.log_p)
    log_size, factor = (part[:, None] for part in profile.chart.slope(node_positions(ends)))
    scale = 0.5 * (high - low)[:, None, None] * factor
    sign = jnp.where(upper, 1, -1)
    values = settle(sign * scale * jnp.exp(log_tail + log_size))

    integral = contract(values, WEIGHTS)
    last, ratio = unresolved(frozen(values))
    # The rule is exact to twice the degree of the expansion, which a part of a panel is not.
    quadrature = last * jnp.clip(4 * ratio, 0.1 if partial else 0.01, 1)
    law_error = contract(frozen(jnp.abs(scale) * jnp.exp(log_error + log_size)), WEIGHTS)
    if profile.chart.rough:
        correction, doubt = _unseen_rise(profile, ends, scale * jnp.exp(log_size), log_tail)
        integral, quadrature = integral + sign[..., 0] * correction, quadrature + doubt
    return values, integral, settle(quadrature), law_error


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

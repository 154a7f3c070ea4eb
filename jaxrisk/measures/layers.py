"""The layer-cake integral that every continuous law is valued by.

With X = g(Z), any c, and D = psi(F) the distorted distribution function of Z,

    E_psi[X] = g(c) - integral below c of D g' dz + integral above c of (1 - D) g' dz.

Only tail probabilities enter, so atoms and jumps in psi are no trouble once panels end at them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier.tilts import SIDES
from ..laws.distorted import distorted_tails
from ..laws.layout import balanced_center, first_edges, probe_tails, split_point
from ..laws.profile import Profile, Tails
from ..laws.quantiles import find_quantiles
from ..numerics.constants import fresh
from ..numerics.elementary import settle
from ..numerics.panels import (
    ORDER,
    ROUND,
    Accepted,
    Round,
    contract,
    integral,
    node_positions,
    refine,
    rule,
    unresolved,
)
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen
from .reach import Reach, find_reach

_SHARE = 1 / 12
"""Of the tolerance, what one panel may use."""
_ORDER_WITH_CUTS = 24
"""A part of a panel is less accurate than the whole, and would take a second round of `ORDER`."""


class Cuts(NamedTuple):
    """Latent values from which the integral is wanted, upward or downward."""

    z: Float[Array, " cuts"]
    upward: Bool[Array, " cuts"]


class Layers(NamedTuple):
    """The refined integral."""

    sums: Any
    """The integral for each distortion, then its error. With cuts it is a pair with a column for
    each: those figures over the whole panels beyond the cut; and the panel that holds the cut, as
    its ends, its errors, and for each distortion its integral and its antiderivative's series."""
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
    middle = frozen(split_point(extent))
    unit = jnp.maximum(error_unit(profile), jnp.finfo(middle.dtype).tiny ** 0.5)
    reach = find_reach(*frozen((profile, distortions)), tolerance, unit)
    outermost = middle
    if cuts is not None:
        # A tail that has no end must still be followed as far as the cuts.
        finite = jnp.where(jnp.isfinite(cuts.z), cuts.z, outermost)
        outermost = frozen(
            jnp.clip(
                jnp.stack([finite.min(initial=middle), finite.max(initial=middle)]), *extent.support
            )
        )
    ends = jnp.where(reach.remainder < jnp.inf, reach.end, outermost)
    sides = fresh(SIDES)
    span = settle(sides * jnp.maximum(jnp.max(sides * ends, axis=0), sides * middle))
    center = balanced_center(extent, span)
    base = chart.value(center)
    kinks, jump_error = _locate_kinks(profile, distortions, jnp.minimum(tolerance / 1e4, 1e-6))
    count, probes = len(distortions), probe_tails(extent)
    eps, order = jnp.finfo(base.dtype).eps, ORDER if cuts is None else _ORDER_WITH_CUTS

    def visit(memory: tuple[Array, Array], this: Round) -> tuple[tuple, Array, Array]:
        first_look, size = memory
        # A panel that adds little needs few digits. One of no width adds nothing, but its
        # derivative counts if its ends move apart.
        wanted = 0.2 * tolerance * jnp.min(size) / reach.importance(probes, frozen(this.ends))
        rtol = jnp.where(wanted > tolerance / 1e3, jnp.minimum(wanted, 1e-4), tolerance / 1e3)
        rtol = jnp.where(this.depth > 0, 0.1, 1) * jnp.minimum(rtol, 1e4 * tolerance)
        z = node_positions(this.ends, order)
        tails = profile.latent.tails(z, jnp.where(this.alive, rtol, jnp.inf))
        found = _Integrals.of(profile, distortions, this.ends, z, center, tails)
        magnitude = jnp.abs(frozen(found.whole))
        noise = found.law_error + 4 * eps * magnitude
        columns = [found.whole, found.misfit + noise]
        if cuts is not None:
            to_series = np.column_stack([rule(order).weights, rule(order).to_antiderivative])
            columns.append(contract(found.values, to_series).reshape(ROUND, -1))
        records = _without_nan(columns, jnp.isfinite(magnitude + found.misfit + noise))
        records = jnp.where(found.falls[:, None], jnp.nan, records)
        if cuts is None:
            # Once the first panels are in, the size of the value is roughly known.
            seen = jnp.where(this.depth[:, None] == 0, frozen(records), 0)
            first_look += jnp.sum(seen, axis=0).reshape(2, count)
            rough = jnp.abs(frozen(base) + first_look[0]) - first_look[1]
            size = jnp.where(this.last_of_first, jnp.maximum(rough, unit), size)
        known = jnp.where(this.last_of_first | (this.depth[:, None] > 0), size, unit)

        # Narrower panels help the law only so far, and its noise passes for quadrature error.
        reducible = jnp.where(found.misfit > found.law_error, found.misfit, 0)
        # Where the law fails outright, splitting can corner a bad point but not mend a whole range.
        failed = ~(found.law_error < 0.1 * magnitude) & (found.law_error > tolerance * unit)
        cornered = jnp.sum(failed & this.alive[:, None], axis=0) <= 4
        tries = jnp.where(failed, jnp.where(cornered, 14, 1), 4)
        reducible += jnp.where(this.depth[:, None] < tries, found.law_error, 0)
        if cuts is not None:
            # An option may take only the small end of the panel that holds its cut.
            low, high = frozen(this.ends.T[..., None])
            least = 2 * jnp.min(jnp.abs(frozen(found.values)[..., :: order - 1]), axis=-1)
            magnitude = jnp.where((high > outermost[0]) & (low <= outermost[1]), least, magnitude)
        allowed = _SHARE * tolerance * jnp.maximum(known, 0.02 * magnitude)
        rejected = reducible > allowed
        if cuts is None:
            # If the first panels are good enough together, none is held to its share.
            whole_look = this.last_of_first & (first_look[1] <= 3 * _SHARE * tolerance * size)
            rejected &= ~whole_look
        return (first_look, size), records, jnp.any(rejected, axis=1)

    def absorb(sums: Any, accepted: Accepted) -> Any:
        if cuts is None:
            return sums + jnp.sum(accepted.records, axis=0)
        z, (low, high) = jnp.clip(cuts.z, *span), frozen(accepted.ends.T[..., None])
        beyond = jnp.where(cuts.upward, low > z, high <= z)
        holds = (low <= z) & (z < high) & accepted.mask[:, None]
        own = settle(jnp.concatenate([accepted.ends, accepted.records[:, count:]], axis=1))
        (whole, held), beyond, holds = sums, settle(beyond * 1.0), settle(holds * 1.0)
        for panel in range(ROUND):  # unrolled, since so small a matrix product is slower
            whole += accepted.records[panel, : 2 * count, None] * beyond[panel]
            held += own[panel, :, None] * holds[panel]
        return whole, held

    guess = unit if cuts is not None else jnp.maximum(unit, 0.5 * jnp.abs(frozen(base)))
    memory = jnp.zeros((2, count)), jnp.full(count, guess)
    blank: Any = jnp.zeros(2 * count)
    if cuts is not None:
        blank = tuple(jnp.zeros((n, cuts.z.size)) for n in (2 * count, 2 + count * (3 + order)))
    sums = refine(*first_edges(extent, span, kinks), visit, memory, absorb, blank)
    return Layers(sums, base, span, reach, jump_error)


def _without_nan(columns: list[Array], sound: Bool[Array, "round distortions"]) -> Array:
    """Records in which a failed panel has no value and a huge error, so that it spoils no other."""
    huge = jnp.finfo(columns[0].dtype).max ** 0.9
    return jnp.concatenate(
        [
            jnp.where(jnp.repeat(sound, column.shape[1] // sound.shape[1], axis=1), column, filler)
            for column, filler in zip(columns, (0, huge, 0), strict=False)
        ],
        axis=1,
    )


class _Integrals(NamedTuple):
    """A round of panels, for each distortion."""

    values: Float[Array, "round distortions order"]
    """The integrand at the nodes, times half the width."""
    whole: Array
    misfit: Array
    law_error: Array
    falls: Bool[Array, " round"]
    """Where a function that was given as monotone is not."""

    @classmethod
    def of(
        cls,
        profile: Profile,
        distortions: tuple,
        ends: Array,
        z: Array,
        center: Array,
        tails: Tails,
    ) -> "_Integrals":
        low, high = ends.T
        upper = (low + high > 2 * center)[:, None]
        log_size, factor = profile.chart.slope(z)
        scale = 0.5 * (high - low)[:, None] * factor
        sign = jnp.where(upper, 1, -1)

        def integrands(distortion: Distortion) -> tuple[Array, Array, Array]:
            below, log_error = distorted_tails(distortion, tails)
            log_tail = jnp.where(upper, below.log_q, below.log_p)
            error = frozen(jnp.abs(scale) * jnp.exp(log_error + log_size))
            return log_tail, settle(sign * scale * jnp.exp(log_tail + log_size)), settle(error)

        log_tail, values, errors = (
            jnp.stack(x, axis=1) for x in zip(*map(integrands, distortions), strict=True)
        )
        whole = integral(values)
        misfit, falls = unresolved(frozen(values)), jnp.zeros(ROUND, bool)
        if profile.chart.rough:
            slope = (scale * jnp.exp(log_size))[:, None]
            correction, doubt, falls = _unseen_rise(profile, ends, slope, log_tail)
            whole, misfit = whole + sign * correction, misfit + doubt
        return cls(values, whole, settle(misfit), integral(errors), falls)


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
) -> tuple[Array, Array, Array]:
    """What jumps in g add that its slope does not show, the doubt in that, and where g falls."""
    low, high = profile.chart.value(ends).T
    rise = (high - low)[:, None]
    unseen = rise - integral(slope)
    rounding = 16 * jnp.finfo(ends.dtype).eps * (jnp.abs(low) + jnp.abs(high))[:, None]
    unseen = jnp.where(jnp.isfinite(unseen) & (jnp.abs(unseen) > rounding), unseen, 0)
    first, last = jnp.exp(log_tail[..., 0]), jnp.exp(log_tail[..., -1])
    falls = (rise < -rounding) | (jnp.min(slope, axis=-1) < -rounding)
    doubt = frozen(jnp.abs(unseen * (last - first)))
    return unseen * 0.5 * (first + last), doubt, falls[:, 0]

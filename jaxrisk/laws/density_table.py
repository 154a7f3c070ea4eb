"""Tail probabilities of a density, from panels whose masses are summed inward from each end."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..fourier.tilts import SIDES
from ..numerics.constants import fresh
from ..numerics.panels import NODES, integral, unresolved
from ..numerics.probability import LogProbability
from ..numerics.roots import bisect
from ..numerics.transforms import any_row, frozen
from .formulas import Formula
from .profile import Extent, Latent, Tails

_FIRST, _SPLITS, _ROUNDS = 96, 8, 52
_NOTHING = -1e30
"""The logarithm of no mass. It is finite, so that differences and derivatives are too."""


class _Axis(NamedTuple):
    """A coordinate t in which a power decays exponentially, at a finite end or an infinite one."""

    center: Array
    scale: Array
    support: Array

    def _side(self, upper: Array) -> tuple[Array, Array, Array]:
        """The direction, the end (or a stand-in for an infinite one), and 1 / its distance."""
        sign, end = jnp.where(upper, 1, -1), jnp.where(upper, self.support[1], self.support[0])
        finite = jnp.isfinite(end)
        end = jnp.where(finite, end, self.center + sign * self.scale)
        return sign, end, jnp.where(finite, sign / jnp.where(finite, end - self.center, 1), 0)

    def point(self, t: Array) -> tuple[Array, Array]:
        """x and log(dx / dt)."""
        sign, end, nearness = self._side(t >= 0)
        run = self.scale * jnp.expm1(sign * t)
        squeeze = 1 + run * nearness
        from_end = end + (self.center - end) / squeeze
        x = jnp.where(squeeze > 2, from_end, self.center + sign * run / squeeze)
        return x, jnp.log(self.scale) + sign * t - 2 * jnp.log(squeeze)

    def coordinate(self, x: Array) -> Array:
        """The inverse of `point`, inside the support."""
        sign, end, nearness = self._side(x >= self.center)
        room = jnp.where(nearness > 0, sign * (end - x) * nearness, 1)
        room = jnp.maximum(room, jnp.finfo(x.dtype).tiny ** 0.9)
        return sign * jnp.log1p(sign * (x - self.center) / self.scale / room)

    def limits(self) -> Array:
        """The range of t in which x does not overflow, and its distance from an end has digits."""
        info, (_, end, nearness) = jnp.finfo(self.scale.dtype), self._side(jnp.array([False, True]))
        gap = jnp.minimum(info.eps**0.55 * jnp.abs(end), 1e-4 * jnp.abs(end - self.center))
        gap = jnp.maximum(gap, info.tiny**0.4)
        far = jnp.where(
            nearness > 0, end - fresh(SIDES) * gap, self.center + fresh(SIDES) * info.max**0.4
        )
        return self.coordinate(far)


class LogDensity(eqx.Module):
    """The logarithm of a user's density: `_NOTHING` where it is zero, NaN where it is negative."""

    formula: Formula
    log: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        value = self.formula(x).astype(x.dtype)
        if self.log:
            return jnp.where(value < _NOTHING, _NOTHING, value)
        gone = jnp.abs(value) < jnp.finfo(x.dtype).tiny ** 0.45
        return jnp.where(gone, _NOTHING, jnp.log(jnp.where(gone, 1, value)))


class _Integrand(NamedTuple):
    density: LogDensity
    axis: _Axis

    def __call__(self, t: Array) -> Array:
        x, log_slope = self.axis.point(t)
        return self.density(x) + log_slope

    def integrate(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The logarithms of the mass between each pair of ends, and of its error."""
        half = 0.5 * (high - low)
        logs = self(low[..., None] + half[..., None] * (1 + NODES))
        peak = frozen(jnp.max(logs, axis=-1))
        values = jnp.exp(logs - peak[..., None])
        # The floor keeps a panel of no width finite, and with it the derivative in its ends.
        width = half + jnp.finfo(half.dtype).tiny ** 0.25
        error = frozen(width) * unresolved(frozen(values))
        log_mass = peak + jnp.log(width * integral(values))
        return log_mass, jnp.maximum(peak + jnp.log(error), _NOTHING)


def _add(a: Array, b: Array) -> Array:
    peak = frozen(jnp.maximum(a, b))
    return peak + jnp.log(jnp.exp(a - peak) + jnp.exp(b - peak))


def _accumulate(panels: Float[Array, "... n"], beyond: Float[Array, "... 2"]) -> Array:
    """The logarithms of the sums below (row 0) and above (row 1) each edge."""
    rows = jnp.stack([panels, panels[..., ::-1]], axis=-2)
    terms = jnp.moveaxis(jnp.concatenate([beyond[..., None], rows], axis=-1), -1, 0)
    _, sums = jax.lax.scan(lambda s, x: (_add(s, x),) * 2, jnp.full_like(beyond, _NOTHING), terms)
    return jnp.moveaxis(jnp.stack([sums[..., 0], sums[::-1, ..., 1]], axis=-1), 0, -1)


class _Layout(NamedTuple):
    """Where the panels lie. No derivative flows through it."""

    edges: Float[Array, " edges"]
    span: Float[Array, " 2"]
    cut_off: Array
    """Whether the density stops at each end of the span, rather than fades."""


class _Table(NamedTuple):
    edges: Float[Array, " edges"]
    sums: Float[Array, "2 2 edges"]
    """The logarithms of the mass and of its error, below and above each edge."""
    decay: Float[Array, " 2"]
    """The rate in t at which each tail is continued past the last edge."""
    earlier: Float[Array, " 2"]
    """That rate a little further in."""
    log_mass: Array


class _Tabulated(Latent):
    # The table is summed where it is used: as a field, each entry would be a direction of its own
    # in the forward-mode Jacobian.
    integrand: _Integrand
    layout: _Layout
    extent: Extent

    @property
    def table(self) -> _Table:
        return _sum_panels(self.integrand, self.layout, self.extent.breaks)

    def inside(self, z: Array, rtol: Array) -> Tails:
        table = self.table
        t, (first, last) = self.integrand.axis.coordinate(z), table.edges[np.array([0, -1])]
        held = jnp.where(t < first, first, jnp.where(t > last, last, t))
        upper = z >= self.integrand.axis.center
        index = jnp.searchsorted(frozen(table.edges), frozen(held), side="right") - 1
        index = jnp.clip(index, 0, table.edges.size - 2) + upper
        edge, side = table.edges[index], upper.astype(int)
        part = self.integrand.integrate(jnp.where(upper, held, edge), jnp.where(upper, edge, held))
        outside = table.decay[side] * jnp.where(upper, t - held, held - t)
        log_tail, log_error = _add(table.sums[:, side, index], jnp.stack(part)) - outside
        eps = jnp.finfo(z.dtype).eps
        log_tail = jnp.minimum(log_tail - table.log_mass, -eps)
        # Mass that is missing might be anywhere, so it counts against every probability.
        doubt = jnp.abs(table.log_mass) + 16 * eps
        # The point itself is rounded on its way to t and back.
        rounding = self.integrand(frozen(held)) - outside + jnp.log(4 * eps * (1 + jnp.abs(t)))
        log_error = frozen(_add(_add(log_error, rounding), log_tail + jnp.log(doubt)))
        return Tails(LogProbability.from_log(log_tail).flip_where(upper), log_error)


def tabulate(density: LogDensity, support: Array, breaks: Array) -> _Tabulated:
    """Lay out panels for the density as it stands."""
    still = frozen(density)
    center, scale = _locate(still, frozen(support))
    integrand = _Integrand(density, _Axis(center, scale, support))
    span, cut_off = _span(frozen(integrand))
    marks = frozen(_marks(integrand, span, breaks))
    layout = frozen(_Layout(_refine(frozen(integrand), span, marks), span, cut_off))
    _, _, decay, earlier, _ = _sum_panels(frozen(integrand), layout, frozen(breaks))
    ends, steady = cut_off | jnp.isfinite(support), jnp.abs(earlier / decay - 1) < 1e-6
    powers = jnp.where(steady, decay, jnp.where(earlier < decay, jnp.inf, jnp.nan))
    powers, rates = jnp.where(ends, jnp.inf, jnp.stack([powers, jnp.where(steady, 0, jnp.nan)]))
    extent = Extent(center, scale, support, rates, powers, breaks, heavy=True)
    return _Tabulated(integrand, layout, extent)


def _marks(integrand: _Integrand, span: Array, breaks: Array) -> Array:
    return integrand.axis.coordinate(jnp.clip(breaks, *integrand.axis.point(span)[0]))


def _sum_panels(integrand: _Integrand, layout: _Layout, breaks: Array) -> _Table:
    (edges, span, cut_off), support = layout, integrand.axis.support
    marks = _marks(integrand, span, breaks)
    if marks.size:
        nearest = jnp.argmin(jnp.abs(edges - frozen(marks)[:, None]), axis=1)
        edges = edges.at[nearest].set(marks)

    # Past the span a tail is continued as it was going, which is exact for a power.
    step = jnp.minimum(jnp.abs(span) / 8, 1)
    end, inner, innermost = integrand(span - fresh(SIDES) * step * np.arange(3)[:, None])
    decay, earlier = (inner - end) / step, (innermost - inner) / step
    decay = jnp.where(cut_off, -_NOTHING, jnp.maximum(decay, 1e-3))
    beyond = jnp.where(cut_off, _NOTHING, end - jnp.log(decay))
    bend = frozen(jnp.abs(earlier / decay - 1))
    doubt = frozen(beyond) + jnp.log(
        jnp.clip(jnp.where(jnp.isfinite(support), 10, 100) * bend, 1e-9, 1)
    )
    panels = jnp.stack(integrand.integrate(edges[:-1], edges[1:]))
    sums = _accumulate(panels, jnp.stack([beyond, doubt]))
    return _Table(edges, sums, decay, earlier, _add(sums[0, 0, 0], sums[0, 1, 0]))


def _locate(density: LogDensity, support: Array) -> tuple[Array, Array]:
    """The median and half the interquartile range, by zooming in on a logarithmic grid."""
    low, high = support
    t = jnp.linspace(-60.0, 60.0, 8000)
    fine = jnp.finfo(t.dtype).eps ** 0.6

    def zoom(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        axis = _Axis(guess[0], fine * guess[1], support)
        x, log_slope = axis.point(t)
        logs = density(x) + log_slope
        logs = jnp.where((x > low) & (x < high) & (logs < jnp.inf), logs, _NOTHING)
        mass = jnp.cumsum(jnp.exp(logs - jnp.max(logs)))
        index = jnp.searchsorted(mass, mass[-1] * np.array([0.25, 0.5, 0.75]))
        return x[index[1]], 0.5 * (x[index[2] + 1] - x[index[0] - 1])

    unit = jnp.minimum(0.5 * (high - low), 1 + jnp.abs(jnp.clip(0, low, high)))
    return jax.lax.fori_loop(0, 3, zoom, (jnp.clip(0, low + unit, high - unit), unit))


def _span(integrand: _Integrand) -> tuple[Array, Array]:
    """How far each way the density has a value, and whether it then stops rather than fades."""

    def has_value(t: Array) -> Array:
        logs = integrand(t)
        return (logs > -1e4) & (logs < jnp.inf)

    grid = integrand.axis.limits() * np.linspace(0, 1, 4000)[:, None] ** 3
    last = jnp.max(jnp.where(has_value(grid), np.arange(4000)[:, None], 0), axis=0)
    low, high = (grid[jnp.minimum(i, 3999), np.arange(2)] for i in (last, last + 1))
    span, _ = bisect(lambda t: ~has_value(t), low, high, steps=50)
    faint = 0.3 * math.log(jnp.finfo(span.dtype).tiny)
    cut_off = (last < 3999) & (integrand.density(integrand.axis.point(span)[0]) > faint)
    # The density is lost just outside, so a fading tail is left a little earlier.
    return jnp.where(cut_off, span, 0.999 * span), cut_off


def _refine(integrand: _Integrand, span: Array, marks: Array) -> Array:
    """Edges, from halving the panels whose error counts most against their tail."""
    eps = jnp.finfo(span.dtype).eps
    steps = jnp.sinh(jnp.arcsinh(2 * span)[:, None] * np.linspace(0, 1, _FIRST // 2 + 1)[1:]) / 2
    near_marks = (marks[:, None] + np.outer(SIDES, 10.0 ** np.arange(-7, 0)).ravel()).ravel()
    first = jnp.concatenate([steps.ravel(), jnp.zeros(1), marks, near_marks])
    first = jnp.concatenate([jnp.clip(first, *span), jnp.full(_SPLITS * _ROUNDS, span[1])])

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, edges, _ = state
        low, high = edges[:-1], edges[1:]
        log_mass, log_error = integrand.integrate(low, high)
        sums = _accumulate(log_mass, jnp.full(2, _NOTHING))
        log_tail = jnp.minimum(sums[0, 1:], sums[1, :-1])
        # Next to an end of the support, the rounding of x itself is all that is left.
        x, log_slope = integrand.axis.point(0.5 * (low + high))
        noise = eps * (30 + jnp.abs(log_tail) + jnp.abs(x) * jnp.exp(-log_slope))
        open_ = (log_error > log_tail + jnp.log(noise)) & (log_mass > -1e5)
        open_ &= high - low > 8 * eps * jnp.abs(high)
        # A distortion lifts a deep tail, but the body still comes first.
        urgency = jnp.where(open_, log_error - 0.9 * log_tail, -jnp.inf)
        scores, worst = jax.lax.top_k(urgency, _SPLITS)
        middles = jnp.where(scores > -jnp.inf, 0.5 * (low + high)[worst], span[1])
        return count + 1, jnp.sort(jnp.concatenate([edges[:-_SPLITS], middles])), jnp.any(open_)

    return jax.lax.while_loop(
        lambda state: (state[0] < _ROUNDS) & any_row(state[2]),
        halve,
        (jnp.asarray(0), jnp.sort(first), jnp.asarray(True)),
    )[1]

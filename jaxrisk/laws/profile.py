"""How a law shows itself to the numerics: as an increasing function of a latent variable.

The latent variable is whichever has the tamest tails and the cheapest probabilities, such as the
log return behind a price.
"""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..numerics.elementary import settle
from ..numerics.failure import spoil
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen
from . import charts
from .charts import Chart, Pair


class Tails(NamedTuple):
    """P(Z <= z), and the logarithm of a bound on its absolute error."""

    below: LogProbability
    log_error: Float[Array, "..."]

    @classmethod
    def rounded(cls, below: LogProbability, ulps: float = 4) -> "Tails":
        """Probabilities from a closed form, which are good to a few units in the last place."""
        log_small = frozen(jnp.minimum(below.log_p, below.log_q))
        return cls(below, log_small + math.log(ulps * jnp.finfo(log_small.dtype).eps))


def _floats(values: ArrayLike | tuple) -> Array:
    return jnp.asarray(values, float)


def _constants(values: ArrayLike | tuple) -> Array:
    return frozen(_floats(values))


class Extent(eqx.Module):
    """Where a variable lives and how its tails fall. Pairs are (lower tail, upper tail).

    Attributes:
        center: A point in the body.
        scale: The rough width of the body; positive even for a point mass.
        support: The least and the greatest value.
        rates: The r in a tail like exp(-r |z|): inf if faster, 0 if slower, NaN if not known.
        powers: Likewise the p in a tail like |z|^-p.
        breaks: Points at which the distribution function may not be smooth.
        peak: A point at which it is smooth, but far steeper than `scale` suggests; NaN if none.
        atoms: Whether it may jump, which it does only at breaks and at the ends of the support.
        heavy: Whether a tail may be slower than exponential.
    """

    center: Float[Array, ""] = eqx.field(converter=_constants)
    scale: Float[Array, ""] = eqx.field(converter=_constants)
    support: Pair = eqx.field(converter=_floats, default=(-math.inf, math.inf))
    rates: Pair = eqx.field(converter=_constants, default=(math.inf, math.inf))
    powers: Pair = eqx.field(converter=_constants, default=(math.inf, math.inf))
    breaks: Float[Array, " breaks"] = eqx.field(converter=_floats, default=())
    peak: Float[Array, ""] = eqx.field(converter=_constants, default=math.nan)
    atoms: bool = eqx.field(static=True, default=False)
    heavy: bool = eqx.field(static=True, default=False)

    if TYPE_CHECKING:  # which does not see that the converters take plain numbers

        def __init__(self, *fields: Any, **named: Any) -> None: ...


class Latent(eqx.Module):
    """A variable Z whose tail probabilities can be computed with relative accuracy.

    Its methods may hold `while_loop`s and are only ever differentiated in forward mode. What builds
    a latent variable must allow reverse mode too, so it passes a loop only `frozen` inputs.
    """

    if TYPE_CHECKING:  # which would take an `AbstractVar` for the first field

        @property
        def extent(self) -> Extent: ...

    else:
        extent: eqx.AbstractVar[Extent]

    @abc.abstractmethod
    def inside(self, z: Float[Array, "rows points"], rtol: Float[Array, " rows"]) -> Tails:
        """The tails at points within the support.

        The points of a row are neighbours, in order, so they may share work. `rtol` is the relative
        error wanted for each row; it is infinite where the row's result is not used.
        """

    def bounds(self, z: Float[Array, " n"]) -> tuple[Array, Array]:
        """Cheap upper bounds on log P(Z <= z) and log P(Z > z), tight in the far tails."""
        below, log_error = self.tails(z[:, None], jnp.full(z.shape, 1e-3))
        log_p, log_q = (jnp.minimum(jnp.logaddexp(x, log_error), 0)[:, 0] for x in below)
        return log_p, log_q

    def tails(self, z: Float[Array, "rows points"], rtol: Float[Array, " rows"]) -> Tails:
        """The tails at any points, infinite ones included."""
        low, high = self.extent.support
        zero = (z < low) | (z == -jnp.inf) if self.extent.atoms else z <= low
        one = z >= high
        within = ~(zero | one)
        # Points outside are held at the edge, which keeps the row narrow and in order.
        held = frozen(jnp.clip(z, low, high))
        held = jnp.where(jnp.isfinite(held), held, self.extent.center)
        unused = (zero[:, 0] & zero[:, -1]) | (one[:, 0] & one[:, -1])
        below, log_error = self.inside(
            settle(jnp.where(within, z, held)), jnp.where(unused, jnp.inf, rtol)
        )
        return Tails(below.pin(zero & ~one, one), jnp.where(within, log_error, -jnp.inf))


def just_below(z: Array) -> Array:
    """A neighbouring float, at which P(Z <= .) leaves out an atom at z."""
    info = jnp.finfo(z.dtype)
    return z - frozen(jnp.where(jnp.isfinite(z), info.eps * jnp.abs(z) + 4 * info.tiny, 0))


class _Mirrored(Latent):
    """sign Z."""

    inner: Latent
    sign: Array | float

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        e = self.inner.extent
        return dataclasses.replace(
            e,
            center=self.sign * e.center,
            support=self.sign * charts.oriented(e.support, self.sign),
            rates=charts.oriented(e.rates, self.sign),
            powers=charts.oriented(e.powers, self.sign),
            breaks=self.sign * e.breaks,
            peak=self.sign * e.peak,
        )

    def inside(self, z: Array, rtol: Array) -> Tails:
        mirror = just_below(-z) if self.inner.extent.atoms else -z
        below, log_error = self.inner.tails(jnp.where(self.sign > 0, z, mirror), rtol)
        return Tails(below.flip_where(self.sign < 0), log_error)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        lower, upper = self.inner.bounds(self.sign * z)
        return jnp.where(self.sign > 0, lower, upper), jnp.where(self.sign > 0, upper, lower)


class _Stretched(Latent):
    """asinh((Z - center) / scale)."""

    inner: Latent
    chart: charts.Stretched

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        e = self.inner.extent
        support, breaks = self.chart.stretch(e.support), self.chart.stretch(e.breaks)
        return Extent(0.0, 1.0, support, rates=e.powers, breaks=breaks, atoms=e.atoms)

    def inside(self, z: Array, rtol: Array) -> Tails:
        held = self._held(z)
        below, log_error = self.inner.tails(self.chart.unstretch(held), rtol)
        log_small = self._continued(jnp.minimum(*below), z, held)
        guessed = LogProbability(log_small, jnp.zeros_like(z)).flip_where(z > 0)
        past = held != z
        return Tails(guessed.where(past, below), jnp.where(past, frozen(log_small), log_error))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        held = self._held(z)
        lower, upper = self.inner.bounds(self.chart.unstretch(held))
        continued = self._continued(jnp.where(z < 0, lower, upper), z, held)
        return jnp.where(z < 0, continued, lower), jnp.where(z < 0, upper, continued)

    def _held(self, t: Array) -> Array:
        """t, short of where sinh overflows."""
        farthest = 0.85 * math.log(jnp.finfo(t.dtype).max)
        return jnp.where(jnp.abs(t) > farthest, jnp.sign(t) * farthest, t)

    def _continued(self, log_tail: Array, t: Array, held: Array) -> Array:
        """The log tail at t from that at `held`: by its power if known, else by its mean slope."""
        lower, upper = self.inner.extent.powers
        power = jnp.where(t > 0, upper, lower)
        power = jnp.where(jnp.isnan(power), -log_tail / jnp.abs(held), power)
        return jnp.where(held == t, log_tail, log_tail - power * jnp.abs(t - held))


class Profile(eqx.Module):
    """The law of chart(latent)."""

    latent: Latent
    chart: Chart = eqx.field(default_factory=charts.Same)

    def tails(self, x: Float[Array, "rows points"], rtol: Float[Array, " rows"]) -> Tails:
        """P(X <= x); see `Latent.inside`."""
        tails = self.latent.tails(self.chart.coordinate(x), rtol)
        if not self.chart.rough:
            return tails
        falls = self.falls
        return jax.tree.map(lambda log: spoil(log, falls), tails)

    @property
    def falls(self) -> Array:
        """Whether a function that was given as monotone is seen not to be, across the body."""
        if not self.chart.rough:
            return jnp.asarray(False)
        chart, e = frozen((self.chart, self.latent.extent))
        z = e.center + e.scale * jnp.linspace(-6, 6, 49)
        y = jnp.where((z > e.support[0]) & (z < e.support[1]), frozen(chart.value(z)), jnp.nan)
        # Where the function is nearly zero, its rounding is that of its typical values.
        size = jnp.abs(y[1:]) + jnp.abs(y[:-1]) + jnp.nan_to_num(jnp.nanmean(jnp.abs(y[20:29])))
        return jnp.any(jnp.diff(y) < -(jnp.finfo(y.dtype).eps ** 0.4) * size)

    def bounds(self, x: Float[Array, " n"]) -> tuple[Array, Array]:
        """Upper bounds on log P(X <= x) and log P(X > x)."""
        z = self.chart.coordinate(x)
        lower, upper = self.latent.bounds(jnp.where(jnp.isfinite(z), z, self.latent.extent.center))
        low, high = self.latent.extent.support
        pinned = LogProbability(lower, upper).pin((z < low) | (z == -jnp.inf), z >= high)
        return pinned.log_p, pinned.log_q

    @property
    def spread(self) -> Array:
        """The rough width of the body of X; zero for a point mass."""
        e = self.latent.extent
        steps = jnp.diff(self.chart.value(e.center + e.scale * jnp.array([-1.0, 0.0, 1.0])))
        # A chart that is flat on one side of the center still has a size on the other.
        width = jnp.where(jnp.min(steps) > 0, jnp.min(steps), jnp.max(steps))
        return frozen(jnp.where(e.support[0] < e.support[1], width, 0))

    @property
    def extent(self) -> Extent:
        """Where X itself lives."""
        e = self.latent.extent
        rates, powers = self.chart.decay(e.rates, e.powers)
        support = self.chart.value(e.support)
        bounded, spread = jnp.isfinite(support), self.spread
        return Extent(
            center=self.chart.value(e.center),
            scale=jnp.where((spread > 0) & (spread < jnp.inf), spread, 1),
            support=support,
            rates=jnp.where(bounded, jnp.inf, rates),
            powers=jnp.where(bounded, jnp.inf, powers),
            breaks=self.chart.value(e.breaks),
            atoms=True,  # a chart may be flat
            heavy=True,
        )

    def affine(self, shift: Array | float = 0.0, scale: Array | float = 1.0) -> "Profile":
        """shift + scale X, for scale >= 0."""
        return Profile(self.latent, charts.Affine(self.chart, shift, scale))

    def mirrored(self, sign: Array | float = -1.0) -> "Profile":
        """sign X, for a sign of 1 or -1."""
        return Profile(_Mirrored(self.latent, sign), charts.Mirrored(self.chart, sign))

    def exp(self) -> "Profile":
        """exp(X)."""
        return Profile(self.latent, charts.Exponential(self.chart))

    def tamed(self) -> "Profile":
        """The same law, on a latent variable whose tails are no slower than exponential."""
        e = self.latent.extent
        if not e.heavy:
            return self
        chart = charts.Stretched(self.chart, e.center, e.scale)
        return Profile(_Stretched(self.latent, chart), chart)

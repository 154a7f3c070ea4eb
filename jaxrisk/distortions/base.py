"""What every distortion can do, derived from its one formula."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import (
    UNIT,
    Parametric,
    as_float,
    check,
    check_argument,
    check_unbatched,
    is_valid,
    modules_in,
)
from ..numerics.failure import ParameterError, spoil
from ..numerics.probability import LogProbability
from ..numerics.roots import bisect, implicit_root


class Distortion(Parametric):
    """An increasing map psi of [0, 1] onto itself. Concave means risk-averse.

    A subclass declares its fields with `parameter` and defines `formula` and `is_concave`. If psi
    is not smooth, it also lists the levels at which it bends or jumps in `kinks`.
    """

    # Whether `kinks` is known to list every rough level, so that psi may be interpolated.
    _analytic_between_kinks: ClassVar[bool] = False

    @abc.abstractmethod
    def formula(self, u: LogProbability) -> LogProbability:
        """psi(u), for u strictly between 0 and 1."""

    @property
    @abc.abstractmethod
    def is_concave(self) -> Bool[Array, ""]:
        """Whether psi is concave, which makes its risk measure coherent."""

    @property
    def kinks(self) -> LogProbability:
        """The levels, along one axis, at which psi or its slope jumps."""
        return LogProbability(jnp.zeros(0), jnp.zeros(0))

    @property
    def dual(self) -> "Distortion":
        """u -> 1 - psi(1 - u), which turns a bid into an ask."""
        return Dual(self)

    @property
    def mass_at_zero(self) -> Float[Array, ""]:
        """psi(0+), the weight on the worst case."""
        return _mass_at_zero(self)

    @property
    def _is_piecewise_linear(self) -> bool:
        """Whether psi is straight between its `kinks`, whatever its parameters."""
        return False

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        """psi(u)."""
        return _value(self, _level(u))

    def spectrum(self, u: ArrayLike) -> Float[Array, "..."]:
        """psi'(u), the weight on the quantile of level u. A jump in psi does not show in it."""
        return _spectrum(self, _level(u))

    def inverse(self, level: ArrayLike) -> Float[Array, "..."]:
        """The least u with psi(u) >= level."""
        return _inverse(self, _level(level))

    def kusuoka_cdf(self, tail: ArrayLike) -> Float[Array, "..."]:
        """psi(t) - t psi'(t+): the weight on tails up to t when psi is a mixture of shortfalls.

        It is a distribution function exactly when psi is concave.
        """
        return _kusuoka_cdf(self, _level(tail))

    def _apply(self, u: LogProbability) -> LogProbability:
        """psi(u) on the closed interval."""
        inside, zero, one = u.interior()
        return self.formula(inside).pin(zero, one)

    def _at(self, p: Array, q: Array, *, moving: bool = False) -> tuple[Array, Array]:
        """psi(p) and 1 - psi(p) as plain numbers, for p + q = 1.

        For `moving` levels it has the one-sided derivative at 0 and 1, where that is finite.
        """
        low, high = _plain(self._apply(LogProbability.of(p, q)))
        if not moving:
            return low, high
        still = eqx.combine(jax.lax.stop_gradient(eqx.filter(self, eqx.is_array)), self)
        ends = LogProbability.of(jnp.arange(2, dtype=p.dtype).reshape(2, *(1,) * low.ndim))
        at_ends = _end_tangent(jax.lax.stop_gradient(still._slope(ends)), p, q)
        return low + at_ends, high - at_ends

    def _invert(self, level: LogProbability) -> LogProbability:
        """The inverse on the closed interval; 1 maps to the start of a flat top."""
        inside, zero, one = level.interior()
        u = self._inverse_formula(inside).pin(zero, one)
        kinks = self.kinks
        if kinks.log_p.shape[-1] == 0:
            return u
        beyond = LogProbability.from_log_odds(jnp.maximum(kinks.log_odds + 1e-3, -1e4))
        tops = jnp.where(self._apply(beyond).log_q == -jnp.inf, kinks.log_odds, jnp.inf)
        return LogProbability.from_log_odds(jnp.min(tops)).where(one, u)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        """The inverse strictly inside, by bisection unless a subclass knows better."""

        def excess(log_odds: Array) -> Array:
            return self.formula(LogProbability.from_log_odds(log_odds)).log_odds - level.log_odds

        end = jnp.full_like(level.log_odds, 30.0)
        _, root = bisect(lambda t: excess(jnp.sinh(t)) >= 0, -end, end, steps=62)
        return LogProbability.from_log_odds(implicit_root(excess, jnp.sinh(root)))

    def _log_slope(self, u: LogProbability) -> tuple[Array, Array]:
        """psi'(u) as exp(first) * second, for u strictly inside."""
        # A unit step in the log-odds moves u by p q.
        value, rate = jax.jvp(self.formula, (u,), (LogProbability(u.q, -u.p),))
        lower = value.log_p < value.log_q
        log_small = jnp.where(lower, value.log_p, value.log_q)
        return log_small - u.log_p - u.log_q, jnp.where(lower, rate.log_p, -rate.log_q)

    def _slope(self, u: LogProbability) -> Array:
        """psi'(u) on the closed interval, with its limits at the ends."""
        inside, zero, one = u.interior()
        eps, end = float(jnp.finfo(u.log_p.dtype).eps), zero | one
        outward = jnp.where(zero, -1, 1).astype(u.log_p.dtype)

        def slope_at(depth: Array) -> tuple[Array, Array]:
            level = LogProbability.from_log_odds(outward * depth).where(end, inside)
            log_size, factor = self._log_slope(level)
            return jnp.exp(jnp.where(factor == 0, 0, log_size)) * factor, factor

        # The far depths tell the limit, and the near one gives it with less rounding. Beside a
        # jump the slope underflows at the far depths, and the middle ones stand in for them.
        middle, far_depth = -0.4 * math.log(jnp.finfo(outward.dtype).tiny), eps**-0.3
        depths = [-1.25 * math.log(eps), middle, 2 * middle, far_depth, 2 * far_depth]
        slopes, factors = jax.vmap(slope_at)(jnp.array(depths, outward.dtype))
        near, (far, farther) = slopes[0], jnp.where(factors[4] == 0, slopes[1:3], slopes[3:])
        rising = end & ((farther > far * (1 + eps**0.4)) | ~jnp.isfinite(farther))
        falling = end & (farther < far * (1 - eps**0.4))
        limit = jnp.where(jnp.abs(near - far) <= 8 * eps * far_depth * far, near, far)
        return jnp.where(rising, jnp.inf, jnp.where(falling, 0, limit))


class AnalyticDistortion(Distortion):
    """A distortion that is analytic between its `kinks`, provided that its parts are."""

    _analytic_between_kinks: ClassVar[bool] = True


class StraightDistortion(AnalyticDistortion):
    """A distortion that is straight between its `kinks`."""

    @property
    def _is_piecewise_linear(self) -> bool:
        return True


class Dual(AnalyticDistortion):
    """u -> 1 - psi(1 - u). Build it as `psi.dual`."""

    distortion: Distortion

    def formula(self, u: LogProbability) -> LogProbability:
        return self.distortion.formula(u.flip()).flip()

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        if self.kinks.log_p.shape[-1]:  # on a flat stretch the mirror would give the far end
            return super()._inverse_formula(level)
        return self.distortion._inverse_formula(level.flip()).flip()

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return is_concave_on_grid(self)

    @property
    def kinks(self) -> LogProbability:
        return self.distortion.kinks.flip()

    @property
    def _is_piecewise_linear(self) -> bool:
        return self.distortion._is_piecewise_linear

    @property
    def dual(self) -> Distortion:
        return self.distortion


def check_distortion(distortion: Distortion) -> None:
    """Raise unless this is one distortion with valid parameters."""
    if not isinstance(distortion, Distortion):
        raise ParameterError(
            f"expected a distortion such as `MinMaxVar(stress=0.5)`, got {distortion!r:.80}"
        )
    check(distortion)
    check_unbatched(distortion)


def is_analytic(distortion: Distortion) -> bool:
    """Whether psi is known to be analytic between its `kinks`."""
    parts = (part for part in modules_in(distortion) if isinstance(part, Distortion))
    return all(part._analytic_between_kinks for part in parts)


def _plain(value: LogProbability) -> tuple[Array, Array]:
    """p and 1 - p. The logarithm of an exact zero has no derivative, but its complement's may."""
    return (
        jnp.where(value.log_p == -jnp.inf, 1 - value.q, value.p),
        jnp.where(value.log_q == -jnp.inf, 1 - value.p, value.q),
    )


@jax.custom_jvp
def _end_tangent(slopes: Array, p: Array, q: Array) -> Array:
    """Zero, with the derivative of psi where p is 0 or 1. It is free unless differentiated."""
    return jnp.zeros_like(p, shape=jnp.broadcast_shapes(slopes.shape[1:], p.shape))


@_end_tangent.defjvp
def _end_tangent_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (slopes, p, q), (_, dp, dq) = primals, tangents
    first, last = jnp.where(jnp.isfinite(slopes), slopes, 0).astype(p.dtype)
    change = jnp.where(p <= 0, first, 0) * dp - jnp.where(q <= 0, last, 0) * dq
    return jnp.zeros_like(change), change


@eqx.filter_jit
def is_concave_on_grid(distortion: Distortion, noisy: bool = False) -> Bool[Array, ""]:
    """Whether no chord lies above psi, on a grid that is dense next to both ends.

    A `noisy` psi has only absolute accuracy, and is held to that.
    """
    grid = LogProbability.from_log_odds(jnp.linspace(-25.0, 25.0, 1001))
    value = distortion.formula(grid)

    def steps(x: LogProbability) -> tuple[Array, Array]:
        """Increments from 0 to 1, each taken at the end that keeps its digits; their rounding."""
        p, q = jnp.pad(x.p, 1, constant_values=(0, 1)), jnp.pad(x.q, 1, constant_values=(1, 0))
        eps = jnp.finfo(p.dtype).eps
        rounding = 200 * eps * jnp.minimum(p[1:], q[:-1]) + noisy * eps**0.7
        return jnp.where(p[1:] < q[:-1], jnp.diff(p), -jnp.diff(q)), rounding

    (rise, rounding), (run, _) = steps(value), steps(grid)
    return jnp.all(((rise - rounding) / run)[1:] <= ((rise + rounding) / run)[:-1])


def _level(u: ArrayLike) -> Array:
    level = as_float(u)
    check_argument("a probability level", level, UNIT)
    return level


def _prepared(distortion: Distortion, u: Array) -> tuple[LogProbability, Array]:
    """The level in the common dtype, and where the result must be NaN."""
    dtype = jnp.result_type(u, *jax.tree.leaves(eqx.filter(distortion, eqx.is_inexact_array)))
    return LogProbability.of(u.astype(dtype)), ~(UNIT.contains(u) & is_valid(distortion))


@eqx.filter_jit
def _value(distortion: Distortion, u: Array) -> Array:
    level, failed = _prepared(distortion, u)
    u = u.astype(level.log_p.dtype)
    return spoil(distortion._at(u, 1 - u, moving=True)[0], failed)


@eqx.filter_jit
def _spectrum(distortion: Distortion, u: Array) -> Array:
    level, failed = _prepared(distortion, u)
    return spoil(distortion._slope(level), failed)


@eqx.filter_jit
def _inverse(distortion: Distortion, u: Array) -> Array:
    level, failed = _prepared(distortion, u)
    return spoil(distortion._invert(level).p, failed)


@eqx.filter_jit
def _mass_at_zero(distortion: Distortion) -> Array:
    deepest = LogProbability.from_log_odds(jnp.asarray(-1e30))
    return spoil(_plain(distortion.formula(deepest))[0], ~is_valid(distortion))


@eqx.filter_jit
def _kusuoka_cdf(distortion: Distortion, tail: Array) -> Array:
    level, failed = _prepared(distortion, tail)
    inside, zero, one = level.interior()
    # A step past rounding puts a tail that falls on a kink to its right.
    log_odds = inside.log_odds
    nudge = jax.lax.stop_gradient(16 * jnp.finfo(log_odds.dtype).eps * (1 + jnp.abs(log_odds)))
    right = LogProbability.from_log_odds(log_odds + nudge)
    log_size, factor = distortion._log_slope(right)
    weight = distortion.formula(right).p - jnp.exp(log_size + right.log_p) * factor
    return spoil(jnp.where(zero, distortion.mass_at_zero, jnp.where(one, 1, weight)), failed)

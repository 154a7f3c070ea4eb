"""What every distortion can do, derived from its one formula."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import UNIT, Parametric, as_float, check_argument, is_valid
from ..numerics.failure import spoil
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

    def _apply(self, u: LogProbability) -> LogProbability:
        """psi(u) on the closed interval."""
        inside, zero, one = u.interior()
        return self.formula(inside).pin(zero, one)

    def _at(self, p: Array, q: Array) -> tuple[Array, Array]:
        """psi(p) and 1 - psi(p) as plain numbers, for p + q = 1.

        Unlike `_apply`, it has the one-sided derivative at 0 and 1 wherever that is finite.
        """
        value = self._apply(LogProbability.of(p, q))
        # The logarithm of an exact zero has no derivative, but its complement's may.
        low = jnp.where(value.log_p == -jnp.inf, 1 - value.q, value.p)
        high = jnp.where(value.log_q == -jnp.inf, 1 - value.p, value.q)
        at_ends = _end_tangent(self, p, q)
        return low + at_ends, high - at_ends

    def _invert(self, level: LogProbability) -> LogProbability:
        """The inverse on the closed interval; 1 maps to the start of a flat top."""
        inside, zero, one = level.interior()
        u = self._inverse_formula(inside).pin(zero, one)
        kinks = self.kinks
        if kinks.log_p.shape[-1] == 0:
            return u
        beyond = LogProbability.from_log_odds(kinks.log_odds + 1e-3)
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
        depth = -4 * math.log(jnp.finfo(u.log_p.dtype).eps)
        edge = jnp.where(zero, -depth, depth).astype(u.log_p.dtype)
        end = zero | one

        def slope_at(log_odds: Array) -> Array:
            log_size, factor = self._log_slope(
                LogProbability.from_log_odds(log_odds).where(end, inside)
            )
            return jnp.exp(log_size) * factor

        near, nearer = jax.vmap(slope_at)(jnp.stack([edge / 2, edge]))
        drift = jnp.finfo(near.dtype).eps ** 0.4
        rising = end & ((nearer > near * (1 + drift)) | jnp.isinf(near))
        falling = end & (nearer < near * (1 - drift))
        return jnp.where(rising, jnp.inf, jnp.where(falling, 0, near))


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


def _end_tangent(distortion: Distortion, p: Array, q: Array) -> Array:
    """Zero, with the derivative of psi where p is 0 or 1 and psi's slope is finite."""
    arrays, rest = eqx.partition(distortion, eqx.is_array)

    @jax.custom_jvp
    def zero(arrays: Distortion, p: Array, q: Array) -> Array:
        return jnp.zeros_like(p)

    @zero.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (arrays, p, q), (_, dp, dq) = primals, tangents
        slopes = eqx.combine(arrays, rest)._slope(LogProbability.of(jnp.arange(2, dtype=p.dtype)))
        first, last = jnp.where(jnp.isfinite(slopes), slopes, 0).astype(p.dtype)
        return jnp.zeros_like(p), jnp.where(p <= 0, first, 0) * dp - jnp.where(q <= 0, last, 0) * dq

    return zero(jax.lax.stop_gradient(arrays), p, q)


@eqx.filter_jit
def is_concave_on_grid(distortion: Distortion) -> Bool[Array, ""]:
    """Whether no chord lies above psi, on a grid that is dense next to both ends."""
    grid = LogProbability.from_log_odds(jnp.linspace(-25.0, 25.0, 1001))
    value = distortion.formula(grid)

    def steps(x: LogProbability) -> tuple[Array, Array]:
        """Increments from 0 to 1, each taken at the end that keeps its digits; their rounding."""
        p, q = jnp.pad(x.p, 1, constant_values=(0, 1)), jnp.pad(x.q, 1, constant_values=(1, 0))
        rounding = 200 * jnp.finfo(p.dtype).eps * jnp.minimum(p[1:], q[:-1])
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
    return spoil(distortion._at(u, 1 - u)[0], failed)


@eqx.filter_jit
def _spectrum(distortion: Distortion, u: Array) -> Array:
    level, failed = _prepared(distortion, u)
    return spoil(distortion._slope(level), failed)


@eqx.filter_jit
def _inverse(distortion: Distortion, u: Array) -> Array:
    level, failed = _prepared(distortion, u)
    return spoil(distortion._invert(level).p, failed)

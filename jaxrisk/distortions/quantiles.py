"""Distortions that pick a quantile or average a range of them."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from ..numerics.domains import (
    OPEN_UNIT,
    UNIT,
    Domain,
    as_float,
    check_argument,
    check_side,
    parameter,
)
from ..numerics.failure import ParameterError
from ..numerics.probability import LogProbability
from .base import StraightDistortion
from .sums import is_remote

_TAIL = Domain(0.0, 1.0, closed_high=True)
_BELOW_ONE = Domain(0.0, 1.0, closed_low=True)


def _tail(name: str, tail: ArrayLike | None, confidence: ArrayLike | None) -> Array:
    if (tail is None) == (confidence is None):
        raise ParameterError(f"{name} takes exactly one of `tail=0.05` and `confidence=0.95`")
    if confidence is None:
        return as_float(tail)
    check_argument(f"{name}: confidence", confidence, _BELOW_ONE)
    return 1 - as_float(confidence)


def level_rounding(level: Array, dtype: DTypeLike) -> Array:
    """How far a cumulative probability of this type may be from a level, and still equal it."""
    # A tail made as 1 - confidence carries the rounding of a number near 1.
    eps = max(float(jnp.finfo(dtype).eps), float(jnp.finfo(level.dtype).eps))
    nearest_end = jnp.minimum(level, 1 - level)
    return jnp.minimum(eps * (1 + 16 * nearest_end), 1e-3 * nearest_end)


def _ramp(u: LogProbability, start: Array, end: Array) -> LogProbability:
    """A straight rise from 0 at `start` to 1 at `end`."""
    # A ramp that touches 0 or 1 works on the logarithm where the level is close to underflow.
    from_zero, to_one = (start == 0) & is_remote(u.log_p), (end == 1) & is_remote(u.log_q)
    risen = jnp.where(start < 0.5, u.p - start, (1 - start) - u.q)
    left = jnp.where(end < 0.5, end - u.p, u.q - (1 - end))
    zero, one = ~from_zero & (risen <= 0), ~to_one & (left <= 0)
    log_risen = jnp.where(from_zero, u.log_p, jnp.log(jnp.where(zero | from_zero, 1, risen)))
    log_left = jnp.where(to_one, u.log_q, jnp.log(jnp.where(one | to_one, 1, left)))
    return LogProbability.from_log_odds(log_risen - log_left).pin(zero, one)


def shortfall(u: LogProbability, tail: Array) -> LogProbability:
    """min(u / tail, 1) for a positive tail."""
    log_p = u.log_p - jnp.log(tail)
    whole = tail == 1
    past = ~whole & (log_p >= 0)
    log_q = LogProbability.from_log(jnp.where(log_p < 0, log_p, -1)).log_q
    # With the whole law in the tail, 1 - u may be too small to show in log(u).
    log_q = jnp.where(whole & (u.log_q < -30), u.log_q, log_q)
    return LogProbability(log_p, log_q).pin(False, past)


class ExpectedShortfall(StraightDistortion):
    """psi(u) = min(u / tail, 1): the mean of the worst `tail` of outcomes.

    Also called AVaR, CVaR or TVaR. Give `tail=0.05` or `confidence=0.95`.
    """

    tail: Float[Array, ""] = parameter(_TAIL)

    def __init__(
        self, *, tail: ArrayLike | None = None, confidence: ArrayLike | None = None
    ) -> None:
        self.tail = _tail("ExpectedShortfall", tail, confidence)

    def formula(self, u: LogProbability) -> LogProbability:
        return shortfall(u, self.tail)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        u = LogProbability.of(self.tail * level.p, 1 - self.tail + self.tail * level.q)
        return LogProbability(level.log_p + jnp.log(self.tail), u.log_q)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(True)

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self.tail[..., None])


class ValueAtRisk(StraightDistortion):
    """psi(u) = 1 where u > tail, else 0: the quantile of level `tail`.

    Give `tail=0.05` or `confidence=0.95`. Where the distribution function is flat at that level,
    `side="upper"` takes the upper quantile of the gain and `side="lower"` the lower one, which is
    the larger risk. Levels that differ only by rounding count as equal.
    """

    tail: Float[Array, ""] = parameter(OPEN_UNIT)
    side: Literal["upper", "lower"] = eqx.field(static=True, default="upper")

    def __init__(
        self,
        *,
        tail: ArrayLike | None = None,
        confidence: ArrayLike | None = None,
        side: Literal["upper", "lower"] = "upper",
    ) -> None:
        check_side(side)
        self.tail = _tail("ValueAtRisk", tail, confidence)
        self.side = side

    def formula(self, u: LogProbability) -> LogProbability:
        excess = jnp.where(self.tail < 0.5, u.p - self.tail, (1 - self.tail) - u.q)
        rounding = level_rounding(self.tail, u.log_p.dtype)
        past = excess > rounding if self.side == "upper" else excess >= -rounding
        return u.pin(~past, past)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return LogProbability.of(self.tail + jnp.zeros_like(level.log_p))

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(False)

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self.tail[..., None])


class RangeValueAtRisk(StraightDistortion):
    """psi rises straight from 0 at `low` to 1 at `high`: the mean of the quantiles in between.

    Both are tail levels, counted from the worst outcome. `low=0` gives `ExpectedShortfall`.
    """

    low: Float[Array, ""] = parameter(UNIT)
    high: Float[Array, ""] = parameter(UNIT)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"low < high": self.low < self.high}

    def formula(self, u: LogProbability) -> LogProbability:
        return _ramp(u, self.low, self.high)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        width = self.high - self.low
        return LogProbability.of(self.low + width * level.p, 1 - self.high + width * level.q)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return self.low == 0

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(jnp.stack([self.low, self.high], axis=-1))

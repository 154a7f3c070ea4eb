"""Probabilities that stay accurate next to both 0 and 1."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .elementary import log1mexp, log1pexp
from .inlining import inlined
from .transforms import frozen

LOG_HALF = -math.log(2)


class LogProbability(NamedTuple):
    """A probability p held as the pair log(p) and log(1 - p).

    Neither end loses digits, and a tail far below the smallest float is still a number.
    """

    log_p: Float[Array, "..."]
    log_q: Float[Array, "..."]

    @classmethod
    def of(cls, p: Array, q: Array | None = None) -> "LogProbability":
        """From p, and from q = 1 - p where that is known better than by subtraction."""
        q = 1 - p if q is None else q
        inside = (p > 0) & (q > 0)
        lower = p <= q
        small = jnp.where(inside, jnp.where(lower, p, q), 0.5)
        pair = cls(jnp.log(small), jnp.log1p(-small))
        return pair.flip_where(~lower).pin(p <= 0, q <= 0)

    @classmethod
    def from_log(cls, log_p: Array) -> "LogProbability":
        """From log(p), for p strictly between 0 and 1."""
        return cls(log_p, log1mexp(log_p))

    @classmethod
    def _from_smaller(cls, log_p: Array, log_q: Array) -> "LogProbability":
        """From two logarithms found apart, trusting the smaller, which may be -inf."""
        lower = log_p < log_q
        log_small = jnp.minimum(jnp.where(lower, log_p, log_q), -0.1)
        nothing = log_small == -jnp.inf
        pair = cls.from_log(jnp.where(nothing, -1, log_small)).pin(nothing, False)
        return pair.flip_where(~lower)

    @classmethod
    def from_log_odds(cls, log_odds: Array) -> "LogProbability":
        """From log(p / (1 - p))."""
        lower = log_odds < 0
        against = jnp.where(lower, log_odds, -log_odds)
        log_large = -log1pexp(against)
        return cls(against + log_large, log_large).flip_where(~lower)

    @property
    def p(self) -> Array:
        """The probability."""
        return jnp.exp(self.log_p)

    @property
    def q(self) -> Array:
        """Its complement."""
        return jnp.exp(self.log_q)

    @property
    def log_odds(self) -> Array:
        """log(p / (1 - p))."""
        return self.log_p - self.log_q

    def flip(self) -> "LogProbability":
        """1 - p."""
        return LogProbability(self.log_q, self.log_p)

    @inlined
    def power(self, exponent: Array) -> "LogProbability":
        """p to a positive power, for p strictly between 0 and 1."""
        # Once 1 - p is below rounding, 1 - p^a is a (1 - p), and log(p) may have underflowed.
        linear = self.log_q < 2 * math.log(jnp.finfo(self.log_q.dtype).eps)
        log_p = exponent * self.log_p
        log_q = log1mexp(jnp.where(linear, -1, log_p))
        return LogProbability(log_p, jnp.where(linear, jnp.log(exponent) + self.log_q, log_q))

    @inlined
    def where(self, keep: ArrayLike, other: "LogProbability") -> "LogProbability":
        """This probability where `keep`, and `other` elsewhere."""
        return LogProbability(
            jnp.where(keep, self.log_p, other.log_p), jnp.where(keep, self.log_q, other.log_q)
        )

    def flip_where(self, flipped: ArrayLike) -> "LogProbability":
        """1 - p where `flipped`, and p elsewhere."""
        return self.flip().where(flipped, self)

    @inlined
    def pin(self, zero: ArrayLike, one: ArrayLike) -> "LogProbability":
        """Exactly 0 where `zero` and exactly 1 where `one`, with no derivative there."""
        return LogProbability(
            jnp.where(zero, -jnp.inf, jnp.where(one, 0, self.log_p)),
            jnp.where(zero, 0, jnp.where(one, -jnp.inf, self.log_q)),
        )

    @inlined
    def interior(self) -> tuple["LogProbability", Array, Array]:
        """This with 0 and 1 replaced by a half, and the masks with which `pin` restores them.

        A formula applied in between never meets an infinite logarithm, nor does its derivative.
        """
        zero, one = self.log_p == -jnp.inf, self.log_q == -jnp.inf
        end = zero | one
        safe = LogProbability(
            jnp.where(end, LOG_HALF, self.log_p), jnp.where(end, LOG_HALF, self.log_q)
        )
        return safe, zero, one


def log_total(weights: Array, log_terms: Array) -> Array:
    """log(sum of weights exp(log_terms)) down the first axis. Terms may be -inf, weights zero."""
    still, logs = frozen((weights, log_terms))
    peak = jnp.max(jnp.where(still > 0, logs + jnp.log(still), -jnp.inf), axis=0)
    # A term that underflows is left out, for its derivative may have overflowed.
    empty, absent = peak == -jnp.inf, (logs == -jnp.inf) | (logs - peak < -1000)
    exponent = jnp.where(absent, 0, log_terms) - jnp.where(empty, 0, peak)
    ceiling = jnp.where(still > 0, jnp.inf, 0.1 * math.log(jnp.finfo(logs.dtype).max))
    terms = jnp.exp(jnp.where(absent, -jnp.inf, jnp.where(exponent < ceiling, exponent, ceiling)))
    return peak + jnp.log(jnp.where(empty, 1, jnp.sum(weights * terms, axis=0)))

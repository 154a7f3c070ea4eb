"""Mixtures of expected shortfalls: Kusuoka's form of a concave distortion."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import (
    NONNEGATIVE,
    UNIT,
    as_float,
    check_argument,
    check_unbatched,
    parameter,
)
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.probability import LogProbability
from .base import Distortion, StraightDistortion, check_distortion
from .quantiles import shortfall
from .sums import weighted_mean, weights_constraint


class Shortfalls(StraightDistortion):
    """A mixture of finitely many shortfalls, however its terms are given."""

    @abc.abstractmethod
    def _terms(self) -> tuple[Array, Array]:
        """The tails and their weights."""

    def formula(self, u: LogProbability) -> LogProbability:
        check_unbatched(self)  # a batch axis would pass for the axis of the terms
        tails, weights = self._terms()
        worst = tails == 0
        each = LogProbability(u.log_p[..., None], u.log_q[..., None])
        return weighted_mean(shortfall(each, jnp.where(worst, 1, tails)).pin(False, worst), weights)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(True)


class ShortfallMixture(Shortfalls):
    """psi(u) = sum of weights[i] min(u / tails[i], 1).

    A tail of 0 is the worst case and a tail of 1 is the mean.
    """

    tails: Float[Array, " n"] = parameter(UNIT, ndim=1)
    weights: Float[Array, " n"] = parameter(NONNEGATIVE, ndim=1)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        if self.tails.ndim == 0:
            raise ParameterError("ShortfallMixture needs a list of tails, got one number")
        return weights_constraint("ShortfallMixture", self.weights, self.tails.shape[-1])

    def _terms(self) -> tuple[Array, Array]:
        return self.tails, self.weights

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self.tails)

    @classmethod
    def from_distortion(
        cls, distortion: Distortion, tails: ArrayLike | None = None
    ) -> "ShortfallMixture":
        """The mixture that equals a concave psi at the given tails, at 0+ and at 1.

        A piecewise-linear psi needs no `tails`, and is matched everywhere. Any psi is matched
        exactly on samples of n equally likely outcomes if the tails are the multiples of 1 / n.

        Examples:
            >>> jrk.ShortfallMixture.from_distortion(jrk.PiecewiseLinear([0.5], [0.8], 0.1))
            ShortfallMixture(tails=[0, 0.5, 1], weights=[0.1, 0.5, 0.4])
        """
        check_distortion(distortion)
        concave = distortion.is_concave
        if not is_traced(concave) and not concave:
            raise ParameterError(f"{distortion!r} is not concave, so no shortfalls mix to it")
        if tails is None and not distortion._is_piecewise_linear:
            raise ParameterError(
                f"{distortion!r} may mix a continuum of shortfalls; pass the `tails` to keep, or "
                "use its `kusuoka_cdf`"
            )
        given = distortion.kinks.p if tails is None else as_float(tails).ravel()
        check_argument("tails", given, UNIT)
        if not is_traced(given):
            given = jnp.asarray(np.setdiff1d(np.asarray(given), [0, 1]))
        return cls(*_matching_terms(distortion, given, concave))


@eqx.filter_jit
def _matching_terms(distortion: Distortion, tails: Array, concave: Array) -> tuple[Array, Array]:
    """Each tail's weight is the tail times the fall in the slope of psi's chords there."""
    levels = jnp.sort(jnp.pad(tails, 1, constant_values=(0, 1)))
    mass = distortion.mass_at_zero
    run, rise = jnp.diff(levels), jnp.diff(jnp.where(levels == 0, mass, distortion(levels)))
    # A repeated level takes the slope that follows it, so only its first copy has weight.
    following = jnp.searchsorted(levels, levels, side="right") - 1
    slopes = jnp.append(rise / jnp.where(run > 0, run, 1), 0)[following]
    weights = jnp.append(mass, jnp.maximum(levels[1:] * -jnp.diff(slopes), 0))
    return levels, spoil(weights, ~concave)


class TwoShortfalls(Shortfalls):
    """psi(u) = weight min(u / low, 1) + (1 - weight) min(u / high, 1), known as BiTVaR.

    `low` and `high` are tails. With `high=1` it mixes a shortfall with the mean.
    """

    low: Float[Array, ""] = parameter(UNIT)
    high: Float[Array, ""] = parameter(UNIT)
    weight: Float[Array, ""] = parameter(UNIT)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"low <= high": self.low <= self.high}

    def _terms(self) -> tuple[Array, Array]:
        return jnp.stack([self.low, self.high]), jnp.stack([self.weight, 1 - self.weight])

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self._terms()[0])


class ConstantCostOfCapital(Shortfalls):
    """psi(u) = (rate + u) / (1 + rate) for u > 0.

    Its premium pays the return `rate` on the capital that covers the worst case.
    """

    rate: Float[Array, ""] = parameter(NONNEGATIVE)

    def _terms(self) -> tuple[Array, Array]:
        return jnp.arange(2, dtype=self.rate.dtype), jnp.append(self.rate, 1) / (1 + self.rate)


class WorstCase(StraightDistortion):
    """psi(u) = 1 for u > 0: the least outcome that has any probability."""

    def formula(self, u: LogProbability) -> LogProbability:
        return u.pin(False, True)

    def _invert(self, level: LogProbability) -> LogProbability:
        return level.pin(True, False)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(True)

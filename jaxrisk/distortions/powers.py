"""Distortions made of powers of u and of 1 - u."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.domains import NONNEGATIVE, POSITIVE, parameter
from ..numerics.probability import LogProbability
from .base import AnalyticDistortion, StraightDistortion


def _worst_of(u: LogProbability, draws: Array) -> LogProbability:
    """1 - (1 - u)^draws: the distribution function of the least of several draws."""
    return u.flip().power(draws).flip()


class _AlwaysConcave(AnalyticDistortion):
    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(True)


class Identity(_AlwaysConcave, StraightDistortion):
    """psi(u) = u: the plain expectation."""

    def formula(self, u: LogProbability) -> LogProbability:
        return u

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return level


class MinVar(_AlwaysConcave):
    """psi(u) = 1 - (1 - u)^(1 + stress): the mean of the least of 1 + stress draws."""

    stress: Float[Array, ""] = parameter(NONNEGATIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return _worst_of(u, 1 + self.stress)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return _worst_of(level, 1 / (1 + self.stress))


class MaxVar(_AlwaysConcave):
    """psi(u) = u^(1 / (1 + stress)): the mean of a law whose best of 1 + stress draws is X."""

    stress: Float[Array, ""] = parameter(NONNEGATIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return u.power(1 / (1 + self.stress))

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return level.power(1 + self.stress)


class MinMaxVar(_AlwaysConcave):
    """psi(u) = 1 - (1 - u^(1 / (1 + stress)))^(1 + stress): `MaxVar`, then `MinVar`.

    Examples:
        >>> print(f"{jrk.MinMaxVar(stress=1.0)(0.25):.4f}")
        0.7500
    """

    stress: Float[Array, ""] = parameter(NONNEGATIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return _worst_of(u.power(1 / (1 + self.stress)), 1 + self.stress)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return _worst_of(level, 1 / (1 + self.stress)).power(1 + self.stress)


class MaxMinVar(_AlwaysConcave):
    """psi(u) = (1 - (1 - u)^(1 + stress))^(1 / (1 + stress)): `MinVar`, then `MaxVar`."""

    stress: Float[Array, ""] = parameter(NONNEGATIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return _worst_of(u, 1 + self.stress).power(1 / (1 + self.stress))

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return _worst_of(level.power(1 + self.stress), 1 / (1 + self.stress))


class MinMaxVar2(_AlwaysConcave):
    """psi(u) = 1 - (1 - u^(1 / (1 + loss_stress)))^(1 + gain_stress).

    `loss_stress` sets how fast the weight on losses grows, and `gain_stress` how fast the weight
    on gains vanishes. With the two equal this is `MinMaxVar`.
    """

    loss_stress: Float[Array, ""] = parameter(NONNEGATIVE)
    gain_stress: Float[Array, ""] = parameter(NONNEGATIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return _worst_of(u.power(1 / (1 + self.loss_stress)), 1 + self.gain_stress)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return _worst_of(level, 1 / (1 + self.gain_stress)).power(1 + self.loss_stress)


class ProportionalHazard(AnalyticDistortion):
    """psi(u) = u^(1 / gamma), concave for gamma >= 1."""

    gamma: Float[Array, ""] = parameter(POSITIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return u.power(1 / self.gamma)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return level.power(self.gamma)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return self.gamma >= 1


class DualPower(AnalyticDistortion):
    """psi(u) = 1 - (1 - u)^nu, concave for nu >= 1."""

    nu: Float[Array, ""] = parameter(POSITIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        return _worst_of(u, self.nu)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return _worst_of(level, 1 / self.nu)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return self.nu >= 1

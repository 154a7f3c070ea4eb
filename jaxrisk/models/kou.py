"""Kou's double-exponential jump diffusion."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..laws import draws
from ..laws.exponents import strip_of, support_of
from ..numerics import complex as cx
from ..numerics.domains import NONNEGATIVE, POSITIVE, UNIT, parameter
from .base import Model


class Kou(Model):
    """X = sigma W + exponential jumps, up or down, at Poisson times.

    Args:
        sigma: The volatility of the diffusion.
        intensity: The expected number of jumps a year.
        p_up: The probability that a jump is upward.
        eta_up: One over the mean upward jump. A price needs it above 1.
        eta_down: One over the mean downward jump.
    """

    sigma: Float[Array, ""] = parameter(NONNEGATIVE)
    intensity: Float[Array, ""] = parameter(NONNEGATIVE)
    p_up: Float[Array, ""] = parameter(UNIT)
    eta_up: Float[Array, ""] = parameter(POSITIVE)
    eta_down: Float[Array, ""] = parameter(POSITIVE)

    def _counts(self, maturity: Array) -> tuple[Array, Array]:
        """The expected numbers of jumps down and up."""
        count = self.intensity * maturity
        return count * (1 - self.p_up), count * self.p_up

    def cumulant(self, z: Array, maturity: Array) -> Array:
        down, up = self._counts(maturity)
        # A side that has no jumps has no pole either.
        below, above = (jnp.where(x == 0, 1, x) for x in (self.eta_down + z, self.eta_up - z))
        return z * (
            0.5 * self.sigma**2 * maturity * z + cx.divide(up, above) - cx.divide(down, below)
        )

    def regularity(self, maturity: Array) -> Regularity:
        (down, up), variance = self._counts(maturity), self.sigma**2 * maturity
        return Regularity(
            strip=strip_of(down > 0, self.eta_down, up > 0, self.eta_up),
            cone=WIDEST_CONE,
            spread=jnp.sqrt(variance + 2 * down / self.eta_down**2 + 2 * up / self.eta_up**2),
            support=support_of(variance + down > 0, variance + up > 0),
            atom=True,
        )

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        counting, sizing, diffusing = jax.random.split(key, 3)
        numbers = draws.poisson(counting, jnp.stack(self._counts(maturity)), (*shape, 2))
        sums = draws.gamma(sizing, numbers, (*shape, 2))
        diffusion = self.sigma * jnp.sqrt(maturity) * jax.random.normal(diffusing, shape)
        return diffusion - sums[..., 0] / self.eta_down + sums[..., 1] / self.eta_up

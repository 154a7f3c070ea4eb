"""Merton's jump diffusion."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Regularity
from ..numerics.domains import NONNEGATIVE, parameter
from .base import Model
from .black_scholes import BlackScholes
from .normal_jumps import NormalJumps


class Merton(Model):
    """X = sigma W + normal jumps at Poisson times.

    Args:
        sigma: The volatility of the diffusion.
        intensity: The expected number of jumps a year.
        jump_mean: The mean of a jump in the logarithm of the price.
        jump_std: Its standard deviation.
    """

    sigma: Float[Array, ""] = parameter(NONNEGATIVE)
    intensity: Float[Array, ""] = parameter(NONNEGATIVE)
    jump_mean: Float[Array, ""] = parameter()
    jump_std: Float[Array, ""] = parameter(NONNEGATIVE)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return self._jumps(jnp.ones(())).off_lattice(diffusing=self.sigma > 0)

    def _jumps(self, maturity: Array) -> NormalJumps:
        return NormalJumps(self.intensity * maturity, self.jump_mean, self.jump_std)

    def cumulant(self, z: Array, maturity: Array) -> Array:
        return BlackScholes(self.sigma).cumulant(z, maturity) + self._jumps(maturity).cumulant(z)

    def regularity(self, maturity: Array) -> Regularity:
        diffusion = BlackScholes(self.sigma).regularity(maturity)
        return self._jumps(maturity).added_to(diffusion, silence=9 / diffusion.spread)  # type: ignore[operator, arg-type]

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        diffusion = BlackScholes(self.sigma)._simulate(first, maturity, shape)
        return diffusion + self._jumps(maturity).sample(second, shape)

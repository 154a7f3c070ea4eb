"""The variance gamma process of Madan, Carr and Chang."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import Regularity
from ..laws import draws
from ..laws.exponents import clocked_regularity, gamma_clock, root
from ..numerics.domains import NONNEGATIVE, parameter
from .base import Model


class VarianceGamma(Model):
    """X = theta G + sigma W(G), for a gamma clock G of mean t and variance nu t.

    A price needs nu (theta + sigma^2 / 2) < 1. With `nu=0` this is Brownian motion.
    """

    sigma: Float[Array, ""] = parameter(NONNEGATIVE)
    nu: Float[Array, ""] = parameter(NONNEGATIVE)
    theta: Float[Array, ""] = parameter()

    def cumulant(self, z: Array, maturity: Array) -> Array:
        return maturity * gamma_clock(z * (self.theta + 0.5 * self.sigma**2 * z), self.nu)

    def regularity(self, maturity: Array) -> Regularity:
        return clocked_regularity(self.theta, self.sigma**2, self.nu, maturity, limit=self.nu)

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        nu = self.nu / jnp.where(maturity > 0, maturity, 1)
        time = maturity * draws.gamma_time(first, nu, shape)
        return self.theta * time + self.sigma * root(time) * jax.random.normal(second, shape)

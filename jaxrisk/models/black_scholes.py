"""Geometric Brownian motion."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..numerics.domains import NONNEGATIVE, parameter
from .base import Model


class BlackScholes(Model):
    """dS / S = mu dt + sigma dW."""

    sigma: Float[Array, ""] = parameter(NONNEGATIVE)

    def cumulant(self, z: Array, maturity: Array) -> Array:
        return 0.5 * self.sigma**2 * maturity * z**2

    def regularity(self, maturity: Array) -> Regularity:
        spread = self.sigma * jnp.sqrt(maturity)
        return Regularity(
            strip=(-math.inf, math.inf), cone=WIDEST_CONE, spread=spread, one_scale=True
        )

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        return self.sigma * jnp.sqrt(maturity) * jax.random.normal(key, shape)

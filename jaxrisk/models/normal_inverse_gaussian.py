"""Barndorff-Nielsen's normal inverse Gaussian process."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..laws import draws
from ..laws.exponents import root, strip_of, support_of
from ..numerics import complex as cx
from ..numerics.domains import POSITIVE, parameter
from .base import Model


class NormalInverseGaussian(Model):
    """K(z) = delta t (sqrt(alpha^2 - beta^2) - sqrt(alpha^2 - (beta + z)^2)).

    Args:
        alpha: The steepness of the tails.
        beta: Their asymmetry, with |beta| < alpha. A price needs beta + 1 < alpha too.
        delta: The scale.
    """

    alpha: Float[Array, ""] = parameter(POSITIVE)
    beta: Float[Array, ""] = parameter()
    delta: Float[Array, ""] = parameter(POSITIVE)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"|beta| < alpha": jnp.abs(self.beta) < self.alpha}

    @property
    def _gamma(self) -> Array:
        return jnp.sqrt((self.alpha - self.beta) * (self.alpha + self.beta))

    def cumulant(self, z: Array, maturity: Array) -> Array:
        tilted = cx.sqrt((self.alpha - self.beta - z) * (self.alpha + self.beta + z))
        return self.delta * maturity * z * cx.divide(2 * self.beta + z, self._gamma + tilted)

    def regularity(self, maturity: Array) -> Regularity:
        running = maturity > 0
        return Regularity(
            strip=strip_of(running, self.alpha + self.beta, running, self.alpha - self.beta),
            cone=WIDEST_CONE,
            spread=self.alpha * jnp.sqrt(self.delta * maturity / self._gamma**3),
            support=support_of(running, running),
            singular=True,  # at a short maturity the peak is far narrower than the spread
        )

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        size, gamma = self.delta * maturity, self._gamma
        nu = 1 / jnp.where(size > 0, size * gamma, 1)
        time = size / gamma * draws.inverse_gaussian_time(first, nu, shape)
        return self.beta * time + root(time) * jax.random.normal(second, shape)

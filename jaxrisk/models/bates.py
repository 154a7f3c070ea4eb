"""Bates's stochastic volatility with jumps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Regularity
from ..numerics.domains import NONNEGATIVE, parameter
from .base import Model
from .heston import CORRELATION, Heston
from .normal_jumps import NormalJumps


class Bates(Model):
    """X = the log return of `Heston` + the jumps of `Merton`, with the keywords of both."""

    v0: Float[Array, ""] = parameter(NONNEGATIVE)
    kappa: Float[Array, ""] = parameter(NONNEGATIVE)
    theta: Float[Array, ""] = parameter(NONNEGATIVE)
    sigma: Float[Array, ""] = parameter(NONNEGATIVE)
    rho: Float[Array, ""] = parameter(CORRELATION)
    intensity: Float[Array, ""] = parameter(NONNEGATIVE)
    jump_mean: Float[Array, ""] = parameter()
    jump_std: Float[Array, ""] = parameter(NONNEGATIVE)

    @property
    def _diffusion(self) -> Heston:
        return Heston(self.v0, self.kappa, self.theta, self.sigma, self.rho)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return self._jumps(jnp.ones(())).off_lattice(
            diffusing=self.v0 + self.kappa * self.theta > 0
        )

    def _jumps(self, maturity: Array) -> NormalJumps:
        return NormalJumps(self.intensity * maturity, self.jump_mean, self.jump_std)

    def cumulant(self, z: Array, maturity: Array) -> Array:
        return self._diffusion.cumulant(z, maturity) + self._jumps(maturity).cumulant(z)

    def regularity(self, maturity: Array) -> Regularity:
        diffusion = self._diffusion.regularity(maturity)
        # Heston's characteristic function falls like a normal's at first, and then exponentially.
        exposure = self.v0 + self.kappa * self.theta * maturity
        fall = exposure * jnp.sqrt(jnp.maximum(1 - self.rho**2, 1e-4))
        silence = jnp.fmax(9 / diffusion.spread, 40 * self.sigma / fall)  # type: ignore[operator]
        return self._jumps(maturity).added_to(diffusion, silence)

    def _log_growth(self, maturity: Array) -> Array:
        return self.intensity * maturity * jnp.expm1(self.jump_mean + 0.5 * self.jump_std**2)

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        diffusion = self._diffusion._simulate(first, maturity, shape)
        return diffusion + self._jumps(maturity).sample(second, shape)

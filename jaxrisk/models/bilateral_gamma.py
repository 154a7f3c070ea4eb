"""The bilateral gamma process of Kuechler and Tappe."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..laws import draws
from ..laws.exponents import strip_of, support_of
from ..numerics import complex as cx
from ..numerics.domains import POSITIVE, parameter
from .base import Model


class BilateralGamma(Model):
    """X = U - D, for independent gamma processes U and D.

    Args:
        shape_up: The shape of U after a year.
        rate_up: Its rate, one over its scale. A price needs it above 1.
        shape_down: The shape of D after a year.
        rate_down: Its rate.
    """

    shape_up: Float[Array, ""] = parameter(POSITIVE)
    rate_up: Float[Array, ""] = parameter(POSITIVE)
    shape_down: Float[Array, ""] = parameter(POSITIVE)
    rate_down: Float[Array, ""] = parameter(POSITIVE)

    def cumulant(self, z: Array, maturity: Array) -> Array:
        up, down = (cx.log1p(cx.scaled(z, 1 / rate)) for rate in (-self.rate_up, self.rate_down))
        return -maturity * (self.shape_up * up + self.shape_down * down)

    def regularity(self, maturity: Array) -> Regularity:
        running = maturity > 0
        variance = self.shape_up / self.rate_up**2 + self.shape_down / self.rate_down**2
        return Regularity(
            strip=strip_of(running, self.rate_down, running, self.rate_up),
            cone=WIDEST_CONE,
            spread=jnp.sqrt(variance * maturity),
            support=support_of(running, running),
            singular=True,
        )

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        sizes = maturity * jnp.stack([self.shape_up, self.shape_down])
        both = draws.gamma(key, sizes, (*shape, 2))
        return both[..., 0] / self.rate_up - both[..., 1] / self.rate_down

"""The tempered stable process of Carr, Geman, Madan and Yor."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..laws.exponents import complex_exprel, strip_of, support_of
from ..numerics import complex as cx
from ..numerics.domains import POSITIVE, Domain, parameter
from .base import Model


class CGMY(Model):
    """K(z) = C t Gamma(-Y) ((M - z)^Y - M^Y + (G + z)^Y - G^Y), with its limits at Y = 0 and 1.

    Args:
        C: The overall rate of jumps.
        G: The exponential rate of the lower tail.
        M: That of the upper tail. A price needs it above 1.
        Y: The weight of small jumps, below 2. Zero gives variance gamma; below zero there are
            finitely many jumps, and the law has an atom.
    """

    C: Float[Array, ""] = parameter(POSITIVE)
    G: Float[Array, ""] = parameter(POSITIVE)
    M: Float[Array, ""] = parameter(POSITIVE)
    Y: Float[Array, ""] = parameter(Domain(high=2.0))

    def cumulant(self, z: Array, maturity: Array) -> Array:
        # The nearer pole of Gamma(-Y) is divided into the bracket, which vanishes there.
        high = self.Y > 0.75
        power, other = jnp.where(high, self.Y - 1, self.Y), jnp.where(high, self.Y, self.Y - 1)

        def rise(base: Array, log_ratio: Array) -> Array:
            """Gamma(2 - Y) base^power (ratio^power - 1) / power."""
            size = jnp.exp(gammaln(2 - self.Y) + power * jnp.log(base))
            return size * log_ratio * complex_exprel(power * log_ratio)

        up = rise(self.M, cx.log1p(cx.scaled(z, -1 / self.M)))
        down = rise(self.G, cx.log1p(cx.scaled(z, 1 / self.G)))
        drift = rise(self.M, jnp.log(self.G / self.M) + 0j)
        bracket = jnp.where(high, (self.M - z) * up + (self.G + z) * down + z * drift, up + down)
        return self.C * maturity / other * bracket

    def regularity(self, maturity: Array) -> Regularity:
        running, shape = maturity > 0, jnp.maximum(-self.Y, 0)
        sides = (gammaln(2 - self.Y) + (self.Y - 2) * jnp.log(x) for x in (self.G, self.M))
        # For negative Y the jumps are gamma with shape -Y, of nearly one size if that is large.
        return Regularity(
            strip=strip_of(running, self.G, running, self.M),
            cone=jnp.minimum(WIDEST_CONE, jnp.arctan2(1, jnp.sqrt(shape))),
            spread=jnp.sqrt(self.C * maturity * jnp.exp(jnp.logaddexp(*sides))),
            support=support_of(running, running),
            reach=jnp.where(shape > 2, 3 * jnp.maximum(self.G, self.M), 0),
            atom=True,
        )

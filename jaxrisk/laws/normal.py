"""The normal law."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Cumulant, Regularity
from ..numerics.domains import NONNEGATIVE, parameter
from ..numerics.normal import normal_cdf
from .base import Law
from .exponents import support_of
from .profile import Extent, Latent, Profile, Tails
from .transformed import AffineCumulant


class Normal(Law):
    """mean + std Z, for a standard normal Z. With `std=0` it is a constant.

    Examples:
        >>> print(f"{jrk.Normal().log_sf(100.0):.6f}")
        -5005.524209
    """

    mean: Float[Array, ""] = parameter(default=0.0)
    std: Float[Array, ""] = parameter(NONNEGATIVE, default=1.0)

    def _profile(self) -> Profile:
        return Profile(_StandardNormal()).affine(self.mean, self.std)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(_Parabola(self.std), self.mean, 1.0)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.mean + self.std * jax.random.normal(key, shape)


class _StandardNormal(Latent):
    @property
    def extent(self) -> Extent:  # type: ignore[override]
        return Extent(0.0, 1.0)

    def inside(self, z: Array, rtol: Array) -> Tails:
        # Further out the logarithm itself would overflow.
        farthest = 0.5 * math.sqrt(jnp.finfo(z.dtype).max)
        return Tails.rounded(normal_cdf(jnp.clip(z, -farthest, farthest)))


class _Parabola(Cumulant):
    std: Array

    def __call__(self, z: Array) -> Array:
        return 0.5 * (self.std * z) ** 2

    def regularity(self) -> Regularity:
        support = support_of(self.std > 0, self.std > 0)
        return Regularity((-math.inf, math.inf), WIDEST_CONE, spread=self.std, support=support)

"""The uniform law."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Cumulant, Regularity
from ..numerics.domains import parameter
from ..numerics.elementary import exprel
from ..numerics.probability import LogProbability
from .base import Law
from .profile import Extent, Latent, Profile, Tails
from .transformed import AffineCumulant


class Uniform(Law):
    """A constant density between `low` and `high`."""

    low: Float[Array, ""] = parameter(default=0.0)
    high: Float[Array, ""] = parameter(default=1.0)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"low < high": self.low < self.high}

    def _profile(self) -> Profile:
        return Profile(_UnitLatent()).affine(self.low, self.high - self.low)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(_UnitCumulant(), self.low, self.high - self.low)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.low + (self.high - self.low) * jax.random.uniform(key, shape)


class _UnitLatent(Latent):
    @property
    def extent(self) -> Extent:  # type: ignore[override]
        return Extent(0.5, 0.3, support=(0.0, 1.0))

    def inside(self, z: Array, rtol: Array) -> Tails:
        return Tails.rounded(LogProbability.of(z))


class _UnitCumulant(Cumulant):
    def __call__(self, z: Array) -> Array:
        right = z.real > 0
        return jnp.where(right, z, 0) + jnp.log(exprel(jnp.where(right, -z, z)))

    def regularity(self) -> Regularity:
        # Each end is a pivot, and between them no contour can bend.
        strip = (-math.inf, math.inf)
        return Regularity(strip, spread=12**-0.5, support=(0.0, 1.0), singular=True, precise=False)

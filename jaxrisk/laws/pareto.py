"""The Pareto law of the second kind."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Cumulant, Regularity
from ..numerics.domains import POSITIVE, parameter
from ..numerics.panels import contract
from ..numerics.probability import LogProbability
from .base import Law
from .exponents import log_of
from .gamma_integrals import gamma_nodes
from .profile import Extent, Latent, Profile, Tails
from .transformed import AffineCumulant


class Pareto(Law):
    """P(X > x) = (1 + x / scale)^-shape for x >= 0: the actuaries' form, also called Lomax.

    The classical form, (x / scale)^-shape for x >= scale, is `Pareto(shape, scale) + scale`.
    """

    shape: Float[Array, ""] = parameter(POSITIVE)
    scale: Float[Array, ""] = parameter(POSITIVE, default=1.0)

    def _profile(self) -> Profile:
        return Profile(_Logarithm(self.shape)).exp().affine(scale=self.scale)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(_UnitScale(self.shape), 0.0, self.scale)

    def _mean(self) -> Array:
        finite = self.shape > 1
        return jnp.where(finite, self.scale / jnp.where(finite, self.shape - 1, 1), jnp.inf)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.scale * jnp.expm1(jax.random.exponential(key, shape) / self.shape)


class _Logarithm(Latent):
    shape: Array

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        center = -jnp.log(self.shape)
        return Extent(center, 1.5, rates=(1.0, self.shape))

    def inside(self, z: Array, rtol: Array) -> Tails:
        return Tails.rounded(LogProbability.from_log_odds(-z).power(self.shape).flip(), ulps=8)


class _UnitScale(Cumulant):
    """The law is exponential with a gamma rate G, so E[exp(z X)] = E[G / (G - z)]."""

    shape: Array

    def __call__(self, z: Array) -> Array:
        log_g, weights = gamma_nodes(self.shape, 384)
        g = jnp.maximum(jnp.exp(log_g), jnp.finfo(log_g.dtype).tiny ** 0.24)
        # 1 / (g - z) in real arithmetic, scaled so that its derivatives do not overflow.
        unit = jax.lax.stop_gradient(1 / (1 + jnp.abs(z)))
        across, up = (g - z.real[..., None]) * unit[..., None], (z.imag * unit)[..., None]
        size = 1 / (across**2 + up**2)
        columns = jnp.stack([weights, weights * g], axis=1)
        sums = jax.lax.complex(contract(across * size, columns), up * contract(size, columns))
        return log_of(unit * sums[..., 1], unit * z * sums[..., 0])

    def regularity(self) -> Regularity:
        return Regularity(
            strip=(-math.inf, 0.0),
            cone=WIDEST_CONE,
            spread=1 / self.shape,
            support=(0.0, math.inf),
            powers=(math.inf, self.shape),
            singular=True,
            heavy=True,
        )

"""The gamma and exponential laws."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Cumulant, Regularity
from ..numerics import complex as cx
from ..numerics.domains import POSITIVE, parameter
from ..numerics.elementary import log1mexp
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen
from . import draws
from .base import Law
from .charts import Chart, Pair, on_finite
from .gamma_integrals import gamma_cdf
from .profile import Extent, Latent, Profile, Tails
from .transformed import AffineCumulant


class Gamma(Law):
    """The law with density proportional to x^(shape - 1) exp(-rate x), and mean shape / rate."""

    shape: Float[Array, ""] = parameter(POSITIVE)
    rate: Float[Array, ""] = parameter(POSITIVE, default=1.0)

    def _profile(self) -> Profile:
        return Profile(_GammaLatent(self.shape), Softplus()).affine(scale=1 / self.rate)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(_UnitRate(self.shape), 0.0, 1 / self.rate)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return draws.gamma(key, self.shape, shape) / self.rate


class Exponential(Law):
    """P(X > x) = exp(-rate x), with mean 1 / rate."""

    rate: Float[Array, ""] = parameter(POSITIVE, default=1.0)

    def _profile(self) -> Profile:
        return Profile(_Logistic(), Softplus()).affine(scale=1 / self.rate)

    def _cumulant(self) -> Cumulant:
        return Gamma(1.0, self.rate)._cumulant()  # type: ignore[arg-type]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jax.random.exponential(key, shape) / self.rate


class Softplus(Chart):
    """g(z) = log(1 + exp(z)): a power next to zero and an exponential tail both decay in z."""

    def value(self, z: Array) -> Array:
        return on_finite(jax.nn.softplus, z)

    def slope(self, z: Array) -> tuple[Array, Array]:
        return jax.nn.log_sigmoid(z), jnp.ones_like(z)

    def coordinate(self, x: Array) -> Array:
        regular = (x > 0) & (x < jnp.inf)
        safe = jnp.where(regular, x, 1)
        return jnp.where(regular, safe + log1mexp(-safe), jnp.where(x > 0, jnp.inf, -jnp.inf))

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        return rates.at[0].set(jnp.inf), powers.at[0].set(jnp.inf)


class _Logistic(Latent):
    @property
    def extent(self) -> Extent:  # type: ignore[override]
        return Extent(0.0, 1.5, rates=(1.0, 1.0))

    def inside(self, z: Array, rtol: Array) -> Tails:
        return Tails.rounded(LogProbability.from_log_odds(z))


class _GammaLatent(Latent):
    shape: Array

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        center = Softplus().coordinate(self.shape)
        return Extent(center, jnp.sqrt(1 + self.shape), rates=(self.shape, 1.0))

    def inside(self, z: Array, rtol: Array) -> Tails:
        x, tiny = jax.nn.softplus(z), z < math.log(jnp.finfo(z.dtype).eps)
        below = gamma_cdf(self.shape, x, jnp.where(tiny, z, jnp.log(jnp.where(tiny, 1, x))))
        # For a small shape, the upper tail near zero is what is left of nearly 1.
        shape = frozen(self.shape)
        ulps = 256 + 4 * jnp.sqrt(shape) + jnp.where(x < 2, 20 / shape, 0)
        return Tails(below, Tails.rounded(below, ulps=1).log_error + jnp.log(ulps))


class _UnitRate(Cumulant):
    shape: Array

    def __call__(self, z: Array) -> Array:
        return cx.scaled(cx.log1p(-z), -self.shape)

    def regularity(self) -> Regularity:
        return Regularity(
            strip=(-math.inf, 1.0),
            cone=WIDEST_CONE,
            spread=jnp.sqrt(self.shape),
            support=(0.0, math.inf),
            singular=True,
        )

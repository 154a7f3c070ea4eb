"""Student's t law."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Cumulant, Regularity
from ..numerics.constants import fresh
from ..numerics.domains import POSITIVE, parameter
from ..numerics.panels import contract
from ..numerics.probability import LOG_HALF, LogProbability
from ..numerics.transforms import frozen
from . import charts
from .base import Law
from .exponents import exp_and_expm1, log_of
from .gamma_integrals import DEPTH, GAUSS_NODES, GAUSS_WEIGHTS, gamma_nodes
from .profile import Extent, Latent, Profile, Tails
from .transformed import AffineCumulant


class StudentT(Law):
    """location + scale T, where T has density proportional to (1 + t^2 / df)^(-(df + 1) / 2)."""

    df: Float[Array, ""] = parameter(POSITIVE)
    location: Float[Array, ""] = parameter(default=0.0)
    scale: Float[Array, ""] = parameter(POSITIVE, default=1.0)

    def _profile(self) -> Profile:
        chart = charts.Stretched(charts.Same(), self.location, self.scale * jnp.sqrt(self.df))
        return Profile(_Hyperbolic(self.df), chart)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(_Standard(self.df), self.location, self.scale)

    def _mean(self) -> Array:
        return jnp.where(self.df > 1, self.location, jnp.nan)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.location + self.scale * jax.random.t(key, self.df, shape)


class _Hyperbolic(Latent):
    """asinh(T / sqrt(df)), whose density is proportional to cosh(y)^-df."""

    df: Array

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        return Extent(0.0, jnp.minimum(self.df**-0.5, 2), rates=(self.df, self.df))

    def inside(self, z: Array, rtol: Array) -> Tails:
        y = jnp.where(z < 0, -z, z)
        near = jnp.minimum(y, 2)
        log_cosh = jnp.where(
            y < 1, jnp.log1p(2 * jnp.sinh(near / 2) ** 2), y + jax.nn.softplus(-2 * y) + LOG_HALF
        )
        # The last entry is the tail at zero, which is a half: no gamma function is needed.
        mills = self._mills(jnp.append(jnp.tanh(y), 0))
        log_tail = jnp.log(mills[:-1] / mills[-1]).reshape(y.shape) - self.df * log_cosh + LOG_HALF
        return Tails.rounded(LogProbability.from_log(log_tail).flip_where(z >= 0), ulps=128)

    def _mills(self, slope: Array) -> Array:
        """The tail over the density where tanh(y) = slope: (cosh(y + s) / cosh(y))^-df over s."""
        df, still = frozen((self.df, slope))
        rise = jnp.expm1(jnp.minimum(DEPTH / df, 18))
        square = rise * (2 + rise)
        length = jnp.log1p((rise + square / (jnp.sqrt(square + still**2) + still)) / (1 + still))
        e = jnp.expm1(length[:, None] * jnp.append(fresh(GAUSS_NODES), 1))
        values = jnp.exp(-self.df * jnp.log1p(e * (e + slope[:, None] * (2 + e)) / (2 + 2 * e)))
        # What lies past the last node is negligible or, for a small df, exactly exponential.
        return length * contract(values[:, :-1], GAUSS_WEIGHTS) + values[:, -1] / self.df


class _Standard(Cumulant):
    """The law is normal with variance df / (2 G), for a gamma G of shape df / 2."""

    df: Array

    def __call__(self, z: Array) -> Array:
        # By symmetry only the right half plane is needed, and the ray of G is turned to suit it.
        turn = -1j * frozen(math.pi / 8 / (1 + self.df / 8))
        log_g, weights = gamma_nodes(self.df / 2, 576, turn)
        inverse = jnp.exp(-jnp.maximum(log_g, 0.25 * math.log(jnp.finfo(log_g.dtype).tiny)) - turn)
        left = z.real < 0
        square = 0.25 * self.df * jnp.where(left, jnp.conj(z), z) ** 2
        values, rests = exp_and_expm1(square[..., None] * inverse)
        value = log_of(contract(values, weights), contract(rests, weights))
        return jnp.where(left, jnp.conj(value), value)

    def regularity(self) -> Regularity:
        powers = (self.df, self.df)
        return Regularity((0.0, 0.0), WIDEST_CONE, spread=1.0, powers=powers, heavy=True)

"""The lognormal law."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..fourier.cumulant import WIDEST_CONE, Cumulant, Regularity
from ..numerics.domains import POSITIVE, parameter
from ..numerics.panels import contract
from ..numerics.transforms import frozen
from .base import Law
from .exponents import exp_and_expm1
from .normal import Normal
from .profile import Profile
from .transformed import AffineCumulant

_NODES = 256
WIDEST_LOG_STD = 3.5
"""The greatest `log_std` for which that many nodes give the cumulant to near rounding."""


class LogNormal(Law):
    """exp(log_mean + log_std Z), for a standard normal Z.

    As a summand or a severity it needs a `log_std` of at most 3.5.
    """

    log_mean: Float[Array, ""] = parameter(default=0.0)
    log_std: Float[Array, ""] = parameter(POSITIVE, default=1.0)

    def _profile(self) -> Profile:
        return Normal(self.log_mean, self.log_std)._profile().exp()

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(_UnitMedian(self.log_std), 0.0, jnp.exp(self.log_mean))

    def _mean(self) -> Array:
        return jnp.exp(self.log_mean + 0.5 * self.log_std**2)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.exp(self.log_mean + self.log_std * jax.random.normal(key, shape))


class _UnitMedian(Cumulant):
    """log E[exp(z exp(Y))] for Y = sigma Z, integrated over Y = s - w about its saddle point -w."""

    sigma: Array

    def __call__(self, z: Array) -> Array:
        variance = self.sigma**2
        w = _lambert(frozen(-z * variance))
        size = -z * jnp.exp(-w)
        # The path turns to where size exp(s) is positive. Two turns serve every z between them.
        steep = (frozen(size).real < -0.6 * frozen(size).imag)[..., None]
        s, growth, weights = (jnp.where(steep, table[1], table[0]) for table in self._paths())
        # Against the normal density the integrand is 1 at z = 0; the rest keeps its digits.
        _, rest = exp_and_expm1(s * (w / variance)[..., None] - size[..., None] * growth)
        return jnp.log1p(contract(rest * weights, np.ones(_NODES))) - size - 0.5 * w**2 / variance

    def _paths(self) -> tuple[Array, Array, Array]:
        """For each turn, the nodes s, exp(s) - 1 and the weights of the normal density."""
        sigma = frozen(self.sigma)
        step = sigma * (17.4 + sigma) / (_NODES - 1)
        t = step * np.arange(_NODES) - 8.7 * sigma
        share, start = jax.nn.sigmoid(t - 1.5), 1 / (1 + math.exp(1.5))
        turn = jnp.array([[0.5j], [1.5j]]) / (1 - start)
        s = t + turn * (share - start)
        density = jnp.exp(-0.5 * (s / self.sigma) ** 2) / (self.sigma * math.sqrt(2 * math.pi))
        step = jnp.where(sigma <= WIDEST_LOG_STD, step, jnp.nan)
        return s, exp_and_expm1(s)[1], density * step * (1 + turn * share * (1 - share))

    def regularity(self) -> Regularity:
        return Regularity(
            strip=(-math.inf, 0.0),
            cone=WIDEST_CONE,
            spread=self.sigma,
            support=(0.0, math.inf),
            powers=(math.inf, math.inf),
            heavy=True,
        )


def _lambert(x: Array) -> Array:
    """The w with w exp(w) = x, away from the negative axis."""

    def newton(_: int, w: Array) -> Array:
        other = x * jnp.exp(-w)
        return w - (w - other) / (1 + other)

    log = jnp.log1p(x)
    return jax.lax.fori_loop(0, 4, newton, log * (1 - jnp.log1p(log) / (2 + log)))

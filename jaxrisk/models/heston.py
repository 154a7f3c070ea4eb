"""Heston's stochastic volatility."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..numerics.domains import NONNEGATIVE, Domain, parameter
from ..numerics.elementary import exprel, sincos
from ..numerics.roots import bisect
from ..numerics.transforms import frozen
from . import riccati
from .base import Model

CORRELATION = Domain(-1.0, 1.0, closed_low=True, closed_high=True)


class Heston(Model):
    """dS / S = mu dt + sqrt(v) dW, dv = kappa (theta - v) dt + sigma sqrt(v) dB, dW dB = rho dt.

    The Feller condition need not hold, and `sigma` and `kappa` may be zero.
    """

    v0: Float[Array, ""] = parameter(NONNEGATIVE)
    kappa: Float[Array, ""] = parameter(NONNEGATIVE)
    theta: Float[Array, ""] = parameter(NONNEGATIVE)
    sigma: Float[Array, ""] = parameter(NONNEGATIVE)
    rho: Float[Array, ""] = parameter(CORRELATION)

    def cumulant(self, z: Array, maturity: Array) -> Array:
        reversion, vol = self.kappa * maturity, self.sigma * maturity
        pull = reversion * self.theta * maturity
        terms = riccati.Coefficients(self.v0 * maturity, pull, reversion, self.rho * vol, vol**2)
        return riccati.cumulant(terms, jnp.asarray(z, complex))

    def regularity(self, maturity: Array) -> Regularity:
        model, maturity = frozen((self, maturity))
        fading = exprel(-model.kappa * maturity)
        variance = maturity * (model.theta + (model.v0 - model.theta) * fading)
        exposure = model.v0 + model.kappa * model.theta * maturity
        pivot = -model.rho * exposure / jnp.maximum(model.sigma, 1e-12)
        # With perfect correlation the variance path fixes the return, which is then bounded.
        floored = (model.rho == 1) & (2 * model.kappa >= model.sigma) & (model.sigma > 1e-12)
        capped = (model.rho == -1) & (model.sigma > 1e-12)
        return Regularity(
            support=(jnp.where(floored, pivot, -jnp.inf), jnp.where(capped, pivot, jnp.inf)),
            strip=model._critical_moments(maturity),
            cone=WIDEST_CONE,
            one_scale=True,
            pivot=pivot,
            spread=jnp.sqrt(jnp.maximum(variance, 0)),
        )

    def _log_growth(self, maturity: Array) -> Array:
        return jnp.zeros_like(maturity)

    @eqx.filter_jit
    def _critical_moments(self, maturity: Array) -> tuple[Array, Array]:
        """The powers of S, below 0 and above 1, whose means explode at exactly this maturity."""

        def power(log_distance: Array) -> Array:
            return jnp.array([0.0, 1.0]) + jnp.array([-1.0, 1.0]) * jnp.exp(log_distance)

        def has_exploded(log_distance: Array) -> Array:
            p = power(log_distance)
            b = 0.5 * maturity * (self.kappa - self.rho * self.sigma * p)
            linear = self.sigma * (self.sigma - 2 * self.kappa * self.rho)
            square = self.kappa**2 + p * (linear - p * self.sigma**2 * (1 - self.rho**2))
            square *= 0.25 * maturity**2
            d = jnp.sqrt(jnp.abs(square))
            sine, cosine = sincos(d)
            turning = (d >= math.pi) | (d * cosine + b * sine < 0)
            return jnp.where(square < 0, turning, d + b * jnp.tanh(d) < 0)

        widest = 0.04 * math.log(jnp.finfo(maturity.dtype).max) + 12
        end = jnp.full(2, widest)
        inside, _ = bisect(has_exploded, -end, end, steps=38)
        lower, upper = power(jnp.where(inside > widest - 1, jnp.inf, inside))
        return lower, upper

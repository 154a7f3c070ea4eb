"""Heston's stochastic volatility."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fourier.cumulant import WIDEST_CONE, Regularity
from ..numerics import complex as cx
from ..numerics.domains import NONNEGATIVE, Domain, parameter
from ..numerics.elementary import exprel, polynomial, sincos
from ..numerics.roots import bisect
from ..numerics.transforms import frozen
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
        # The Riccati equation in units of the maturity, solved with exp(-d), which never crosses
        # the logarithm's cut, and arranged so that nothing is divided by sigma or kappa.
        reversion, noise = self.kappa * maturity, self.sigma**2 * maturity
        q = cx.scaled(z * (z - 1), maturity)
        b = reversion - cx.scaled(z, self.rho * self.sigma * maturity)
        s = cx.scaled(q, noise)
        still = cx.norm(b) + jnp.abs(s.real) + jnp.abs(s.imag) < 1e-10
        d = cx.sqrt(jnp.where(still, 1, b * b - s))
        h = cx.divide(-cx.expm1(-d), d)
        # m = q / (b + d) = (b - d) / noise, by the form that does not cancel.
        ahead = (b * jnp.conj(d)).real >= 0
        m = cx.divide(jnp.where(ahead, q, b - d), jnp.where(ahead, b + d, noise))
        w = cx.scaled(m * h, 0.5 * noise)
        small = cx.norm(w) < 1e-8
        series = polynomial(w, [1, -1 / 2, 1 / 3, -1 / 4])
        ratio = cx.divide(jnp.where(small, series, cx.log1p(w)), jnp.where(small, 1, w))
        slope = cx.divide(q * h, 2 + 2 * w)
        slope = jnp.where(still, q * (1 / 2 - b * (1 / 4) + (2 * b * b + s) * (1 / 24)), slope)
        level = jnp.where(still, q * (1 / 4 - b * (1 / 12)), m * (1 - h * ratio))
        return cx.scaled(slope, self.v0) + cx.scaled(level, reversion * self.theta)

    def regularity(self, maturity: Array) -> Regularity:
        model, maturity = frozen((self, maturity))
        fading = exprel(-model.kappa * maturity)
        variance = maturity * (model.theta + (model.v0 - model.theta) * fading)
        exposure = model.v0 + model.kappa * model.theta * maturity
        pivot = -model.rho * exposure / jnp.maximum(model.sigma, 1e-12)
        return Regularity(
            strip=model._critical_moments(maturity),
            cone=WIDEST_CONE,
            pivot=pivot,
            spread=jnp.sqrt(jnp.maximum(variance, 0)),
        )

    def _log_growth(self, maturity: Array) -> Array:
        return jnp.zeros_like(maturity)

    def _critical_moments(self, maturity: Array) -> tuple[Array, Array]:
        """The powers of S, below 0 and above 1, whose means explode at exactly this maturity."""

        def power(log_distance: Array) -> Array:
            return jnp.array([0.0, 1.0]) + jnp.array([-1.0, 1.0]) * jnp.exp(log_distance)

        def has_exploded(log_distance: Array) -> Array:
            p = power(log_distance)
            b = 0.5 * maturity * (self.kappa - self.rho * self.sigma * p)
            square = b**2 - (0.5 * maturity * self.sigma) ** 2 * p * (p - 1)
            d = jnp.sqrt(jnp.abs(square))
            sine, cosine = sincos(d)
            turning = (d >= math.pi) | (d * cosine + b * sine < 0)
            return jnp.where(square < 0, turning, d + b * jnp.tanh(d) < 0)

        widest = 0.04 * math.log(jnp.finfo(maturity.dtype).max) + 12
        end = jnp.full(2, widest)
        inside, _ = bisect(has_exploded, -end, end, steps=38)
        lower, upper = power(jnp.where(inside > widest - 1, jnp.inf, inside))
        return lower, upper

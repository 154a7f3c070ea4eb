"""Integrals against the gamma density, by fixed rules that are smooth in the shape parameter.

JAX's own `gammainc` has no logarithm, and no second derivative in its shape.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..numerics.constants import fresh
from ..numerics.elementary import polynomial
from ..numerics.panels import contract
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
GAUSS_NODES, GAUSS_WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
"""Gauss's rule on [0, 1], enough for an integrand that falls smoothly by exp(-DEPTH)."""
DEPTH = 38.0

_ORDERS = np.arange(1.0, 25.0)
_SIGNED_INVERSE_FACTORIALS = np.cumprod(-1 / _ORDERS)
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]


def gamma_cdf(shape: Array, x: Array, log_x: Array) -> LogProbability:
    """P(G <= x) for a gamma variable of rate 1. `log_x` stays finite where x underflows."""
    small = x < 2
    powers = jnp.exp(jnp.where(small, log_x, 0)[..., None] * fresh(_ORDERS))
    series = contract(
        powers, fresh(_SIGNED_INVERSE_FACTORIALS) * (shape / (shape + fresh(_ORDERS)))
    )
    near_zero = shape * log_x - gammaln(shape + 1) + jnp.log1p(series)

    # Elsewhere the smaller tail is integrated outward from x, in s = |log(G / x)|.
    x = jnp.where(small, 2, x)
    upper = x > shape
    sign = jnp.where(upper, 1.0, -1.0)
    length = _length(*frozen((shape, x)))
    s = (sign * length)[..., None] * fresh(GAUSS_NODES)
    integral = length * contract(jnp.exp(shape * s - x[..., None] * jnp.expm1(s)), GAUSS_WEIGHTS)
    log_tail = jnp.where(small, near_zero, _log_kernel(shape, x) + jnp.log(integral))
    log_tail = jnp.minimum(log_tail, -jnp.finfo(x.dtype).eps)
    return LogProbability.from_log(log_tail).flip_where(upper & ~small)


def _length(shape: Array, x: Array) -> Array:
    """A little more than the s at which the integrand has fallen by exp(-DEPTH)."""
    slope = jnp.abs(x - shape)
    above = 2 * DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * DEPTH * x)))
    above = jnp.minimum(above, jnp.log1p(above + DEPTH / x))
    linear = 2 * slope - DEPTH
    below = 4 * DEPTH / (linear + jnp.hypot(linear, jnp.sqrt(8 * DEPTH * shape)))
    return jnp.where(x > shape, above, below)


def _log_kernel(shape: Array, x: Array) -> Array:
    """log(x^shape exp(-x) / Gamma(shape)), whose terms nearly cancel for a large shape."""
    large = shape > 12
    a = jnp.where(large, shape, 12)
    log_ratio = jnp.where(x > a / 2, jnp.log1p(jnp.maximum((x - a) / a, -0.6)), jnp.log(x / a))
    stirling = 0.5 * jnp.log(a / (2 * math.pi)) - polynomial(1 / a**2, _STIRLING) / a
    direct = shape * jnp.log(x) - x - gammaln(shape)
    return jnp.where(large, a * log_ratio - (x - a) + stirling, direct)


def gamma_nodes(
    shape: Array, count: int, turn: Array | complex = 0.0
) -> tuple[Float[Array, " count"], Array]:
    """log(g) and weights for means over a gamma variable, along the ray g exp(turn).

    The trapezoid rule in log(g) serves integrands that are analytic within 3 pi / 8 of the ray,
    with features down to g = exp(-count / 7) if the shape is small enough for those to matter.
    """
    a = frozen(shape)
    step = 0.2 / jnp.sqrt(1 + a / 4)
    depth = step * np.arange(count)
    # The last few nodes run away doubly exponentially, to take in what mass is left.
    runaway = DEPTH / a * jnp.exp(depth - depth[-1])
    log_g = jnp.log(a + 9 * jnp.sqrt(a) + 45) - depth - runaway
    y = log_g - jnp.log(a) + turn
    weights = jnp.exp(shape * y - a * jnp.expm1(y)) * (1 + runaway)
    return log_g, weights / jnp.sum(weights)

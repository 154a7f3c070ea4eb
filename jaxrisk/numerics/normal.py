"""The normal distribution function and its inverse, on logarithms of probabilities."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array

from .elementary import polynomial
from .probability import LogProbability

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The asymptotic series of Mills's ratio, in powers of 1 / z^2; exact to rounding past _FAR.
_MILLS = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(14)]
_FAR = 12.0


def _log_tail_and_mills(depth: Array) -> tuple[Array, Array]:
    """log P(Z > depth) and P(Z > depth) / density, for depth >= 0."""
    far = depth > _FAR
    outer, inner = jnp.where(far, depth, _FAR), jnp.where(far, 1, depth)
    outer_mills = polynomial(1 / outer**2, _MILLS) / outer
    inner_tail = 0.5 * erfc(inner * math.sqrt(0.5))
    log_tail = jnp.log(jnp.where(far, outer_mills, inner_tail))
    log_tail -= jnp.where(far, 0.5 * outer**2 + _LOG_ROOT_TWO_PI, 0)
    inner_mills = inner_tail * jnp.exp(0.5 * inner**2 + _LOG_ROOT_TWO_PI)
    return log_tail, jnp.where(far, outer_mills, inner_mills)


def normal_cdf(z: Array) -> LogProbability:
    """P(Z <= z) for a standard normal Z and finite z."""
    lower = z < 0
    log_tail, _ = _log_tail_and_mills(jnp.where(lower, -z, z))
    return LogProbability(log_tail, jnp.log1p(-jnp.exp(log_tail))).flip_where(~lower)


def normal_quantile(level: LogProbability) -> Array:
    """The standard normal quantile of a level strictly between 0 and 1."""
    lower = level.log_p < level.log_q
    depth = _depth(jnp.where(lower, level.log_p, level.log_q))
    return jnp.where(lower, -depth, depth)


@jax.custom_jvp
def _depth(log_tail: Array) -> Array:
    far = log_tail < -80
    deep = -jnp.minimum(log_tail, -80)
    depth = jnp.sqrt(2 * deep - jnp.log(4 * math.pi * deep))
    for _ in range(2):
        mills = polynomial(1 / depth**2, _MILLS) / depth
        depth += (jnp.log(mills) - 0.5 * depth**2 - _LOG_ROOT_TWO_PI + deep) * mills
    return jnp.where(far, depth, -ndtri(jnp.exp(log_tail)))


@_depth.defjvp
def _depth_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    depth = _depth(*primals)
    return depth, -_log_tail_and_mills(depth)[1] * tangents[0]

"""Pieces of cumulant generating functions that several laws and models share."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..fourier.cumulant import WIDEST_CONE, Regularity, Scalar
from ..numerics import complex as cx
from ..numerics.elementary import polynomial, sincos
from ..numerics.transforms import frozen


def exp_and_expm1(z: Array) -> tuple[Array, Array]:
    """exp(z) and exp(z) - 1 for complex z, with derivatives that vanish as exp(z) does."""
    size = jnp.exp(z.real)
    sine, cosine = sincos(jnp.where(size > 0, 0.5 * z.imag, 0))
    drop, imag = 2 * size * sine**2, 2 * size * sine * cosine
    return jax.lax.complex(size - drop, imag), jax.lax.complex(jnp.expm1(z.real) - drop, imag)


def log_of(value: Array, less_one: Array) -> Array:
    """log(value), from whichever of it and value - 1 keeps more digits. Underflow stays finite."""
    near = jnp.abs(less_one) < 0.5
    floor = jnp.finfo(value.dtype).tiny ** 0.5
    gone = jnp.abs(value) < floor
    far = jnp.where(gone, 2 * math.log(floor), jnp.log(jnp.where(near | gone, 1, value)))
    return jnp.where(near, jnp.log1p(jnp.where(near, less_one, 0)), far)


def complex_exprel(z: Array) -> Array:
    """(exp(z) - 1) / z, smooth through zero."""
    small = cx.norm(z) < 1e-5
    series = polynomial(jnp.where(small, z, 0), [1 / math.factorial(k + 1) for k in range(6)])
    safe = jnp.where(small, 1, z)
    return jnp.where(small, series, cx.divide(exp_and_expm1(safe)[1], safe))


def _logrel(z: Array) -> Array:
    """log(1 + z) / z, smooth through zero."""
    size, largest = jnp.abs(z.real) + jnp.abs(z.imag), float(jnp.finfo(z.dtype).max)
    small, huge = size < 1e-3, size > largest**0.42
    series = polynomial(jnp.where(small, z, 0), [(-1) ** k / (k + 1) for k in range(6)])
    # Slow decay takes a contour to where the square of z would overflow.
    shrink = jnp.where(huge, largest**-0.3, 1)
    safe = jnp.where(small, 1, cx.scaled(z, shrink))
    log = cx.log1p(safe) + jnp.where(huge, 0.3 * math.log(largest), 0)
    return jnp.where(small, series, cx.scaled(cx.divide(log, safe), shrink))


def root(variance: Array) -> Array:
    """The square root, with a derivative of zero at zero, and zero just below it."""
    flat = variance <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, variance)))


def strip_of(falls: Scalar, down: Scalar, rises: Scalar, up: Scalar) -> tuple[Array, Array]:
    """The strip (-down, up), open to infinity on a side that has no jumps."""
    return jnp.where(falls, -down, -math.inf), jnp.where(rises, up, math.inf)


def support_of(falls: Scalar, rises: Scalar) -> tuple[Array, Array]:
    """The support of a driftless variable that can or cannot move down, and up."""
    return jnp.where(falls, -math.inf, 0.0), jnp.where(rises, math.inf, 0.0)


def gamma_clock(q: Array, nu: Array) -> Array:
    """log E[exp(q G)] for a gamma variable G of mean 1 and variance nu."""
    return q * _logrel(cx.scaled(q, -nu))


def clocked_regularity(
    theta: Array, variance: Array, nu: Array, time: Scalar, limit: Array
) -> Regularity:
    """Of theta G + sqrt(variance G) Z, for a G of mean `time` and variance `nu * time`.

    E[exp(q G)] is finite for q < 1 / limit.
    """
    theta, variance, nu, time, limit = frozen((theta, variance, nu, time, limit))
    # The mean sizes of the two tails, the smaller from their product so that it does not cancel.
    half, product = 0.5 * theta * limit, 0.5 * variance * limit
    large = jnp.abs(half) + jnp.sqrt(half**2 + product)
    small = product / jnp.where(large > 0, large, 1)
    down, up = jnp.where(theta < 0, large, small), jnp.where(theta < 0, small, large)
    running = time > 0
    return Regularity(
        strip=strip_of(running, 1 / down, running, 1 / up),
        cone=WIDEST_CONE,
        spread=jnp.sqrt(time * (variance + nu * theta**2)),
        support=support_of(*(running & ((variance > 0) | (s * theta > 0)) for s in (-1, 1))),
        singular=True,
    )

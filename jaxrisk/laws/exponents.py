"""Pieces of cumulant generating functions that several laws and models share."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..fourier.cumulant import WIDEST_CONE, Regularity, Scalar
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


def logrel(x: Array) -> Array:
    """log(1 + x) / x, smooth through zero."""
    small = jnp.abs(x) < 0.01
    safe, tiny = jnp.where(small, 1, x), jnp.where(small, x, 0)
    series = polynomial(tiny, [(-1) ** k / (k + 1) for k in range(9)])
    return jnp.where(small, series, jnp.log1p(safe) / safe)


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
    return q * logrel(-nu * q)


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

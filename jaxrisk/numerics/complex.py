"""Complex functions in real arithmetic that vectorises, several times faster than XLA's own.

They square their arguments, whose size must therefore lie between about 1e-150 and 1e150.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import elementary
from .elementary import arctan2, log, sincos


def settle(z: Array) -> Array:
    """z, computed once and stored."""
    return jax.lax.complex(elementary.settle(z.real), elementary.settle(z.imag))


def norm(z: Array) -> Array:
    """|z|^2."""
    return z.real * z.real + z.imag * z.imag


def scaled(z: Array, factor: Array | float) -> Array:
    """z times a real factor."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def divide(a: Array, b: Array) -> Array:
    """a / b."""
    product, size = a * jnp.conj(b), norm(b)
    return jax.lax.complex(product.real / size, product.imag / size)


def sqrt(z: Array) -> Array:
    """The principal square root of a number other than zero."""
    right = z.real >= 0
    large = jnp.sqrt(0.5 * (jnp.sqrt(norm(z)) + jnp.where(right, z.real, -z.real)))
    small, sign = 0.5 * z.imag / large, jnp.where(z.imag < 0, -1, 1)
    return jax.lax.complex(
        jnp.where(right, large, sign * small), jnp.where(right, small, sign * large)
    )


def expm1(z: Array) -> Array:
    """exp(z) - 1, with relative accuracy next to zero."""
    sine, cosine = sincos(0.5 * z.imag)
    grown = jnp.expm1(z.real)
    twice = 2 * sine * (grown + 1)
    return settle(jax.lax.complex(grown - twice * sine, twice * cosine))


def log1p(z: Array) -> Array:
    """The principal log(1 + z), with relative accuracy next to zero."""
    size, excess = norm(1 + z), z.real * (2 + z.real) + z.imag * z.imag
    lost = jnp.where(jnp.abs(excess) < 0.5, (excess - (jnp.maximum(size, 0) - 1)) / size, 0)
    real = 0.5 * (log(size) + jax.lax.stop_gradient(lost))
    return settle(jax.lax.complex(real, arctan2(z.imag, 1 + z.real)))

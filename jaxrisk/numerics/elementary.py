"""Elementary functions, accurate where the plain formula cancels."""

import math

import jax.numpy as jnp
from jaxtyping import Array

log = jnp.log
asinh = jnp.arcsinh


def sincos(x: Array) -> tuple[Array, Array]:
    """The sine and the cosine."""
    return jnp.sin(x), jnp.cos(x)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for negative x."""
    near = x > -math.log(2)
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1, x))),
    )


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x for real or complex x, smooth through zero."""
    small = jnp.abs(x) < 0.02
    safe, tiny = jnp.where(small, 1, x), jnp.where(small, x, 0)
    series = polynomial(tiny, [1 / math.factorial(k + 1) for k in range(8)])
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule, constant term first, unrolled so that it fuses with its neighbours."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total

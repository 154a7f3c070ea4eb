"""Elementwise roots of increasing functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def bisect(
    is_past: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """Narrow [low, high] onto the point at which `is_past` turns true. No derivative flows."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = 0.5 * (low + high)
        past = is_past(middle)
        return jnp.where(past, low, middle), jnp.where(past, middle, high)

    return jax.lax.fori_loop(0, steps, halve, jax.lax.stop_gradient((low, high)))


def implicit_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """Give a root of an elementwise `residual` its derivatives, of every order.

    They come from the implicit function theorem. Where the residual is flat they are zero.
    """

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        usable = (slope != 0) & jnp.isfinite(slope)
        return jnp.where(usable, y, 0) / jnp.where(usable, slope, 1)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, x: x, divide)

"""Generalised inverses of increasing functions."""

import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..numerics.domains import EXTENDED_REAL, as_float, check_argument, check_side
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.roots import implicit_root


def generalized_inverse(
    function: Callable[[Array], Array],
    y: ArrayLike,
    *,
    side: Literal["lower", "upper"] = "lower",
    bounds: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
) -> Float[Array, "..."]:
    """inf {x: function(x) >= y} or, with `side="upper"`, inf {x: function(x) > y}.

    The function is elementwise and increasing, and may jump or be flat. The result is exact to the
    float, and inf if no x within `bounds` qualifies. It is differentiable where the function is
    continuous. For a distribution function, the law's `quantile` is quicker.

    Examples:
        >>> lower = jrk.generalized_inverse(jnp.floor, 2.0)
        >>> print(lower, jrk.generalized_inverse(jnp.floor, 2.0, side="upper"))
        2.0 3.0
    """
    check_side(side)
    y, low, high = as_float(y), as_float(bounds[0]), as_float(bounds[1])
    check_argument("y", y, EXTENDED_REAL)
    if not is_traced(low, high) and not jnp.all(low < high):
        raise ParameterError(f"bounds must be (low, high) with low < high, got {bounds}")
    x = _inverse(function, y, low, high, side == "upper")
    if not is_traced(x) and jnp.isnan(x).any():
        raise ParameterError("the function is NaN next to the answer; give its domain as `bounds`")
    return x


@eqx.filter_jit
def _inverse(
    function: Callable[[Array], Array], y: Array, low: Array, high: Array, upper: bool
) -> Array:
    dtype = jnp.result_type(y, low, high, jnp.float32)
    dtype = jnp.result_type(float) if y.weak_type else dtype
    y, low, high = (x.astype(dtype) for x in jnp.broadcast_arrays(y, low, high))
    info = jnp.finfo(dtype)
    integer = jnp.dtype(f"int{info.bits}")
    # Subnormal floats may be flushed to zero, so the count of floats skips them.
    skipped = 2**info.nmant - 1

    def count(x: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.minimum(jnp.abs(x), info.max), integer)
        return jnp.maximum(size - skipped, 0) * jnp.where(x < 0, -1, 1)

    def number(count: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(count) + skipped, dtype)
        return jnp.where(count == 0, 0, jnp.where(count < 0, -size, size))

    first, last = map(count, jax.lax.stop_gradient((low, high)))

    def halve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, at_left, at_right = state
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        x = number(jnp.clip(middle, first, last))
        value = jax.lax.stop_gradient(function(x)).astype(dtype)
        # A formula may overflow to NaN far out on either side.
        past = jnp.where(jnp.isnan(value), x > 0, value > y if upper else value >= y)
        to_left, to_right = (middle > left) & past, (middle > left) & ~past
        return (
            jnp.where(to_right, middle, left),
            jnp.where(to_left, middle, right),
            jnp.where(to_right, value, at_left),
            jnp.where(to_left, value, at_right),
        )

    start = (first - 1, last + 1, jnp.full_like(y, -jnp.inf), jnp.full_like(y, jnp.inf))
    _, right, at_left, at_right = jax.lax.fori_loop(0, info.bits + 1, halve, start)
    x = number(jnp.clip(right, first, last))
    x = jnp.where(right > last, jnp.inf, jnp.where(right == first, low, x))
    x = jnp.where(jnp.abs(x) <= info.tiny, 0, x)
    continuous = at_right - at_left <= info.eps**0.5 * (1 + jnp.abs(y))
    anywhere = jax.lax.stop_gradient(jnp.clip(1.0, low, high))
    root = implicit_root(
        lambda x: (function(x) - y).astype(dtype), jnp.where(continuous, x, anywhere)
    )
    failed = jnp.isnan(y) | jnp.isnan(at_left) | jnp.isnan(at_right) | ~(low < high)
    return spoil(jnp.where(continuous, root, x), failed)

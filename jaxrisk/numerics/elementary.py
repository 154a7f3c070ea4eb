"""Elementary functions, accurate where the plain formula cancels, in forms that vectorise.

On the CPU, XLA calls the C library for a float64 `log`, `sin`, `cos` or `arctan2`. That takes 5 to
20 ns and keeps the whole fused loop around it scalar. The polynomials here take about 1 ns and are
good to two units in the last place.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

from .inlining import inlined


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule, constant term first, unrolled so that it fuses with its neighbours."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _economised(
    taylor: Callable[[int], float], limit: float, terms: int, start: float = 0
) -> list[float]:
    """A power series on [start, limit], shortened by dropping its last Chebyshev terms."""
    series = Polynomial([taylor(k) for k in range(46)])
    short = series.convert(kind=Chebyshev, domain=[start, limit]).truncate(terms)
    return [float(c) for c in np.real(short.convert(kind=Polynomial).coef)]


# Each has its leading term taken out; the first three are in the square of the argument.
_SINE = _economised(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 2.47, 8)
_COSINE = _economised(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 2), 2.47, 8)
_ARCTAN = _economised(lambda k: (-1) ** (k + 1) / (2 * k + 3), 0.172, 11)
_LOG = _economised(lambda k: (-1) ** (k + 1) / (k + 2), 0.4143, 21, -0.293)
_EXP = _economised(lambda k: 1 / math.factorial(k + 2), 0.347, 11, -0.347)


def _leave_to_xla(x: Array) -> bool:
    """On few elements, the time that a polynomial takes to compile is not won back."""
    return x.dtype != jnp.float64 or x.size < 40


@inlined
def settle(x: Array) -> Array:
    """x, computed once and stored.

    XLA copies a chain of cheap operations into every loop that uses its result, even one that
    broadcasts it. It does not copy a division, and this is one by 1 that it cannot see through.
    """
    still = jax.lax.stop_gradient(x)
    return x / jnp.where(still != still, 2, 1).astype(x.dtype)


@jax.custom_jvp
@inlined
def log(x: Array) -> Array:
    """The natural logarithm."""
    if _leave_to_xla(x):
        return jnp.log(x)
    # x = 2^exponent mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    shifted = jax.lax.bitcast_convert_type(x, jnp.int64) - np.float64(0.5**0.5).view(np.int64)
    fraction = (shifted & (2**52 - 1)) + np.float64(0.5**0.5).view(np.int64)
    f = jax.lax.bitcast_convert_type(fraction, jnp.float64) - 1
    value = (shifted >> 52).astype(x.dtype) * math.log(2) + (f + f * f * polynomial(f, _LOG))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


@jax.custom_jvp
@inlined
def sincos(x: Array) -> tuple[Array, Array]:
    """The sine and the cosine, with an absolute error of about 1e-16 (1 + |x|)."""
    if _leave_to_xla(x):
        return jnp.sin(x), jnp.cos(x)
    turns = jnp.floor(x * (1 / math.pi) + 0.5)
    # Past 1e16 the remainder is noise, which must at least stay bounded.
    r = jax.lax.clamp(-2.0, x - turns * math.pi, 2.0)
    sign, square = 1 - 2 * turns + 4 * jnp.floor(0.5 * turns), r * r
    sign = jnp.where(sign < 0, -1.0, 1.0)
    sine = r + r * square * polynomial(square, _SINE)
    return sign * sine, sign * (1 + square * polynomial(square, _COSINE))


@sincos.defjvp
@inlined
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    sine, cosine = map(settle, sincos(*primals))
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


@jax.custom_jvp
@inlined
def arctan2(y: Array, x: Array) -> Array:
    """The angle of (x, y), which must be finite and not the origin."""
    if _leave_to_xla(x):
        return jnp.arctan2(y, x)
    steep = jnp.abs(y) > jnp.abs(x)
    small, large = jnp.abs(jnp.where(steep, x, y)), jnp.abs(jnp.where(steep, y, x))
    turned = small > math.tan(math.pi / 8) * large
    t = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large)
    angle = jnp.where(turned, math.pi / 4, 0) + (t + t * t * t * polynomial(t * t, _ARCTAN))
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@arctan2.defjvp
@inlined
def _arctan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (y, x), (dy, dx) = primals, tangents
    return arctan2(y, x), (x * dy - y * dx) / (x * x + y * y)


@jax.custom_jvp
@inlined
def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for negative x."""
    near = x > -math.log(2)
    if _leave_to_xla(x):
        return jnp.where(near, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))
    x = jnp.maximum(x, -709)  # which makes the power of two below exactly zero
    doublings = jnp.floor(x / math.log(2) + 0.5)
    r = x - doublings * 0.693145751953125 - doublings * 1.4286068203094173e-06
    grown = r + r * r * polynomial(r, _EXP)
    power = jax.lax.bitcast_convert_type((doublings.astype(jnp.int64) + 1023) << 52, jnp.float64)
    y, rest = power + power * grown, jnp.maximum(1 - power, 0) - power * grown
    # The second term restores what rounding took from 1 - y.
    return settle(log(rest) + jnp.where(near, 0, (jnp.maximum(1 - rest, 0) - y) * (1 + y)))


@log1mexp.defjvp
@inlined
def _log1mexp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log1mexp(*primals)
    return value, -jnp.exp(primals[0] - value) * tangents[0]


@inlined
def log1pexp(x: Array) -> Array:
    """log(1 + exp(x)) for x <= 0."""
    y = jnp.exp(x)
    if _leave_to_xla(x):
        return jnp.log1p(y)
    lost = jax.lax.stop_gradient((y - (jnp.maximum(1 + y, 1) - 1)) * (1 - y))
    return settle(log(1 + y) + lost)


@inlined
def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x for real or complex x, smooth through zero."""
    small = jnp.abs(x) < 0.02
    safe, tiny = jnp.where(small, 1, x), jnp.where(small, x, 0)
    series = polynomial(tiny, [1 / math.factorial(k + 1) for k in range(8)])
    return jnp.where(small, series, jnp.expm1(safe) / safe)

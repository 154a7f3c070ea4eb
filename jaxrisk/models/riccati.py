"""Heston's cumulant generating function, and its derivatives in closed form.

In units of the maturity T, with q = z (z - 1), b = kappa T - rho sigma T z and s = (sigma T)^2 q,

    K = v0 T q f(b, s) + kappa theta T^2 q g(b, s),

where f solves a Riccati equation and g is its integral. The solution is written with exp(-d), for
d^2 = b^2 - s, which never crosses the logarithm's cut, and never divides by sigma or kappa.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..numerics import complex as cx
from ..numerics.elementary import polynomial
from ..numerics.inlining import inlined


class Coefficients(NamedTuple):
    """The five combinations of the parameters and the maturity that K depends on."""

    start: Array
    """v0 T."""
    pull: Array
    """kappa theta T^2."""
    reversion: Array
    """kappa T."""
    leverage: Array
    """rho sigma T."""
    noise: Array
    """(sigma T)^2."""


class _Solution(NamedTuple):
    q: Array
    b: Array
    s: Array
    d: Array
    h: Array
    """(1 - exp(-d)) / d."""
    m: Array
    """q / (b + d)."""
    w: Array
    ratio: Array
    """log(1 + w) / w."""
    qf: Array
    qg: Array


def _is_still(b: Array, s: Array, power: float) -> Array:
    """Whether d^2 is under eps^power, so that Taylor series beat the closed form."""
    return cx.norm(b) + jnp.abs(s.real) + jnp.abs(s.imag) < jnp.finfo(b.dtype).eps ** power


def _is_small(w: Array) -> Array:
    return cx.norm(w) < jnp.finfo(w.dtype).eps ** 0.5


def _solve(c: Coefficients, z: Array) -> _Solution:
    q, b = z * (z - 1), c.reversion - cx.scaled(z, c.leverage)
    s = cx.scaled(q, c.noise)
    still = _is_still(b, s, 0.64)
    # b^2 - s, with the terms in z^2 cancelled first, as they do in full when rho is -1 or 1.
    quadratic, linear = c.leverage**2 - c.noise, c.noise - 2 * c.reversion * c.leverage
    d = cx.sqrt(jnp.where(still, 1, z * (cx.scaled(z, quadratic) + linear) + c.reversion**2))
    h = cx.divide(-cx.expm1(-d), d)
    # m is also (b - d) / noise; take the form that does not cancel.
    ahead = (b * jnp.conj(d)).real >= 0
    m = cx.divide(jnp.where(ahead, q, b - d), jnp.where(ahead, b + d, c.noise))
    w = cx.scaled(m * h, 0.5 * c.noise)
    small = _is_small(w)
    log = cx.log1p(jnp.where(small, 1, w))
    series = polynomial(w, [1, -1 / 2, 1 / 3, -1 / 4])
    ratio = cx.divide(jnp.where(small, series, log), jnp.where(small, 1, w))
    f = 1 / 2 - b * (1 / 4) + (2 * b * b + s) * (1 / 24)
    qf = cx.divide(q * jnp.where(still, f, h), jnp.where(still, 1, 2 + 2 * w))
    qg = jnp.where(still, q * (1 / 4 - b * (1 / 12)), m * (1 - h * ratio))
    return _Solution(q, b, s, d, h, m, w, ratio, qf, qg)


@jax.custom_jvp
@inlined
def cumulant(c: Coefficients, z: Array) -> Array:
    """K(z)."""
    found = _solve(c, z)
    return cx.scaled(found.qf, c.start) + cx.scaled(found.qg, c.pull)


@functools.partial(cumulant.defjvp, symbolic_zeros=True)
@inlined
def _cumulant_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Two partial derivatives serve all directions, at a fifth of the cost of plain autodiff."""
    (c, z), (moved, shift) = primals, tangents
    q, b, s, d, h, m, w, ratio, qf, qg = _solve(c, z)
    one = jnp.ones_like(z)
    shrink, over_d = cx.divide(one, 1 + w), cx.divide(one, d)
    # n = 1 / (b + d), by the form that does not cancel.
    ahead = ((b * jnp.conj(d)).real >= 0) | (cx.norm(s) == 0)
    n = cx.divide(jnp.where(ahead, 1, b - d), jnp.where(ahead & (b + d != 0), b + d, s + (s == 0)))
    small = _is_small(w)
    series = polynomial(w, [-1 / 2, 2 / 3, -3 / 4])
    bend = cx.divide(jnp.where(small, series, shrink - ratio), jnp.where(small, 1, w))

    # Backward through w, then h and m, then d.
    by_w = cx.settle(-cx.scaled(qf * shrink, c.start) - cx.scaled(m * h * bend, c.pull))
    by_h = cx.scaled(q * shrink, 0.5 * c.start) + m * (0.5 * c.noise * by_w - c.pull * ratio)
    by_sum = cx.settle(-n * (cx.scaled(qg, c.pull) + w * by_w))
    by_square = cx.settle((by_h * ((1 - h) * over_d - h) + by_sum) * over_d)
    still = _is_still(b, s, 0.47)
    by_b = c.start * (b * (1 / 6) - 1 / 4) + c.pull * (b * (1 / 24) - 1 / 12)
    by_s = c.start * (1 - b) * (1 / 24) + c.pull * (1 / 96 - b * (1 / 120))
    by_b = cx.settle(jnp.where(still, q * by_b, by_sum + b * by_square))
    by_noise = cx.settle(jnp.where(still, q * q * by_s, 0.5 * (by_w * m * h - q * by_square)))

    value = cx.scaled(qf, c.start) + cx.scaled(qg, c.pull)
    partials = Coefficients(qf, cx.settle(qg), by_b, -z * by_b, by_noise)
    rate = jnp.zeros_like(value)
    for partial, step in zip(partials, moved, strict=True):
        if not isinstance(step, SymbolicZero):
            rate += cx.scaled(partial, step)
    if not isinstance(shift, SymbolicZero):
        by_q = cx.divide(value + cx.scaled(by_noise, c.noise), q)
        rate += (by_q * (2 * z - 1) - cx.scaled(by_b, c.leverage)) * shift
    return value, rate

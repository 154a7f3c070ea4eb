"""The vectorised elementary functions against the C library's."""

import jax
import numpy as np

from jaxrisk.numerics import complex as cx
from jaxrisk.numerics import elementary

RNG = np.random.default_rng(0)
SIZES = np.exp(RNG.uniform(-690, 690, 4000))
ANGLES = RNG.uniform(-4, 4, 4000)


def test_log():
    x = np.concatenate([SIZES, 1 + ANGLES * 1e-9, [0, 1, np.inf, np.nan, -1]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)


def test_log1mexp():
    x = -np.concatenate([SIZES[SIZES < 690], np.abs(ANGLES), [np.inf, 1e9]])
    with np.errstate(all="ignore"):
        expected = np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))
    np.testing.assert_allclose(jax.jit(elementary.log1mexp)(x), expected, rtol=1e-15)


def test_trigonometry():
    found = jax.jit(elementary.sincos)(ANGLES)
    np.testing.assert_allclose(found, [np.sin(ANGLES), np.cos(ANGLES)], rtol=0, atol=6e-16)
    found = jax.jit(elementary.arctan2)(ANGLES, ANGLES[::-1])
    np.testing.assert_allclose(found, np.arctan2(ANGLES, ANGLES[::-1]), rtol=5e-16)


def test_complex_functions_keep_their_digits_next_to_zero():
    z = np.exp(RNG.uniform(-60, 1, 4000) + 1j * ANGLES)
    np.testing.assert_allclose(jax.jit(cx.sqrt)(z), np.sqrt(z), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(cx.expm1)(z), np.expm1(z), rtol=3e-15)
    inside = z[np.abs(z) < 1]
    np.testing.assert_allclose(jax.jit(lambda z: cx.log1p(cx.expm1(z)))(inside), inside, rtol=5e-15)

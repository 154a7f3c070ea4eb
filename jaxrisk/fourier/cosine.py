"""Cosine series on an interval: coefficients and values by FFT, and integrals in closed form."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .cumulant import Cumulant


def frequencies(count: int, interval: Float[Array, " 2"]) -> Float[Array, " count"]:
    """k pi / (b - a) for k = 0, 1, ..., count - 1."""
    return jnp.arange(count, dtype=interval.dtype) * jnp.pi / (interval[1] - interval[0])


def from_values(values: Float[Array, " K+1"]) -> Float[Array, " K+1"]:
    """The series through values on an even grid that includes both ends (Algorithm 3.1)."""
    terms = values.size - 1
    coefficients = jnp.fft.rfft(jnp.concatenate([values, values[-2:0:-1]])).real / terms
    return coefficients.at[jnp.array([0, terms])].multiply(0.5)


def from_cumulant(cumulant: Cumulant, terms: int, interval: Array) -> Float[Array, " terms"]:
    """The series of a law's density, from its characteristic function (Fang and Oosterlee)."""
    z = 1j * frequencies(terms, interval)[1:]
    coefficients = 2 * jnp.exp(cumulant(z) - z * interval[0]).real
    return jnp.pad(coefficients, (1, 0), constant_values=1) / (interval[1] - interval[0])


def to_values(coefficients: Float[Array, " terms"], interval: Array) -> tuple[Array, Array]:
    """The series, and its integral from the left end, on an even grid of terms + 1 points."""
    terms = coefficients.size
    sines = coefficients[1:] / frequencies(terms, interval)[1:]
    values, integrals = jnp.fft.rfft(jnp.stack([coefficients, jnp.pad(sines, (1, 0))]), 2 * terms)
    ramp = coefficients[0] * jnp.linspace(0, interval[1] - interval[0], terms + 1)
    return values.real, ramp - integrals.imag


def ramp_integrals(count: int, interval: Array, zero: Array, low: Array, high: Array) -> Array:
    """The integral from low to high of (x - zero) times each cosine, along a last axis."""
    omega = frequencies(count, interval)[1:]

    def antiderivative(x: Array) -> Array:
        height, phase = (x - zero)[..., None], omega * (x - interval[0])[..., None]
        waves = height * jnp.sin(phase) / omega + jnp.cos(phase) / omega**2
        return jnp.concatenate([height**2 / 2, waves], axis=-1)

    zero, low, high = jnp.broadcast_arrays(zero, low, high)
    return antiderivative(high) - antiderivative(low)

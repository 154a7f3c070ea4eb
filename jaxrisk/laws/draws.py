"""Samplers for the counts and the clocks that jump processes are built from."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..numerics.transforms import frozen

_MANY = 1000.0


def poisson(key: PRNGKeyArray, mean: Array, shape: tuple[int, ...]) -> Array:
    """Poisson counts, as floats. They carry no derivative in the mean."""
    # JAX's sampler works in float32, which biases large counts. Those come from the expansion of
    # the quantile about the normal's, which is off by one in about 4 of 100,000 draws, or fewer.
    mean = frozen(jnp.where((mean > 0) & (mean < jnp.inf), mean, 0))
    few = jax.random.poisson(key, jnp.minimum(mean, _MANY), shape)
    w, spread = jax.random.normal(key, shape), jnp.sqrt(jnp.maximum(mean, _MANY))
    many = jnp.floor(mean + spread * w + (2 + w**2) / 6 - w * (2 + w**2) / (72 * spread))
    return jnp.where(mean > _MANY, many, few)


def gamma(key: PRNGKeyArray, size: Array, shape: tuple[int, ...]) -> Array:
    """Gamma draws of rate 1 and shape parameter `size`, which may be zero."""
    some = (size > 0) & (size < jnp.inf)
    return jnp.where(some, jax.random.gamma(key, jnp.where(some, size, 1), shape), 0)


def gamma_time(key: PRNGKeyArray, nu: Array, shape: tuple[int, ...]) -> Array:
    """Gamma draws of mean 1 and variance nu."""
    return jnp.where(nu > 0, nu * gamma(key, 1 / jnp.where(nu > 0, nu, 1), shape), 1)


def inverse_gaussian_time(key: PRNGKeyArray, nu: Array, shape: tuple[int, ...]) -> Array:
    """Inverse Gaussian draws of mean 1 and variance nu (Michael, Schucany and Haas)."""
    first, second = jax.random.split(key)
    half = 0.5 * nu * jax.random.normal(first, shape) ** 2
    large = 1 + half + jnp.sqrt(jnp.maximum(half * (half + 2), jnp.finfo(half.dtype).tiny))
    return jnp.where(jax.random.uniform(second, shape) * (1 + large) < 1, large, 1 / large)

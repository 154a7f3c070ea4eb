"""The weight that a distortion gives to each outcome of a sorted sample."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from ..numerics.probability import LogProbability
from .base import Distortion, is_analytic

# On a long sample psi is interpolated block by block, from _NODES values in place of _BLOCK.
_BLOCK = 512
_NODES = 11
# psi may be singular at an end or a kink. This many blocks away, interpolation is exact.
_MARGIN = 6
# The size from which differences in float32 keep fewer than four digits.
_NOISY = 2048


def mass_weights(distortion: Distortion, masses: Float[Array, " n"]) -> Float[Array, " n"]:
    """psi(F_k) - psi(F_(k-1)), where F accumulates the normalised masses."""
    below = jnp.pad(jnp.cumsum(masses), (1, 0))
    above = jnp.pad(jax.lax.cumsum(masses, reverse=True), (0, 1))
    total = below + above
    weights = _differences(*distortion._at(below / total, above / total, moving=True))
    # A parallel sum can round two equal levels apart; an outcome of no mass still gets nothing.
    return jnp.where(masses == 0, weights - jax.lax.stop_gradient(weights), weights)


def rank_weights(distortion: Distortion, size: int) -> Float[Array, " size"]:
    """psi(k / size) - psi((k - 1) / size) for k from 1 to `size`, in the widest float enabled."""
    single = jnp.result_type(float) == jnp.float32
    uninterpolated = (distortion.kinks.log_p.size + 1) * (2 * _MARGIN + 1) * _BLOCK
    if size > 8 * uninterpolated and is_analytic(distortion) and not single:
        return _interpolated_weights(distortion, size)
    below = jnp.arange(size + 1)
    below, above = below.astype(float), (size - below).astype(float)
    p, q = distortion._at(below / size, above / size)
    weights = _differences(p, q)
    if not single or size < _NOISY:
        return weights

    # A difference of float32 values has few digits left. Where the slope agrees with it to its
    # rounding, the slope is the better figure.
    middle = LogProbability.of((below[:-1] + 0.5) / size, (above[1:] + 0.5) / size)
    log_size, factor = distortion._log_slope(middle)
    slope = jnp.exp(log_size) * factor
    scale = jnp.minimum(p[1:], q[:-1]) + slope * jnp.minimum(middle.p, middle.q)
    agrees = jnp.abs(slope / size - weights) <= 32 * jnp.finfo(jnp.float32).eps * scale
    better = jnp.where(agrees, slope / size, weights)
    return jax.lax.stop_gradient(better / jnp.sum(better)) + (
        weights - jax.lax.stop_gradient(weights)
    )


def _differences(p: Array, q: Array) -> Array:
    """Differences of p along the last axis, each taken at the end that keeps its digits."""
    return jnp.where(p[..., 1:] < q[..., :-1], jnp.diff(p), q[..., :-1] - q[..., 1:])


@functools.cache
def _block_rule() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes in a block, and the map from values there to the rise at each rank."""
    nodes = chebyshev.chebpts2(_NODES)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    to_ranks = chebyshev.chebvander(np.linspace(-1, 1, _BLOCK + 1), _NODES - 1) @ to_coefficients
    return (nodes + 1) * _BLOCK / 2, np.diff(to_ranks, axis=0).T


def _exact_blocks(distortion: Distortion, size: int, blocks: int) -> Int[Array, " exact"]:
    """The blocks next to an end or a kink."""
    ends = jnp.concatenate([jnp.arange(_MARGIN), blocks - 1 - jnp.arange(_MARGIN + 1)])
    at_kinks = jnp.floor(distortion.kinks.p * (size / _BLOCK)).astype(ends.dtype)
    around_kinks = (at_kinks[:, None] + jnp.arange(-_MARGIN, _MARGIN + 1)).ravel()
    return jnp.concatenate([ends, jnp.clip(around_kinks, 0, blocks - 1)])


def _interpolated_weights(distortion: Distortion, size: int) -> Array:
    nodes, to_rises = _block_rule()
    blocks = -(-size // _BLOCK)
    exact = _exact_blocks(distortion, size, blocks)

    def levels(block: Array, offsets: np.ndarray) -> Array:
        start = block[:, None] * _BLOCK
        pair = jnp.stack([start + offsets, (size - start) - offsets])
        return jnp.clip(pair, 0, size).reshape(2, -1) / size

    sparse, dense = levels(jnp.arange(blocks), nodes), levels(exact, np.arange(_BLOCK + 1.0))
    both = jnp.stack(distortion._at(*jnp.concatenate([sparse, dense], axis=1)))
    p, q = both[:, : blocks * _NODES].reshape(2, blocks, _NODES)
    values = jnp.where(p[:, -1:] < q[:, :1], p, -q)
    weights = jnp.matmul(values - values[:, :1], to_rises, precision="highest")
    exact_weights = _differences(*both[:, blocks * _NODES :].reshape(2, -1, _BLOCK + 1))
    return weights.at[exact].set(exact_weights).ravel()[:size]

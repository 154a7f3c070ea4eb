"""Sums of probabilities held as logarithms, safe where a term or a weight is zero."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.failure import ParameterError
from ..numerics.probability import LogProbability
from ..numerics.scenarios import sums_to_one


def safe_log(x: Array) -> Array:
    """log(x), and -inf with no derivative where x <= 0."""
    empty = x <= 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, x)))


def is_remote(log_p: Array) -> Array:
    """Whether p is so small that derivatives of log(p) in p itself could overflow."""
    return log_p < math.log(jnp.finfo(log_p.dtype).tiny) / 3


def from_logs(log_p: Array, log_q: Array) -> LogProbability:
    """A consistent pair from two logarithms found apart, trusting the smaller.

    Where that is of an exact zero, the larger keeps its derivative: it is the only trace of a
    parameter that is about to leave the edge of its domain.
    """
    lower = log_p < log_q
    small, large = jnp.where(lower, log_p, log_q), jnp.where(lower, log_q, log_p)
    large = jnp.where(
        small == -jnp.inf, large - jax.lax.stop_gradient(large), jnp.log1p(-jnp.exp(small))
    )
    return LogProbability(small, large).flip_where(~lower)


def weighted_mean(parts: LogProbability, weights: Float[Array, " parts"]) -> LogProbability:
    """The mean of probabilities that are stacked along their last axis."""
    weights = weights / jnp.sum(weights, axis=-1, keepdims=True)

    def log_mean(logs: Array) -> Array:
        top = jnp.max(jnp.where(weights > 0, jax.lax.stop_gradient(logs), -jnp.inf), axis=-1)
        top = jnp.where(top == -jnp.inf, 0, top)
        # Only a part of no weight can exceed the top, and it must not overflow.
        ceiling = math.log(jnp.finfo(logs.dtype).max) / 3
        scaled = jnp.exp(jnp.minimum(logs - top[..., None], ceiling))
        return top + safe_log(jnp.sum(weights * scaled, axis=-1))

    return from_logs(log_mean(parts.log_p), log_mean(parts.log_q))


def weights_constraint(name: str, weights: Array, count: int) -> dict[str, Bool[Array, "..."]]:
    """The condition on a mixture's weights. Too many or too few is an error even when traced."""
    if weights.shape[-1:] != (count,):
        raise ParameterError(f"{name} needs a list of {count} weights, got shape {weights.shape}")
    return {"weights that sum to 1 (divide them by their sum)": sums_to_one(weights.sum(axis=-1))}

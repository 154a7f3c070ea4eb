"""Isotonic regression, by pooling adjacent violators."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def isotonic_blocks(y: Float[Array, " n"]) -> Int[Array, " n"]:
    """For each element, where its block starts. The block means are the closest increasing fit.

    It takes at most 2 n sequential steps, each of which opens a block or merges the last two.
    """
    y = jax.lax.stop_gradient(y)
    size = y.size
    # Each block is recorded at its last element, as its sum and its start.
    State = tuple[Array, Array, Array, Array, Array]

    def step(state: State) -> State:
        end, total, start, totals, starts = state
        before = jnp.maximum(start - 1, 0)
        other_total, other_start = totals[before], starts[before]
        merge = (start > 0) & (other_total / (start - other_start) >= total / (end + 1 - start))
        totals, starts = totals.at[end].set(total), starts.at[end].set(start)
        total = jnp.where(merge, total + other_total, y[jnp.minimum(end + 1, size - 1)])
        start = jnp.where(merge, other_start, end + 1)
        return jnp.where(merge, end, end + 1), total, start, totals, starts

    zero = jnp.zeros_like(y, jnp.int32, shape=())
    first = (zero, y[0], zero, jnp.zeros_like(y), jnp.zeros_like(y, jnp.int32))
    starts = jax.lax.while_loop(lambda state: state[0] < size, step, first)[-1]
    return jax.lax.cummin(starts, reverse=True)

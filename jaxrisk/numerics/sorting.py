"""Sorting and selection along the last axis, by the quickest route on each platform.

XLA's sort is some thirty times slower than NumPy's on a CPU, so large arrays go to NumPy there.
Other platforms, and small arrays, stay in XLA and lower with no callback.

The callback is `buffer_callback`, which hands over raw memory. `pure_callback` would wrap its
arguments in JAX arrays, and that waits on the thread pool which is running the callback.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Float, Int

# The number of elements, batch axes included, from which NumPy is used on a CPU.
HOST_SIZE = 4096


def argsort(x: Float[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    """The stable order of x. A NaN goes to one end or the other."""
    return _argsort(_ordered_bits(x))


def permute(x: Array, order: Int[Array, " n"]) -> Array:
    """x[order] for a permutation, which spares the bounds checks here and in the gradient."""
    return x.at[order].get(mode="promise_in_bounds", unique_indices=True)


def unpermute(x: Array, order: Int[Array, " n"]) -> Array:
    """The inverse of `permute`."""
    return jnp.zeros_like(x).at[order].set(x, mode="promise_in_bounds", unique_indices=True)


def order_statistics(x: Float[Array, " n"], ranks: Int[Array, " k"]) -> Float[Array, " k"]:
    """sort(x)[ranks] for increasing ranks, in linear time on a CPU. No derivative flows."""
    x = jax.lax.stop_gradient(x)
    return _select(x.astype(jnp.promote_types(x.dtype, jnp.float32)), ranks).astype(x.dtype)


def _ordered_bits(x: Array) -> Array:
    """Integers in the order of the floats, which compare faster."""
    x = jax.lax.stop_gradient(x).astype(jnp.promote_types(x.dtype, jnp.float32))
    integer = jnp.int64 if x.dtype == jnp.float64 else jnp.int32
    bits = jax.lax.bitcast_convert_type(x, integer)
    return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)


def _by_platform(host: Callable[..., None], device: Callable[..., Array]) -> Callable[..., Array]:
    """One function from two, whose arguments all carry the same batch axes."""

    def on_host(*args: Array) -> Array:
        def fill(_: Any, out: Any, *buffers: Any) -> None:
            host(*(np.asarray(b).reshape(-1, b.shape[-1]) for b in (out, *buffers)))

        out = jax.eval_shape(device, *args)
        result = buffer_callback(fill, jax.ShapeDtypeStruct(out.shape, out.dtype))(*args)
        # Under `shard_map` the result must vary over the same mesh axes as the arguments.
        return result + sum(jnp.zeros_like(a, out.dtype, shape=()) for a in args)

    @custom_vmap
    def either(*args: Array) -> Array:
        if args[0].size < HOST_SIZE:
            return device(*args)
        return jax.lax.platform_dependent(*args, cpu=on_host, default=device)

    @either.def_vmap
    def whole_batch(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        pairs = zip(args, batched, strict=True)
        return either(*(a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in pairs)), True

    return either


def _argsort_on_device(keys: Array) -> Array:
    axis = keys.ndim - 1
    return jax.lax.sort_key_val(keys, jax.lax.broadcasted_iota(jnp.int32, keys.shape, axis))[1]


def _argsort_on_host(order: np.ndarray, keys: np.ndarray) -> None:
    """Sort keys that carry their index in the low bits: a third of the time of `np.argsort`."""
    size = keys.shape[1]
    index_mask = (1 << (size - 1).bit_length()) - 1
    exact = keys.dtype == np.int32
    packed = np.left_shift(keys, 32, dtype=np.int64) if exact else keys & ~index_mask
    packed |= np.arange(size, dtype=np.int32)
    packed.sort()
    np.bitwise_and(packed, index_mask, out=order, casting="unsafe")
    if exact:
        return
    # Neighbours that differ only in the bits given up to the index may be out of order.
    packed |= index_mask
    close = packed[:, 1:] == packed[:, :-1]
    for row in np.flatnonzero(close.any(axis=1)):
        doubtful = np.flatnonzero(np.append(close[row], False) | np.append(False, close[row]))
        indices = order[row, doubtful]
        full_keys = keys[row, indices]
        if np.any(full_keys[1:] < full_keys[:-1]):
            order[row, doubtful] = indices[np.argsort(full_keys, kind="stable")]


def _select_on_device(x: Array, ranks: Array) -> Array:
    return jnp.take_along_axis(jnp.sort(x, stable=False), ranks, axis=-1)


def _select_on_host(out: np.ndarray, x: np.ndarray, ranks: np.ndarray) -> None:
    if x.shape[1] < HOST_SIZE:
        out[...] = np.take_along_axis(np.sort(x), ranks, axis=1)
        return
    for row, wanted in enumerate(ranks):
        # One rank at a time, because only then does NumPy use its vectorised partition.
        rest, start = x[row].copy(), 0
        for column, rank in enumerate(wanted):
            if rank > start:
                rest.partition(rank - start)
                rest, start = rest[rank - start :], rank
            out[row, column] = rest.min()


_argsort = _by_platform(_argsort_on_host, _argsort_on_device)
_select = _by_platform(_select_on_host, _select_on_device)

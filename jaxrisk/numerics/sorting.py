"""Sorting along the last axis, by the quickest route on each platform.

On a CPU, XLA's sort is some thirty times slower than NumPy's, so large arrays go to NumPy there.
Other platforms, and small arrays, stay in XLA and lower with no callback.

The callback is `buffer_callback`, which hands over raw memory. `pure_callback` would wrap its
arguments in JAX arrays, and that can wait on the very threads that are running the callback.
"""

import atexit
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Float, Int

# The number of elements, batch axes included, from which NumPy is used on a CPU.
HOST_SIZE = 4096


def argsort(x: Float[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    """An order that sorts x, which must hold no NaN for the result to mean anything."""
    return _argsort(_keys(x))


def permute(x: Array, order: Int[Array, " n"]) -> Array:
    """x[order] for a permutation, which spares the bounds checks here and in the gradient."""
    return x.at[order].get(mode="promise_in_bounds", unique_indices=True)


def unpermute(x: Array, order: Int[Array, " n"]) -> Array:
    """The inverse of `permute`."""
    return jnp.zeros_like(x).at[order].set(x, mode="promise_in_bounds", unique_indices=True)


def share_among_ties(ordered: Array, weights: Array, masses: Array | None = None) -> Array:
    """Pool the weights of each run of equal values, and deal them out in proportion to mass."""
    masses = jnp.ones_like(weights) if masses is None else masses
    same = ordered[1:] == ordered[:-1]
    run = jnp.pad(jnp.cumsum(~same, dtype=jnp.int32), (1, 0))

    def pooled(x: Array) -> Array:
        return jax.ops.segment_sum(x, run, x.size, indices_are_sorted=True)[run]

    run_mass = pooled(masses)
    tied = (jnp.pad(same, (1, 0)) | jnp.pad(same, (0, 1))) & (run_mass > 0)
    return jnp.where(tied, pooled(weights) * (masses / jnp.where(tied, run_mass, 1)), weights)


@jax.custom_jvp
def deal_by_rank(x: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Give the k-th least element of x the k-th weight. Equal elements share theirs equally."""
    return _deal(_keys(x), weights)


def _deal_by_rank_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, weights), (_, change) = primals, tangents
    dealt = deal_by_rank(x, weights)
    if isinstance(change, SymbolicZero):
        return dealt, jnp.zeros_like(dealt)
    return dealt, _deal_in_order(jax.lax.stop_gradient(x), change, argsort(x))


deal_by_rank.defjvp(_deal_by_rank_jvp, symbolic_zeros=True)


def _keys(x: Array) -> Array:
    return jax.lax.stop_gradient(x).astype(jnp.promote_types(x.dtype, jnp.float32))


@functools.cache
def _wait_at_exit() -> None:
    """A callback that is still queued when Python shuts down would abort the process."""

    @atexit.register
    def wait() -> None:
        # Programs run in order on each device, and so do those that span several.
        devices = jax.local_devices(backend="cpu")
        everywhere = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "devices"), jax.P())
        for place in [*devices, everywhere] if len(devices) > 1 else devices:
            last = jax.device_put(np.zeros(HOST_SIZE, np.float32), place)
            jax.jit(argsort)(last).block_until_ready()


def _varying(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `shard_map`, mark a result as varying over the same mesh axes as the arguments."""

    def marked(*args: Array) -> Array:
        result = function(*args)
        for arg in args:
            result = jnp.where(jnp.zeros_like(arg, bool), 0, result)
        return result

    return marked


def _by_platform(host: Callable[..., None], device: Callable[..., Array]) -> Callable[..., Array]:
    """One function from two, whose arguments all have the same shape."""

    def on_host(*args: Array) -> Array:
        def fill(_: Any, out: Any, *buffers: Any) -> None:
            arrays = [np.asarray(buffer) for buffer in (out, *buffers)]
            host(*(array.reshape(-1, array.shape[-1]) for array in arrays))

        _wait_at_exit()
        out = jax.eval_shape(device, *args)
        return buffer_callback(fill, jax.ShapeDtypeStruct(out.shape, out.dtype))(*args)

    @custom_vmap
    def either(*args: Array) -> Array:
        if args[0].size < HOST_SIZE:
            return _varying(device)(*args)
        return jax.lax.platform_dependent(*args, cpu=_varying(on_host), default=_varying(device))

    @either.def_vmap
    def whole_batch(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        pairs = zip(args, batched, strict=True)
        return either(*(a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in pairs)), True

    return either


def _argsort_on_device(x: Array) -> Array:
    return jax.lax.sort_key_val(x, jax.lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1))[1]


def _deal_in_order(x: Array, weights: Array, order: Array) -> Array:
    return unpermute(share_among_ties(permute(x, order), weights), order)


def _deal_on_device(x: Array, weights: Array) -> Array:
    deal = jnp.vectorize(_deal_in_order, signature="(n),(n),(n)->(n)")
    return deal(x, weights, _argsort_on_device(x))


def _host_order(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices that sort each row, and the sorted positions that equal the next one.

    It sorts integers that carry their index in the low bits, in a third of `np.argsort`'s time.
    """
    size = x.shape[1]
    index_mask = (1 << size.bit_length()) - 1
    bits = x.astype(np.float64, copy=False).view(np.int64)
    packed = bits >> 63
    packed &= np.iinfo(np.int64).max
    packed ^= bits
    packed += 1  # so that the two zeros differ in the last bit alone
    packed &= ~index_mask
    packed |= np.arange(size, dtype=np.int32)
    packed.sort()
    order = packed & index_mask
    order[1:] += np.arange(size, x.size, size)[:, None]
    packed |= index_mask
    close = np.zeros(x.shape, bool)
    np.equal(packed[:, 1:], packed[:, :-1], out=close[:, :-1])
    # Neighbours that differ only in the bits given up to the index may be out of order.
    order, values, pairs = order.ravel(), x.ravel(), np.flatnonzero(close)
    left, right = values[order[pairs]], values[order[pairs + 1]]
    if np.any(left > right):
        doubtful = np.flatnonzero(close | np.roll(close, 1, axis=1))
        indices = order[doubtful]
        order[doubtful] = indices[np.lexsort((values[indices], doubtful // size))]
        left, right = values[order[pairs]], values[order[pairs + 1]]
    return order, pairs[left == right]


def _argsort_on_host(out: np.ndarray, x: np.ndarray) -> None:
    np.subtract(
        _host_order(x)[0].reshape(x.shape),
        np.arange(0, x.size, x.shape[1])[:, None],
        out=out,
        casting="unsafe",
    )


def _deal_all(out: np.ndarray, x: np.ndarray, weights: np.ndarray) -> None:
    order, ties = _host_order(x)
    weights = weights.ravel()
    out.ravel()[order] = weights
    if ties.size:
        opens = np.diff(ties, prepend=-2) > 1
        lengths = np.diff(np.flatnonzero(opens), append=ties.size) + 1
        offsets = np.cumsum(lengths) - lengths
        members = np.repeat(ties[opens] - offsets, lengths) + np.arange(lengths.sum())
        means = np.add.reduceat(weights[members], offsets, dtype=np.float64) / lengths
        out.ravel()[order[members]] = np.repeat(means, lengths)


def _tail(values: np.ndarray, count: int, lower: bool) -> np.ndarray:
    """The indices of at least `count` least, or greatest, values, with all that tie with them."""
    # A thinned sample and a margin almost always give a cut that is far enough in.
    for stride, margin in ((61, 4 * math.sqrt(count / 61) + 8), (1, 0)):
        thinned = values[::stride]
        rank = min(int(count / stride + margin), thinned.size)
        rank = rank - 1 if lower else -rank
        cut = np.partition(thinned, rank)[rank]
        indices = np.flatnonzero(values <= cut if lower else values >= cut)
        if indices.size >= count:
            break
    return indices


def _deal_on_host(out: np.ndarray, x: np.ndarray, weights: np.ndarray) -> None:
    size = x.shape[1]
    weighted = weights != 0
    lower, upper = weighted[:, : size // 2].any(), weighted[:, size // 2 :].any()
    if size < HOST_SIZE or lower == upper:
        _deal_all(out, x, weights)
        return
    # One tail holds all the weight, so only that tail is sorted.
    out[...] = 0
    for row, values in enumerate(x):
        ranks = np.flatnonzero(weighted[row])
        count = ranks.max(initial=0) + 1 if lower else size - ranks.min(initial=size - 1)
        tail = _tail(values, int(count), lower)
        if tail.size:  # NaN can leave it empty
            dealt = np.empty(tail.size, out.dtype)
            start = 0 if lower else size - tail.size
            _deal_all(dealt, values[None, tail], weights[row, start : start + tail.size])
            out[row, tail] = dealt


_argsort = _by_platform(_argsort_on_host, _argsort_on_device)
_deal = _by_platform(_deal_on_host, _deal_on_device)

"""Make adaptive loops behave under `grad` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .failure import is_traced

T = TypeVar("T")
_WithAux = Callable[..., tuple[Any, Any]]


def frozen(tree: T) -> T:
    """The same pytree, with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def widened(tree: T) -> T:
    """The same pytree with its float arrays in the widest float type that is enabled."""
    return jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, tree)


def common_dtype(*trees: Any) -> Any:
    """The float type that the arrays in the trees promote to."""
    return jnp.result_type(0.0, *filter(eqx.is_inexact_array, jax.tree.leaves(trees)))


def _is_outermost() -> bool:
    """Whether no transformation encloses the caller."""
    return type(jax.extend.core.find_top_trace(())).__name__ == "EvalTrace"


def is_staged(*trees: Any) -> bool:
    """Whether a leaf is traced, or an enclosing `jit` would stage even a call on constants."""
    return is_traced(*trees) or (not _is_outermost() and is_traced(jax.lax.iota(jnp.int32, 1)))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` in which whatever is not an array is static, for a function that returns arrays.

    Unlike `filter_jit` it does not wait for the result, so that calls can queue. A direct call on
    jaxlib 0.10 also picks the older of XLA's two CPU code generators, which compiles these programs
    in half the time, to code that is as fast. Only an outermost `jit` may choose it.
    """

    def flat(arrays: list[Any], structure: Any, others: tuple[Any, ...]) -> T:
        leaves = (other if x is None else x for x, (_, other) in zip(arrays, others, strict=True))
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = flat.__qualname__ = function.__name__
    direct = plain = jax.jit(flat, static_argnums=(1, 2))
    if jax.__version__.startswith("0.10."):
        options = {"xla_cpu_use_fusion_emitters": False}
        direct = jax.jit(flat, static_argnums=(1, 2), compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x if eqx.is_array(x) else None for x in leaves]
        # With their types, since 1, 1.0 and True are equal.
        others = tuple((None, None) if eqx.is_array(x) else (type(x), x) for x in leaves)
        return (direct if _is_outermost() else plain)(arrays, structure, others)

    return call


@custom_vmap
def any_row(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, across `vmap` axes too. A loop on it need not copy its state for finished rows."""
    return jnp.any(flag)


@any_row.def_vmap
def _any_row_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_row(flag), False


def adaptive(function: _WithAux, *arguments: Any, effort: Array | float = 0.0) -> tuple[Any, Any]:
    """Call a function that holds `while_loop`s, with derivatives of every order in both modes.

    `function` returns `(result, aux)`, both of float arrays, and only `result` is differentiated.
    Its Jacobian is taken in forward mode, in just the inputs that are being differentiated; the
    tangent is then a matrix product, which reverse mode can transpose. Under `vmap` the rows run
    in blocks, which bounds memory, stays in cache and lets a hard row slow only its own block.
    `effort` is a guess at how hard a row is, by which like rows are put together.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    # Tracers that a user's function closes over become explicit inputs.
    closed = eqx.filter_closure_convert(lambda a: function(*eqx.combine(a, static)), arrays)
    dynamic, fixed = eqx.partition((closed, arrays), eqx.is_array)
    leaves, structure = jax.tree.flatten(dynamic)

    def on_leaves(_: Array, *leaves: Array) -> tuple[Any, Any]:
        closed, arrays = eqx.combine(jax.tree.unflatten(structure, leaves), fixed)
        return closed(arrays)

    return _by_jacobian(on_leaves)(frozen(jnp.asarray(effort, jnp.float32)), *leaves)


def _by_jacobian(function: _WithAux) -> _WithAux:
    call = jax.custom_jvp(lambda *leaves: _in_blocks(function)(*leaves))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and eqx.is_inexact_array(primals[i])
        ]

        def with_jacobian(*leaves: Array) -> tuple[Any, Any]:
            def of_moving(*values: Array) -> tuple[Any, Any]:
                replaced = dict(zip(moving, values, strict=True))
                return function(*(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

            point = [leaves[i] for i in moving]
            flat, unravel = ravel_pytree(point)
            result, jacobian, aux = jax.vmap(
                lambda axis: jax.jvp(of_moving, point, unravel(axis), has_aux=True),
                out_axes=(None, 0, None),
            )(jnp.eye(flat.size, dtype=flat.dtype))
            return (result, jacobian), aux

        (result, jacobian), aux = _by_jacobian(with_jacobian)(*primals)
        direction = ravel_pytree([tangents[i] for i in moving])[0]
        tangent = jax.tree.map(
            lambda j: jnp.tensordot(direction, j, 1, precision="highest"), jacobian
        )
        still = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), aux)
        return (result, aux), (tangent, still)

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _in_blocks(function: Callable[..., T], rows: int | None = None) -> Callable[..., T]:
    """`function`, such that `vmap` of it holds at most `rows` rows at a time.

    They are taken in the order of the first argument.
    """
    limit = rows or (64 if jax.default_backend() == "cpu" else 4096)
    call = custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        blocks = max(1, -(-size // limit))
        width = -(-size // blocks)
        axes = [0 if mapped else None for mapped in batched]

        def all_rows(*leaves: Array) -> T:
            if blocks == 1:
                return jax.vmap(function, axes)(*leaves)

            def one_block(block: dict[int, Array]) -> T:
                return jax.vmap(function, axes)(*(block.get(i, x) for i, x in enumerate(leaves)))

            mapped = {i: x for i, x in enumerate(leaves) if batched[i]}
            if not batched[0]:
                return _by_blocks(one_block, mapped, blocks)
            order = jnp.argsort(leaves[0].reshape(size, -1).max(axis=1))
            place = jnp.zeros_like(order).at[order].set(jnp.arange(size, dtype=order.dtype))
            found = _by_blocks(lambda rows: one_block(_rows_of(mapped, rows)), order, blocks)
            return _rows_of(found, place)

        result = _in_blocks(all_rows, max(1, limit // max(1, width)))(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _by_blocks(function: Callable[[Any], T], rows: Any, blocks: int) -> T:
    """`function` of all the rows, from a loop over equal blocks of them."""
    size = len(jax.tree.leaves(rows)[0])
    width = -(-size // blocks)

    def split(x: Array) -> Array:
        padding = jnp.repeat(x[-1:], blocks * width - size, axis=0)
        return jnp.concatenate([x, padding]).reshape(blocks, width, *x.shape[1:])

    stacked = jax.lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda y: y.reshape(blocks * width, *y.shape[2:])[:size], stacked)


def _rows_of(tree: T, rows: Array) -> T:
    return jax.tree.map(lambda x: x.at[rows].get(mode="promise_in_bounds"), tree)

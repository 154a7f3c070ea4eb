"""One source for two ways of running a fit.

With concrete inputs the bookkeeping runs in NumPy around compiled calls of the law. Then only the
law is ever compiled, once for all sizes and options, and a fit can report and be interrupted.
Under a transformation the same functions are staged into one program.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.failure import is_traced
from ..numerics.transforms import is_staged

T = TypeVar("T")
Values = Any
"""A NumPy array, or a JAX array under a transformation."""


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, else `numpy`."""
    return jnp if is_traced(*trees) else np


def on_host(tree: T) -> T:
    """The same pytree with its concrete JAX arrays as NumPy arrays."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) else x, tree
    )


def run(function: Callable[..., T], *arguments: Any, staged: bool = False) -> T:
    """Call `function` with every array on the host, or with every array traced."""
    if staged or is_staged(arguments):
        return eqx.filter_jit(function)(*arguments)
    with np.errstate(all="ignore"):  # NaN marks a rejected step, as it does in JAX
        return function(*on_host(arguments))


def constant(x: T) -> T:
    """x with no derivative."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, x)


def select(flag: Values, if_true: T, if_false: T) -> T:
    """One of two pytrees."""
    if not is_traced(flag):
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def repeat(going: Callable[[T], Values], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def stack(trees: list[T]) -> T:
    """Pytrees of one structure along a new leading axis."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def take(tree: T, index: Any) -> T:
    """The same index into every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def scan(step: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan`."""
    if is_traced(carry, rows):
        return jax.lax.scan(step, carry, rows)
    outputs = []
    for index in range(len(jax.tree.leaves(rows)[0])):
        carry, output = step(carry, take(rows, index))
        outputs.append(output)
    return carry, stack(outputs)


def zeros_for(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of a call's result, without the call."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

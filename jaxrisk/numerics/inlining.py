"""Quicker tracing for long stretches of plain arithmetic."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def inlined(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, traced without the `jit` that `jax.numpy` puts around each operation.

    Every enclosing `vmap` and `jvp` would rewrite each of those apart. A loop inside would be
    unrolled, so the function must hold none, and call nothing that a user wrote.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.disable_jit():
            return function(*arguments, **keywords)

    return call

"""A hash of what a traced function computes, which is the same in every process.

It reads the operations and the constants, so it follows helpers, globals and closures, and ignores
names, comments and line numbers. A printed jaxpr would not do: it holds addresses and omits arrays.
"""

import contextlib
import enum
import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, enum.Enum, type)
_ADDRESS = re.compile(r"0x[0-9a-f]+")
# Calls whose other parameters are names, placements, or rules that tracing has already applied.
_CALLS = frozenset(
    {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
)


class Fingerprint:
    """The hash of a program.

    Attributes:
        digest: SHA-256, in hexadecimal.
        is_complete: False if the program holds Python objects, such as callbacks, whose behaviour
            the hash may not capture in full.
    """

    def __init__(self, program: ClosedJaxpr) -> None:
        self.is_complete = True
        # Each object is kept beside its hash, so that its id is not used again.
        self._seen: dict[int, tuple[Any, str]] = {}
        # The setting changes random draws without changing the trace.
        self.digest = self._of((program, getattr(jax.config, "jax_threefry_partitionable", None)))
        self._seen.clear()

    def _of(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            digest = hashlib.sha256()
            for part in self._parts(value):
                digest.update(part if isinstance(part, bytes) else f"{part}\0".encode())
            self._seen[id(value)] = value, digest.hexdigest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[str | bytes]:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            yield from map(self._of, getattr(value, "consts", ()))
            yield from self._operations(value if isinstance(value, Jaxpr) else value.jaxpr)
        elif hasattr(value, "__array__") and hasattr(value, "dtype"):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            array = np.asarray(value)
            yield f"{array.dtype.name}{array.shape}"
            yield self._of(array.tolist()) if array.dtype == object else array.tobytes()
        elif isinstance(value, tuple | list):
            yield from map(self._of, value)
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self._of, value))
        elif isinstance(value, Mapping):
            yield from sorted(map(self._of, value.items()))
        elif callable(value) or isinstance(value, types.CodeType):
            self.is_complete = False
            yield self._of(_ingredients(value))
        else:
            self.is_complete &= type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
            yield _ADDRESS.sub("", repr(value))

    def _operations(self, jaxpr: Jaxpr) -> Iterator[str]:
        numbers: dict[Any, int] = {}

        def atom(x: Any) -> str:
            if isinstance(x, Literal):
                return f"{x.aval.str_short()}={self._of(np.asarray(x.val))}"
            return f"{x.aval.str_short()}#{numbers.setdefault(x, len(numbers))}"

        yield from map(atom, (*jaxpr.constvars, *jaxpr.invars))
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name.startswith("debug_") and not equation.outvars:  # it cannot change a result
                self.is_complete = False
                continue
            yield name
            for key, value in sorted(equation.params.items()):
                if (name, key) == ("reduce", "computation"):  # its jaxpr stands beside it
                    continue
                if name not in _CALLS or isinstance(value, ClosedJaxpr | Jaxpr):
                    yield f"{key}={self._of(value)}"
            yield from map(atom, (*equation.invars, *equation.outvars))
        yield from map(atom, jaxpr.outvars)


def _ingredients(function: Any) -> Any:
    """What can be seen of a Python callback: its code, and the values that the code names."""
    if isinstance(function, types.CodeType):
        return function.co_code, function.co_consts, function.co_names
    if isinstance(function, functools.partial):
        return function.func, function.args, function.keywords
    if hasattr(function, "callback_func"):
        return function.callback_func
    if not isinstance(function, types.FunctionType):
        return getattr(function, "__qualname__", None) or _ADDRESS.sub("", repr(function))
    if (function.__module__ or "").partition(".")[0] in ("jax", "jaxrisk"):
        return function.__qualname__
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            cells.append(cell.cell_contents)
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    # Lists and other objects are left out: a callback may be using them as a log.
    kinds = (*_PLAIN, tuple, np.ndarray, np.generic, jax.Array, types.FunctionType)
    values = [value for value in (*cells, *named) if isinstance(value, kinds)]
    return function.__code__, function.__defaults__, function.__kwdefaults__, values

"""A function of one scenario, compiled for a chunk of them and sharded over local devices."""

import contextlib
import inspect
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..numerics.failure import ParameterError
from .fingerprint import Fingerprint
from .outputs import Field, run_scenario
from .scenarios import Scenarios

_MOST_ROWS = 4096
_LARGEST_ARRAY_BYTES = 2**26
_KEPT_PROGRAMS = 8
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Keyed by what a program computes, since the same Python function may read a global that changes.
_compiled: OrderedDict[Any, Any] = OrderedDict()


class Program:
    """The work on one group of rows. It is traced at once, and compiled when it first runs.

    Attributes:
        rows: The rows of the group.
        fields: What each of them yields.
        fingerprint: The hash of one scenario's computation, whatever the chunks and devices.
        rows_per_device: As many as keep the largest array of the computation within bounds.
    """

    fields: list[Field]

    def __init__(
        self, function: Callable[..., Any], scenarios: Scenarios, rows: np.ndarray
    ) -> None:
        self.rows, self._function, self._scenarios = rows, function, scenarios
        self._forms = scenarios.forms(rows[0])
        self._executables: dict[Any, Any] = {}
        _check_signature(function, list(scenarios.columns))
        row = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in scenarios.arrays(rows[:1])]
        try:
            traced = jax.make_jaxpr(self._one)(*row)
        except _UNTRACEABLE as error:
            raise ParameterError(
                "the function must work under `jax.jit`, but it needs the concrete value of a "
                "swept number; use `jax.numpy` and `jnp.where` in place of NumPy and `if`"
            ) from error
        self.fingerprint = Fingerprint(traced)
        fitting = max(1, _LARGEST_ARRAY_BYTES // _largest_array(traced.jaxpr, set()))
        self.rows_per_device = min(_MOST_ROWS, 1 << (fitting.bit_length() - 1))

    def run(self, rows: np.ndarray, chunk_size: int, devices: Sequence[Any]) -> list[np.ndarray]:
        """Each field for at most `chunk_size` rows of the group."""
        # A power of two lets sweeps of about the same length share a compiled program.
        width = min(chunk_size, 1 << (len(self.rows) - 1).bit_length())
        devices = tuple(devices[:width])
        width += -width % len(devices)
        padded = np.pad(rows, (0, width - len(rows)), mode="edge")
        # The row numbers give `vmap` an axis even if no argument holds an array.
        arrays = [padded.astype(np.int32), *self._scenarios.arrays(padded)]
        arrays = jax.device_put(arrays, _placement(devices))
        results = self._executable(arrays, devices)(*arrays)
        return [np.asarray(result)[: len(rows)] for result in results]

    def _one(self, *arrays: Array) -> list[Array]:
        given = iter(arrays)
        arguments = {
            name: form.build(list(itertools.islice(given, len(form.stacks))))
            for name, form in self._forms.items()
        }
        self.fields, results = run_scenario(self._function, arguments, self._scenarios.gradient)
        return results

    def _executable(self, arrays: list[Array], devices: tuple[Any, ...]) -> Any:
        key = (self.fingerprint.digest, len(arrays[0]), devices)
        if key not in self._executables:
            shared = _compiled if self.fingerprint.is_complete else OrderedDict()
            executable = shared.pop(key, None) or self._compile(arrays, devices)
            self._executables[key] = shared[key] = executable
            if len(shared) > _KEPT_PROGRAMS:
                shared.popitem(last=False)
        return self._executables[key]

    def _compile(self, arrays: list[Any], devices: tuple[Any, ...]) -> Any:
        many = jax.vmap(lambda _, *row: self._one(*row))
        sharding = arrays[0].sharding
        if len(devices) > 1:
            # Left to the compiler, loops that test every row would tie the devices together.
            mesh, rows = sharding.mesh, sharding.spec
            apart = jax.shard_map(many, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
            # Some code, such as Optimistix, cannot be traced in there, and has to be left to it.
            with contextlib.suppress(ValueError, TypeError, NotImplementedError):
                return jax.jit(apart).lower(*arrays).compile()
        return jax.jit(many, out_shardings=sharding).lower(*arrays).compile()


def _placement(devices: tuple[Any, ...]) -> Any:
    if len(devices) == 1:
        return devices[0]
    return NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))


def _check_signature(function: Callable[..., Any], names: list[str]) -> None:
    if not callable(function):
        raise ParameterError(f"the first argument must be a function, got {function!r:.60}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ParameterError(
            f"the function must take the columns {names} as keywords: {error}; keep labels in the "
            "table's index, and fix constants with `functools.partial`"
        ) from None


def _largest_array(jaxpr: Jaxpr, seen: set[int]) -> int:
    """In bytes, for one scenario. A custom batching rule is trusted to bound its own memory."""
    variables = [*jaxpr.invars, *(x for equation in jaxpr.eqns for x in equation.outvars)]
    arrays: list[Any] = [x.aval for x in variables if hasattr(x.aval, "dtype")]
    sizes = [math.prod(array.shape) * array.dtype.itemsize for array in arrays]
    for equation in jaxpr.eqns:
        if equation.primitive.name != "custom_vmap_call":
            for inner in jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    sizes.append(_largest_array(inner, seen))
    return max([1, *sizes])

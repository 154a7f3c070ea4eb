"""One scenario's result as named arrays: values, errors, derivatives and a status."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.failure import Evaluation, ParameterError, Status

# Two more than an `Evaluation` has, numbered so that `Status` has room to grow.
FAILED, GRADIENT_FAILED = 100, 101
STATUS_NAMES = {int(status): status.name for status in Status}
STATUS_NAMES |= {FAILED: "FAILED", GRADIENT_FAILED: "GRADIENT_FAILED"}


class Field(NamedTuple):
    """An array that each scenario yields, with a column label for each of its elements."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    labels: tuple[str, ...]
    is_status: bool


def element_labels(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """`name` for a scalar, and `name[i,j]` for each element of an array."""
    if not shape:
        return (name,)
    return tuple(f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape))


def check_distinct(labels: Sequence[str]) -> None:
    """Raise if two columns of the table would have one label."""
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ParameterError(
            f"the table would have two columns called '{repeated[0]}'; rename the argument, or "
            "return a dict that names the results otherwise"
        )


def run_scenario(
    function: Callable[..., Any], arguments: dict[str, Any], gradient: Sequence[str]
) -> tuple[list[Field], list[Array]]:
    """Call the function on one scenario, and lay out what the table will hold."""
    roles: dict[str, str] = {}

    def named(moving: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        parts = list(_parts(function(**{**arguments, **moving}), ""))
        check_distinct([name for name, _, _ in parts])
        roles.update({name: role for name, role, _ in parts})
        arrays = {name: array for name, _, array in parts}
        return {k: x for k, x in arrays.items() if roles[k] == "value" and _is_real(x)}, arrays

    point = {name: arguments[name] for name in gradient}
    jacobian, arrays = _jacobian(named, point) if gradient else ({}, named({})[1])
    if not roles:
        raise ParameterError("the function returned nothing; it must return numbers or arrays")
    if gradient and not jacobian:
        raise ParameterError("the function returns no float, so it has no gradient")

    fields, results = [], []

    def add(name: str, array: Array, labels: Sequence[str] = (), is_status: bool = False) -> None:
        if _is_real(array):  # NumPy's files have no bfloat16
            array = array.astype(jnp.float32 if array.dtype.itemsize < 4 else array.dtype)
        labels = tuple(labels) or element_labels(name, array.shape)
        fields.append(Field(name, array.shape, array.dtype, labels, is_status))
        results.append(array)

    for name, role in roles.items():
        if role != "row status":
            add(name, arrays[name], is_status=role == "status")
    no_slope = jnp.asarray(False)
    for name in (name for name in roles if name in jacobian):
        for argument in gradient:
            shape = point[argument].shape
            value = arrays[name].reshape(arrays[name].shape + (1,) * len(shape))
            slope = jnp.where(jnp.isnan(value), jnp.nan, jacobian[name][argument])
            no_slope |= jnp.any(jnp.isnan(slope) & jnp.isfinite(value))
            labels = [
                f"d({above})/d({below})"
                for above in element_labels(name, arrays[name].shape)
                for below in element_labels(argument, shape)
            ]
            add(f"d({name})/d({argument})", slope, labels)
    add("status", _status(roles, arrays, no_slope), is_status=True)
    check_distinct([field.name for field in fields])
    return fields, results


def _jacobian(function: Callable[[Any], Any], point: dict[str, Array]) -> tuple[Any, Any]:
    """Forward mode passes through loops, and keeps one result's NaN out of another's derivative."""
    try:
        return jax.jacfwd(function, has_aux=True)(point)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
    return jax.jacrev(function, has_aux=True)(point)


def _status(roles: dict[str, str], arrays: dict[str, Array], no_slope: Array) -> Array:
    """A reason that the function gave comes first, then NaN, a NaN derivative and infinity."""
    given, nan, infinite = jnp.int8(Status.OK), jnp.asarray(False), jnp.asarray(False)
    for name, role in roles.items():
        if role.endswith("status"):
            given = jnp.maximum(given, jnp.max(arrays[name], initial=0))
        elif role == "value":
            nan |= jnp.any(jnp.isnan(arrays[name]))
            infinite |= jnp.any(jnp.isinf(arrays[name]))
    status = jnp.where(infinite, int(Status.DIVERGENT), given)
    status = jnp.where(nan, FAILED, jnp.where(no_slope, GRADIENT_FAILED, status))
    return jnp.where(given > int(Status.DIVERGENT), given, status)


def _parts(result: Any, path: str) -> Iterator[tuple[str, str, Array]]:
    """The name, role and array of everything in a result, in the order that it was written."""
    name, prefix = path or "value", f"{path}." if path else ""
    if isinstance(result, Evaluation):
        yield name, "value", result.value
        yield f"{prefix}error", "error", result.error
        role = "status" if path or result.status.ndim else "row status"
        yield f"{name}.status", role, result.status.astype(jnp.int8)
    elif eqx.is_array_like(result):
        yield name, "value", jnp.asarray(result)
    elif isinstance(result, Mapping) or hasattr(result, "_asdict"):
        for key, part in (result if isinstance(result, Mapping) else result._asdict()).items():
            yield from _parts(part, f"{prefix}{key}")
    elif dataclasses.is_dataclass(result):
        for field in dataclasses.fields(result):
            # A result object may also hold labels, messages and functions.
            part = getattr(result, field.name)
            if any(map(eqx.is_array_like, jax.tree.leaves(part))):
                yield from _parts(part, f"{prefix}{field.name}")
    elif isinstance(result, tuple | list):
        for index, part in enumerate(result):
            yield from _parts(part, f"{name}[{index}]")
    elif result is not None:
        raise ParameterError(
            f"the function must return numbers, arrays or containers of them, but '{name}' is "
            f"{result!r:.60}"
        )


def _is_real(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))

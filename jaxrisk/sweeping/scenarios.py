"""The scenarios of a sweep: every row of a table at every point of a grid, formed on demand."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..numerics.failure import ENABLE_X64, ParameterError, is_traced


class Form(NamedTuple):
    """Values that differ in their arrays alone, so that one program serves them all."""

    structure: Any
    fixed: tuple[Any, ...]
    """Each leaf that is not an array, and None in the place of each that is."""
    stacks: list[np.ndarray]

    def build(self, arrays: Sequence[Any]) -> Any:
        """One value, from its slice of each stack."""
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in self.fixed]
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True)
class Column:
    """The values of one argument, which vary along one axis of the sweep."""

    axis: int
    values: np.ndarray
    """Numbers as they were given, or an array of objects."""
    forms: list[Form]
    form: np.ndarray
    place: np.ndarray
    """For each value, its form and its place in that form's stacks."""


class Scenarios:
    """Rows are numbered with the table slowest and the grid's last axis fastest.

    Attributes:
        columns: Each argument by name.
        shape: The length of the table, if there is one, then of each axis of the grid.
        gradient: The arguments to differentiate in.
    """

    def __init__(
        self, table: Mapping[str, Any], grid: Mapping[str, Any], gradient: bool | Sequence[str]
    ) -> None:
        for name in (*table, *grid):
            if not isinstance(name, str):
                raise ParameterError(f"columns are passed by name, so {name!r} must be a string")
            if name in table and name in grid:
                raise ParameterError(f"'{name}' is in both the table and the grid; drop one")
        values = {name: _as_array(name, given) for name, given in {**table, **grid}.items()}
        if not values:
            raise ParameterError("there is nothing to sweep; give a table of scenarios or a `grid`")
        lengths = {name: len(values[name]) for name in table}
        if len(set(lengths.values())) > 1:
            raise ParameterError(
                f"the columns of a table must have one length, got {lengths}; use `grid` for "
                "every combination"
            )
        axes = ([list(table)] if table else []) + [[name] for name in grid]
        self.shape = tuple(len(values[names[0]]) for names in axes)
        self.gradient = _differentiated(values, gradient)
        self.columns = {
            name: _column(name, axis, values[name], name in self.gradient)
            for axis, names in enumerate(axes)
            for name in names
        }

    def __len__(self) -> int:
        return math.prod(self.shape)

    def positions(self, axis: int, rows: np.ndarray) -> np.ndarray:
        """Where some rows lie along one axis."""
        return rows // math.prod(self.shape[axis + 1 :]) % self.shape[axis]

    def groups(self) -> list[np.ndarray]:
        """The rows, split so that each group has one form in every column."""
        rows = np.arange(len(self))
        group = np.zeros_like(rows)
        for column in self._by_name().values():
            if len(column.forms) > 1:
                group = group * len(column.forms) + column.form[self.positions(column.axis, rows)]
                group = np.unique(group, return_inverse=True)[1]
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def forms(self, row: int) -> dict[str, Form]:
        """The form of each argument in one row."""
        return {
            name: column.forms[column.form[self.positions(column.axis, np.asarray(row))]]
            for name, column in self._by_name().items()
        }

    def arrays(self, rows: np.ndarray) -> list[np.ndarray]:
        """The arrays of some rows of one group, in the order of `forms`."""
        arrays = []
        for name, form in self.forms(rows[0]).items():
            column = self.columns[name]
            places = column.place[self.positions(column.axis, rows)]
            arrays += [stack[places] for stack in form.stacks]
        return arrays

    def digest(self) -> str:
        """A hash of every number that the function will be given, and of its row."""
        digest = hashlib.sha256(repr(self.shape).encode())
        for name, column in self._by_name().items():
            for array in (column.form, *(x for form in column.forms for x in form.stacks)):
                digest.update(repr((name, column.axis, array.dtype.name, array.shape)).encode())
                digest.update(array.tobytes())
        return digest.hexdigest()

    def _by_name(self) -> dict[str, Column]:
        """The order of a table's columns must not change the work."""
        return dict(sorted(self.columns.items()))


def _as_array(name: str, given: Any) -> np.ndarray:
    """An array of numbers if the values make one, and otherwise a vector of objects."""
    if isinstance(given, jax.Array) and is_traced(given):
        raise ParameterError("`sweep` cannot be transformed; use its `gradient`, or `jax.vmap`")
    if isinstance(given, jax.Array) and jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key):
        raise ParameterError(f"'{name}' holds keys; sweep integer seeds and make each key inside")
    is_array = hasattr(given, "__array__") and np.ndim(given) > 0
    if isinstance(given, str | bytes) or not (is_array or isinstance(given, Sequence)):
        raise ParameterError(
            f"'{name}' must be a list or an array of values, got {given!r:.60}; fix a constant "
            "with `functools.partial`"
        )
    if not len(given):
        raise ParameterError(f"'{name}' has no values, so there is nothing to sweep")
    if np.ma.is_masked(given):
        given = given.astype(float).filled(np.nan)
    items = np.asarray(given) if is_array else given
    if isinstance(items, np.ndarray) and items.dtype.kind in "biufc":
        return items
    items = list(items)
    if isinstance(items[0], int | float | complex | np.generic | np.ndarray | jax.Array | list):
        try:
            numbers = np.asarray(items)
        except ValueError:  # arrays of several shapes
            pass
        else:
            if numbers.dtype.kind in "biufc":
                return numbers
    return np.fromiter(items, object, len(items))


def _differentiated(values: dict[str, np.ndarray], gradient: bool | Sequence[str]) -> list[str]:
    if isinstance(gradient, bool | np.bool_ | None):
        names = [name for name, x in values.items() if gradient and x.dtype.kind == "f"]
        if gradient and not names:
            raise ParameterError(
                "gradient=True needs a column of floats; name an integer column to differentiate "
                "in it, or sweep the parameters of a law or distortion as numbers"
            )
        return names
    names = [gradient] if isinstance(gradient, str) else list(dict.fromkeys(gradient))
    for name in names:
        if name not in values:
            raise ParameterError(f"gradient names {name!r}, which is not among {list(values)}")
        if values[name].dtype.kind not in "iuf":
            raise ParameterError(
                f"gradient names '{name}', which does not hold real numbers; sweep its parameters "
                "as numbers and build it inside the function"
            )
    return names


def _column(name: str, axis: int, values: np.ndarray, differentiated: bool) -> Column:
    form, place = np.zeros(len(values), np.int32), np.arange(len(values))
    if values.dtype != object:
        numbers = values.astype(float) if differentiated and values.dtype.kind != "f" else values
        only = Form(jax.tree.structure(0), (None,), [_narrowed(name, numbers)])
        return Column(axis, values, [only], form, place)

    members: dict[tuple[Any, ...], tuple[int, list[list[Any]]]] = {}
    for index, value in enumerate(values):
        leaves, structure = jax.tree.flatten(value)
        arrays = [np.asarray(leaf) for leaf in leaves if _is_data(leaf)]
        fixed = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
        types = tuple(map(type, fixed)), tuple((x.shape, x.dtype) for x in arrays)
        try:
            number, alike = members.setdefault((structure, fixed, types), (len(members), []))
        except TypeError as error:
            raise ParameterError(
                f"'{name}' holds {value!r:.60}, which is neither a pytree nor hashable"
            ) from error
        form[index], place[index] = number, len(alike)
        alike.append(arrays)
    forms = [
        Form(structure, fixed, [_narrowed(name, np.stack(x)) for x in zip(*alike, strict=True)])
        for (structure, fixed, _), (_, alike) in members.items()
    ]
    return Column(axis, values, forms, form, place)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, float) or (eqx.is_array(leaf) and leaf.dtype.kind in "biufc")


def _narrowed(name: str, numbers: np.ndarray) -> np.ndarray:
    """In the type that JAX will compute in, which must not wrap an integer round."""
    with np.errstate(over="ignore"):
        native = np.dtype(numbers.dtype.name)
        narrow = numbers.astype(jax.dtypes.canonicalize_dtype(native), copy=False)
    if numbers.dtype.kind in "iu" and np.any(narrow != numbers):
        raise ParameterError(f"'{name}' holds integers beyond 32 bits; run `{ENABLE_X64}` first")
    return narrow

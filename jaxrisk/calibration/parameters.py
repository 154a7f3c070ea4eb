"""The parameters of any pytree as one named vector, some of them held fixed or bounded."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ..numerics.domains import REAL, Domain, check, check_argument, check_unbatched
from ..numerics.failure import ParameterError, is_traced
from .box import Box
from .staging import Values, namespace

Fixed = str | Iterable[str] | Mapping[str, ArrayLike]
Bounds = Mapping[str, tuple[float | None, float | None]]

# These say what is being described, or where knots lie, rather than how the law is shaped.
_SETTINGS = {
    "Affine": {"scale"},
    "AssetPrice": {"spot"},
    "Increment": {"maturity"},
    "LogReturn": {"maturity", "dividend"},
    "PiecewiseLinear": {"levels", "mass_at_zero"},
    "ShortfallMixture": {"tails"},
    "_Custom": {"breaks"},
}
_MARGIN = 1e-10
"""How far a parameter stays from an end that its domain excludes."""


class Packing(eqx.Module):
    """A pytree with its float arrays taken out, to be put back from one vector."""

    rest: list[Any]
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)

    def unpack(self, values: Values) -> Any:
        """The pytree with these values, which are not validated."""
        leaves, start = [], 0
        for other, shape in zip(self.rest, self.shapes, strict=True):
            stop = start + (0 if shape is None else math.prod(shape))
            leaves.append(other if shape is None else values[start:stop].reshape(shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Any) -> tuple[Packing, Values]:
    """Split a pytree into its structure and a float64 vector."""
    leaves, structure = jax.tree.flatten(tree)
    floats = [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
    rest = [None if eqx.is_inexact_array(leaf) else leaf for leaf in leaves]
    shapes = tuple(leaf.shape if eqx.is_inexact_array(leaf) else None for leaf in leaves)
    xp = namespace(floats)
    values = xp.concatenate([np.zeros(0), *(xp.asarray(leaf).ravel() for leaf in floats)])
    return Packing(rest, structure, shapes), values


class Space(eqx.Module):
    """The free parameters x of a pytree, whose whole vector is `base + spread @ x`."""

    packing: Packing
    base: Values
    spread: Values
    start: Values
    box: Box
    free: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    roots: tuple[str, ...] = eqx.field(static=True)
    """The top-level part that each free parameter belongs to."""

    def values(self, x: Values) -> Values:
        """The whole vector."""
        return self.base + self.along(x, self.spread)

    def tree(self, x: Values) -> Any:
        """The pytree."""
        return self.packing.unpack(self.values(x))

    def restrict(self, jacobian: Values) -> Values:
        """Derivatives in the whole vector, along the last axis, as derivatives in x."""
        moving = (self.spread != 0).any(axis=1)
        return namespace(jacobian, moving).where(moving, jacobian, 0) @ self.spread

    @staticmethod
    def along(x: Values, spread: Values) -> Values:
        """`spread @ x`, in which a NaN in x leaves the fixed values alone."""
        return (spread * namespace(x, spread).where(spread != 0, x, 0)).sum(axis=1)


class _Entry(NamedTuple):
    """One number in the pytree."""

    path: tuple[str, ...]
    suffix: str
    domain: Domain
    is_setting: bool
    is_share: bool
    """Whether it is one of a vector of weights that sum to 1."""
    is_tabulated: bool


def parameter_space(
    tree: Any, fixed: Fixed = (), bounds: Bounds | None = None, *, batched: bool = False
) -> Space:
    """Name the parameters of a pytree, and settle which of them move and how far."""
    check(tree)
    if not batched:
        check_unbatched(tree)
    packing, values = pack(tree)
    xp, entries = namespace(values), _entries(tree)
    names = _names(entries)
    held = np.array([entry.is_setting for entry in entries], bool)
    low, high = (np.array([_end(e.domain, side) for e in entries]) for side in (-1, 1))

    for name, limits in (bounds or {}).items():
        chosen = _matching(name, entries, names)
        least, most = _limits(name, limits)
        held[chosen] = False
        low[chosen], high[chosen] = np.maximum(low[chosen], least), np.minimum(high[chosen], most)
        if np.any(low > high):
            domain = entries[int(np.argmax(low > high))].domain
            raise ParameterError(f"the bounds {limits} on {name} lie outside its domain {domain}")
    for name in [fixed] if isinstance(fixed, str) else fixed:
        chosen = _matching(name, entries, names)
        held[chosen] = True
        if isinstance(fixed, Mapping):
            for index in np.flatnonzero(chosen):
                check_argument(f"the fixed value of {name}", fixed[name], entries[index].domain)
            place = np.eye(chosen.size)[:, chosen]
            xp = namespace(values, fixed[name])
            given = xp.broadcast_to(xp.asarray(fixed[name], float), place.shape[1])
            values = xp.where(chosen, place @ given, values)

    spread = np.eye(len(entries))
    for path in {entry.path for entry in entries if entry.is_share}:
        shares = np.flatnonzero(~held & [entry.path == path for entry in entries])
        if shares.size:  # the last takes up what the others leave
            held[shares[-1]], spread[shares[-1], shares] = True, -1
            high[shares] = np.minimum(high[shares], 1)
    free = np.flatnonzero(~held)
    if not free.size:
        raise ParameterError("there is nothing to fit: every parameter is fixed")
    if any(entries[index].is_tabulated for index in free):
        raise ParameterError("a prepared law cannot be fitted; hold it fixed or pass the plain law")

    spread, low, high = spread[:, free], low[free], high[free]
    start = xp.clip(values[free], low, high)
    box = Box.around(start, low, high, [entries[index].domain for index in free])
    base = xp.where(held, values - Space.along(values[free], spread), 0)
    labels = (tuple(names[i] for i in free), tuple(entries[i].path[0] for i in free))
    return Space(packing, base, spread, start, box, tuple(free.tolist()), *labels)


def _end(domain: Domain, side: int) -> float:
    end, closed = (domain.low, domain.closed_low) if side < 0 else (domain.high, domain.closed_high)
    return end if closed or math.isinf(end) else end - side * (_MARGIN * abs(end) or _MARGIN**3)


def _limits(name: str, limits: Any) -> tuple[float, float]:
    if is_traced(limits) or np.shape(limits) != (2,):
        raise ParameterError(f"the bounds on {name} must be two plain numbers, got {limits!r}")
    low, high = limits
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low < high:
        raise ParameterError(f"the bounds on {name} need low < high, got {limits}; or use `fixed`")
    return low, high


def _entries(tree: Any) -> list[_Entry]:
    entries = []
    for keys, leaf in jax.tree_util.tree_flatten_with_path(tree)[0]:
        if not eqx.is_inexact_array(leaf):
            continue
        node, path, domain, setting, share, tabulated = tree, [], REAL, False, False, False
        for key in keys:
            label = next(getattr(key, a) for a in ("name", "key", "idx") if hasattr(key, a))
            path.append(str(label))
            if dataclasses.is_dataclass(node):
                kinds = [kind.__name__ for kind in type(node).__mro__]
                field = next(f for f in dataclasses.fields(node) if f.name == label)
                domain = field.metadata.get("domain", REAL)
                setting |= any(label in _SETTINGS.get(kind, ()) for kind in kinds)
                share = label == "weights" and domain.low == 0
                tabulated |= "Prepared" in kinds
            node = getattr(node, label) if hasattr(key, "name") else node[label]
        for index in np.ndindex(leaf.shape):
            suffix = str(list(index)) if index else ""
            entries.append(_Entry(tuple(path) or ("x",), suffix, domain, setting, share, tabulated))
    return entries


def _names(entries: list[_Entry]) -> list[str]:
    """The shortest ending of each path that no other path has."""
    paths = {entry.path for entry in entries}

    def shortest(path: tuple[str, ...]) -> str:
        for length in range(1, len(path)):
            ending = path[-length:]
            if not ending[0].isdigit() and sum(p[-length:] == ending for p in paths) == 1:
                return ".".join(ending)
        return ".".join(path)

    short = {path: shortest(path) for path in paths}
    return [short[entry.path] + entry.suffix for entry in entries]


def _matching(name: str, entries: list[_Entry], names: list[str]) -> Values:
    """The entries that a name covers: a number, an array, or a whole part such as "model"."""
    dotted = [f".{'.'.join(entry.path)}" for entry in entries]
    whole = np.array([f"{path}.".startswith(f".{name}.") for path in dotted], bool)
    if whole.any():
        return whole
    chosen = np.array([path.endswith(f".{name}") for path in dotted], bool)
    chosen |= [label == name for label in names]
    known = list(dict.fromkeys(n.partition("[")[0] for n in names))
    if not chosen.any():
        raise ParameterError(f"no parameter is named {name!r}; there are {', '.join(known)}")
    if len({dotted[index] for index in np.flatnonzero(chosen)}) > 1:
        options = " or ".join(n for n in known if n.endswith(name.partition("[")[0]))
        raise ParameterError(f"{name!r} names several parameters; write {options}")
    return chosen

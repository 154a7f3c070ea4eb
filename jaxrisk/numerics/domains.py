"""Parameter domains, declared once on a module's fields.

They drive validation, printing and the unconstrained coordinates of a calibration.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .failure import ParameterError, is_traced


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of allowed values. An end is excluded unless it is marked closed."""

    low: float = -math.inf
    high: float = math.inf
    closed_low: bool = False
    closed_high: bool = False

    def contains(self, x: Any) -> Any:
        """Elementwise membership; false for NaN."""
        above = x >= self.low if self.closed_low else x > self.low
        below = x <= self.high if self.closed_high else x < self.high
        return above & below

    def from_free(self, free: Array) -> Array:
        """Map the real line onto the interior."""
        if math.isinf(self.low):
            return free if math.isinf(self.high) else self.high - jnp.exp(-free)
        if math.isinf(self.high):
            return self.low + jnp.exp(free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)

    def to_free(self, x: Array) -> Array:
        """The inverse of `from_free`; infinite at the ends."""
        if math.isinf(self.low):
            return x if math.isinf(self.high) else -jnp.log(self.high - x)
        if math.isinf(self.high):
            return jnp.log(x - self.low)
        return jnp.log(x - self.low) - jnp.log(self.high - x)

    def __str__(self) -> str:
        opening = "[" if self.closed_low else "("
        closing = "]" if self.closed_high else ")"
        return f"{opening}{self.low:g}, {self.high:g}{closing}"


REAL = Domain()
EXTENDED_REAL = Domain(closed_low=True, closed_high=True)
POSITIVE = Domain(0.0)
NONNEGATIVE = Domain(0.0, closed_low=True)
UNIT = Domain(0.0, 1.0, closed_low=True, closed_high=True)
OPEN_UNIT = Domain(0.0, 1.0)


def as_float(x: Any) -> Float[Array, "..."]:
    """A float array. Plain numbers are all weakly typed: they follow float32 data, and a change
    from one kind of number to another compiles nothing.
    """
    if isinstance(x, int | float | np.integer):
        return jnp.asarray(float(x))
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ParameterError(
            "a masked array's hidden entries would count here; drop them, or pass its `.data` "
            "with `mask=` where that is an option"
        )
    try:
        array = jnp.asarray(x if is_traced(x) or isinstance(x, jax.Array) else np.asarray(x))
    except (TypeError, ValueError) as error:
        raise ParameterError(f"expected a number or an array of numbers, got {x!r:.80}") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ParameterError("expected real numbers, got complex ones")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def parameter(domain: Domain = REAL, *, ndim: int | None = 0, **field_options: Any) -> Any:
    """Declare a module field that holds a float array inside `domain`.

    Args:
        domain: The allowed values.
        ndim: The rank of one unbatched value, or None for any.
        **field_options: Passed to `equinox.field`, such as `default`.
    """
    metadata = {"domain": domain, "ndim": ndim}
    return eqx.field(converter=as_float, metadata=metadata, **field_options)


class Parametric(eqx.Module):
    """A module whose fields are declared with `parameter`."""

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        """Conditions that tie parameters together, each keyed by its wording."""
        return {}

    def __check_init__(self) -> None:
        _check_module(self)

    def __repr__(self) -> str:
        return describe_fields(self)


def describe_fields(module: Any) -> str:
    """A dataclass as its name and the values of its fields."""
    fields = (f for f in dataclasses.fields(module) if f.repr)
    shown = ", ".join(f"{f.name}={describe(getattr(module, f.name))}" for f in fields)
    return f"{type(module).__name__}({shown})"


def describe(value: Any) -> str:
    """Numbers as a reader wants them, in place of array shapes."""
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return f"({', '.join(map(describe, value))})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {describe(v)}" for k, v in value.items()) + "}"
    if not eqx.is_array(value) or is_traced(value):
        return getattr(value, "__name__", None) or repr(value)
    formatter: Any = {"float_kind": "{:.6g}".format}
    return np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=formatter)


def domains(module: Any) -> dict[str, Domain]:
    """The declared parameters of a module or its class, by name."""
    fields = dataclasses.fields(module)
    return {f.name: f.metadata["domain"] for f in fields if "domain" in f.metadata}


def modules_in(tree: Any) -> Iterator[Parametric]:
    """Every `Parametric` in a pytree, nested ones included."""
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Parametric)):
        if isinstance(node, Parametric):
            yield node
            yield from modules_in([getattr(node, f.name) for f in dataclasses.fields(node)])


def is_valid(*trees: Any) -> Bool[Array, ""]:
    """Whether every declared parameter and constraint in the trees holds. It can be traced."""
    valid = jnp.asarray(True)
    for module in modules_in(trees):
        inside = [domain.contains(getattr(module, k)) for k, domain in domains(module).items()]
        for condition in (*inside, *module._constraints().values()):
            valid &= jnp.all(condition)
    return valid


def check(*trees: Any) -> None:
    """Raise a `ParameterError` that names the first concrete parameter outside its domain."""
    for module in modules_in(trees):
        _check_module(module)


def check_argument(name: str, value: ArrayLike, domain: Domain) -> None:
    """Raise a `ParameterError` if a concrete value lies outside its domain."""
    if is_traced(value):
        return
    values = np.asarray(value)
    outside = values[~domain.contains(values)]
    if outside.size:
        raise ParameterError(f"{name} must lie in {domain}, got {outside[0]:g}")


def check_side(side: str) -> None:
    """Raise unless this names one side of a generalised inverse."""
    if side not in ("lower", "upper"):
        raise ParameterError(f'side must be "lower" or "upper", got {side!r}')


def check_unbatched(*trees: Any) -> None:
    """Raise if a parameter carries a batch axis, which only `vmap` knows how to map."""
    for module in modules_in(trees):
        for field in dataclasses.fields(module):
            ndim, value = field.metadata.get("ndim"), getattr(module, field.name)
            if ndim is not None and jnp.ndim(value) != ndim:
                raise ParameterError(
                    f"{type(module).__name__}: {field.name} has shape {jnp.shape(value)} where "
                    f"rank {ndim} is expected; use `jax.vmap` to map over a batch of parameters"
                )


def _check_module(module: Parametric) -> None:
    name = type(module).__name__
    for key, domain in domains(module).items():
        check_argument(f"{name}: {key}", getattr(module, key), domain)
    if is_traced(module):
        return
    for wording, holds in module._constraints().items():
        if not is_traced(holds) and not np.all(holds):
            raise ParameterError(f"{name} needs {wording}, got {module!r}")

"""What a portfolio must satisfy."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.domains import NONNEGATIVE, REAL, Domain, as_float, check_argument, describe
from ..numerics.failure import ParameterError, is_traced
from .printing import one_line

PerAsset = Any
"""One number for all assets, one for each, or a mapping or Series from some labels to numbers."""

Labels = tuple[Hashable, ...] | None


class _ByLabel(eqx.Module):
    labels: tuple[Hashable, ...] = eqx.field(static=True)
    values: Any

    def __repr__(self) -> str:
        return describe(dict(zip(self.labels, self.values, strict=True)))


def _per_asset(value: Any) -> Any:
    """Numbers stay on the host until they are used, so that they keep their digits without x64."""
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        pairs = list(value.items())
        return _ByLabel(tuple(label for label, _ in pairs), [number for _, number in pairs])
    return value


def _given(module: Any) -> dict[str, Any]:
    """The fields that are not at their defaults."""
    fields = ((field, getattr(module, field.name)) for field in dataclasses.fields(module))
    return {f.name: x for f, x in fields if type(x) is not type(f.default) or x != f.default}


class Limit(eqx.Module):
    """lower <= sum_i coefficients_i w_i <= upper.

    Attributes:
        coefficients: One for each asset, or a mapping from labels; those left out count as zero.
    """

    coefficients: PerAsset = eqx.field(converter=_per_asset)
    lower: Any = eqx.field(default=-math.inf, kw_only=True)
    upper: Any = eqx.field(default=math.inf, kw_only=True)

    @classmethod
    def group(
        cls, members: Iterable[Hashable], *, lower: Any = -math.inf, upper: Any = math.inf
    ) -> "Limit":
        """A limit on the total weight of some assets: labels, or an array's column numbers."""
        names = [members] if isinstance(members, str) else list(members)
        # True and False would pass for the column numbers 1 and 0.
        if any(np.asarray(name).dtype == bool for name in names if not isinstance(name, tuple)):
            raise ParameterError(
                "a group takes labels or column numbers; for a mask use `Limit(mask, ...)`"
            )
        return cls(dict.fromkeys(names, 1.0), lower=lower, upper=upper)

    def __repr__(self) -> str:
        return one_line(self, **_given(self))


class Constraints(eqx.Module):
    """Limits on the weights w. The default is long-only and fully invested.

    `lower`, `upper`, `current` and `costs` take one number, one for each asset, or a mapping or
    Series by label. An asset that a mapping leaves out has the default.

    Attributes:
        budget: The sum of the weights, or None to leave it free.
        lower: The least weight. Make it negative, or None, to allow short sales.
        upper: The greatest weight, or None.
        leverage: A cap on sum |w|.
        target_return: The least mean return, after costs.
        limits: Linear and group limits.
        current: The weights held now, from which trades are measured. The default is none held.
        turnover: A cap on sum |w - current|.
        costs: The cost of trading one unit, which is taken off the return in every scenario.
    """

    budget: Any = eqx.field(default=1.0, kw_only=True)
    lower: PerAsset = eqx.field(default=0.0, converter=_per_asset, kw_only=True)
    upper: PerAsset = eqx.field(default=None, converter=_per_asset, kw_only=True)
    leverage: Any = eqx.field(default=None, kw_only=True)
    target_return: Any = eqx.field(default=None, kw_only=True)
    limits: Sequence[Limit] = eqx.field(default=(), kw_only=True)
    current: PerAsset = eqx.field(default=None, converter=_per_asset, kw_only=True)
    turnover: Any = eqx.field(default=None, kw_only=True)
    costs: PerAsset = eqx.field(default=None, converter=_per_asset, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.limits, Sequence) or not all(
            isinstance(limit, Limit) for limit in self.limits
        ):
            raise ParameterError(f"limits must be a list of `Limit`, got {self.limits!r:.80}")
        if self.turnover is not None and self.current is None:
            raise ParameterError("a turnover cap needs `current`, the weights held now")

    def __repr__(self) -> str:
        return one_line(self, **_given(self))


class Terms(eqx.Module):
    """`Constraints` as checked float64 arrays, in the order of the assets."""

    budget: Array | None
    lower: Array
    upper: Array
    leverage: Array | None
    target_return: Array
    limits: tuple[tuple[Array, Array, Array], ...]
    current: Array
    turnover: Array | None
    costs: Array | None
    valid: Any


def resolve(constraints: Constraints, assets: int, labels: Labels) -> Terms:
    """Line the constraints up with the assets, raising for whatever is concrete and bad."""
    if not isinstance(constraints, Constraints):
        raise ParameterError(f"constraints must be a `Constraints`, got {constraints!r:.80}")
    reader = Reader(assets, labels)
    limits = tuple(
        (
            reader.vector("a limit's coefficients", limit.coefficients, REAL, 0.0),
            reader.scalar("a limit's lower", limit.lower, _FROM_BELOW, -math.inf),
            reader.scalar("a limit's upper", limit.upper, _FROM_ABOVE, math.inf),
        )
        for limit in constraints.limits
    )
    lower = -math.inf if constraints.lower is None else constraints.lower
    costs = constraints.costs
    return Terms(
        budget=reader.scalar("budget", constraints.budget, REAL),
        lower=reader.vector("lower", lower, _FROM_BELOW, 0.0),
        upper=reader.vector("upper", constraints.upper, _FROM_ABOVE, math.inf),
        leverage=reader.scalar("leverage", constraints.leverage, NONNEGATIVE),
        target_return=reader.scalar(
            "target_return", constraints.target_return, _FROM_BELOW, -math.inf
        ),
        limits=limits,
        current=reader.vector("current", constraints.current, REAL, 0.0),
        turnover=reader.scalar("turnover", constraints.turnover, NONNEGATIVE),
        costs=None if costs is None else reader.vector("costs", costs, NONNEGATIVE, 0.0),
        valid=reader.valid,
    )


_FROM_BELOW = Domain(closed_low=True)
_FROM_ABOVE = Domain(closed_high=True)


class Reader:
    """Converts and checks numbers. `valid` gathers the checks that had to wait, being traced."""

    def __init__(self, assets: int, labels: Labels) -> None:
        self.assets, self.labels = assets, labels
        self.valid: Any = np.asarray(True)

    def scalar(self, name: str, value: Any, domain: Domain, default: Any = None) -> Any:
        value = default if value is None else value
        if value is None:
            return None
        number = self._checked(name, value, domain)
        if number.ndim:
            raise ParameterError(
                f"{name} must be one number, got shape {number.shape}; use `jax.vmap` for a batch"
            )
        return number

    def vector(self, name: str, value: PerAsset, domain: Domain, default: float) -> Any:
        value = _per_asset(default if value is None else value)
        if isinstance(value, _ByLabel):
            value = self._in_order(name, value, default)
        numbers = self._checked(name, value, domain)
        if numbers.shape not in ((), (self.assets,)):
            raise ParameterError(
                f"{name} must be one number or one for each of the {self.assets} assets, got "
                f"shape {numbers.shape}"
            )
        return (jnp if is_traced(numbers) else np).broadcast_to(numbers, (self.assets,))

    def _in_order(self, name: str, given: _ByLabel, default: float) -> list:
        labels = range(self.assets) if self.labels is None else self.labels
        values = dict(zip(given.labels, given.values, strict=True))
        if len(values) < len(given.labels):
            raise ParameterError(f"{name} repeats a label; give one number for each, or an array")
        for label in values.keys() - set(labels):
            raise ParameterError(
                f"{name} names {label!r}, which is not among the assets {list(labels)!r:.120}"
            )
        return [values.get(label, default) for label in labels]

    def _checked(self, name: str, value: Any, domain: Domain) -> Any:
        if is_traced(value):
            numbers = as_float(value).astype(float)
            self.valid &= jnp.all(domain.contains(numbers))
            return numbers
        try:
            host = np.asarray(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise ParameterError(f"{name} must be numeric, got {value!r:.80}") from error
        check_argument(name, host, domain)
        return host

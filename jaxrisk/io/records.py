"""Models, laws and distortions as plain JSON values, and back.

A name in a record is only ever looked up in `BUILT_IN`.
"""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from .. import distortions, laws, models
from ..distortions.base import Dual
from ..laws.transformed import Affine, Distorted, Exponentiated
from ..models.base import AssetPrice, Increment, LogReturn
from ..numerics.domains import Parametric, domains
from ..numerics.failure import ParameterError
from .errors import ReadError, listed, quoted

# These hold Python functions or tables, which a record cannot.
_NOT_DATA = {
    "CharacteristicLaw",
    "CosineSeries",
    "CumulantLaw",
    "DensityLaw",
    "FunctionDistortion",
    "JointCharacteristicLaw",
    "KusuokaDistortion",
    "SpectralDistortion",
}
_PUBLIC = [getattr(m, name) for m in (models, distortions, laws) for name in m.__all__]
_DERIVED = [Dual, Affine, Distorted, Exponentiated, AssetPrice, Increment, LogReturn]

BUILT_IN: dict[str, Any] = {
    kind.__name__: kind
    for kind in _PUBLIC + _DERIVED
    if isinstance(kind, type)
    and issubclass(kind, Parametric)
    and not kind.__abstractmethods__
    and kind.__name__ not in _NOT_DATA
}

_SPELLED = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


def to_record(module: Any) -> dict[str, Any]:
    """The class's `name`, and each of its fields as a number, a list or another record."""
    name = type(module).__name__
    if BUILT_IN.get(name) is not type(module):
        raise ParameterError(
            f"{name} cannot be saved: a file holds no code, so it takes only built-in models, laws "
            "and distortions that are given by numbers; save `fit.parameters` yourself"
        )

    def value(x: Any) -> Any:
        if isinstance(x, tuple):
            return [to_record(part) for part in x]
        return to_record(x) if dataclasses.is_dataclass(x) else plain(x)

    fields = (field.name for field in dataclasses.fields(module))
    return {"name": name} | {field: value(getattr(module, field)) for field in fields}


def from_record(record: Any, kind: type) -> Any:
    """Build a module through its constructor, which checks the parameters."""
    name = record.get("name") if isinstance(record, dict) else None
    known = [key for key, built_in in BUILT_IN.items() if issubclass(built_in, kind)]
    if name not in known:
        what = "model, law or distortion" if kind is Parametric else kind.__name__.lower()
        raise ReadError(f"{quoted(name)} is not a built-in {what}, such as {listed(known)}")
    fields = [field.name for field in dataclasses.fields(BUILT_IN[name])]
    if set(record) != {"name", *fields}:
        found = listed(key for key in record if key != "name") or "nothing"
        raise ReadError(f"{name} takes {', '.join(fields) or 'nothing'}, but has {found}")

    def value(field: str) -> Any:
        x, declared = record[field], BUILT_IN[name].__dataclass_fields__[field]
        if field in domains(BUILT_IN[name]):
            return numbers(x, field)
        if declared.metadata.get("static"):
            return x
        if isinstance(declared.type, type):
            return from_record(x, declared.type)
        return tuple(from_record(part, Parametric) for part in x)

    return BUILT_IN[name](**{field: value(field) for field in fields})


def plain(x: Any) -> Any:
    """Arrays as lists, for strict JSON: NaN is null, and the infinities are "inf" and "-inf"."""
    if isinstance(x, dict):
        return {str(key): plain(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [plain(value) for value in x]
    if isinstance(x, float):
        return float(x) if math.isfinite(x) else None if math.isnan(x) else str(x)
    return plain(x.tolist()) if hasattr(x, "tolist") else x


def numbers(value: Any, name: str) -> np.ndarray:
    """The float array that `plain` wrote."""

    def read(x: Any) -> Any:
        if isinstance(x, list):
            return [read(item) for item in x]
        return x if type(x) in (int, float) else _SPELLED[x]

    try:
        return np.array(read(value), float)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ReadError(f"{name} must hold numbers, not {quoted(value)}") from None


def to_json(value: Any, indent: str = "") -> str:
    """Strict, indented JSON in which a list of numbers takes one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {to_json(x, inner)}" for key, x in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + to_json(x, inner) for x in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)

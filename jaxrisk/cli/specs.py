"""Models and distortions as they are typed: `heston`, `wang:0.3` or `Wang(shift=0.3)`."""

import ast
import inspect
import re
import textwrap
from argparse import ArgumentTypeError
from typing import Any, NamedTuple

import numpy as np

from ..distortions import Distortion
from ..io.records import BUILT_IN
from ..models import Model
from ..numerics.domains import check_unbatched, domains
from .arguments import UsageError

_SHORT_NAMES = {
    "bs": "BlackScholes",
    "vg": "VarianceGamma",
    "nig": "NormalInverseGaussian",
    "es": "ExpectedShortfall",
    "cvar": "ExpectedShortfall",
    "var": "ValueAtRisk",
    "ph": "ProportionalHazard",
}
_MADE_OF_OTHERS = {"ComposedDistortion", "Dual", "MinimumDistortion", "MixedDistortion"}


class Spec(NamedTuple):
    """A class, and whichever of its parameters were given."""

    kind: Any
    values: dict[str, Any]

    def build(self, start: Any = None) -> Any:
        """The instance. Parameters that were not given are taken from `start`."""
        values = {} if start is None else {k: getattr(start, k) for k in domains(start)}
        if "confidence" in self.values:
            values.pop("tail", None)
        values |= self.values
        if missing := self.missing(values):
            example = ",".join(f"{name}=..." for name in domains(self.kind))
            name = self.kind.__name__
            raise UsageError(f"{name} needs {', '.join(missing)}; write {name.lower()}:{example}")
        module = self.kind(**values)
        check_unbatched(module)
        return module

    def missing(self, values: dict[str, Any] | None = None) -> list[str]:
        """The parameters that have neither a value nor a default."""
        given = set(self.values if values is None else values)
        needed = [k for k, p in _keywords(self.kind).items() if p.default is p.empty]
        if "confidence" in _keywords(self.kind) and "confidence" not in given:
            needed.append("tail")
        return [name for name in needed if name not in given]


def choices(base: type) -> dict[str, Any]:
    """The built-in classes of one kind that can be typed, by name."""
    typed = (name for name in BUILT_IN if name not in _MADE_OF_OTHERS)
    return {name: BUILT_IN[name] for name in typed if issubclass(BUILT_IN[name], base)}


def catalogue(base: type) -> str:
    """Each class with its parameters, for --help."""
    entries = (f"{name}({','.join(domains(kind))})" for name, kind in choices(base).items())
    text = textwrap.fill("  ".join(entries), 80, initial_indent="  ", subsequent_indent="  ")
    short = [name for name, full in _SHORT_NAMES.items() if full in choices(base)]
    return f"{base.__name__.lower()}s, in any case (also {', '.join(short)}):\n{text}"


def model_spec(text: str) -> Spec:
    """The type of --model."""
    return _parse(text, Model)


def distortion_spec(text: str) -> Spec:
    """The type of --distortion."""
    return _parse(text, Distortion)


def simplified(name: str) -> str:
    """A name without its case, hyphens and underscores."""
    return re.sub(r"[-_ ]", "", name).lower()


def _keywords(kind: Any) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(kind.__init__).parameters.items())[1:])


def _parse(text: str, base: type) -> Spec:
    name, rest = re.split(r"(?=[:(])|\Z", text.strip(), maxsplit=1)
    known = {simplified(key): kind for key, kind in choices(base).items()}
    kind = known.get(simplified(_SHORT_NAMES.get(simplified(name), name)))
    if kind is None:
        what, names = base.__name__.lower(), ", ".join(choices(base))
        raise ArgumentTypeError(f"there is no {what} '{name}'; choose from {names}")
    keywords = _keywords(kind)
    usage = f"{kind.__name__} takes {', '.join(keywords) or 'no parameters'}"
    try:
        # The text is parsed, never run: only literals are read from it.
        call: Any = ast.parse(f"f{rest}" if rest[:1] == "(" else f"f({rest[1:]})", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise SyntaxError
        unnamed = [_value(node) for node in call.args]
        named = [(word.arg or "", _value(word.value)) for word in call.keywords]
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise ArgumentTypeError(f"cannot read '{text}' as NAME:KEY=NUMBER,...; {usage}") from None
    if unnamed and "confidence" in keywords:
        raise ArgumentTypeError(f"write {name}:tail=0.05 or {name}:confidence=0.95, not '{text}'")
    spelled = {key.lower(): key for key in keywords}
    values = dict(zip(keywords, unnamed, strict=False))
    values |= {spelled.get(key.lower(), key): value for key, value in named}
    if len(values) != len(unnamed) + len(named) or values.keys() - keywords.keys():
        raise ArgumentTypeError(f"{usage}, each once; got '{text}'")
    for key, value in values.items():
        if isinstance(value, str) == (key in domains(kind) or key == "confidence"):
            raise ArgumentTypeError(f"{kind.__name__}: '{value}' will not do for {key}")
    return Spec(kind, values)


def _value(node: ast.expr) -> Any:
    value = node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
    return value if isinstance(value, str) else np.array(value, float)

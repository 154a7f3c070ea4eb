"""A fit as a versioned JSON file. docs/command-line.md describes the format."""

import json
import os
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..calibration import Fit, Quotes
from ..calibration.fit import LawAndDistortion, ModelAndDistortion, on_device
from ..calibration.screening import REASONS
from ..calibration.solver import Outcome
from ..calibration.staging import on_host, stack, take
from ..distortions import Distortion
from ..laws import Law
from ..models import Model
from ..numerics.domains import check_unbatched
from ..numerics.failure import ParameterError, is_traced
from .atomic import write_atomically
from .decoding import load
from .errors import ReadError, listed, quoted
from .records import from_record, numbers, plain, to_json, to_record
from .safe_text import printable

FORMAT, VERSION = "jaxrisk-fit", 1

_PARTS = {"model": Model, "law": Law, "distortion": Distortion}
_PAIRS: tuple[Any, ...] = (ModelAndDistortion, LawAndDistortion)
_QUOTED = ("maturity", "strike", "bid", "ask", "forward", "discount", "weight")
_OUTCOMES = {outcome.name.lower(): outcome for outcome in Outcome if outcome >= 0}


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its quotes, as JSON that `load_fit` reads back to the last digit.

    The file is replaced in one step, so a failure leaves the old one as it was.

    Raises:
        ParameterError: If the fit is a batch, or holds a class or a function of your own.
        OSError: If the file cannot be written.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"expected `save_fit(fit, path)` with a Fit, got {type(fit).__name__}")
    if is_traced(fit) or np.ndim(fit._outcome):
        raise ParameterError(
            "save one concrete fit at a time; `jax.tree.map(lambda x: x[i], fits)` picks one"
        )
    if np.isnan(fit.estimate).any():
        raise ParameterError(f"the fit found no parameters to save: {fit.message}")
    document = _document(on_host(fit))
    try:
        _fit(document)
    except ValueError as error:
        raise ParameterError(f"this fit could not be loaded again: {error}") from None
    write_atomically(path, f"{to_json(document)}\n".encode())


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `save_fit` or `jaxrisk calibrate --save` wrote.

    Nothing that the file names is imported or run, and every parameter is checked.

    Raises:
        ReadError: If the file is missing, damaged, not a saved fit, or in a newer format.
    """
    try:
        document = _parse(load(path))
        try:
            return _fit(document)
        except KeyError as error:
            raise ReadError(f"is a damaged fit: it has no {quoted(error.args[0])}") from None
        except (ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
            raise ReadError(f"is a damaged fit: {printable(error, width=300)}") from None
    except ReadError as error:
        raise ReadError(f"{path}: {error}") from None


def distortions_by_expiry(fit: Fit) -> list[Distortion] | None:
    """One distortion for each of the quotes' maturities, or None if they share one."""
    if fit.quotes is None:
        return None
    try:
        check_unbatched(fit.distortion)
    except ParameterError:
        stacked = on_host(fit.distortion)
        return [on_device(take(stacked, i)) for i in range(fit.quotes.maturities.size)]
    return None


def _document(fit: Fit) -> dict[str, Any]:
    if isinstance(fit.fitted, _PAIRS):
        parts = fit.fitted._asdict()
    else:
        parts = {key: fit.fitted for key, kind in _PARTS.items() if isinstance(fit.fitted, kind)}
    if not parts:
        raise ParameterError(
            f"only a model, a law or a distortion is saved, not {type(fit.fitted).__name__}; "
            "save `fit.parameters` yourself"
        )
    records: dict[str, Any] = {k: None if x is None else to_record(x) for k, x in parts.items()}
    if each := distortions_by_expiry(fit):
        records["distortion"] = [to_record(psi) for psi in each]
    quotes = fit.quotes and {
        **{name: getattr(fit.quotes, name) for name in (*_QUOTED, "is_call", "american")},
        "left_out": fit.quotes.left_out,
    }
    return plain(
        {
            "format": FORMAT,
            "version": VERSION,
            "title": fit._title,
            "outcome": Outcome(int(fit._outcome)).name.lower(),
            **records,
            "steps": fit.steps,
            "objective": fit.objective,
            "j_statistic": fit.j_statistic,
            "degrees_of_freedom": fit.degrees_of_freedom,
            "names": fit.names,
            "estimate": fit.estimate,
            "identified": fit.identified,
            "at_bound": fit.at_bound,
            "covariance": fit.covariance,
            "residuals": fit.residuals,
            "quotes": quotes,
        }
    )


def _parse(content: bytes | str) -> dict[str, Any]:
    remedy = "`jaxrisk calibrate --save FILE` or `save_fit` writes one"
    if not content.strip():
        raise ReadError(f"is empty, not a saved fit; {remedy}")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        where = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise ReadError(f"is not valid JSON{where}, so not a whole saved fit; {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ReadError(f"is JSON but not a saved fit; {remedy}")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ReadError(f"is a damaged fit: its version is {quoted(version)}")
    if version > VERSION:
        raise ReadError(
            f"has format version {version}, which is newer than the {VERSION} that this jaxrisk "
            "reads; upgrade jaxrisk"
        )
    return document


def _fit(document: dict[str, Any]) -> Fit:
    names = tuple(map(printable, document["names"]))
    quotes = None if document["quotes"] is None else _quotes(document["quotes"])
    if document["outcome"] not in _OUTCOMES:
        raise ReadError(f"outcome must be one of {listed(_OUTCOMES)}")

    def array(key: str, *shape: int) -> Any:
        return _shaped(numbers(document[key], key), key, shape)

    def count(key: str) -> int:
        if type(document[key]) is not int or not 0 <= document[key] < 2**31:
            raise ReadError(f"{key} must be a whole number, not {quoted(document[key])}")
        return document[key]

    size, residuals = len(names), numbers(document["residuals"], "residuals")
    freedom = None if document["degrees_of_freedom"] is None else count("degrees_of_freedom")
    return Fit(
        fitted=_fitted(document, quotes),
        estimate=array("estimate", size),
        covariance=array("covariance", size, size),
        identified=_flags(document, "identified", size),
        at_bound=_flags(document, "at_bound", size),
        residuals=_shaped(residuals, "residuals", (2, len(quotes))) if quotes else residuals,
        objective=array("objective"),
        steps=np.asarray(count("steps")),
        _outcome=np.asarray(int(_OUTCOMES[document["outcome"]])),
        names=names,
        _title=printable(document["title"]),
        j_statistic=None if freedom is None else array("j_statistic"),
        degrees_of_freedom=freedom,
        quotes=quotes,
    )


def _fitted(document: dict[str, Any], quotes: Quotes | None) -> Any:
    def one(key: str, record: Any) -> Any:
        module = from_record(record, _PARTS[key])
        check_unbatched(module)
        return module

    def part(key: str) -> Any:
        record = document[key]
        if not (key == "distortion" and quotes and isinstance(record, list)):
            return None if record is None and "law" in document else one(key, record)
        each = [one(key, item) for item in record]
        if len(each) != quotes.maturities.size or len(set(map(jax.tree.structure, each))) > 1:
            raise ReadError(f"it needs {quotes.maturities.size} distortions, all of one kind")
        return on_device(stack(on_host(each)))

    keys = tuple(key for key in _PARTS if key in document)
    if quotes:
        keys = ModelAndDistortion._fields
    for pair in _PAIRS:
        if keys == pair._fields:
            return pair(*map(part, keys))
    if len(keys) != 1:
        raise ReadError("it needs a model or a law, a distortion, or one of each")
    return part(keys[0])


def _quotes(record: dict[str, Any]) -> Quotes:
    size = len(record["strike"])
    quotes = Quotes(
        **{name: _shaped(numbers(record[name], name), name, (size,)) for name in _QUOTED},
        is_call=_flags(record, "is_call", size),
        american=bool(_flags(record, "american")),
    )
    left_out = record["left_out"]
    if left_out.keys() - set(REASONS) or any(type(n) is not int for n in left_out.values()):
        raise ReadError(f"left_out must count quotes under {listed(REASONS)}")
    counts = np.array([left_out.get(reason, 0) for reason in REASONS])
    return eqx.tree_at(lambda q: q._left_out, quotes, counts)


def _flags(record: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    flags = np.array(record[key])
    if flags.dtype != bool:
        raise ReadError(f"{key} must hold true or false")
    return _shaped(flags, key, shape)


def _shaped(array: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        raise ReadError(f"{name} has shape {array.shape} where {shape} is expected")
    return array

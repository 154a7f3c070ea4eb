"""`jaxrisk calibrate`."""

import math
from argparse import ArgumentTypeError, Namespace
from typing import Any

import numpy as np

from ..calibration import Fit, Quotes, calibrate, calibrate_free_form, synthetic_chain
from ..calibration.starts import starting_distortion, starting_model
from ..distortions import Distortion, MinMaxVar, PiecewiseLinear
from ..io.records import to_record
from ..io.saved_fit import distortions_by_expiry
from ..models import Model
from ..numerics.domains import NONNEGATIVE, domains
from .arguments import Parser, UsageError, number, number_in, pairs, positive, rate, whole
from .reading import add_chain_options, read_chain
from .report import Report
from .screen import Screen, cell, table
from .specs import Spec, catalogue, distortion_spec, model_spec, simplified
from .wording import counted

SUMMARY = "Fit a model and a distortion to the bids and asks of an option chain."
PLOT = "the fitted and the quoted bands of each expiry"
CSV = "each quote used, with its fitted bid and ask"
HELP = f"""\
examples:
  jaxrisk calibrate
  jaxrisk calibrate chain.csv --min-days 15 --max-days 400 --save fit.json
  jaxrisk calibrate chain.csv --model bates --distortion wang --fixed kappa=2

Parameters after a name, as in heston:kappa=2,rho=-0.7, are where the search
starts; the others are read from the quotes. A fit that does not converge is
still printed, and the exit status is 3.

{catalogue(Model)}

{catalogue(Distortion)}
  free-form: the best concave piecewise-linear one, for the model fitted first"""

_FREE_FORM = Spec(PiecewiseLinear, {})
_SEARCH_OPTIONS = ("method", "per_expiry", "loss", "loss_scale", "starts", "max_steps")


def add_arguments(parser: Parser) -> None:
    """Declare the command's options."""
    chain = "an option chain as CSV or xlsx; - for stdin (default: a synthetic chain)"
    parser.add_argument("file", nargs="?", metavar="FILE", help=chain)
    add = parser.add_argument
    add("--model", type=model_spec, default="heston", metavar="NAME", help="default: heston")
    add(
        "--distortion",
        type=_distortion,
        default="minmaxvar",
        metavar="NAME",
        help="default: minmaxvar",
    )
    add("--save", metavar="FILE", help="save the fit, for `jaxrisk price` and `load_fit`")

    add, days = parser.add_argument_group("choosing quotes").add_argument, number_in(NONNEGATIVE)
    add("--min-days", type=days, metavar="N", help="leave out expiries nearer than this")
    add("--max-days", type=days, metavar="N", help="leave out expiries further than this")
    add("--rate", type=rate, metavar="R", help="the interest rate (default: from put-call parity)")
    add("--dividend", type=rate, metavar="Q", help="with --rate, sets forwards from the spot")

    add = parser.add_argument_group("the search").add_argument
    add("--per-expiry", action="store_true", help="give each expiry its own distortion")
    add(
        "--method",
        choices=("joint", "two-stage"),
        default="joint",
        help="two-stage fits the model to the mids, then the distortion to the spreads",
    )
    add(
        "--loss",
        choices=("squared", "huber", "cauchy"),
        default="squared",
        help="huber and cauchy limit the pull of stale quotes",
    )
    add("--loss-scale", type=positive, default=1.0, metavar="S", help="in spreads (default: 1)")
    add(
        "--fixed",
        type=pairs(number, "kappa=2"),
        action="extend",
        metavar="NAME=VALUE",
        help="hold a parameter, such as kappa=2",
    )
    add(
        "--bounds",
        type=pairs(_interval, "kappa=0:10"),
        action="extend",
        metavar="NAME=LOW:HIGH",
        help="such as kappa=0:10 or rho=:0",
    )
    add("--starts", type=whole(1, 1000), default=1, metavar="N", help="how many starts to try")
    add("--max-steps", type=whole(1, 10**6), metavar="N", help="from each start (default: 200)")
    add_chain_options(parser)


def run(options: Namespace, screen: Screen) -> Report:
    """Read, screen, fit and report."""
    if options.distortion is _FREE_FORM and options.per_expiry:
        raise UsageError("a free-form distortion is one for all expiries; drop --per-expiry")
    chain = read_chain(options, screen)
    synthetic = chain is None
    if synthetic:
        chain = synthetic_chain()
    screening = {k: getattr(options, k) for k in ("min_days", "max_days", "rate", "dividend")}
    quotes = Quotes.from_chain(chain, **screening)
    starts = _starts(options, quotes)
    if synthetic:
        screen.note("no FILE given, so this is a synthetic chain, not market data")
    if quotes.left_out:
        total = len(chain["strike"])
        screen.note(f"using {len(quotes)} of {total} quotes; left out: {counted(quotes.left_out)}")
    fit = _fit(*starts, quotes, options, screen)

    attrs, dates = getattr(chain, "attrs", {}), _expiry_dates(chain)
    data = {
        "model": to_record(fit.model),
        "distortion": to_record(fit.distortion),
        "converged": fit.converged,
        "message": fit.message,
        "steps": fit.steps,
        "rms_error_in_spreads": fit.rms_error_in_spreads,
        "standard_errors": fit.standard_errors,
        "quotes_read": len(chain["strike"]),
        "quotes_used": len(quotes),
        "quotes_left_out": quotes.left_out,
        "rows_skipped": attrs.get("skipped", {}),
        "synthetic": synthetic,
        **{key: attrs.get(key) for key in ("underlying", "quote_date", "spot")},
        "by_expiry": [
            {"expiry": dates.get(row.maturity), "days": round(365 * row.maturity, 6)}
            | row._asdict()
            for row in fit.by_expiry()
        ],
    }
    blocks = [_heading(data), _parameter_table(fit), _expiry_table(data), _verdict(data)]
    rows = _quote_rows(fit, quotes, dates)
    return Report(data, blocks, rows, lambda: _draw(fit, data), fit, bool(fit.converged))


def _distortion(text: str) -> Spec:
    return _FREE_FORM if simplified(text) == "freeform" else distortion_spec(text)


def _interval(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise ArgumentTypeError(f"expected LOW:HIGH, with either left out at will, got '{text}'")
    return tuple(number(end) if end else None for end in text.split(":"))


def _starts(options: Namespace, quotes: Quotes) -> tuple[Model, Distortion]:
    def start(spec: Spec, default: Any) -> Any:
        vectors = any(f.metadata.get("ndim") for f in spec.kind.__dataclass_fields__.values())
        return spec.build(default(spec.kind, quotes) if spec.missing() and not vectors else None)

    distortion = Spec(MinMaxVar, {}) if options.distortion is _FREE_FORM else options.distortion
    return start(options.model, starting_model), start(distortion, starting_distortion)


def _fit(
    model: Model, distortion: Distortion, quotes: Quotes, options: Namespace, screen: Screen
) -> Fit:
    def progress(step: int, error: float) -> None:
        text = f"step {step}: rms error {cell(error, '.4g')} spreads"
        screen.progress(text, passing=str(step).rstrip("0") not in ("1", "2", "5"))

    screen.progress(f"compiling {type(model).__name__} with {type(distortion).__name__}")
    search = {name: getattr(options, name) for name in _SEARCH_OPTIONS}
    search |= {"fixed": dict(options.fixed or ()), "bounds": dict(options.bounds or ())}
    fit = calibrate(model, distortion, quotes, progress=progress, **search)
    if options.distortion is not _FREE_FORM:
        return fit
    if not fit.converged:
        screen.warn("the free-form distortion needs a fitted model, so this is the MinMaxVar fit")
        return fit
    screen.progress("fitting the free-form distortion")
    return calibrate_free_form(fit.model, quotes)


def _expiry_dates(chain: Any) -> dict[float, str]:
    if "expiry" not in chain:
        return {}
    pairs = chain[["maturity", "expiry"]].dropna().drop_duplicates().to_numpy()
    return {maturity: f"{date:%Y-%m-%d}" for maturity, date in pairs}


def _heading(data: dict[str, Any]) -> str:
    source = "a synthetic chain" if data["synthetic"] else data["underlying"] or "a chain"
    day = f" on {data['quote_date']}" if data["quote_date"] else ""
    return f"{data['model']['name']} and {data['distortion']['name']} fitted to {source}{day}"


def _parameter_table(fit: Fit) -> Any:
    errors = fit.standard_errors

    def row(label: str, value: Any, *names: str) -> dict[str, Any]:
        name = next((name for name in names if name in errors), None)
        if name is None:
            note = "held"
        elif fit.at_bound[fit.names.index(name)]:
            note = "at a bound"
        else:
            note = "not identified" if math.isinf(errors[name]) else cell(errors[name], ".2g")
        return {"parameter": label, "value": float(value), "std. error": note}

    rows, quotes = [], fit._quotes()
    per_expiry = distortions_by_expiry(fit) is not None
    for part, module in fit.fitted._asdict().items():
        for key in domains(module):
            values = np.asarray(getattr(module, key))
            for index in np.ndindex(values.shape):
                label = name = f"{key}{list(index) or ''}"
                if part == "distortion" and per_expiry:
                    days = 365 * quotes.maturities[index[0]]
                    label = f"{key}{list(index[1:]) or ''}, {days:.4g} days"
                elif isinstance(module, PiecewiseLinear) and key == "levels":
                    continue
                elif isinstance(module, PiecewiseLinear) and key == "values":
                    label = f"psi({np.asarray(module.levels)[index]:.4g})"
                rows.append(row(label, values[index], f"{part}.{name}", name))
    return table(rows)


def _expiry_table(data: dict[str, Any]) -> Any:
    rows = [
        ({"expiry": row["expiry"]} if row["expiry"] else {})
        | {key: row[key] for key in ("days", "forward", "discount", "quotes")}
        | {"rms error": row["rms_error_in_spreads"]}
        for row in data["by_expiry"]
    ]
    return table(rows, {"forward": "#.6g", "discount": ".5f", "rms error": ".3f"})


def _verdict(data: dict[str, Any]) -> str:
    quality = (
        f"rms error {data['rms_error_in_spreads']:.3f} spreads on {data['quotes_used']} quotes"
    )
    steps = f"{data['steps']} step{'s' * int(data['steps'] != 1)}"
    if data["converged"]:
        return f"Converged in {steps}: {quality}."
    if math.isnan(data["rms_error_in_spreads"]):
        return f"DID NOT CONVERGE in {steps}, nor improve on its start."
    return f"DID NOT CONVERGE in {steps}. The best point reached has {quality}."


def _quote_rows(fit: Fit, quotes: Quotes, dates: dict[float, str]) -> dict[str, Any]:
    return {
        "expiry": [dates.get(maturity) for maturity in quotes.maturity],
        "kind": np.where(quotes.is_call, "call", "put"),
        **{k: getattr(quotes, k) for k in ("maturity", "strike", "forward", "discount")},
        **{"bid": quotes.bid, "ask": quotes.ask, "fitted_bid": fit.bid, "fitted_ask": fit.ask},
    }


def _draw(fit: Fit, data: dict[str, Any]) -> Any:
    from .. import plot
    from ..plot.canvas import literal, new_axes

    panels = plot.bands(fit, ax=new_axes(len(data["by_expiry"]), detached=True))
    title = _heading(data) + ("" if fit.converged else " (did not converge)")
    panels[0].figure.suptitle(literal(title, 100), fontsize="medium")
    return panels[0]

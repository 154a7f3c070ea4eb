"""`jaxrisk risk`."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..distortions import Distortion, ExpectedShortfall, MinMaxVar, ValueAtRisk, Wang
from ..io.records import to_record
from ..measures import acceptability_index, risk, standard_error
from ..numerics import ParameterError
from ..numerics.domains import OPEN_UNIT, as_float, describe, domains
from .arguments import Parser, UsageError, flattened, numbers_in
from .reading import add_history_options, history_account, period, read_returns
from .report import Report
from .screen import Screen, cell, grid
from .specs import catalogue, distortion_spec

SUMMARY = "A table of risk measures for a history of prices, returns or losses."
PLOT = "the first asset's distorted densities, and value against stress"
CSV = "the table, one row an asset"
HELP = f"""\
examples:
  jaxrisk risk prices.csv
  jaxrisk risk prices.csv --assets SPY,GLD --confidence 0.95 0.99
  jaxrisk risk claims.csv --kind losses --distortion wang:0.3 --distortion ph:2

Risk is over one row's period, in the units of the returns; positive is bad.
For losses it is their premium. The default measures are value at risk and
expected shortfall at a tail of 0.05, MinMaxVar(0.25) and Wang(0.5).

{catalogue(Distortion)}"""

_MOST_COLUMNS = 4
_MOST_DRAWN = 10


def add_arguments(parser: Parser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add(
        "--distortion",
        type=distortion_spec,
        action="append",
        metavar="NAME:KEY=VALUE,...",
        help="a measure in place of the default ones; it may be repeated",
    )
    levels: dict[str, Any] = {"type": numbers_in(OPEN_UNIT), "nargs": "+", "action": "extend"}
    add("--tail", metavar="P", help="of value at risk and shortfall, such as 0.01", **levels)
    add("--confidence", metavar="P", help="the same from the other end, such as 0.99", **levels)
    add("--standard-errors", action="store_true", help="add them, for independent observations")
    add_history_options(parser, complete=False)


def run(options: Namespace, screen: Screen) -> Report:
    """Measure each asset on its own observations."""
    measures = _measures(options)
    returns = read_returns(options, screen)
    names, values = [str(name) for name in returns], returns.to_numpy(float)
    counts = np.isfinite(values).sum(axis=0)
    if not counts.all():
        empty = names[int(counts.argmin())]
        raise ParameterError(f"{empty} has no returns; leave it out with --assets")
    if np.ptp(counts):
        screen.note("the assets' histories differ in length; --complete keeps the dates they share")
    _warn_of_thin_tails(measures, int(counts.min()), screen)

    screen.progress(f"measuring {counts.sum()} observations")
    gaps: dict[str, Any] = {"omit_nan": bool(counts.min() < len(values))}
    risks = {key: np.asarray(risk(values, psi, **gaps)) for key, psi in measures.items()}
    errors = {}
    if options.standard_errors:
        if counts.min() < 2:
            raise UsageError("--standard-errors needs at least two observations of each asset")
        errors = {k: np.asarray(standard_error(values, psi, **gaps)) for k, psi in measures.items()}
    index = np.asarray(acceptability_index(values, MinMaxVar, span=(0.0, np.inf), **gaps))

    assets = {}
    for i, name in enumerate(names):
        sample = values[np.isfinite(values[:, i]), i]
        assets[name] = {
            "observations": sample.size,
            "mean": sample.mean(),
            "standard_deviation": sample.std(ddof=1) if sample.size > 1 else np.nan,
            "worst_loss": -sample.min(),
            "acceptability_index": index[i],
            "risk": {key: x[i] for key, x in risks.items()},
        } | ({"standard_errors": {key: x[i] for key, x in errors.items()}} if errors else {})
    account = history_account(returns)
    records = {key: to_record(psi) for key, psi in measures.items()}
    heading = f"Risk over one period{period(account)}; positive is bad"
    rows = [{"asset": name} | _flat(figures) for name, figures in assets.items()]
    data = {"assets": assets, "measures": records, **account}
    return Report(data, [heading, *_tables(assets)], rows, lambda: _draw(returns, measures))


def _measures(options: Namespace) -> dict[str, Distortion]:
    tails = flattened(options.tail) + [round(1 - p, 15) for p in flattened(options.confidence)]
    if any(tail > 0.5 for tail in flattened(options.tail)):
        raise UsageError("--tail takes the small probability, such as 0.05; or use --confidence")
    if any(tail > 0.5 for tail in tails):
        raise UsageError("--confidence takes the large probability, such as 0.95; or use --tail")
    chosen = [spec.build() for spec in options.distortion or ()]
    if not chosen:
        tails, chosen = tails or [0.05], [MinMaxVar(as_float(0.25)), Wang(as_float(0.5))]
    quantiles = [kind(tail=tail) for tail in tails for kind in (ValueAtRisk, ExpectedShortfall)]
    measures: dict[str, Distortion] = {}
    for psi in quantiles + chosen:
        shown = [f"{name}={describe(getattr(psi, name))}" for name in domains(psi)]
        shown += ["side=lower"] * (getattr(psi, "side", None) == "lower")
        measures[f"{type(psi).__name__}({', '.join(shown)})"] = psi
    return measures


def _warn_of_thin_tails(measures: dict[str, Distortion], count: int, screen: Screen) -> None:
    for psi in measures.values():
        if isinstance(psi, ValueAtRisk | ExpectedShortfall) and count * float(psi.tail) < 1 - 1e-9:
            screen.warn(
                f"a tail of {float(psi.tail):g} holds less than one of {count} observations, so "
                "its risk is just the worst loss"
            )


def _flat(figures: dict[str, Any]) -> dict[str, Any]:
    errors = {f"{key} std. error": x for key, x in figures.get("standard_errors", {}).items()}
    scalars = {key: x for key, x in figures.items() if not isinstance(x, dict)}
    return scalars | figures["risk"] | errors


def _tables(assets: dict[str, dict[str, Any]]) -> list[Any]:
    """Measures down and assets across, a few assets to a table."""
    columns = []
    for name, figures in assets.items():
        column = {"observations": figures["observations"], "mean": figures["mean"]}
        column["standard deviation"] = figures["standard_deviation"]
        for key, value in figures["risk"].items():
            column[key] = value
            if "standard_errors" in figures:
                column[f"error of {key}"] = f"+-{cell(figures['standard_errors'][key], '.2g')}"
        column["worst loss"] = figures["worst_loss"]
        column["MinMaxVar acceptability"] = figures["acceptability_index"]
        columns.append((name, column))
    tables = []
    for start in range(0, len(columns), _MOST_COLUMNS):
        group = columns[start : start + _MOST_COLUMNS]
        labels = {key: "" if key.startswith("error of ") else key for key in column}
        lines = [[label, *(_figure(x[key]) for _, x in group)] for key, label in labels.items()]
        tables.append(grid(["", *(name for name, _ in group)], lines, labelled=True))
    return tables


def _figure(value: Any) -> str:
    large = isinstance(value, float) and abs(value) >= 1000
    return cell(value, ".0f" if large else "#.4g")


def _draw(returns: Any, measures: dict[str, Distortion]) -> Any:
    from .. import plot
    from ..plot.canvas import literal, new_axes

    left, right = new_axes(2, detached=True)
    smooth = [psi for psi in measures.values() if not isinstance(psi, ValueAtRisk)]
    plot.density(returns.iloc[:, 0].dropna(), smooth, ax=left)
    left.set(title=literal(returns.columns[0]), xlabel="return or gain")
    for name, column in list(returns.items())[:_MOST_DRAWN]:
        plot.value_against_stress(column.dropna(), MinMaxVar, label=str(name), ax=right)
    if returns.shape[1] > _MOST_DRAWN:
        right.set_title(f"the first {_MOST_DRAWN} of {returns.shape[1]} assets")
    return left

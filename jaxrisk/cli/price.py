"""`jaxrisk price`."""

import math
from argparse import Namespace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..calibration import Fit
from ..calibration.fit import ModelAndDistortion, on_device
from ..calibration.staging import stack
from ..distortions import Distortion
from ..io import ReadError
from ..io.records import to_record
from ..io.saved_fit import distortions_by_expiry, load_fit
from ..measures.expectation import evaluate_sides
from ..models import Model
from ..numerics import AccuracyError, Status
from ..numerics.domains import POSITIVE, Domain, as_float, check_argument
from ..payoffs import Option
from .arguments import Parser, UsageError, flattened, numbers_in, positive, rate
from .report import Report
from .screen import Screen, table
from .specs import catalogue, distortion_spec, model_spec

SUMMARY = "Bids and asks of European calls and puts, from a model or a saved fit."
PLOT = "the bands from bid to ask against the strike"
CSV = "the prices"
HELP = f"""\
examples:
  jaxrisk price fit.json --days 45 --strike 3800 4000 4200
  jaxrisk price --model bs:sigma=0.2 --distortion minmaxvar:stress=0.1 \\
      --spot 100 --rate 0.03 --maturity 0.5 1 --strike 90:110:5

A saved fit brings its own forwards and discount factors, which are interpolated
between its expiries. --spot, --rate and --dividend replace them.

{catalogue(Model)}

{catalogue(Distortion)}"""

_ROW = 32
"""Strikes are priced this many at a time, so that one compiled program serves any list."""


class _Expiry(NamedTuple):
    maturity: float
    forward: float
    discount: float
    distortion: Distortion


def add_arguments(parser: Parser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", nargs="?", metavar="FIT", help="a fit saved by `jaxrisk calibrate --save`")
    add("--model", type=model_spec, metavar="NAME:KEY=VALUE,...", help="in place of the fit's")
    add(
        "--distortion",
        type=distortion_spec,
        metavar="NAME:KEY=VALUE,...",
        help="in place of the fit's; identity gives plain prices",
    )
    contracts = parser.add_argument_group("contracts")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    contracts.add_argument(
        "--strike",
        type=numbers_in(POSITIVE),
        metavar="K",
        help="a list, or LOW:HIGH:STEP (default: nine about the forward)",
        **several,
    )
    add = contracts.add_mutually_exclusive_group().add_argument
    years, days = (numbers_in(Domain(0.0, 100.0 * n, closed_high=True)) for n in (1, 365))
    add("--maturity", type=years, metavar="T", help="in years (default: the fit's)", **several)
    add("--days", type=days, metavar="N", help="in calendar days", **several)
    contracts.add_argument("--kind", choices=("call", "put"), help="default: both")
    add = parser.add_argument_group("the market").add_argument
    add("--spot", type=positive, metavar="PRICE", help="the underlying's price")
    add("--rate", type=rate, metavar="R", help="continuously compounded (default: 0, or the fit's)")
    add("--dividend", type=rate, metavar="Q", help="a continuous yield, with --spot (default: 0)")


def run(options: Namespace, screen: Screen) -> Report:
    """Price every strike at every maturity."""
    fit = _load(options, screen)
    _check_complete(options, fit)
    model = options.model.build() if fit is None or options.model else fit.model
    maturities = flattened(options.maturity) or [n / 365 for n in flattened(options.days)]
    maturities = maturities or fit._quotes().maturities.tolist()  # type: ignore[union-attr]
    expiries = [_expiry(maturity, options, fit) for maturity in maturities]
    if fit is not None:
        _note_use_of_fit(fit, maturities, options, screen)

    screen.progress(
        f"compiling {type(model).__name__} with {type(expiries[0].distortion).__name__}"
    )
    rows = []
    for expiry in expiries:
        strikes = flattened(options.strike) or _strikes_about(expiry)
        rows += _prices(model, expiry, strikes, [options.kind] if options.kind else ["call", "put"])
    _account_for_failures(rows, screen)

    varies = fit is not None and not options.distortion and distortions_by_expiry(fit) is not None
    psi = expiries[0].distortion
    data = {
        "model": to_record(model),
        "distortion": to_record(stack([x.distortion for x in expiries]) if varies else psi),
        "prices": rows,
    }
    heading = f"{model!r} under {f'{type(psi).__name__} by expiry' if varies else _short(psi)}"
    return Report(data, [heading, _table(rows)], rows, lambda: _draw(rows))


def _load(options: Namespace, screen: Screen) -> Fit | None:
    if options.file is None:
        return None
    fit = load_fit(options.file)
    if not isinstance(fit.fitted, ModelAndDistortion) or fit.quotes is None:
        raise ReadError(f"{options.file}: is not a fit to option quotes, so it gives no prices")
    if not fit.converged:
        screen.warn(f"the saved fit did not converge: {fit.message}")
    return fit


def _check_complete(options: Namespace, fit: Fit | None) -> None:
    if fit is None:
        given = {
            "--model": options.model,
            "--distortion": options.distortion,
            "--spot": options.spot,
            "--maturity or --days": options.maturity or options.days,
        }
        if missing := [flag for flag, value in given.items() if value is None]:
            raise UsageError(f"give a saved fit, or else also {', '.join(missing)}")
    if options.dividend is not None and options.spot is None:
        raise UsageError("--dividend sets the forward only with --spot")


def _expiry(maturity: float, options: Namespace, fit: Fit | None) -> _Expiry:
    forward, discount = (math.nan, 1.0) if fit is None else _curves(fit, maturity)
    if options.rate is not None:
        discount = math.exp(-options.rate * maturity)
    if options.spot is not None:
        forward = options.spot * math.exp(-(options.dividend or 0) * maturity) / discount
    check_argument("the forward", forward, POSITIVE)
    if fit is None or options.distortion:
        return _Expiry(maturity, forward, discount, options.distortion.build())
    psi = fit.distortion
    if distortions_by_expiry(fit):
        known = fit._quotes().maturities

        def between(values: Any) -> np.ndarray:
            return np.apply_along_axis(lambda y: np.interp(maturity, known, y), 0, values)

        psi = on_device(jax.tree.map(lambda x: between(np.asarray(x)), psi))
    return _Expiry(maturity, forward, discount, psi)


def _curves(fit: Fit, maturity: float) -> tuple[float, float]:
    """The forward and the discount factor: log-linear between expiries, at mean growth beyond."""
    years, forward, discount = np.array([row[:3] for row in fit.by_expiry()]).T

    def at(times: np.ndarray, values: np.ndarray) -> float:
        logs, inside = np.log(values), np.clip(maturity, times[0], times[-1])
        growth = (logs[-1] - logs[0]) / (np.ptp(times) or 1)
        return float(np.exp(np.interp(inside, times, logs) + growth * (maturity - inside)))

    return at(years, forward), at(np.append(0, years), np.append(1, discount))


def _note_use_of_fit(fit: Fit, maturities: list[float], options: Namespace, screen: Screen) -> None:
    first, last = fit._quotes().maturities[[0, -1]]
    if min(maturities) < first - 1e-9 or max(maturities) > last + 1e-9:
        span = f"{365 * first:.4g} to {365 * last:.4g} days"
        screen.warn(f"the fit's expiries run from {span}; prices outside them are extrapolated")
    if options.spot is not None and options.dividend is None:
        screen.note("forwards come from --spot with no dividend; --dividend adds one")
    if fit._quotes().american:
        screen.note("the fit was to American options, but these prices are European")


def _strikes_about(expiry: _Expiry) -> list[float]:
    """Round numbers about the forward, further apart for a longer maturity."""
    wanted = expiry.forward * min(0.06 * expiry.maturity**0.5, 0.15)
    unit = 10.0 ** math.floor(math.log10(wanted))
    step = unit * max(size for size in (1, 2, 2.5, 5) if size * unit <= wanted * (1 + 1e-9))
    return [float(f"{step * (round(expiry.forward / step) + i):.12g}") for i in range(-4, 5)]


def _prices(model: Model, expiry: _Expiry, strikes: list[float], kinds: list[str]) -> list[dict]:
    maturity, forward, discount, psi = expiry
    contracts = [(strike, kind) for strike in strikes for kind in kinds]
    law, rows = model.asset_price(forward, maturity), []
    terms = {"maturity": maturity, "forward": forward, "discount": discount}
    for start in range(0, len(contracts), _ROW):
        row = contracts[start : start + _ROW]
        strike, kind = map(np.array, zip(*row, *row[-1:] * (_ROW - len(row)), strict=True))
        sides = evaluate_sides(law, psi, Option(as_float(strike), is_call=kind == "call"))
        bid, ask = (discount * np.asarray(side.value) for side in sides)
        status = np.max([side.status for side in sides], axis=0)
        for i in range(len(row)):
            rows.append(
                terms | {"strike": row[i][0], "kind": row[i][1], "bid": bid[i], "ask": ask[i]}
            )
            rows[-1]["status"] = Status(int(status[i])).name.lower()
    return rows


def _account_for_failures(rows: list[dict], screen: Screen) -> None:
    lost = all(math.isnan(row["bid"]) and math.isnan(row["ask"]) for row in rows)
    for status in Status:
        count = sum(row["status"] == status.name.lower() for row in rows)
        if count and status != Status.OK:
            cause = status.message.partition(";")[0]
            if lost:
                raise AccuracyError(f"no price can be trusted: {cause}; try a lower stress")
            screen.warn(f"for {count} of the {len(rows)} options {cause}")


def _short(psi: Distortion) -> str:
    return repr(psi) if len(repr(psi)) <= 60 else type(psi).__name__


def _table(rows: list[dict]) -> Any:
    lines: dict[tuple[float, float], dict[str, Any]] = {}
    for row in rows:
        first = {"days": 365 * row["maturity"], "forward": row["forward"], "strike": row["strike"]}
        line = lines.setdefault((row["maturity"], row["strike"]), first)
        line |= {f"{row['kind']} {side}": row[side] for side in ("bid", "ask")}
    decimals = max(2, 6 - math.floor(math.log10(rows[0]["forward"])))
    formats = {key: f".{decimals}f" for key in line if key not in first}
    return table(list(lines.values()), formats | {"forward": "#.6g", "strike": ".12g"})


def _draw(rows: list[dict]) -> Any:
    from ..plot.canvas import legend, new_axes, ramp

    kinds, maturities = (sorted({row[key] for row in rows}) for key in ("kind", "maturity"))
    for kind, ax in zip(kinds, new_axes(len(kinds), detached=True), strict=True):
        for maturity, colour in zip(maturities, ramp(len(maturities)), strict=True):
            here = (row for row in rows if (row["kind"], row["maturity"]) == (kind, maturity))
            strike, bid, ask = np.array(sorted((r["strike"], r["bid"], r["ask"]) for r in here)).T
            ask = np.where(np.isfinite(ask), ask, np.nan)
            label = f"{365 * maturity:.4g} days"
            ax.fill_between(strike, bid, ask, color=colour, alpha=0.35, label=label)
            ax.plot(strike, bid, ".-", strike, ask, ".-", color=colour, linewidth=0.7, markersize=3)
        ax.set(xlabel="strike", ylabel="bid and ask", title=f"{kind}s")
        legend(ax, ncols=1 + len(maturities) // 13)
    return ax

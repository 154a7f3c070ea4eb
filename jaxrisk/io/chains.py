"""An option chain from a table: one underlying on one day, one row a quote."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .chain_layout import Layout, find_layout
from .chain_rows import EXTRAS, quote_rows, read_quotes
from .chain_titles import Titles, read_titles
from .chain_units import settle_units
from .dates import find_dayfirst, needs_order, to_date
from .errors import ReadError, listed, option, quoted
from .grids import tidy
from .symbols import is_european_index, to_ticker, underlying_of
from .tables import Table, each

_DAY = pd.Timedelta(days=1)


def to_chain(
    table: Table,
    *,
    quote_date: object,
    expiry: object,
    spot: float | None,
    underlying: str | None,
    columns: Mapping[str, str | int],
    known: Mapping[Any, Any],
) -> pd.DataFrame:
    """Interpret a table; `known` holds the attrs of a chain that was read before."""
    given_date = _given_date("quote_date", quote_date, table.dayfirst)
    given_expiry = _given_date("expiry", expiry, table.dayfirst)
    spot = _given_spot(spot)
    layout = find_layout(table, columns)
    rows, headings = quote_rows(table, layout)
    titles = read_titles(table, headings[(headings < layout.rows.start) | (headings > rows[-1])])
    quotes = read_quotes(table, layout, rows, headings)

    quotes, underlying = _one_underlying(table, quotes, underlying, titles.underlying)
    quotes, today = _one_day(table, layout, quotes, given_date)
    if quotes["expiry"].isna().all() and titles.expiry and given_expiry is None:
        quotes = quotes.assign(expiry=_title_date(table, titles.expiry, "expiry"))
    today = today or _given_date("quote_date", known.get("quote_date"), None)
    today = today or _implied_day(table, layout, quotes, titles)
    quotes = _with_expiries(table, quotes, today, given_expiry)
    assert today is not None  # or _with_expiries has raised
    if given_date is None and today.weekday() >= 5 and (quotes["scheme"] != "coin").all():
        table.notes.append(
            f"the quote date {today:%Y-%m-%d} is a {today.day_name()}; if the prices are "
            f"Friday's, pass {option('quote_date')}"
        )
    _check_kinds(table, quotes)
    spot = spot or _spot_in_columns(quotes) or titles.spot or known.get("spot")
    settle_units(table, layout, quotes, spot)

    underlying = underlying or known.get("underlying")
    names = ["expiry", "maturity", "strike", "kind", "bid", "ask", "root"]
    chain = quotes[names + [name for name in EXTRAS if name in quotes]].reset_index(drop=True)
    chain = chain.astype({"expiry": "datetime64[ns]", "kind": str, "root": str})
    chain.attrs = {
        "spot": spot,
        "quote_date": f"{today:%Y-%m-%d}",
        "underlying": underlying,
        "american": known.get("american", _is_american(quotes, underlying)),
    }
    return chain


def _given_date(name: str, value: object, dayfirst: bool | None) -> pd.Timestamp | None:
    if value is None:
        return None
    cell = tidy(value)
    dayfirst = find_dayfirst([cell]) if dayfirst is None else dayfirst
    day = to_date(cell, dayfirst=bool(dayfirst))
    if day is None or (dayfirst is None and needs_order(cell)):
        fault = "not a date" if day is None else "ambiguous"
        raise ReadError(f"{option(name)} {quoted(value)} is {fault}; write it like 2024-01-31")
    return pd.Timestamp(day).normalize()


def _given_spot(spot: Any) -> float | None:
    try:
        if spot is None or 0 < float(spot) < math.inf:
            return None if spot is None else float(spot)
    except (TypeError, ValueError):
        pass
    raise ReadError(f"{option('spot')} must be a positive number, not {quoted(spot)}")


def _title_date(table: Table, found: tuple[str, int], name: str) -> pd.Timestamp | None:
    text, row = found
    try:
        day = table.try_dates(np.array([text], dtype=object), np.array([row]))[0]
    except ReadError as error:
        raise ReadError(f"{error}, or else {option(name)}") from None
    return None if np.isnat(day) else pd.Timestamp(day).normalize()


def _keep(table: Table, quotes: pd.DataFrame, wanted: Any, reason: str) -> pd.DataFrame:
    kept = quotes[wanted]
    table.count(reason, quotes["row"].nunique() - kept["row"].nunique())
    return kept


def _one_underlying(
    table: Table, quotes: pd.DataFrame, given: str | None, titled: str | None
) -> tuple[pd.DataFrame, str | None]:
    if "underlying" in quotes:
        tickers = quotes["underlying"].to_numpy(dtype=object)
        if (quotes["root"] == "").all():
            quotes = quotes.assign(root=each(lambda t: "" if t.isdigit() else t, tickers))
    else:
        tickers = (
            np.full(len(quotes), titled, dtype=object) if titled else quotes["root"].to_numpy()
        )
    tickers = each(underlying_of, tickers)
    present = sorted(set(tickers) - {""})
    if given is None:
        table.check_names(present)
        if len(present) > 1:
            raise ReadError(
                f"is ambiguous: it has options on {listed(present)}; pass {option('underlying')}"
            )
        return quotes, present[0] if present else None
    wanted = underlying_of(to_ticker(tidy(given)))
    if len(present) > 1:
        if wanted not in present:
            raise ReadError(f"has no options on {quoted(given)}, only on {listed(present)}")
        quotes = _keep(table, quotes, tickers == wanted, "other underlying")
    elif present and present != [wanted]:
        table.notes.append(f"the file calls the underlying {quoted(present[0])}")
    return quotes, wanted


def _one_day(
    table: Table, layout: Layout, quotes: pd.DataFrame, given: pd.Timestamp | None
) -> tuple[pd.DataFrame, pd.Timestamp | None]:
    """The option picks among several days in the file, and overrides a single one."""
    column = next(iter(layout.sides.values())).get("quote_date")
    if column is None:
        return quotes, given
    rows = quotes["row"].to_numpy()
    if given is not None and len(pd.unique(table.cells[rows, column])) == 1:
        return quotes, given
    days = pd.DatetimeIndex(table.dates(rows, column, layout.names[column])).normalize()
    present = days.dropna().unique().sort_values()
    if len(present) <= 1:
        return quotes, given or next(iter(present), None)
    if given is None or given not in present:
        fault = "is ambiguous:" if given is None else f"has no quotes on {given:%Y-%m-%d}:"
        raise ReadError(
            f"{fault} column {quoted(layout.names[column])} has {len(present)} days, from "
            f"{present[0]:%Y-%m-%d} to {present[-1]:%Y-%m-%d}; pick one with {option('quote_date')}"
        )
    return _keep(table, quotes, days == given, "other quote date"), given


def _implied_day(
    table: Table, layout: Layout, quotes: pd.DataFrame, titles: Titles
) -> pd.Timestamp | None:
    if titles.quote_date:
        return _title_date(table, titles.quote_date, "quote_date")
    for name, days_per_unit in (("days", 1), ("maturity", 365)):
        if name in quotes:
            days = quotes[name] * days_per_unit
            starts = (quotes["expiry"] - days.round().clip(-1e4, 1e5) * _DAY).dropna().unique()
            if len(starts) == 1 and (days - days.round()).abs().max() < 0.01:
                table.notes.append(f"the quote date is each expiry less its {name}")
                return pd.Timestamp(starts[0])
    # No trade is later than the quotes and no listed contract has expired: the bounds may meet.
    column = next(iter(layout.sides.values())).get("last_trade")
    if column is not None:
        rows = quotes["row"].to_numpy()
        try:
            latest = pd.DatetimeIndex(
                table.try_dates(table.cells[rows, column], rows, utc=True)
            ).max()
        except ReadError:
            return None
        if pd.notna(latest) and latest.normalize() == quotes["expiry"].min():
            table.notes.append(
                "the quote date is the day of both the last trade and the first expiry"
            )
            return latest.normalize()
    return None


def _with_expiries(
    table: Table, quotes: pd.DataFrame, today: pd.Timestamp | None, given: pd.Timestamp | None
) -> pd.DataFrame:
    """Complete `expiry` and `maturity`; the option supplies an expiry or picks among several."""
    undated = quotes["expiry"].isna().all()
    tenor = quotes["days"] / 365 if "days" in quotes else quotes.get("maturity")
    lacking = {"quote_date": today is None, "expiry": undated and given is None and tenor is None}
    if today is None or lacking["expiry"]:
        names = [name for name, lacks in lacking.items() if lacks]
        raise ReadError(
            f"has no {' and no '.join(names).replace('_', ' ')}; pass "
            + " and ".join(option(name, "'YYYY-MM-DD'") for name in names)
        )
    if undated and given is None and tenor is not None:
        if tenor.abs().max() > 50:
            example = "{'days': NAME}"
            raise ReadError(
                f"has maturities over 50 years; if days, pass {option('columns', example)}"
            )
        table.notes.append(
            "expiries are the quote date plus the file's days, or years, to maturity"
        )
        quotes = quotes.assign(expiry=today + (tenor * 365).round() * _DAY, maturity=tenor)
    else:
        if undated:
            quotes = quotes.assign(expiry=given)
        elif given is not None:
            if not (quotes["expiry"] == given).any():
                present = quotes["expiry"].dropna().drop_duplicates().dt.strftime("%Y-%m-%d")
                raise ReadError(f"has no expiry {given:%Y-%m-%d}, only {listed(sorted(present))}")
            wanted = (quotes["expiry"] == given) | quotes["expiry"].isna()
            quotes = _keep(table, quotes, wanted, "other expiry")
        quotes = quotes.assign(maturity=(quotes["expiry"] - today) / _DAY / 365)
    if (undated_rows := quotes["row"][quotes["expiry"].isna()]).size:
        raise ReadError(f"{table.place(undated_rows.iloc[0])} has no expiry; fill it in")
    return quotes


def _check_kinds(table: Table, quotes: pd.DataFrame) -> None:
    unknown = quotes["row"][quotes["kind"] == ""]
    if len(unknown) == len(quotes):
        example = "{'kind': NAME}"
        raise ReadError(
            f"does not say which quotes are calls and which puts; pass {option('columns', example)}"
            ", or columns={'call_bid': NAME, 'call_ask': NAME} if all are calls"
        )
    if len(unknown):
        raise ReadError(f"{table.place(unknown.iloc[0])} is neither a call nor a put; correct it")


def _spot_in_columns(quotes: pd.DataFrame) -> float | None:
    """From the nearest expiry, since some files give each expiry's forward."""
    candidates = [quotes["spot"]] if "spot" in quotes else []
    if "spot_bid" in quotes and "spot_ask" in quotes:
        candidates.append(
            (quotes["spot_bid"] + quotes["spot_ask"]).where(quotes["spot_bid"] > 0) / 2
        )
    for prices in candidates:
        if (priced := prices > 0).any():
            nearest = quotes["expiry"] == quotes["expiry"][priced].min()
            return float(prices[priced & nearest].median())
    return None


def _is_american(quotes: pd.DataFrame, underlying: str | None) -> bool | None:
    if styles := set(quotes["style"].unique() if "style" in quotes else ()) & {"A", "E"}:
        return None if len(styles) > 1 else "A" in styles
    schemes = set(quotes["scheme"].unique())
    if is_european_index(underlying or "") or "coin" in schemes:
        return False
    # Exchange-listed options on US shares and funds are all American.
    return True if "us" in schemes else None

"""From the rows under a chain's header to one record a quote."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .chain_layout import Layout
from .chain_titles import section_dates, section_kinds
from .dates import to_date
from .errors import ReadError, option, quoted
from .numerals import Cell, is_missing, is_number, to_number
from .symbols import Contract, to_contract, to_kind, to_ticker
from .tables import Table, each

EXTRAS = ("volume", "open_interest", "last")

_STRIKE_AND_KIND = re.compile(r"(.*\d) ?(c|p|call|put|ce|pe)", re.IGNORECASE)


def quote_rows(table: Table, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The rows that hold quotes, and the lines of text above and among them."""
    table.skip_titles(layout.rows.start)
    rows = table.skip_blank(np.arange(layout.rows.stop, len(table.cells)))
    is_quote = np.zeros(len(rows), dtype=bool)
    for meaning, test in (("strike", _is_strike), ("symbol", lambda c: bool(to_contract(c).kind))):
        for column in {side[meaning] for side in layout.sides.values() if meaning in side}:
            is_quote[~is_quote] = each(test, table.cells[rows[~is_quote], column], bool)
    # A totals row may have summed the strikes too.
    for i in range(max(len(rows) - 5, 0), len(rows)):
        is_quote[i] &= not table.is_closing_total(rows[i], rows[is_quote])
    headings = list(range(layout.rows.start))
    header = [table.text(row) for row in layout.rows]
    for row in rows[~is_quote]:
        reason = "repeated header" if table.text(row) in header else _why_not(table, layout, row)
        table.count(reason, 1)
        if reason == "text":
            headings.append(row)
    rows = rows[is_quote]
    if not len(rows):
        raise ReadError("is empty: it has a header but no quotes")
    width = max(j + 1 for j, name in enumerate(layout.names) if name)
    if table.filled[rows, width:].any(axis=1).mean() < 1 or "," in table.grid.delimiter:
        table.check_width(rows, width)
    return rows, np.array(headings, dtype=int)


def read_quotes(
    table: Table, layout: Layout, rows: np.ndarray, headings: np.ndarray
) -> pd.DataFrame:
    """Every quote in the file's order, with its row and whatever else the columns say."""
    sides = [
        _read_side(table, layout, kind, rows, headings).assign(row=rows) for kind in layout.sides
    ]
    if len(sides) == 1:
        return sides[0]
    calls, puts = sides
    # Where only one side of a row is listed, the other still has its strike and expiry.
    for name in {"strike", "expiry"} & set(calls) & set(puts):
        calls[name], puts[name] = calls[name].fillna(puts[name]), puts[name].fillna(calls[name])
    calls["root"] = calls["root"].where(calls["root"] != "", puts["root"])
    puts["root"] = puts["root"].where(puts["root"] != "", calls["root"])
    if layout.sides_by != "name" and (swapped := _sides_are_swapped(calls, puts, layout)):
        calls, puts = puts.assign(kind="call"), calls.assign(kind="put")
    if not layout.sides_by:
        table.notes.append(f"took the unlabelled {'right' if swapped else 'left'} side as calls")
    return pd.concat([calls, puts]).sort_values("row", kind="stable", ignore_index=True)


def _is_strike(cell: Cell) -> bool:
    return is_number(number := _split_strike(cell)[0]) and to_number(number, ".") != 0


def _split_strike(cell: Cell) -> tuple[Cell, str]:
    """19.50C as its number and its kind."""
    match = _STRIKE_AND_KIND.fullmatch(cell) if isinstance(cell, str) else None
    return (match[1], to_kind(match[2])) if match else (cell, "")


def _why_not(table: Table, layout: Layout, row: int) -> str:
    """Why a row without a readable contract may be left out; an error if it is a damaged quote."""
    cells = table.cells[row]
    if table.is_summary(row):
        return "total"
    for side in layout.sides.values():
        if is_number(cells[side["bid"]]) or is_number(cells[side["ask"]]):
            column = side["strike"] if "strike" in side else side.get("symbol")
            # Brokers list the underlying among its options, with a strike of zero.
            if column is None or is_missing(cells[column]) or is_number(cells[column]):
                return "no strike"
            raise ReadError(
                f"{table.place(row)}: {quoted(cells[column])} in column "
                f"{quoted(layout.names[column])} gives no strike; correct it or remove the row"
            )
    return "text"


def _read_side(
    table: Table, layout: Layout, kind: str, rows: np.ndarray, headings: np.ndarray
) -> pd.DataFrame:
    side = layout.sides[kind]
    quotes = _contracts(table, rows, side.get("symbol"))

    def cells(meaning: str) -> np.ndarray:
        return table.cells[rows, side[meaning]]

    kinds = [np.full(len(rows), kind, dtype=object)] if kind else []
    if "kind" in side:
        kinds.append(each(to_kind, cells("kind")))
    if "strike" in side:
        quotes["symbol_strike"] = quotes["strike"]
        split = each(_split_strike, cells("strike"), np.dtype("O,O"))
        strikes, unreadable = table.try_numbers(split["f0"], rows)
        if (hopeless := unreadable & quotes["strike"].isna().to_numpy()).any():
            table.numbers(rows[hopeless], side["strike"], layout.names[side["strike"]])
        quotes["strike"] = strikes
        kinds.append(split["f1"])
    kinds += [quotes["kind"].to_numpy(), section_kinds(table, headings, rows)]
    known = kinds[0]
    for fallback in kinds[1:]:
        known = np.where(known == "", fallback, known)
    quotes["kind"] = known
    for meaning in ("bid", "ask", "spot", "spot_bid", "spot_ask", "days", "maturity", *EXTRAS):
        if meaning in side:
            name, strict = layout.names[side[meaning]], meaning in ("bid", "ask")
            quotes[meaning] = table.numbers(rows, side[meaning], name, strict=strict)
    for meaning in ("root", "underlying"):
        if meaning in side:
            quotes[meaning] = each(to_ticker, cells(meaning))
    if "style" in side:
        quotes["style"] = each(lambda cell: str(cell)[:1].upper(), cells("style"))
    elif "kind" in side:  # India writes CE and PE for European calls and puts
        quotes["style"] = each(lambda c: "E" * (str(c).upper() in ("CE", "PE")), cells("kind"))
    if "expiry" in side:
        quotes["expiry"] = _expiries(
            table, layout, side["expiry"], rows, headings, quotes["expiry"]
        )
    elif quotes["expiry"].isna().all() and (headings > layout.rows.start).any():
        quotes["expiry"] = _section_expiries(table, rows, headings, layout.rows.start)
    return quotes


def _contracts(table: Table, rows: np.ndarray, column: int | None) -> pd.DataFrame:
    cells = np.full(len(rows), "", dtype=object) if column is None else table.cells[rows, column]
    codes, symbols = pd.factorize(cells)
    terms = np.fromiter(map(to_contract, symbols), np.dtype("O,O,O,f8,O"), len(symbols))
    fields: dict[str, Any] = {name: terms[f"f{i}"] for i, name in enumerate(Contract._fields)}
    fields["expiry"] = pd.DatetimeIndex(fields["expiry"]).as_unit("us").to_numpy()
    return pd.DataFrame({n: pd.Series(v[codes], dtype=v.dtype) for n, v in fields.items()})


def _expiries(
    table: Table,
    layout: Layout,
    column: int,
    rows: np.ndarray,
    headings: np.ndarray,
    from_symbols: pd.Series,
) -> np.ndarray:
    cells = table.cells[rows, column]
    try:
        days = table.try_dates(cells, rows)
    except ReadError:
        if from_symbols.isna().any():
            raise
        # The symbols settle the order of day and month, for the quote date too.
        dayfirst = each(lambda cell: to_date(cell, dayfirst=True), cells)
        table.dayfirst = bool(
            (pd.DatetimeIndex(dayfirst).normalize() == from_symbols).mean() > 0.99
        )
        return from_symbols.to_numpy()
    days = np.where(np.isnat(days), from_symbols.to_numpy(), days)
    if (unknown := np.flatnonzero(np.isnat(days))).size:
        # "Jan 19" under the heading "January 19, 2024", or an expiry given once for its rows.
        above = pd.DatetimeIndex(section_dates(table, headings, rows[unknown]))
        pairs = np.fromiter(zip(cells[unknown], above, strict=True), dtype=object)
        agrees = each(_agrees_with_heading, pairs, bool)
        days[unknown[agrees]] = above[agrees]
        table.dates(rows[unknown[~agrees]], column, layout.names[column])
    return days.astype("datetime64[D]").astype("datetime64[us]")


def _agrees_with_heading(pair: tuple[Cell, pd.Timestamp]) -> bool:
    cell, heading = pair
    if pd.isna(heading):
        return False
    return is_missing(cell) or to_date(f"{cell} {heading.year}") == heading


def _section_expiries(
    table: Table, rows: np.ndarray, headings: np.ndarray, header: int
) -> np.ndarray:
    """Expiries from headings, if one stands among the quotes: a title's date could be anything."""
    among = headings[(headings > header) & (headings < rows[-1])]
    days = section_dates(table, among, rows)
    return days if np.isnat(days).all() else section_dates(table, headings, rows)


def _sides_are_swapped(calls: pd.DataFrame, puts: pd.DataFrame, layout: Layout) -> bool:
    """By parity, call minus put falls as the strike rises. Prices may not overrule labels."""
    gap = (calls["ask"] - puts["ask"]).where((calls["ask"] > 0) & (puts["ask"] > 0))
    slopes = gap.diff() * calls["strike"].diff()
    rising, falling = (slopes > 0).sum(), (slopes < 0).sum()
    is_unclear = (
        rising > 4 * falling if layout.sides_by else min(rising, falling) > 0.4 * (rising + falling)
    )
    if is_unclear:
        example = "{'call_bid': POSITION, 'call_ask': ..., 'put_bid': ..., 'put_ask': ...}"
        raise ReadError(
            f"is ambiguous: the prices do not confirm which side is the calls; "
            f"pass {option('columns', example)}"
        )
    return not layout.sides_by and bool(rising > falling)

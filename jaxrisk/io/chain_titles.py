"""What the lines around a chain's table say: the spot, the quote date, a section's expiry."""

import re
from dataclasses import dataclass

import numpy as np

from .dates import date_in
from .numerals import is_number
from .symbols import to_kind, to_ticker
from .tables import Table

_EXPIRY = re.compile(r"\b(exp|expir\w*|maturity)\b", re.IGNORECASE)
_QUOTED = re.compile(
    r"^date\b|\b(as ?o[fn]|(quote|trade|valuation|pricing|data)[ _]?date|updated|quotes? for)\b|@",
    re.IGNORECASE,
)
_SPOT = re.compile(
    r"(?:^|\t|, |\. )(?:last|spot|(?:underlying|stock|index|futures?)(?: last)?)"
    r"(?:[ _]?(?:price|value|level))?[:=\t ]+([$€£₹]?\d(?:[\d.,]*\d)?)(?![\d/:-])",
    re.IGNORECASE,
)
_TICKER = re.compile(
    r"^[$^]?([A-Z]{1,6}) \(.*\)\t|^(?i:symbol|ticker|underlying)[:\t ]+([$^]?[A-Z][A-Z.]*)\b"
    r"|quote for ([$^]?[A-Z.]+) on"
)


@dataclass
class Titles:
    """Facts from around the table. Dates stay (text, row), as they may never be needed."""

    spot: float | None = None
    underlying: str | None = None
    quote_date: tuple[str, int] | None = None
    expiry: tuple[str, int] | None = None


def read_titles(table: Table, rows: np.ndarray) -> Titles:
    """Read titles and footers. A date counts only if its label says what it is."""
    titles = Titles()
    for row in rows.tolist():
        cells = [cell for cell in table.text(row) if cell]
        line = "\t".join(cells)
        if ticker := _TICKER.search(line):
            titles.underlying = to_ticker(ticker[ticker.lastindex or 0])
        if titles.spot is None and (spot := _spot_in(table, row, cells)):
            value = table.try_numbers(np.array([spot], dtype=object), np.array([row]))[0][0]
            titles.spot = float(value) if value > 0 else None
        if (label := _EXPIRY.search(line)) and (day := date_in(line[label.end() :])):
            titles.expiry = (day, row)
            line = line.replace(day, "", 1)
        if label := _QUOTED.search(line):
            day = date_in(line[label.end() :]) or date_in(line)
            titles.quote_date = titles.quote_date or ((day, row) if day else None)
    return titles


def _spot_in(table: Table, row: int, cells: list[str]) -> str | None:
    if labelled := _SPOT.search("\t".join(cells)):
        return labelled[1]
    # Cboe: "SPX (S&P 500 INDEX)", the last price, its change.
    if len(cells) > 1 and re.fullmatch(r"\S+ \(.*\)", cells[0]) and is_number(cells[1]):
        return cells[1]
    # A small table of its own, under the title "Underlying".
    if row >= 2 and table.text(row - 2)[0].lower() == "underlying":
        names = [name.lower() for name in table.text(row - 1)]
        return table.text(row)[names.index("last")] if "last" in names else None
    return None


def section_dates(table: Table, headings: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row, the date in the nearest heading above that has one, or NaT."""
    lines = {row: " ".join(table.text(row)).strip() for row in headings}
    dates = {row: date_in(line) for row, line in lines.items() if not _QUOTED.search(line)}
    dated = np.array([row for row, day in dates.items() if day], dtype=int)
    days = table.try_dates(np.array([dates[row] for row in dated], dtype=object), dated)
    return np.append(days, np.datetime64("NaT", "us"))[np.searchsorted(dated, rows) - 1]


def section_kinds(table: Table, headings: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row, "call" or "put" from the nearest heading above that names just one, or ""."""
    kinds = {}
    for row in headings:
        words = re.findall(r"\b(?:call|put)s?\b", " ".join(table.text(row)), re.IGNORECASE)
        if len(named := set(map(to_kind, words))) == 1:
            kinds[row] = named.pop()
    return np.array([*kinds.values(), ""], dtype=object)[np.searchsorted(list(kinds), rows) - 1]

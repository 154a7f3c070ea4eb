"""Where a history's table starts and ends, and the date of each row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .dates import to_date
from .errors import ReadError, listed, quoted
from .numerals import Cell, is_missing, is_number
from .tables import HEAD_ROWS, Table, each, name_key, squeeze

_DATE_NAME = re.compile(
    r"(trad(e|ing)|observation|price|asof|nav|cal|data|loss|claim|open)?"
    r"(dates?|datetime|time|timestamp|dt)(utc)?|datum|fecha|data|day|week|month|quarter|year|period"
    r"|yyyymm(dd)?|unix"
)
_BROKEN_NUMBER = re.compile(r"-?inf(inity)?|\D{0,8}\d+[.,]\d+\D{0,8}", re.IGNORECASE)


@dataclass(frozen=True)
class Body:
    """A history's table.

    Attributes:
        header: The text of each header row, top first; empty if there is no header.
        rows: The rows of data.
        dates: Their dates, or None if the table has none.
        date_column: Where the dates are.
        titles: The text above the header.
    """

    header: list[list[str]]
    rows: np.ndarray
    dates: np.ndarray | None
    date_column: int | None
    titles: str


def find_column(header: list[list[str]], wanted: str | int) -> int:
    """The column that the user named, or numbered from 0."""
    for same in (lambda j, name: wanted in (j, name), lambda _, n: squeeze(n) == squeeze(wanted)):
        for names in header[::-1]:
            for j, name in enumerate(names):
                if same(j, name):
                    return j
    names = [name for row in header[:1] for name in row if name]
    raise ReadError(f"has no column {quoted(wanted)}, only {listed(names)}")


def find_body(table: Table, columns: Mapping[str, str | int]) -> Body:
    """The first table of numbers, without its titles, footers and whatever follows it."""
    rows = np.flatnonzero(table.filled.any(axis=1))
    table.count("blank", len(table.cells) - len(rows))
    head = rows[:HEAD_ROWS]
    # Wide files are judged by their first columns and their last.
    width = table.cells.shape[1]
    judged = np.unique(np.r_[: min(width, 30), max(width - 10, 0) : width])
    cells = table.cells[head][:, judged]
    numeric = each(is_number, cells.ravel(), bool).reshape(cells.shape)
    numeric[head < table.grid.header_rows] = False
    if not numeric.any():
        if len(rows) <= max(table.grid.header_rows, 1) and table.filled[rows[0]].sum() > 1:
            raise ReadError("is empty: it has a header but no data")
        raise ReadError("is unrecognisable as a history: it has no column of numbers")
    wordy = ~numeric & ~each(is_missing, cells.ravel(), bool).reshape(cells.shape)
    with_numbers = head[numeric.any(axis=1)]
    date_column = _find_date_column(table, head, with_numbers, judged, columns.get("date"))
    is_value = (numeric.sum(axis=0) > wordy[numeric.any(axis=1)].sum(axis=0)) & (
        judged != date_column
    )
    if not is_value.any():
        raise ReadError("is unrecognisable as a history: it has no column of numbers")
    has_numbers, has_words = (flags[:, is_value].sum(axis=1) > 0 for flags in (numeric, wordy))
    if date_column is None:
        start = _first_undated(table, head, has_numbers, has_words)
    else:
        dated = each(_is_date, table.cells[head, date_column], bool)
        start = int(np.argmax(dated & has_numbers))
        # Damaged rows above are still data, to be refused rather than taken for the header.
        while start > 0 and (dated[start - 1] or _is_like(numeric, start - 1, start, is_value)):
            start -= 1
    values = judged[is_value]
    top = _header_start(table, head, start, values, date_column)
    table.count("title", top)
    header = [table.text(row) for row in head[top:start]]
    rows, dates = _data_rows(table, rows[start:], header, values, date_column)
    if not len(rows):
        raise ReadError("is unrecognisable as a history: no row has both a date and a value")
    if header:
        header = _fit_header(table, header, rows, date_column)
    if dates is not None:
        dates = _in_their_century(table, table.cells[rows, date_column or 0], dates)
        dates = dates + _times_of_day(table, rows, date_column)
    titles = " ".join(" ".join(table.text(row)) for row in head[:top])
    return Body(header, rows, dates, date_column, titles)


def _in_their_century(table: Table, cells: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Two-digit years run from 1969 to 2068, which would put an older history's start last."""
    index = pd.DatetimeIndex(dates)
    years = set(index.year.unique())
    if not {1969, 2068} <= years or not re.search(r"\b68\b", str(cells[index.year == 2068][0])):
        return dates
    first = 2068
    while first - 1 in years:
        first -= 1
    if first <= 2000:
        raise ReadError("is ambiguous: its two-digit years span a century; write four digits")
    table.notes.append(f"took the years {first % 100:02} to 68 as {first - 100} to 1968")
    return np.where(index.year >= first, (index - pd.DateOffset(years=100)).to_numpy(), dates)


def _times_of_day(table: Table, rows: np.ndarray, date_column: int | None) -> np.ndarray:
    """The clock times in the column after the dates, if that is what it holds; else zero."""
    column = (date_column or 0) + 1
    if column < table.cells.shape[1] and re.match(r"\d\d?:\d\d", str(table.cells[rows[0], column])):
        moments = each(lambda cell: to_date(f"1970-01-01 {cell}"), table.cells[rows, column])
        clock = pd.DatetimeIndex(moments).as_unit("us").to_numpy() - np.datetime64(0, "us")
        if not np.isnat(clock).any():
            return clock
    return np.zeros(len(rows), dtype="timedelta64[us]")


def _is_date(cell: Cell) -> bool:
    return bool(to_date(cell, periods=True) or to_date(cell, periods=True, dayfirst=True))


def _is_like(numeric: np.ndarray, row: int, other: int, is_value: np.ndarray) -> bool:
    """Whether a row under a header has numbers just where another has."""
    under_header = row > 0 and not numeric[row - 1].any() and numeric[row, is_value].all()
    return bool(under_header and is_value.sum() > 1 and (numeric[row] == numeric[other]).all())


def _find_date_column(
    table: Table,
    head: np.ndarray,
    with_numbers: np.ndarray,
    judged: np.ndarray,
    chosen: str | int | None,
) -> int | None:
    above = [table.text(row) for row in head[:40]]
    if chosen is not None:
        return find_column(above[::-1], chosen)
    found = []
    for j in judged:
        cells = [cell for cell in table.cells[with_numbers[:60], j] if cell != ""]
        names = [name_key(row[j]) for row in above if not is_number(row[j])]
        is_named = any(_DATE_NAME.fullmatch(name) for name in names)
        dates = [cell for cell in cells if _is_date(cell)]
        if len(dates) <= 0.5 * len(cells) and not (is_named and not all(map(is_number, dates))):
            if "date" in names and len(cells) > 2 * sum(map(is_number, cells)):
                found.append((3, j))  # so that its cells are refused by name
        elif not all(map(is_number, dates)):
            found.append((0 if is_named else 1, j))
        elif is_named or (j == 0 and _is_calendar(dates) and len(judged) > 1):
            found.append((2, j))
    return int(min(found)[1]) if found else None


def _is_calendar(cells: list[Cell]) -> bool:
    """Whether unnamed numbers are 20240131, 202401 or a run of years, rather than amounts."""
    texts = [cell if isinstance(cell, str) else f"{cell:.10g}" for cell in cells]
    if not all(re.fullmatch(r"(1[89]|20)\d\d(\d\d){0,2}", text) for text in texts):
        return False
    years = np.array([int(text) for text in texts if len(text) == 4])
    return len(years) < len(texts) or bool((np.abs(np.diff(years)) == 1).all())


def _first_undated(
    table: Table, head: np.ndarray, has_numbers: np.ndarray, has_words: np.ndarray
) -> int:
    """The start of the first run of numbers too long to be export details, else of the longest."""
    if table.grid.header_rows:
        return int(np.searchsorted(head, table.grid.header_rows))
    is_data = np.r_[False, has_numbers & ~has_words, False]
    starts, stops = np.flatnonzero(np.diff(is_data)).reshape(-1, 2).T
    if not len(starts):
        raise ReadError("is unrecognisable as a history: no row holds only numbers")
    start = int(starts[np.argmax(np.minimum(stops - starts, 3))])
    # Rows of missing values, or with one damaged cell, between the header and that run.
    while start > 1 and (
        has_numbers[start - 1]
        or not has_words[start - 1]
        or _has_broken_number(table, head[start - 1])
    ):
        start -= 1
    return start


def _has_broken_number(table: Table, row: int) -> bool:
    return any(_BROKEN_NUMBER.fullmatch(cell) for cell in table.text(row))


def _header_start(
    table: Table, head: np.ndarray, start: int, values: np.ndarray, date_column: int | None
) -> int:
    """The header is up to four rows, one under the other, that say something about the values."""
    top = start
    while top > max(start - 4, 0):
        row = head[top - 1]
        adjoins = head[top] == row + 1 or (len(values) > 1 and table.filled[row, values].all())
        if top < start and (not adjoins or table.cells.shape[1] == 1):
            break
        names_values = table.filled[row, values].any() and table.filled[row, 1:].any()
        names_dates = date_column is not None and _DATE_NAME.fullmatch(
            name_key(table.cells[row, date_column])
        )
        if not (
            names_values or (top == start and (names_dates or table.filled[row, values].any()))
        ):
            break
        top -= 1
    return top


def _fit_header(
    table: Table, header: list[list[str]], rows: np.ndarray, date_column: int | None
) -> list[list[str]]:
    width = max((j + 1 for names in header for j, name in enumerate(names) if name), default=0)
    is_one_short = width == len(header[0]) - 1 and table.filled[rows, width].all()
    if is_one_short and date_column == 0 and not _DATE_NAME.fullmatch(name_key(header[-1][0])):
        return [["", *names[:-1]] for names in header]  # R does not name its row labels
    table.check_width(rows, max(width, (date_column or 0) + 1))
    return header


def _data_rows(
    table: Table,
    rows: np.ndarray,
    header: list[list[str]],
    values: np.ndarray,
    date_column: int | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Sort the rows from the first data row down into data, stray lines and further tables."""
    dates = None
    if date_column is None:
        is_data = ~table.try_numbers(table.cells[rows, values[0]], rows)[1]
        is_data &= table.filled[rows][:, values].any(axis=1)
    else:
        dates = table.try_dates(table.cells[rows, date_column], rows, periods=True)
        is_data = ~np.isnat(dates)
    for i in range(max(len(rows) - 5, 1), len(rows)):
        # Without dates, a label that recurs is more likely a subtotal than an asset.
        is_data[i] &= not table.is_closing_total(rows[i], rows[is_data & (dates is not None)])
    last = int(np.flatnonzero(is_data).max(initial=-1))
    end, checked = len(rows), 1
    is_other = ~is_data
    for i in np.flatnonzero(is_other).tolist():
        reason = _why_not(table, rows[i], header, values, date_column, is_footer=i > last)
        if reason in ("text", "header", "repeated header") and checked <= i < last:
            # Judge a run of such lines once, by the block of data that follows it.
            checked = i + _leading(is_other, i)
            block = slice(checked, checked + _leading(is_data, checked))
            if _starts_table(table, rows[i - 1 : checked], header, values, dates, i, block):
                end = i
                break
        if reason == "header" and i > last and i + 1 < len(rows):
            end = i
            break
        if reason:
            table.count("text" if reason == "header" else reason, 1)
        elif date_column is None:
            is_data[i] = True  # its cell is refused when the column is read
        else:
            table.dates(rows[i : i + 1], date_column, header[-1][date_column] if header else "date")
    if end < len(rows):
        table.count("second table", len(rows) - end)
        table.notes.append(f"read only the first table, which ends above {table.place(rows[end])}")
        is_data[end:] = False
    return rows[is_data], None if dates is None else dates[is_data]


def _leading(flags: np.ndarray, start: int) -> int:
    """How many flags in a row are set from `start` on."""
    first_unset = int(np.argmin(flags[start:]))
    return first_unset if not flags[start + first_unset] else len(flags) - start


def _why_not(
    table: Table,
    row: int,
    header: list[list[str]],
    values: np.ndarray,
    date_column: int | None,
    *,
    is_footer: bool,
) -> str:
    """Why a row is not data, or "" if it is data with a damaged cell."""
    cells = table.cells[row]
    if table.text(row) in header:
        return "repeated header"
    if table.is_summary(row) and (is_footer or any(map(is_number, cells))):
        return "total"
    if any(map(is_number, cells[values])):
        if date_column is None:
            return ""
        if is_missing(cells[date_column]):
            return "no date"
        return "text" if is_footer and not re.search(r"\d", str(cells[date_column])) else ""
    words = [j for j in values if not is_missing(cells[j])]
    if date_column is None and len(values) == 1 and words:
        # In a lone column only a blank line above tells a new heading from a damaged cell.
        is_apart = is_footer or not table.filled[row - 1].any()
        return "text" if is_apart and not _has_broken_number(table, row) else ""
    if words and table.filled[row].sum() > 1:
        return "header"
    return "text" if table.filled[row].any() else "blank"


def _starts_table(
    table: Table,
    lines: np.ndarray,
    header: list[list[str]],
    values: np.ndarray,
    dates: np.ndarray | None,
    end: int,
    block: slice,
) -> bool:
    """Whether the rows after the first of `lines` open another table or only interrupt."""
    repeats = [table.text(row) in header for row in lines[1:]]
    names = table.cells[lines[-1]][values]
    is_set_apart = lines[1] > lines[0] + 1 or not all(repeats)
    if not any(repeats) and not all(map(is_missing, names)):
        return table.filled[lines[-1]].sum() > 1 or (dates is None and lines[1] > lines[0] + 1)
    if dates is None:
        return any(repeats) and is_set_apart
    if not is_set_apart:
        return False
    # Under the same names, a table that goes over the same dates again is another table.
    first, latest, following = dates[0], dates[end - 1], dates[block]
    if first == latest or np.isnat(latest):
        return False
    return bool((following < latest).any() if first < latest else (following > latest).any())

"""The table reader under both chains and histories: typed columns and an account of every row."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import decoding, grids
from .dates import find_dayfirst, needs_order, to_date
from .errors import ReadError, listed, option, quoted
from .numerals import Cell, find_decimal_mark, is_ambiguous, is_missing, to_number

# How far down a header may be.
HEAD_ROWS = 300

_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|average|mean|median|count|std|min|max)\b[a-z :.]*",
    re.IGNORECASE,
)


def name_key(name: object) -> str:
    """A column name without case, spacing, punctuation or a unit in brackets."""
    text = re.sub(r"(?<=\w) *[(\[][^()\[\]]*[)\]]$", "", str(name))
    return squeeze(text)


def squeeze(name: object) -> str:
    """Only the letters and digits of a name, in lower case."""
    return re.sub(r"[\W_]+", "", str(name)).lower()


def each(function: Callable[[Any], Any], cells: np.ndarray, dtype: Any = object) -> np.ndarray:
    """Apply a function to every cell, calling it once for each distinct one."""
    codes, distinct = pd.factorize(cells)
    return np.fromiter(map(function, distinct), dtype=dtype, count=len(distinct))[codes]


@dataclass
class Table:
    """A grid, the conventions its numbers and dates follow, and what was left out of it."""

    grid: grids.Grid
    decimal: str | None = None
    dayfirst: bool | None = None
    guessed_encoding: bool = False
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    @property
    def cells(self) -> np.ndarray:
        return self.grid.cells

    @cached_property
    def filled(self) -> np.ndarray:
        return self.cells != ""

    def text(self, row: int) -> list[str]:
        """A row as text."""
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.cells[row]]

    def place(self, row: int) -> str:
        return f"{'line' if self.grid.delimiter else 'row'} {self.grid.lines[row]}"

    def sample(self, rows: np.ndarray, column: int) -> list[Cell]:
        """Some of a column's values, from all along it."""
        cells = self.cells[rows[:: max(len(rows) // 200, 1)], column]
        if len(rows) >= 400 and all(map(is_missing, cells)):
            cells = pd.unique(self.cells[rows, column])[:200]
        return [cell for cell in cells if not is_missing(cell)]

    def skip(self, rows: np.ndarray, where: np.ndarray, reason: str) -> np.ndarray:
        """Count the rows where a condition holds, and return the others."""
        self.count(reason, int(np.count_nonzero(where)))
        return rows[~where]

    def count(self, reason: str, rows: int) -> None:
        if rows:
            self.skipped[reason] += rows

    def skip_blank(self, rows: np.ndarray) -> np.ndarray:
        return self.skip(rows, ~self.filled[rows].any(axis=1), "blank")

    def skip_titles(self, first_header_row: int) -> None:
        self.count("title", len(self.skip_blank(np.arange(first_header_row))))

    def is_summary(self, row: int) -> bool:
        """Whether a row is labelled as a total or an average."""
        return any(_SUMMARY.fullmatch(cell) for cell in self.text(row))

    def is_closing_total(self, row: int, data: np.ndarray) -> bool:
        """Whether a row is a summary. A label that recurs in `data`, such as MAX, is a name."""
        return any(
            _SUMMARY.fullmatch(cell) and np.count_nonzero(self.cells[data, column] == cell) < 2
            for column, cell in enumerate(self.text(row))
        )

    def check_width(self, rows: np.ndarray, width: int) -> None:
        """Refuse a row with cells beyond the table's edge, since its columns may have shifted."""
        beyond = self.filled[rows, width:].any(axis=1)
        if self.grid.delimiter and beyond.any():
            raise ReadError(
                f"{self.place(rows[beyond][0])} has more cells than the header; "
                f"put quotes around values that contain {self.grid.delimiter!r}"
            )

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse names full of accents and signs, which is how Windows-1252 shows other scripts."""
        for name in names if self.guessed_encoding else ():
            if sum(not char.isascii() for char in name) >= max(3, len(name) / 3):
                raise ReadError(
                    f"the name {quoted(name)} is in an ambiguous legacy encoding; "
                    f"pass {option('encoding')}, such as cp1251, gbk, cp932 or cp949"
                )

    def numbers(
        self, rows: np.ndarray, column: int, name: str, *, strict: bool = True
    ) -> np.ndarray:
        """A column as floats, NaN where missing. Other text is an error, or else a note."""
        values, unreadable = self.try_numbers(self.cells[rows, column], rows)
        if unreadable.any():
            row = rows[unreadable][0]
            fault = f"{self.place(row)}: {quoted(self.cells[row, column])} in column {quoted(name)}"
            if strict:
                raise ReadError(
                    f"{fault} is not a finite number, or has another decimal mark than its "
                    f"column; correct or empty it, or check {option('decimal')}"
                )
            self.notes.append(f"{fault} is not a number; {unreadable.sum()} such taken as missing")
        return values

    def try_numbers(self, cells: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells as floats, and which of them are neither numbers nor missing."""
        codes, distinct = pd.factorize(cells)
        mark = self._decimal_mark(distinct, lambda k: rows[np.argmax(codes == k)])
        values = np.full(len(distinct), math.nan)
        # In pieces, so that one odd cell does not send a million down the slow path.
        for start in range(0, len(distinct), 256):
            with suppress(ValueError, TypeError):
                values[start : start + 256] = _plain_floats(distinct[start : start + 256], mark)
        unreadable = np.zeros(len(distinct), dtype=bool)
        slow = np.flatnonzero(~np.isfinite(values))
        parsed = [to_number(cell, mark) for cell in distinct[slow]]
        values[slow] = np.array(parsed, dtype=float)
        unreadable[slow] = [value is None for value in parsed]
        return values[codes], unreadable[codes]

    def dates(self, rows: np.ndarray, column: int, name: str, **how: bool) -> np.ndarray:
        """A column as datetime64, NaT where missing; `how` goes to `to_date`."""
        cells = self.cells[rows, column]
        values = self.try_dates(cells, rows, **how)
        for i in np.flatnonzero(np.isnat(values)):
            if not is_missing(cells[i]):
                raise ReadError(
                    f"{self.place(rows[i])}: {quoted(cells[i])} in column {quoted(name)} is not a "
                    f"date; write it like 2024-01-31, or check {option('dayfirst')}"
                )
        return values

    def try_dates(self, cells: np.ndarray, rows: np.ndarray, **how: bool) -> np.ndarray:
        """Cells as datetime64, NaT for whatever is not a date."""
        codes, distinct = pd.factorize(cells)
        dayfirst = self._day_order(distinct, lambda k: rows[np.argmax(codes == k)])
        moments = [to_date(cell, dayfirst=dayfirst, **how) for cell in distinct]
        return pd.DatetimeIndex(moments).as_unit("us").to_numpy()[codes]

    def _spread(self) -> Iterable[Cell]:
        """Cells from all over the table, as evidence of its conventions."""
        return self.cells[:: max(self.cells.size // 20_000, 1)].ravel()[::-1]

    def _decimal_mark(self, cells: np.ndarray, row_of: Callable[[int], int]) -> str:
        """The option, else what the column shows, else what the table does."""
        mark = self.decimal or find_decimal_mark(cells[:: max(len(cells) // 1000, 1)])
        if mark := mark or self._usual_mark or find_decimal_mark(cells):
            return mark
        # Outside semicolon files, which come from decimal-comma countries, 1.234 is a decimal.
        doubtful = ".," if self.grid.delimiter == ";" and self.cells.shape[1] > 1 else ","
        for k, cell in enumerate(cells):
            if isinstance(cell, str) and any(m in cell for m in doubtful) and is_ambiguous(cell):
                raise ReadError(
                    f"{self.place(row_of(k))}: {quoted(cell)} is ambiguous, thousands or decimals; "
                    f"pass the decimal mark as decimal='.' or {option('decimal', repr(','))}"
                )
        return "."

    @cached_property
    def _usual_mark(self) -> str | None:
        return find_decimal_mark(self._spread())

    def _day_order(self, cells: np.ndarray, row_of: Callable[[int], int]) -> bool:
        if self.dayfirst is not None:
            return self.dayfirst
        doubtful = next((k for k, cell in enumerate(cells) if needs_order(cell)), None)
        if doubtful is None:
            return False
        for evidence in (cells, self._spread()):
            if (dayfirst := find_dayfirst(evidence)) is not None:
                return dayfirst
        raise ReadError(
            f"{self.place(row_of(doubtful))}: the date {quoted(cells[doubtful])} is ambiguous, "
            f"day or month first; pass dayfirst=False or {option('dayfirst', 'True')}"
        )


def read_table(
    source: Any,
    interpret: Callable[[Table], pd.DataFrame],
    *,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    """Open a source and interpret its one table; errors start with the name of the source."""
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name if source.name is not None else "value")
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
    elif isinstance(source, pd.DataFrame):
        name = "DataFrame"
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "input"))
    else:
        raise ReadError(
            f"expected a path, an open file or a DataFrame, not {type(source).__name__}"
        )
    if decimal not in (None, ".", ","):
        raise ReadError(f"{option('decimal')} must be '.' or ',', not {quoted(decimal)}")
    try:
        pages, guessed = _open(source, decimal, encoding, sheet)
        tables = {title: Table(grid, decimal, dayfirst, guessed) for title, grid in pages.items()}
        return _interpret_one(tables, interpret)
    except ReadError as error:
        shown = name if len(name) <= 200 else f"...{name[-200:]}"
        raise ReadError(f"{shown}: {error}") from None


def _plain_floats(cells: np.ndarray, mark: str) -> np.ndarray:
    """The quick way for cells without thousands or signs of currency; raises for the others."""
    if mark == ",":
        swapped = "\n".join(cells).translate(str.maketrans(",.", ".,"))
        cells = np.array(swapped.split("\n"), dtype=object)
    return cells.astype(float)


def _open(
    source: Any, decimal: str | None, encoding: str | None, sheet: str | int | None
) -> tuple[dict[str, grids.Grid], bool]:
    if isinstance(source, pd.DataFrame):
        return {"": grids.from_frame(source)}, False
    content = decoding.load(source)
    if isinstance(content, str):
        return {"": grids.from_text(content, decimal)}, False
    if decoding.is_workbook(content):
        return grids.from_workbook(content, sheet), False
    text, guessed = decoding.decode(content, encoding)
    return {"": grids.from_text(text, decimal)}, guessed


def _interpret_one(
    tables: dict[str, Table], interpret: Callable[[Table], pd.DataFrame]
) -> pd.DataFrame:
    tables = {title: table for title, table in tables.items() if table.filled.any()}
    if not tables:
        raise ReadError("is empty")
    frames, errors = {}, {}
    for title, table in tables.items():
        try:
            frames[title] = interpret(table)
        except ReadError as error:
            if len(tables) == 1:
                raise
            errors[title] = error
    if len(frames) > 1:
        raise ReadError(
            f"is ambiguous: sheets {listed(frames)} hold tables; pass {option('sheet')}"
        )
    if not frames:
        title = max(errors, key=lambda title: tables[title].filled.sum())
        raise ReadError(f"sheet {quoted(title)}: {errors[title]}")
    ((title, frame),) = frames.items()
    table = tables[title]
    if errors:
        table.notes.append(f"read sheet {quoted(title)} and not {listed(errors)}")
    if table.guessed_encoding:
        table.notes.append(f"not UTF-8, so read as Windows-1252; {option('encoding')} changes that")
    frame.attrs.update(skipped=dict(table.skipped), notes=list(dict.fromkeys(table.notes)))
    return frame

"""Delimited text, a worksheet or a DataFrame as one rectangle of tidy cells."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import chain, islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .errors import ReadError, listed, option, quoted
from .numerals import Cell, is_number

MAX_CELLS = 200_000_000

_ROWS_AT_ONCE = 4096
_INVISIBLE = re.compile(
    r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b-\u200f\u202a-\u202e\u2066-\u2069\ufeff]"
)


@dataclass(frozen=True)
class Grid:
    """Cells by row and column: stripped text, "" if empty, or a float where the source had one.

    Attributes:
        cells: An object array.
        lines: The number by which the user knows each row.
        delimiter: What separated the cells, or "" if the source was not text.
        header_rows: How many rows came from a DataFrame's column labels.
    """

    cells: np.ndarray
    lines: np.ndarray
    delimiter: str = ""
    header_rows: int = 0


def tidy(value: Any) -> Cell:
    """Any value as a cell."""
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = " ".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", value)).split())
        # ="0123" is how exports stop Excel from reformatting a value.
        return value[2:-1].strip() if value.startswith('="') else value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(value) if value == value else ""
    return value.isoformat() if isinstance(value, date) else tidy(str(value))


def from_text(text: str, decimal: str | None) -> Grid:
    """Split text on whichever delimiter gives the most regular rows."""
    text = text.replace("\0", "").lstrip("\ufeff")
    head = text[:200_000]
    if re.match(r'\s*(<[!?a-zA-Z][^,;\t\n]*>(?![,;\t])|\{\s*"|\[\s*[{\[])', head):
        raise ReadError(
            "is unrecognisable: it holds HTML, XML or JSON, not a table (a failed download?); "
            "export CSV or xlsx, or pass a DataFrame"
        )
    delimiter = _find_delimiter(head, decimal)
    # Through bytes, because StringIO would hold four bytes for every character.
    content = io.BytesIO(text.encode("utf-8", "replace"))
    stream = io.TextIOWrapper(content, encoding="utf-8", newline=None)
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    blocks, lines, done = [], [], 0
    try:
        while rows := list(islice(reader, _ROWS_AT_ONCE)):
            lines.append(_line_numbers(rows, done, reader.line_num, delimiter))
            blocks.append(_block(rows))
            done = reader.line_num
    except csv.Error:
        raise ReadError(
            f"is unrecognisable: a cell near line {reader.line_num} never ends; "
            "look for an unclosed quotation mark above it"
        ) from None
    return Grid(_stack(blocks), np.concatenate([np.arange(0), *lines]), delimiter)


def from_workbook(content: bytes, sheet: str | int | None) -> dict[str, Grid]:
    """The chosen sheet, or else every visible one, by name."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        try:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return {page.title: _from_sheet(page) for page in _pick_sheets(book.worksheets, sheet)}
        except ReadError:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise ReadError(f"is a binary file that is damaged or not xlsx ({error})") from None


def from_frame(frame: pd.DataFrame) -> Grid:
    """A DataFrame as it would be saved: labels first, and the index if it says anything."""
    index = frame.index
    columns: list[Any] = [frame.iloc[:, j] for j in range(frame.shape[1])]
    labels: list[Any] = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    if index.name is not None or not pd.api.types.is_integer_dtype(index):
        columns = [index.get_level_values(level) for level in range(index.nlevels)] + columns
        labels = [(name or "",) for name in index.names] + labels
    depth = max(map(len, labels), default=1)
    _check_cells(len(frame), len(columns))
    cells = np.full((depth + len(frame), len(columns)), "", dtype=object)
    for j, (label, column) in enumerate(zip(labels, columns, strict=True)):
        cells[depth - len(label) : depth, j] = [tidy(str(part)) for part in label]
        if column.dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            cells[depth:, j] = values
            cells[depth:, j][np.isnan(values)] = ""
        else:
            cells[depth:, j] = _tidy_all(column.map(tidy) if column.dtype == object else column)
    return Grid(cells, np.arange(len(cells)) - depth + 1, header_rows=depth)


def _find_delimiter(head: str, decimal: str | None) -> str:
    if declared := re.match(r'"?sep=([^\w"\r\n])"?\W*?[\r\n]', head, re.IGNORECASE):
        return declared[1]
    lines = [line[:20_000] for line in head.splitlines() if line.strip()][:300]
    if _is_one_column(lines, decimal):
        return ";"
    shapes = {delimiter: _usual_shape(lines, delimiter) for delimiter in "\t;|,"}
    best = max("\t;|", key=lambda delimiter: shapes[delimiter])
    (rows, width), (comma_rows, comma_width) = shapes[best], shapes[","]
    # Commas also stand inside numbers and titles, so they must win clearly.
    if rows > 0.6 * comma_rows and (rows >= comma_rows or width >= comma_width):
        return best
    spaced_rows, _ = _usual_shape([line.strip() for line in lines], " ")
    return " " if spaced_rows > len(lines) / 2 > comma_rows else ","


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether the commas and spaces in these lines are inside numbers, not between cells."""
    if len(lines) < 2 or not all(is_number(tidy(line)) for line in lines[1:]):
        return False
    if "," not in lines[0] or decimal == ",":
        return True
    if decimal is None and is_number(tidy(lines[0])) and "." not in "".join(lines):
        raise ReadError(
            f"{quoted(lines[0])} is ambiguous, one number or two; "
            f"pass decimal='.' or {option('decimal', repr(','))}"
        )
    return False


def _usual_shape(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines have the commonest number of cells above one, and that number."""
    rows = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _line_numbers(rows: list[list[str]], before: int, after: int, delimiter: str) -> np.ndarray:
    if after - before == len(rows):
        return np.arange(before + 1, after + 1)
    spans = np.array([1 + sum(cell.count("\n") for cell in row) for row in rows])
    lines = before + 1 + np.cumsum(spans) - spans
    usual = np.median([len(row) for row in rows])
    for i in np.flatnonzero(spans > 1):
        tails = (cell.partition("\n")[2] for cell in rows[i])
        if any(
            tail.count(delimiter) >= max(usual - 1, 1) or tail.count("\n") > 20 for tail in tails
        ):
            raise ReadError(
                f"line {lines[i]} opens a quotation mark that swallows the rows below; close it"
            )
    return lines


def _tidy_all(values: Any) -> np.ndarray:
    """Tidy each distinct value once; equal cells then also share their memory."""
    codes, distinct = pd.factorize(values)
    cells = distinct.tolist()
    text = "".join(cells) if pd.api.types.infer_dtype(distinct) == "string" else "\0"
    is_plain = text.isascii() and text.isprintable() and '="' not in text
    return np.array([*map(str.strip if is_plain else tidy, cells), ""], dtype=object)[codes]


def _block(rows: list[list[Any]]) -> np.ndarray:
    width = max(map(len, rows))
    _check_cells(len(rows), width)
    padded = (row if len(row) == width else row + [""] * (width - len(row)) for row in rows)
    flat = np.fromiter(chain.from_iterable(padded), dtype=object, count=len(rows) * width)
    return _tidy_all(flat).reshape(len(rows), width)


def _stack(blocks: list[np.ndarray]) -> np.ndarray:
    shape = sum(map(len, blocks)), max((block.shape[1] for block in blocks), default=0)
    _check_cells(*shape)
    cells, start = np.full(shape, "", dtype=object), 0
    for block in blocks:
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return cells


def _check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ReadError(
            f"is too large: {rows:,} rows by {columns:,} columns, and the limit is {MAX_CELLS:,} "
            "cells; cut it down to the dates or assets you need"
        )


def _pick_sheets(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    named = [page for page in pages if page.title.lower() == str(sheet).lower()]
    numbered = [page for i, page in enumerate(pages) if str(i) == str(sheet)]
    if not named + numbered:
        raise ReadError(f"has no sheet {quoted(sheet)}, only {listed(p.title for p in pages)}")
    return (named + numbered)[:1]


def _from_sheet(page: Any) -> Grid:
    page.reset_dimensions()  # some writers record a wrong size, which would cut the table
    rows: Iterator[list[Any]] = (list(_sheet_values(row)) for row in page.iter_rows())
    blocks = [_block(some) for some in iter(lambda: list(islice(rows, _ROWS_AT_ONCE)), [])]
    cells = _stack(blocks)
    return Grid(cells, np.arange(1, len(cells) + 1))


def _sheet_values(row: Iterable[Any]) -> Iterator[Any]:
    for cell in row:
        value = cell.value
        if isinstance(value, bool):
            yield str(value)
        elif isinstance(value, int | float) and "%" in (cell.number_format or ""):
            yield f"{Decimal(repr(value)).scaleb(2):.20f}%"  # as the sheet shows it
        else:
            yield value

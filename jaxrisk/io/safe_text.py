"""Keeping text from a user's file inert in a terminal and in a spreadsheet."""

from __future__ import annotations

import unicodedata
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# Controls, invisible formatting (which can reverse a line), surrogates and line separators.
_ACTIVE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: object, *, width: int | None = None) -> str:
    r"""One line in which control and escape characters are spelled out, not obeyed.

    Rich's markup is a separate matter: wrap the result in `rich.text.Text`.

    Args:
        text: Anything; it is passed through `str`.
        width: If given, longer results are cut to this length and end in "...".

    Example:
        >>> print(printable("\x1b[2JSPX\n"))
        \x1b[2JSPX\n
    """
    line = str(text)
    if not line.isprintable():
        line = "".join(
            ascii(char)[1:-1] if unicodedata.category(char) in _ACTIVE_CATEGORIES else char
            for char in line
        )
    if width is not None and len(line) > width:
        line = line[: max(width - 3, 0)] + "..."
    return line


def write_csv(frame: pd.DataFrame, target: IO[str]) -> None:
    """Write CSV, without the index, in which no text cell or column name is a formula.

    Text that starts with `=`, `+`, `-` or `@` gets a leading apostrophe, and control characters
    are spelled out. All text is quoted, so a spreadsheet that splits on semicolons cannot start
    a new cell inside it. Numbers, negative ones too, are written as they are.
    """
    import csv

    inert = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            inert.isetitem(position, frame.iloc[:, position].astype(object).map(_inert).array)
    inert.columns = frame.columns.map(_inert)
    inert.to_csv(target, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = printable(value)
    is_formula = unicodedata.normalize("NFKC", text).lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_formula else text

"""Numbers as people write them: one cell at a time."""

import math
import re
from collections import Counter
from collections.abc import Iterable

Cell = str | float

_MISSING = re.compile(
    r"[-\u2010-\u2015\u2212.?*]*|n\.?[/ ]?[ad]\.?|-?nan|nat|<na>|null|none|nil|missing|\\n|unch"
    r"|#[\w/ .!?#]*",
    re.IGNORECASE,
)
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|JPY|CHF|CAD|AUD|INR|CNY|HKD|SEK|NOK|DKK|PLN|BRL|Rs\.?|kr)"
)
_NUMBER = re.compile(
    rf"(?P<before>(?:[-+( ]|{_CURRENCY})*)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>[eE][-+]?\d+)?"
    rf" ?(?P<suffix>[%kKMB]?)(?P<after>(?:[-) ]|{_CURRENCY})*)"
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_POWERS = {"": 0, "%": -2, "k": 3, "K": 3, "M": 6, "B": 9}
# Groups of three, or India's groups of two before a last one of three.
_DIGITS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})(?:[{mark}](\d*))?"
    )
    for mark, group in (".,", ",.")
}


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or stands for no value, like `-`, `N/A` or `#DIV/0!`."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def to_number(cell: Cell, decimal: str) -> float | None:
    """The finite number in a cell, NaN for a missing value, or None for anything else."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    match = _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_LOOKALIKES))
    if match is None:
        return math.nan if is_missing(cell) else None
    digits = _DIGITS[decimal].fullmatch(match["digits"])
    signs = match["before"] + match["after"]
    if digits is None or signs.count("(") != signs.count(")") or len(cell) > 400:
        return None
    whole = digits[1] if digits[1].isdigit() else re.sub(r"\D", "", digits[1])
    # Shifting the exponent keeps 1.1% the very same float as 0.011.
    power = int((match["exponent"] or "e0")[1:]) + _POWERS[match["suffix"]]
    value = float(f"{whole}.{digits[2] or 0}e{power}")
    if not math.isfinite(value):
        return None
    return -value if "-" in signs or "(" in signs else value


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    values = (to_number(cell, mark) for mark in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def is_ambiguous(cell: Cell) -> bool:
    """Whether the decimal mark changes a cell's value, as in 1,234."""
    point, comma = to_number(cell, "."), to_number(cell, ",")
    return point is not None and comma is not None and point != comma and not math.isnan(point)


def find_decimal_mark(cells: Iterable[Cell], enough: int = 300) -> str | None:
    """The mark used by most of the cells that can be read only one way."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(marks) == 1:
                votes.update(marks)
                if votes.total() >= enough:
                    break
    return votes.most_common(1)[0][0] if votes else None

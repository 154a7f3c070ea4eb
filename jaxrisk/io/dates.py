"""Dates as people write them: one cell at a time."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from .numerals import Cell

# English, then German, French, Spanish, Italian, Portuguese and Dutch where they differ.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}

_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *")
_TIME = re.compile(
    r"(?:t|,? +(?:at |@ )?)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? *([ap]m)?"
    r" *(?:[a-z]{1,4}|[a-z]+/[a-z_]+)? *(?:([-+])(\d\d):?(\d\d)?)?$"
)
# Brokers mark weeklies and the days left after an expiry.
_REMARK = re.compile(r"( *\([^()]*\)| +(weeklys?|monthly|am|pm|w)|:\d+)+$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年년] ?(\d\d?)[-/.月월] ?(\d\d?)[.日일]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAME = r"(?P<month>[^\W\d_]{3,10})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_GAP = r"[-/., ']"
_NAMED = [
    re.compile(rf"{_DAY}{_GAP}*{_NAME}{_GAP}*(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_NAME}{_GAP}*{_DAY}{_GAP}+(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}}){_GAP}*{_NAME}{_GAP}*{_DAY}"),
]
_PERIODS = [
    re.compile(r"(?P<year>\d{4})(?:[-/:m](?P<month>\d\d?))?"),
    re.compile(r"(?P<year>\d{4})(?P<month>\d\d)"),
    re.compile(r"(?P<month>\d\d?)[-/](?P<year>\d{4})"),
    re.compile(rf"{_NAME}{_GAP}*(?P<year>\d{{4}})"),
    re.compile(rf"{_NAME}-(?P<year>\d\d)"),
    re.compile(r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])"),
]
_IN_PROSE = re.compile(
    r"(?<!\d)(?=(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ]?[a-z]{3,9}[-, ']*(?:\d{4}|\d\d)"
    r"|\b[a-z]{3,9}\.? ?\d\d?(?:st|nd|rd|th)?[, ']+(?:\d{4}|\d\d)|20\d{6})(?![\d:]))",
    re.IGNORECASE,
)


def to_date(
    cell: Cell, *, dayfirst: bool = False, periods: bool = False, utc: bool = False
) -> datetime | None:
    """The moment in a cell, without a time zone, or None.

    Args:
        cell: Text, or a number: 20240131, a spreadsheet's serial day or a Unix time.
        dayfirst: How to take 01/02/2024.
        periods: Also take a year, quarter or month, as its first day.
        utc: Convert a time with an offset to UTC instead of keeping the local clock.
    """
    text = cell if isinstance(cell, str) else f"{cell:.6f}".rstrip("0").rstrip(".")
    if len(text) > 60:
        return None
    try:
        moment = _from_iso(text) or _from_text(text.lower(), dayfirst, periods, utc)
        if moment is None or not 1600 < moment.year < 2260:
            return None
    except (ValueError, OverflowError):
        return None
    if moment.tzinfo is None:
        return moment
    return (moment.astimezone(UTC) if utc else moment).replace(tzinfo=None)


def find_dayfirst(cells: Iterable[Cell]) -> bool | None:
    """Whether the day comes first, by the first date that can be read only one way."""
    for cell in cells:
        if isinstance(cell, str) and (match := _YEAR_LAST.match(cell)) and not _lacks_order(match):
            first, second = int(match[1]), int(match[3])
            if 12 < max(first, second) <= 31 and min(first, second) <= 12:
                return first > 12
            if match[2] == "." and to_date(cell, dayfirst=True):
                return True
    return None


def needs_order(cell: Cell) -> bool:
    """Whether a cell is a date whose meaning depends on `dayfirst`."""
    match = _YEAR_LAST.match(cell) if isinstance(cell, str) else None
    return match is not None and to_date(cell) != to_date(cell, dayfirst=True)


def date_in(text: str) -> str | None:
    """The first piece of a title or a note that is a date."""
    pieces = (match[1] for match in _IN_PROSE.finditer(text[:500]))
    return next((p for p in pieces if to_date(p) or to_date(p, dayfirst=True)), None)


def _lacks_order(match: re.Match[str]) -> bool:
    """24-01-19 may well start with the year, so it proves nothing about days and months."""
    return match[2] == "-" and len(match[4]) == 2


def _from_iso(text: str) -> datetime | None:
    if text[4:5] != "-" or text[7:8] != "-" or text[10:11] not in ("", " ", "T"):
        return None
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _from_text(text: str, dayfirst: bool, periods: bool, utc: bool) -> datetime | None:
    clock = timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        clock = timedelta(hours=hour, minutes=int(time[2]), seconds=float(time[3] or 0))
        if utc and time[5]:
            clock -= int(time[5] + "1") * timedelta(hours=int(time[6]), minutes=int(time[7] or 0))
        text = text[: time.start()].rstrip()
    day = _from_day(text, dayfirst) or (_from_period(text) if periods else None)
    day = day or _from_count(text) or _from_day(_REMARK.sub("", _WEEKDAY.sub("", text)), dayfirst)
    return day and day + clock


def _from_day(text: str, dayfirst: bool) -> datetime | None:
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        return datetime(_year(match[4]), int(month), int(day))
    if match := _YEAR_FIRST.fullmatch(text):
        return datetime(*map(int, match.groups()))  # type: ignore[arg-type]
    for pattern in _NAMED:
        if (match := pattern.fullmatch(text)) and match["month"] in MONTHS:
            return datetime(_year(match["year"]), MONTHS[match["month"]], int(match["day"]))
    return None


def _from_period(text: str) -> datetime | None:
    for pattern in _PERIODS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            month = parts.get("month") or str(3 * int(parts.get("quarter", 1)) - 2)
            return datetime(_year(parts["year"]), MONTHS.get(month) or int(month), 1)
    return None


def _from_count(text: str) -> datetime | None:
    match = re.fullmatch(r"(\d+)([.,]\d*)?", text)
    if match is None:
        return None
    digits, count = match[1], float(text.replace(",", "."))
    if len(digits) == 5 and count < 80_000:
        return datetime(1899, 12, 30) + timedelta(seconds=round(count * 86_400))
    if len(digits) in (6, 8) and count.is_integer():
        return datetime(_year(digits[:-4]), int(digits[-4:-2]), int(digits[-2:]))
    if len(digits) == 14:
        return datetime.strptime(digits, "%Y%m%d%H%M%S")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= count / per_second < 5e9:
            return datetime(1970, 1, 1) + timedelta(seconds=count / per_second)
    return None


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 69 else 1900)

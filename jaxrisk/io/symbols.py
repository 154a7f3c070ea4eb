"""What an option's symbol or description says about the contract."""

import math
import re
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from .dates import to_date
from .numerals import Cell, is_missing

_KINDS = {
    **dict.fromkeys(("c", "call", "calls", "ce", "ca", "calloption"), "call"),
    **dict.fromkeys(("p", "put", "puts", "pe", "pa", "putoption"), "put"),
}
# Cash-settled index options with European exercise, by the roots they trade under.
_INDEX_OF_ROOT = {
    root: roots.split()[0]
    for roots in (
        "SPX SPXW SPXPM SPXQ",
        "NDX NDXP",
        "RUT RUTW RUTQ",
        "VIX VIXW",
        "DJX DJXW",
        *("XSP", "XND", "NQX", "MRUT", "RUI", "XEO", "MXEA", "MXEF", "NANOS", "XAU", "OSX", "SOX"),
        *("NIFTY", "BANKNIFTY", "FINNIFTY", "SENSEX", "SX5E", "ESTX50", "OESX", "DAX", "ODAX"),
    )
    for root in roots.split()
}

_ROOT = r"(?P<root>[A-Z][A-Z0-9._/]{0,11}?)"
_STRIKE = r"\$?(?P<strike>\d+(?:\.\d+)?)"
_KIND = r"(?P<kind>CALL|PUT|CE|PE|C|P)"
_DATE = r"(?P<date>\d\d?[ -]?[A-Z]{3}[ -]?\d{2,4}|[A-Z]{3} ?\d\d?[ ,']+\d{2,4}|[\d/-]{6,10})"
# OptionMetrics leaves out the strike's leading zeros.
_OCC = re.compile(r"(?:O:)?([A-Z][A-Z0-9./]{0,6}?)[ _]*(\d{6})([CP])(\d{8}|\d{5,6}0)")
# Cboe until 2018: year, day, then one letter for both the month and the kind.
_OLD_CBOE = re.compile(r"\(([A-Z]+\d??)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)")
_COIN = re.compile(
    r"(?P<root>[A-Z_]+)(?:-USD)?-(?P<date>\w{6,7})-"
    r"(?P<strike>[\dD.]+)-(?P<kind>[CP])(?:-USD.)?"
)
_DESCRIPTIONS = [
    re.compile(pattern)
    for pattern in (
        rf"{_ROOT}_(?P<american_date>\d{{6}}){_KIND}{_STRIKE}",  # SPY_011924C470
        rf"[-.]?{_ROOT} ?(?P<date>\d{{6}}){_KIND}{_STRIKE}",  # .SPY240119C470
        rf"{_ROOT}[ |]+{_DATE}[ |]+{_STRIKE} ?{_KIND}",  # SPY 19JAN24 470 C
        rf"{_ROOT} +(?:US +)?{_DATE} +{_KIND} ?{_STRIKE}(?: \w+)?",  # SPX US 01/19/24 C4700 Index
    )
]


class Contract(NamedTuple):
    """The terms in a symbol; `scheme` is "us", "coin" or "" for a plain description."""

    root: str = ""
    expiry: datetime | None = None
    kind: str = ""
    strike: float = math.nan
    scheme: str = ""


UNKNOWN = Contract()


def to_kind(cell: Cell) -> str:
    """The word "call" or "put" for any spelling of it, otherwise ""."""
    return _KINDS.get(re.sub(r"[\W_]+", "", str(cell)).lower(), "")


def to_ticker(cell: Cell) -> str:
    """An underlying's ticker without the marks that vendors put on an index."""
    if is_missing(cell):
        return ""
    return (
        cell.upper().lstrip("^$._").removesuffix(".X").rstrip(".")
        if isinstance(cell, str)
        else f"{cell:.0f}"
    )


def underlying_of(root: str) -> str:
    """SPX for SPXW, and AAPL for the adjusted series AAPL1."""
    return _INDEX_OF_ROOT.get(root) or re.sub(r"(?<=[A-Z])\d$", "", root)


def is_european_index(root: str) -> bool:
    return root in _INDEX_OF_ROOT


def to_contract(cell: Cell) -> Contract:
    """The contract that a symbol names, or `UNKNOWN`."""
    if not isinstance(cell, str) or not 9 <= len(cell) <= 80:
        return UNKNOWN
    text = cell.upper()
    if match := _OCC.fullmatch(text) or _OCC.search(text.partition("(")[2]):
        root, day, kind, strike = match.groups()
        return Contract(root, _day(day), "call" if kind == "C" else "put", int(strike) / 1000, "us")
    if match := _OLD_CBOE.search(text):
        root, year, day, letter, strike = match.groups()
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        expiry = _day(f"{year}{month + 1:02}{day}")
        return Contract(root, expiry, "put" if is_put else "call", float(strike), "us")
    if match := _COIN.fullmatch(text):
        strike = match["strike"].replace("D", ".")
        if re.fullmatch(r"\d+(\.\d+)?", strike):
            kind = to_kind(match["kind"])
            return Contract(match["root"], _day(match["date"]), kind, float(strike), "coin")
    text = re.sub(r"^\w+ \((\w+)\)", r"\1", text)  # SPX (SPXW) Jan19'24 4700 CALL
    for pattern in _DESCRIPTIONS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            day = parts.get("date") or parts["american_date"][4:] + parts["american_date"][:4]
            return Contract(
                parts["root"], _day(day), to_kind(parts["kind"]), float(parts["strike"])
            )
    return UNKNOWN


@lru_cache(maxsize=4096)
def _day(text: str) -> datetime | None:
    """Symbols with slashes are American, so the month comes first."""
    return to_date(text)

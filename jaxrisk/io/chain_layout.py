"""Where a chain's header is, and what each column means."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .dates import to_date
from .errors import ReadError, listed, option, quoted
from .numerals import Cell, is_number
from .symbols import UNKNOWN, to_contract, to_kind
from .tables import HEAD_ROWS, Table, name_key, squeeze

_PRICE = "(price|px|prc|premium)?(usd|eur|inr)?(eod|close|[0-9]{4})?"
_QUOTE = "(option)?(best|closing|close|last|top|px)?"
_UNDERLYING = "(active)?(underlying|underlier|und|undl|stock|stk|ul)"
# Patterns for a name's key; of several columns with one meaning, the earlier pattern wins.
_NAMES = {
    "bid": [f"{_QUOTE}bid{_PRICE}", "geld(kurs)?|buyprice"],
    "ask": [f"{_QUOTE}(ask|offer){_PRICE}", "brief(kurs)?|sellprice"],
    "strike": ["(option)?(strikes?|strk)(price|px|pric)?|exerciseprice|basispreis", "k"],
    "expiry": [
        "(option)?(expiry|expiration|expire|expires|expir|exp|ex|xpry)(date|dt|day|datetime)?",
        "maturity(date)?|lasttradedateorcontractmonth|lasttradingday|verfall(stag)?",
        "(expiry|expiration|expire)(unix|timestamp|time)",
    ],
    "kind": [
        "(option|opt|optn|contract)?(kind|type|typ|tp|right)|(cp|pc|callput|putcall|callorput)(flag|ind)?",
        "side|flag|class|instrumenttype",
    ],
    "symbol": [
        "(option|contract|occ|osi|local|trading|instrument)(symbol|name|ticker|code)",
        "symbol|ticker|options?|contract|(financial)?instrument|description|name|calls?|puts?",
    ],
    "root": ["(option)?root(symbol)?|tradingclass"],
    "underlying": [f"{_UNDERLYING}(symbol|ticker|name)?|actsymbol", "ticker|symbol", "secid"],
    "quote_date": [
        "(quote|data|asof|valuation|pricing|snapshot|observation|business)(date|dt|day)|asof",
        "date|datum|trad(e|ing)date",
        "(quote|snapshot|creation)(time|datetime|timestamp|readtime|unixtime)|timestamp|datetime",
    ],
    "spot": [
        "spot(price|px)?|indexprice",
        f"{_UNDERLYING}(last|close|value|mid)?{_PRICE}",
        "s0?|adjustedclose|futures?price",
    ],
    "spot_bid": [f"{_UNDERLYING}bid{_PRICE}"],
    "spot_ask": [f"{_UNDERLYING}ask{_PRICE}"],
    "days": ["dte|days(to(exp|expiry|expiration|maturity)|left)?"],
    "maturity": ["maturity|ttm|tte|t|tau|years|(time|years)to(expiry|expiration|maturity)"],
    "style": ["(exercise|option)?style|exercise(type)?"],
    "last_trade": ["lasttrade(date|time|datetime)?(e[sd]t)?"],
    "volume": ["(total|trade|traded)?(volume|vol|volm)"],
    "open_interest": ["openint(erest)?|oi"],
    "last": ["last(sale|price|px|trade|traded)?(price)?|ltp|latest", "close"],
}
_PATTERNS = {meaning: [re.compile(p) for p in patterns] for meaning, patterns in _NAMES.items()}
_SIDED = [
    re.compile(r"(?P<side>calls?|puts?|ce|pe|c|p)(?P<rest>.+)"),
    re.compile(r"(?P<rest>.+?)(?P<side>calls?|puts?|ce|pe|c|p)"),
]
_PER_SIDE = ("bid", "ask", "symbol", "volume", "open_interest", "last", "last_trade")


def _is_date(cell: Cell) -> bool:
    return bool(to_date(cell) or to_date(cell, dayfirst=True))


# Names such as Type, Symbol and Maturity mean several things; the cells tell which.
_CONTENT: dict[str, Callable[[Cell], bool]] = {
    "kind": lambda cell: bool(to_kind(cell)),
    "symbol": lambda cell: to_contract(cell) is not UNKNOWN,
    "underlying": lambda cell: to_contract(cell) is UNKNOWN,
    "expiry": lambda cell: _is_date(cell) or not is_number(cell),
    "quote_date": _is_date,
    "last_trade": _is_date,
    "maturity": lambda cell: is_number(cell) and not _is_date(cell),
    **dict.fromkeys(("spot", "days", "last"), is_number),
}


@dataclass(frozen=True)
class Layout:
    """A chain's header.

    Attributes:
        rows: The rows of the header.
        names: The name of each column.
        sides: Column by meaning: under "call" and "put" if they stand side by side, else under "".
        sides_by: What tells the sides apart: each column's "name", the "order" of the words call
            and put in the header, or nothing ("").
    """

    rows: range
    names: list[str]
    sides: dict[str, dict[str, int]]
    sides_by: str = "name"


@dataclass(frozen=True)
class _Column:
    index: int
    rank: int
    side: str
    key: str


def find_layout(table: Table, columns: Mapping[str, str | int]) -> Layout:
    """The first row that names a bid, an ask and the contract, with the user's names applied."""
    chosen = _check_mapping(columns)
    nearest: tuple[int, list[str], list[str]] = (-1, [], [])
    head = range(min(len(table.cells), HEAD_ROWS))
    named = {row: _name_columns(table.text(row), chosen) for row in head}
    # A title may quote the underlying's bid and ask, so rows that name the contract go first.
    for row in sorted(head, key=lambda row: not {"strike", "symbol"} & set(named[row])):
        names, found = table.text(row), named[row]
        lacking = [meaning for meaning in ("bid", "ask", *chosen) if meaning not in found]
        if not lacking:
            rows, names, labels = _whole_header(table, row)
            found = _name_columns(names, chosen)
            _check_content(table, np.arange(rows.stop, len(table.cells)), found, chosen)
            if "strike" in found or "symbol" in found or rows.stop == len(table.cells):
                return _arrange(table, rows, names, labels, found)
            lacking = ["strike"]
        if len(found) > nearest[0] and any(names):
            nearest = (len(found), names, lacking)
    _, names, lacking = nearest
    if unmatched := [chosen[meaning] for meaning in lacking if meaning in chosen]:
        raise ReadError(f"has no column {quoted(unmatched[0])}, only {listed(filter(None, names))}")
    example = f"{{'{(lacking or ['bid'])[0]}': NAME}}"
    raise ReadError(
        f"is unrecognisable as an option chain: no {' or '.join(lacking) or 'bid'} column among "
        f"{listed(filter(None, names))}; name it with {option('columns', example)}"
    )


def _check_mapping(columns: Mapping[str, str | int]) -> dict[str, str | int]:
    """Meaning to name, also accepted the other way round as in `DataFrame.rename`."""
    known = {*_NAMES, *(f"{side}_{m}" for side in ("call", "put") for m in _PER_SIDE)}
    if not all(key in known for key in columns) and all(v in known for v in columns.values()):
        columns = {str(meaning): name for name, meaning in columns.items()}
    if unknown := [key for key in columns if key not in known]:
        raise ReadError(
            f"{option('columns')} has the unknown meaning {quoted(unknown[0])}; "
            f"use {', '.join(_NAMES)}, or call_bid, put_ask and the like"
        )
    return dict(columns)


@lru_cache(maxsize=4096)
def _meanings(name: str) -> list[tuple[str, int, str, str]]:
    """Each (meaning, rank, side, key) that a name may have."""
    if not any(map(str.isalpha, name)):
        return []
    name = re.sub(r"(\.\d|_[xy])$", "", name)  # as pandas marks repeated names
    sided = [p.fullmatch(key) for key in (squeeze(name), name_key(name)) for p in _SIDED]
    readings = [("", squeeze(name)), *((to_kind(m["side"]), m["rest"]) for m in sided if m)]
    # "Bid (IV)" and "Bid (size)" are not prices.
    if not re.search(r"[(\[](iv|vol|size|qty|%)", name, re.IGNORECASE):
        readings.append(("", name_key(name)))
    for side, key in readings:
        matches = [
            (meaning, rank, side or to_kind(key), key)
            for meaning, patterns in _PATTERNS.items()
            for rank, pattern in enumerate(patterns)
            if pattern.fullmatch(key) and (not side or (len(key) > 1 and meaning != "kind"))
        ]
        if matches:
            return matches
    return []


def _name_columns(names: list[str], chosen: dict[str, str | int]) -> dict[str, list[_Column]]:
    found: dict[str, list[_Column]] = {}
    for target, wanted in chosen.items():
        side, _, rest = target.partition("_")
        side, meaning = (side, rest) if to_kind(side) else ("", target)
        exact = [j for j, name in enumerate(names) if name and wanted in (j, name)]
        loose = [j for j, name in enumerate(names) if name and squeeze(name) == squeeze(wanted)]
        for j in exact or loose:
            found.setdefault(meaning, []).append(_Column(j, -1, side, meaning))
            found.setdefault(target, [])
    taken = {column.index for columns in found.values() for column in columns}
    for j, name in enumerate(names):
        for meaning, rank, side, key in _meanings(name[:80]) if j not in taken else []:
            if meaning not in chosen:
                found.setdefault(meaning, []).append(_Column(j, rank, side, key))
    return found


def _whole_header(table: Table, row: int) -> tuple[range, list[str], list[str]]:
    """The header's rows, its names, and the "call" and "put" labels above or below them."""
    names = table.text(row)
    for other in (row - 1, row + 1):
        if 0 <= other < len(table.cells):
            cells = table.text(other)
            labels = [to_kind(cell) for cell in cells]
            if {"call", "put"} <= set(labels) and not any(map(is_number, cells)):
                names = [
                    name or ("" if label else cell)
                    for name, label, cell in zip(names, labels, cells, strict=True)
                ]
                return range(min(row, other), max(row, other) + 1), names, labels
    return range(row, row + 1), names, [""] * len(names)


def _check_content(
    table: Table, body: np.ndarray, found: dict[str, list[_Column]], chosen: dict[str, str | int]
) -> None:
    """Drop the readings that the cells contradict, and find unnamed symbols and kinds."""

    def holds(meaning: str, index: int) -> bool:
        cells = table.sample(body, index)
        return sum(map(_CONTENT[meaning], cells)) > 0.3 * len(cells)

    for meaning in _CONTENT:
        columns = [c for c in found.pop(meaning, []) if c.rank < 0 or holds(meaning, c.index)]
        if not columns and meaning in ("symbol", "kind"):
            indices = range(table.cells.shape[1])
            columns = [_Column(j, 0, "", meaning) for j in indices if holds(meaning, j)]
        if columns:
            found[meaning] = columns
    if "underlying" not in chosen:
        prices = {column.index for column in found.get("spot", [])}
        found["underlying"] = [c for c in found.get("underlying", []) if c.index not in prices]


def _arrange(
    table: Table, rows: range, names: list[str], labels: list[str], found: dict[str, list[_Column]]
) -> Layout:
    # Of a day's two snapshots the earlier has the better quotes, wherever its columns stand.
    found = {
        meaning: sorted(columns, key=lambda column: (column.rank, column.key.endswith("eod")))
        for meaning, columns in found.items()
        if columns and meaning in _NAMES
    }
    if all(labels[column.index] for column in found["bid"] + found["ask"]):
        for meaning in set(_PER_SIDE) & set(found):
            found[meaning] = [replace(c, side=labels[c.index] or c.side) for c in found[meaning]]
    bids = [column for column in found["bid"] if column.key == found["bid"][0].key]
    named_sides = {column.side for column in found["bid"]} - {""}
    if not named_sides and len(bids) == 1:
        if len(found["bid"]) > 1:
            table.notes.append(f"of several bid columns took {quoted(names[bids[0].index])}")
        return Layout(rows, names, {"": {meaning: cs[0].index for meaning, cs in found.items()}})
    if not named_sides and (len(bids) > 2 or len(found.get("kind", [])) == 1):
        raise ReadError(
            f"is ambiguous: {len(bids)} columns are named {quoted(names[bids[0].index])}; choose "
            f"by position from 0 with {option('columns', str({'bid': bids[0].index}))}"
        )
    order = list(dict.fromkeys(filter(None, [*labels, *map(to_kind, names)])))
    sides_by = "name" if named_sides else "order" if len(order) == 2 else ""
    order = order if len(order) == 2 else ["call", "put"]
    sides: dict[str, dict[str, int]] = {}
    for kind in sorted(named_sides or order):
        columns = {m: _for_side(m, cs, kind, order.index(kind)) for m, cs in found.items()}
        sides[kind] = {m: j for m, j in columns.items() if j is not None and m != "kind"}
        if not {"bid", "ask"} <= set(sides[kind]):
            example = f"{{'{kind}_bid': NAME, '{kind}_ask': NAME}}"
            raise ReadError(f"lacks a bid or ask for {kind}s; pass {option('columns', example)}")
    return Layout(rows, names, sides, sides_by)


def _for_side(meaning: str, columns: list[_Column], kind: str, position: int) -> int | None:
    """The column named for this side, else its copy of a repeated one, else a shared one."""
    if named := [column for column in columns if column.side == kind]:
        return named[0].index
    plain = [column for column in columns if not column.side]
    twins = [column for column in plain if column.key == plain[0].key]
    if len(twins) == 2:
        return twins[position].index
    return twins[0].index if twins and meaning not in _PER_SIDE else None

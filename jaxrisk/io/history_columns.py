"""Which column of a history holds which asset's close, open, return or loss."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from .errors import ReadError, listed, option
from .history_rows import Body, find_column
from .numerals import is_number
from .tables import Table, name_key

# The first four are an asset's value, in order of preference.
_FIELDS = {
    "adjusted": r"adj(usted)?(close|closeprice|price)|closeadj(usted)?|adjusted",
    "close": r"clos(e|ing)(price|last)?|(px)?last(price)?|price|prc|nav|settle(ment)?|ltp"
    r"|schluss(kurs)?|zuletzt|dernier|cierre|último",
    "return": r"(daily|weekly|monthly|simple|log|total)?(returns?|ret)",
    "loss": r"loss(es)?",
    "open": r"open(ing)?(price)?|pxopen|eröffnung|erster",
    "high": r"high(price)?|pxhigh|hoch",
    "low": r"low(price)?|pxlow|tief",
    "other": r"(px|adj)?vol(umen?)?|dividends?|(stock)?splits?|capitalgains|change|chg|turnover"
    r"|sharestraded|openint(erest)?|vwap|adj(open|high|low)|marketcap|repaired|prevclose",
}
VALUE_FIELDS = ("adjusted", "close", "return", "loss")
_ASSET_NAME = re.compile(
    r"(stock|asset|security)?(ticker|symbol|name)|asset|stock|security|permno|isin|tic|fund|instrument"
)
_LABEL_NAME = re.compile(
    r"unnamed\d*(level\d)?|(claim|policy|event|row|scenario)?(id|no|nr|number)|rownames|obs|scenario"
    r"|sim(ulation)?|trial|year|month|day|week|quarter|period|date|time|timestamp|unix"
)
_UNIT = re.compile(
    r"[(\[]?(in )?(%|percent|[$€£¥]|usd|eur|gbp|chf|jpy|units?|shares|-*)[)\]]?", re.IGNORECASE
)


@dataclass(frozen=True)
class Column:
    """A column of numbers.

    Attributes:
        index: Its position.
        asset: Whose numbers they are; "" if the file holds one asset and does not name it.
        field: A key of `_FIELDS`, or "" if the column is named only for its asset.
        name: What the header calls it.
        unit: What a row of units says about it.
    """

    index: int
    asset: str
    field: str
    name: str
    unit: str = ""


def find_columns(
    table: Table, body: Body, chosen: Mapping[str, str | int]
) -> tuple[list[Column], int | None]:
    """The columns of numbers, and the column that names each row's asset if there is one."""
    header = body.header or [[""] * table.cells.shape[1]]
    asset_column = _find_asset_column(table, body, header, chosen)
    indices = _numeric_columns(table, body, header, {body.date_column, asset_column})
    header = [[re.sub(r"^Unnamed: \d+.*", "", name) for name in names] for names in header]
    units = [names for names in header[1:] if all(_UNIT.fullmatch(names[j]) for j in indices)]
    header = [names for names in header if names not in units] or header
    names = max(header[::-1], key=lambda row: _naming_power(row, indices))
    named = {f: find_column(header, chosen[f]) for f in chosen if f not in ("date", "asset")}
    fields = {j: _field(names[j]) for j in indices}
    assets = _assets_in_header(header, names, fields) or _assets_in_names(names, fields)
    if named:
        fields, assets = _apply_names(named, names, fields, assets or {})
    elif assets is None:
        # A ticker may be LOW or OPEN, so fields count only beside a close, return or loss.
        counts = Counter(field for field in fields.values() if field in VALUE_FIELDS)
        others = [j for j, field in fields.items() if not field]
        is_one_asset = counts and max(counts.values()) == 1 and len(others) <= len(fields) / 2
        if is_one_asset and (
            not others or {"adjusted", "close"} & set(counts) or asset_column is not None
        ):
            assets = dict.fromkeys(fields, "")
        elif {"open", "high", "low"} <= set(fields.values()):
            example = "{'close': NAME}"
            raise ReadError(f"has no single column of closes; pass {option('columns', example)}")
        else:
            fields = {j: "" for j in fields if name_key(names[j]) != "volume" or len(fields) == 1}
            if ignored := [names[j] for j in indices if j not in fields]:
                table.notes.append(f"ignored {listed(ignored)}")
            assets = {j: names[j] or f"column {j + 1}" for j in fields}
    table.check_names(assets.values())
    unit = {j: " ".join(row[j] for row in units) for j in fields}
    return [Column(j, assets[j], fields[j], names[j], unit[j]) for j in fields], asset_column


def _apply_names(
    named: dict[str, int], names: list[str], fields: dict[int, str], assets: dict[int, str]
) -> tuple[dict[int, str], dict[int, str]]:
    """Give the user's meanings to the named columns, and to their twins under other assets."""
    applied = {j: "" if f in named or "value" in named else f for j, f in fields.items()}
    for meaning, index in named.items():
        twins = [j for j in assets if names[j] == names[index]]
        applied |= dict.fromkeys([index, *twins], "close" if meaning == "value" else meaning)
    owners = {assets.get(j, "") for j, field in applied.items() if field}
    applied = {j: field for j, field in applied.items() if assets.get(j, "") in owners}
    return applied, {j: assets.get(j, "") for j in applied}


def _field(name: str) -> str:
    key = name_key(name)
    return next((field for field, pattern in _FIELDS.items() if re.fullmatch(pattern, key)), "")


def _naming_power(names: list[str], indices: list[int]) -> tuple[bool, int]:
    """A row of fields is the one that names the columns; failing that, the most varied row."""
    fields = [_field(names[j]) for j in indices]
    is_fields = sum(map(bool, fields)) > len(fields) / 2
    return is_fields, len({names[j] for j in indices} - {""})


def _find_asset_column(
    table: Table, body: Body, header: list[list[str]], chosen: Mapping[str, str | int]
) -> int | None:
    if "asset" in chosen:
        return find_column(header, chosen["asset"])
    for j, name in (
        item for names in header if body.dates is not None for item in enumerate(names)
    ):
        if j != body.date_column and _ASSET_NAME.fullmatch(key := name_key(name)):
            cells = table.sample(body.rows, j)
            # A column of prices may be called Stock or Fund.
            is_code = key in ("permno", "ticker", "symbol")
            if cells and (is_code or not any(map(is_number, cells))):
                return j
    return None


def _numeric_columns(
    table: Table, body: Body, header: list[list[str]], taken: set[int | None]
) -> list[int]:
    indices, ignored = [], []
    for j in sorted(set(range(table.cells.shape[1])) - taken):
        cells = table.sample(body.rows, j)[:20]
        name = next((names[j] for names in header[::-1] if names[j]), "")
        is_numeric = 2 * sum(map(is_number, cells)) >= max(len(cells), 1)
        if _field(name) in VALUE_FIELDS and cells and any(c.isdigit() for c in str(cells[0])):
            is_numeric = True  # to be refused by name, rather than passed over for another column
        if is_numeric and not _is_label(table, body, j, name):
            indices.append(j)
        elif name:
            ignored.append(name)
    if not indices:
        raise ReadError("is unrecognisable as a history: it has no column of values")
    if ignored:
        table.notes.append(f"ignored as text, labels or empty: {listed(ignored)}")
    return indices


def _is_label(table: Table, body: Body, column: int, name: str) -> bool:
    """Whether a column of numbers only identifies the rows. DAY and NO could be tickers."""
    cells = table.text(body.rows[0])[column], table.text(body.rows[-1])[column]
    if table.cells.shape[1] == 1 or not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    counts_rows = int(cells[0]) <= 1 and int(cells[1]) - int(cells[0]) == len(body.rows) - 1
    is_unnamed_index = column == 0 and not name and any(map(any, body.header))
    return (
        bool(_LABEL_NAME.fullmatch(name_key(name)))
        or is_unnamed_index
        or (column == 0 and counts_rows)
    )


def _assets_in_header(
    header: list[list[str]], names: list[str], fields: dict[int, str]
) -> dict[int, str] | None:
    """A row of tickers above or below a row of fields, repeated or once for each group."""
    if not set(fields.values()) & set(VALUE_FIELDS):
        return None
    for row in header:
        if row is names:
            continue
        assets, latest = {}, ""
        for j in fields:
            latest = assets[j] = row[j] or latest
        is_unique = len({(assets[j], names[j]) for j in fields}) == len(fields)
        repeats = len({names[j] for j in fields}) < len(fields)
        is_tickers = (
            name_key(row[0]) in ("ticker", "symbol", "symbols", "")
            and len(set(assets.values())) == 1
        )
        if is_unique and all(assets.values()) and (repeats or is_tickers):
            return assets
    return None


def _assets_in_names(names: list[str], fields: dict[int, str]) -> dict[int, str] | None:
    """SPY.Close, Close_SPY and the like, if all the names are so; fills in `fields`."""
    splits = {}
    for j in fields:
        name = re.sub(r"[()'\",]", "", names[j])
        cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[ _.:|]+", name)]
        # The longest field first, so that "SPY Adj Close" is not the close of "SPY Adj".
        pairs = [*cuts, *((after, before) for before, after in cuts[::-1])]
        split = next(((asset, _field(rest)) for asset, rest in pairs if _field(rest)), None)
        if split is None or fields[j]:
            return None
        splits[j] = split
    if len({asset for asset, _ in splits.values()}) == len(splits):
        return None  # one column each: the full names serve as well
    fields.update({j: field for j, (_, field) in splits.items()})
    return {j: asset for j, (asset, _) in splits.items()}

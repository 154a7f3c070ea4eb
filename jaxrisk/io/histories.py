"""A history from a table: one row a date, oldest first, one column an asset."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .errors import ReadError, listed, option, quoted
from .history_columns import VALUE_FIELDS, Column, find_columns
from .history_kinds import KINDS, find_kinds, is_money, looks_like_percent, without_missing_codes
from .history_rows import Body, find_body
from .tables import Table, each, squeeze

_OHLC = ("open", "high", "low", "close")
_MEANINGS = ("date", "asset", "value", *_OHLC)
_PERCENT = re.compile(r"%|\bpercent\b", re.IGNORECASE)


@dataclass(frozen=True)
class _Values:
    """Numbers by date, with the file's column behind each of the frame's."""

    frame: pd.DataFrame
    sources: dict[str, Column]


def to_history(
    table: Table,
    *,
    to: str | None,
    assets: str | Sequence[str] | None,
    kind: str | None,
    percent: bool | None,
    complete: bool | None,
    columns: Mapping[str, str | int],
) -> pd.DataFrame:
    """Interpret a table, as `read_history` describes."""
    _check_choice("to", to, ("returns", "ohlc"))
    _check_choice("kind", kind, KINDS)
    for meaning in columns:
        _check_choice("columns", meaning, _MEANINGS)
    body = find_body(table, columns)
    found, asset_column = find_columns(table, body, columns)
    wanted = [assets] if isinstance(assets, str) else assets
    if asset_column is None:
        values = _read_wide(table, body, found, wanted, to == "ohlc")
    else:
        values = _read_long(table, body, found, wanted, to == "ohlc", asset_column)
    frame = values.frame
    frame = _drop(table, frame, frame.isna().all(axis=1), "no value")
    if frame.empty:
        raise ReadError("is empty: every value is missing")

    signed = {key: _has_percent_signs(table, body, c) for key, c in values.sources.items()}
    names = {key: f"{c.name} {c.unit} {'%' * signed[key]}" for key, c in values.sources.items()}
    kinds: dict[str, str]
    if kind or to == "ohlc":
        kinds = dict.fromkeys(names, kind or "prices")
    else:
        kinds = find_kinds(names, {key: frame[key].to_numpy() for key in names})
    if set(kinds.values()) != {"losses"}:
        frame = _one_row_a_date(table, frame)
    for taken in dict.fromkeys(kinds.values()):
        table.notes.append(f"took as {taken}: {listed(k for k in kinds if kinds[k] == taken)}")
    rates = [key for key in kinds if kinds[key].endswith("returns") and not signed[key]]
    frame = _as_fractions(table, frame, {k: names[k] for k in rates}, percent, body.titles, to)
    if complete or (complete is None and to is not None):
        if to == "returns" and "prices" in kinds.values():
            frame = _spanning_gaps(frame, kinds)
        frame = _common_dates(table, frame, kinds)
    if to == "returns":
        frame = _simple_returns(table, frame, kinds)
    frame.attrs = {"kinds": kinds}
    return frame if body.dates is not None else frame.reset_index(drop=True)


def _check_choice(name: str, value: object, allowed: Sequence[str]) -> None:
    if value is not None and value not in allowed:
        raise ReadError(f"{option(name)} takes {', '.join(allowed)}, not {quoted(value)}")


def _drop(table: Table, frame: pd.DataFrame, where: object, reason: str) -> pd.DataFrame:
    unwanted = np.asarray(where)
    table.count(reason, int(unwanted.sum()))
    return frame[~unwanted]


def _pick(wanted: Sequence[str] | None, present: Sequence[str]) -> list[str]:
    if wanted is None:
        return list(present)
    spellings = {squeeze(name): name for name in present} | {name: name for name in present}
    picked = [spellings.get(name) or spellings.get(squeeze(name)) for name in wanted]
    if None in picked or not picked:
        absent = wanted[picked.index(None)] if picked else ""
        raise ReadError(f"has no asset {quoted(absent)}, only {listed(present)}")
    return list(dict.fromkeys(map(str, picked)))


def _value_column(table: Table, columns: list[Column]) -> Column:
    """One asset's adjusted close, else its close, else its return or loss."""
    for field in (*VALUE_FIELDS, ""):
        matches = [column for column in columns if column.field == field]
        if len(matches) == 1:
            if len(columns) > 1:
                others = listed(column.name for column in columns if column is not matches[0])
                table.notes.append(f"read {quoted(matches[0].name)} and not {others}")
            return matches[0]
        if matches:
            break
    raise ReadError(
        f"is ambiguous: the value could be any of {listed(c.name for c in matches or columns)}; "
        f"pass {option('columns', str({'value': (matches or columns)[0].index}))}"
    )


def _ohlc_columns(assets: Sequence[str], columns: list[Column]) -> dict[str, Column]:
    by_field = {column.field: column for column in columns[::-1]}
    if len(assets) > 1 and set(_OHLC) <= set(by_field):
        raise ReadError(f"is ambiguous: it has {listed(assets)}; pick one with {option('assets')}")
    if lacking := [field for field in _OHLC if field not in by_field]:
        example = f"{{'{lacking[0]}': NAME}}"
        raise ReadError(f"has no {listed(lacking)} column; pass {option('columns', example)}")
    return {field: by_field[field] for field in _OHLC}


def _read_wide(
    table: Table, body: Body, found: list[Column], wanted: Sequence[str] | None, ohlc: bool
) -> _Values:
    groups: dict[str, list[Column]] = {}
    for column in found:
        groups.setdefault(column.asset, []).append(column)
    if "" in groups and wanted is not None and not ohlc:
        groups = {column.name: [column] for column in found}  # one asset: pick among its fields
    assets = list(groups) if "" in groups else _pick(wanted, list(groups))
    if ohlc:
        sources = _ohlc_columns(assets, groups[assets[0]])
    else:
        picks = [_value_column(table, groups[asset]) for asset in assets]
        sources = {asset or pick.name: pick for asset, pick in zip(assets, picks, strict=True)}
    numbers = {key: table.numbers(body.rows, c.index, c.name) for key, c in sources.items()}
    index = None if body.dates is None else pd.DatetimeIndex(body.dates, name="date")
    return _Values(_oldest_first(pd.DataFrame(numbers, index=index)), sources)


def _read_long(
    table: Table,
    body: Body,
    found: list[Column],
    wanted: Sequence[str] | None,
    ohlc: bool,
    asset_column: int,
) -> _Values:
    """One row an asset and date."""
    labels = _asset_labels(table, table.cells[body.rows, asset_column])
    assets = _pick(wanted, [label for label in pd.unique(labels) if label])
    if body.dates is None:
        raise ReadError(f"has no dates to line its assets up by; pass {option('columns')}")
    is_wanted = pd.Index(assets).get_indexer(pd.Index(labels)) >= 0
    table.count("no asset", int(np.sum(labels == "")))
    table.count("other asset", int(np.sum(~is_wanted & (labels != ""))))
    rows, index = body.rows[is_wanted], pd.DatetimeIndex(body.dates[is_wanted], name="date")
    sources = _ohlc_columns(assets, found) if ohlc else {assets[0]: _value_column(table, found)}
    numbers = {key: table.numbers(rows, c.index, c.name) for key, c in sources.items()}
    frame = pd.DataFrame(numbers, index=index)
    if len(assets) == 1:
        return _Values(_oldest_first(frame), sources)
    frame = _one_row_a_date(table, frame.set_index(pd.Index(labels[is_wanted]), append=True))
    if len(assets) * index.nunique() > 20 * len(frame) + 10**7:
        raise ReadError(f"is too large as a table of dates by assets; pass {option('assets')}")
    wide = frame.iloc[:, 0].unstack()[assets].sort_index()
    return _Values(wide, dict.fromkeys(assets, sources[assets[0]]))


def _asset_labels(table: Table, cells: np.ndarray) -> np.ndarray:
    """Each row's asset, in the commonest of the spellings that differ by case or a final stop."""
    labels = each(lambda cell: cell if isinstance(cell, str) else f"{cell:.15g}", cells)
    usual: dict[str, str] = {}
    for label in pd.Series(labels, dtype=object).value_counts().index:
        usual.setdefault(label.casefold().rstrip("."), label)
    table.check_names(usual.values())
    return each(lambda label: usual[label.casefold().rstrip(".")], labels)


def _oldest_first(frame: pd.DataFrame) -> pd.DataFrame:
    is_reversed = frame.index.is_monotonic_decreasing and not frame.index.is_monotonic_increasing
    return (frame[::-1] if is_reversed else frame).sort_index(kind="stable")


def _one_row_a_date(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Overlapping downloads repeat a row; a date with two different values cannot be settled."""
    if frame.index.is_unique:
        return frame
    rows = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(allow_duplicates=True)
    frame = _drop(table, frame, rows.duplicated(), "duplicate")
    if not frame.index.is_unique:
        date = frame.index.get_level_values(0)[frame.index.duplicated()][0]
        example = "{'asset': NAME}"
        raise ReadError(
            f"is ambiguous: {str(date).removesuffix(' 00:00:00')} has rows with different values; "
            f"remove one, or pass {option('columns', example)} or {option('kind', repr('losses'))}"
        )
    return frame


def _has_percent_signs(table: Table, body: Body, column: Column) -> bool:
    """Whether the cells carry the sign. Where only some do, the others' unit is unknown."""
    if not any("%" in str(cell) for cell in table.sample(body.rows, column.index)):
        return False
    cells = table.cells[body.rows, column.index]
    bare = each(
        lambda cell: "%" not in str(cell) and bool(re.search("[1-9]", str(cell))), cells, bool
    )
    if bare.any():
        raise ReadError(
            f"{table.place(body.rows[bare][0])}: {quoted(cells[bare][0])} is ambiguous, since "
            f"other cells of column {quoted(column.name)} have a percent sign; write all alike"
        )
    return True


def _as_fractions(
    table: Table,
    frame: pd.DataFrame,
    names: dict[str, str],
    percent: bool | None,
    titles: str,
    to: str | None,
) -> pd.DataFrame:
    """Divide returns that are in percent by 100; `names` has the header of each such column."""
    columns = {key: frame[key].to_numpy() for key in frame}
    rates = [key for key, name in names.items() if percent or not is_money(name)]
    for key in rates if percent is not False else []:
        cleaned = without_missing_codes(columns[key])
        if np.isnan(cleaned).sum() > np.isnan(columns[key]).sum():
            table.notes.append("took returns of -99.99 and -999 as missing")
        columns[key] = cleaned
    doubtful = [key for key in rates if percent is None and looks_like_percent(columns[key])]
    in_percent = percent or (doubtful and re.search(r"\bin (%|percent)", titles, re.IGNORECASE))
    scaled = [k for k in rates if in_percent or (percent is None and _PERCENT.search(names[k]))]
    if scaled:
        table.notes.append(f"divided by 100, being in percent: {listed(scaled)}")
    if doubtful := [key for key in doubtful if key not in scaled]:
        doubt = (
            f"column {quoted(doubtful[0])} is ambiguous: too large for returns as fractions; pass "
            f"{option('percent', 'True')} to divide by 100, or percent=False to keep the numbers"
        )
        if to == "returns":
            raise ReadError(doubt)
        table.notes.append(doubt)
    columns.update({key: columns[key] / 100 for key in scaled})
    return pd.DataFrame(columns, index=frame.index)


def _common_dates(table: Table, frame: pd.DataFrame, kinds: dict[str, str]) -> pd.DataFrame:
    gaps = frame.isna()
    if gaps.to_numpy().any():
        worst = Counter(gaps.sum().to_dict()).most_common(1)[0][0]
        kept = len(frame) - int(gaps.any(axis=1).sum())
        if kept < 1 + ("prices" in kinds.values()):
            raise ReadError(
                f"has too few dates with a value in every column ({quoted(worst)} lacks most); "
                f"pass {option('assets')} or {option('complete', 'False')}"
            )
        table.notes.append(
            f"kept the {kept} of {len(frame)} rows with a value in every column; "
            f"{quoted(worst)} lacks most"
        )
    return _drop(table, frame, gaps.any(axis=1), "incomplete")


def _spanning_gaps(frame: pd.DataFrame, kinds: dict[str, str]) -> pd.DataFrame:
    """A return from prices spans the incomplete dates before it, so those beside it must too."""
    whole = frame.notna().all(axis=1).to_numpy()
    after_gap = whole & ~np.append(True, whole[:-1])
    period: np.ndarray = np.cumsum(whole) - whole
    frame = frame.copy()
    for key, kind in kinds.items():
        if kind != "prices" and after_gap.any():
            compounds = kind == "returns"
            grouped = (frame[key] + compounds).groupby(period)
            total = grouped.cumprod() - 1 if compounds else grouped.cumsum()
            frame[key] = np.where(after_gap, total, frame[key])
    return frame


def _simple_returns(table: Table, frame: pd.DataFrame, kinds: dict[str, str]) -> pd.DataFrame:
    columns = {}
    for key, kind in kinds.items():
        series = frame[key]
        if kind == "prices":
            if (series <= 0).any():
                where = str(series.index[series <= 0][0]).removesuffix(" 00:00:00")
                raise ReadError(
                    f"{quoted(key)} has the price {series[series <= 0].iloc[0]:g} at {where}, "
                    f"so no return; correct it, or pass {option('kind')} if these are not prices"
                )
            previous = series.ffill().shift()
            series = (series - previous) / previous
        elif kind == "log_returns":
            series = pd.Series(np.expm1(series.to_numpy()), index=series.index)
        elif kind == "losses":
            series = -series
        columns[key] = series.to_numpy()
    returns = pd.DataFrame(columns, index=frame.index)
    if "prices" in kinds.values():
        if len(returns) < 2:
            raise ReadError("has a single row of prices, and a return needs two")
        returns = _drop(table, returns, np.arange(len(returns)) == 0, "first price")
    return returns

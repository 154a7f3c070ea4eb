"""Chains whose strikes and prices are in different units, or in code."""

import numpy as np
import pandas as pd

from .chain_layout import Layout
from .errors import ReadError, option
from .tables import Table, squeeze


def settle_units(table: Table, layout: Layout, quotes: pd.DataFrame, spot: float | None) -> None:
    """Bring strikes and prices to one currency unit, in place, and note what was changed."""
    for name in ("bid", "ask"):
        if (absent := quotes[name] == -1).any():
            quotes[name] = quotes[name].mask(absent)
            table.notes.append("took prices of -1, some brokers' mark for no quote, as missing")
    if _is_priced_in_coin(quotes):
        rate = quotes["spot"].fillna(spot or np.nan) if "spot" in quotes else spot
        if rate is None or spot is None:
            raise ReadError(
                f"has prices in coin but strikes in dollars; pass the coin's {option('spot')}"
            )
        for name in {"bid", "ask", "last"} & set(quotes):
            quotes[name] *= rate
        table.notes.append("prices were in coin and are multiplied by the underlying's price")
    elif _is_in_thousandths(layout, quotes, spot):
        quotes["strike"] /= 1000
        table.notes.append("strikes were in thousandths and are divided by 1000")
    if "symbol_strike" in quotes:
        quotes["strike"] = quotes["strike"].fillna(quotes["symbol_strike"])


def _is_priced_in_coin(quotes: pd.DataFrame) -> bool:
    """Inverse options cost a fraction of a coin; those settled in dollars share their symbols."""
    if not (quotes["scheme"] == "coin").all() or "_" in quotes["root"].iloc[0]:
        return False
    strikes = quotes.get("symbol_strike", quotes["strike"])
    return bool(quotes["ask"].median() < 1 and quotes["bid"].max() < 0.01 * strikes.median())


def _is_in_thousandths(layout: Layout, quotes: pd.DataFrame, spot: float | None) -> bool:
    """OptionMetrics' convention, by the best evidence there is: the user may have undone it."""
    strikes = quotes["strike"]
    if "symbol_strike" not in quotes:
        return False
    ratios = (strikes / quotes["symbol_strike"]).dropna()
    if ratios.size and (ratios.median() > 2 or (quotes["scheme"] != "").any()):
        return bool(np.isclose(ratios.median(), 1000))
    if (strikes % 250 == 0).mean() < 0.5:
        return False
    if spot is not None:
        return bool(100 < strikes.median() / spot < 10_000)
    if (slope := _parity_slope(quotes)) is not None:
        return 0.0005 < slope < 0.0015
    names = set(map(squeeze, layout.names))
    is_vendor = bool(names & {"cpflag", "bestoffer", "exdate", "secid"})
    return is_vendor and bool(quotes["ask"].max() < 0.004 * strikes.max())


def _parity_slope(quotes: pd.DataFrame) -> float | None:
    """The rise of put minus call per unit of strike, which is a discount factor."""
    asks = quotes[quotes["ask"] > 0].groupby(["expiry", "strike", "kind"])["ask"].first().unstack()
    if asks.shape[1] < 2:
        return None
    gaps = (asks["put"] - asks["call"]).dropna().rename("gap").reset_index()
    steps = gaps.groupby("expiry")[["gap", "strike"]].diff().dropna()
    return float((steps["gap"] / steps["strike"]).median()) if len(steps) else None

"""Whether a column holds prices, returns or losses, and in what unit."""

import re

import numpy as np

from .errors import ReadError, option, quoted

KINDS = ("prices", "returns", "log_returns", "losses")

_HINTS = {
    "log_returns": r"\b(log|ln) ?(returns?|rets?)\b",
    "losses": r"\b(loss(es)?|claims?|severity|damages?|schaden)\b",
    "returns": r"\b(returns?|rets?|rendite|change|chg|pct|gains?)\b|%",
    "prices": r"\b(prices?|close|last|nav|level|index|kurs)\b",
}
# The Fama-French files' codes for a missing return.
_MISSING_CODES = (-99.99, -999.0)
# With fewer values than this, their pattern says little.
_ENOUGH = 20


def is_money(name: str) -> bool:
    """Whether a name says profit and loss, which are returns in currency."""
    return bool(re.search(r"\b(pnl|p ?[&/] ?l|pl|profit (and|&) loss|profit)\b", _words(name)))


def find_kinds(names: dict[str, str], values: dict[str, np.ndarray]) -> dict[str, str]:
    """The kind of each column, from its name and its values in order of time."""
    kinds = {key: _kind(names[key], values[key][~np.isnan(values[key])]) for key in values}
    beside_returns = "returns" in kinds.values()
    for key, kind in kinds.items():
        if kind in KINDS:
            continue
        # A risk-free rate is positive and steady, like a price, but small beside real returns.
        if beside_returns and np.nanmax(values[key]) < 2:
            kinds[key] = "returns"
        elif kind == "steady":
            kinds[key] = "prices"
        elif "losses" in kinds.values():
            kinds[key] = "losses"
        elif kind == "gross":
            raise ReadError(
                f"column {quoted(key)} is ambiguous: prices that stay at 1, or one plus returns; "
                f"pass {option('kind', repr('prices'))}, or subtract 1"
            )
        else:
            raise ReadError(
                f"column {quoted(key)} is ambiguous: never negative, yet too erratic for prices; "
                f"pass {option('kind')} as 'losses', 'returns' or 'prices'"
            )
    return kinds


def without_missing_codes(returns: np.ndarray) -> np.ndarray:
    """NaN for -99.99 and -999, unless the other values come anywhere near them."""
    is_code = np.isin(returns, _MISSING_CODES)
    return returns if (returns[~is_code] < -90).any() else np.where(is_code, np.nan, returns)


def looks_like_percent(returns: np.ndarray) -> bool:
    """No fraction is below -1, and no asset typically moves by a quarter each period."""
    sizes = np.abs(returns[np.isfinite(returns) & (returns != 0)])
    return bool((returns < -1).any() or (sizes.size and np.median(sizes) > 0.25))


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|[_.]", " ", name).lower()


def _kind(name: str, values: np.ndarray) -> str:
    """A kind, or for an unnamed positive column "steady", "erratic" or "gross"."""
    words = _words(name)
    hint = next((kind for kind, pattern in _HINTS.items() if re.search(pattern, words)), "")
    hint = "returns" if is_money(name) else hint
    if hint not in ("", "prices") and re.search(r"\bcum(ul\w*)?\b", words):
        raise ReadError(
            f"column {quoted(name.strip())} is ambiguous: running totals are neither prices nor "
            f"returns; leave it out with {option('assets')}, or pass {option('kind')}"
        )
    if hint in ("log_returns", "losses") or not values.size:
        return hint or "steady"
    level = np.median(np.abs(values))
    step = np.median(np.abs(np.diff(values))) if values.size > 1 else 0.0
    is_steady = step < 0.25 * level
    negative = np.mean(values < 0)
    # A total return index is a price, and so is a share with the ticker GAIN, PCT or PL.
    is_level = (
        is_steady and "%" not in name and values.min() > (5 if values.size < _ENOUGH else 0.5)
    )
    if hint == "returns" and not is_level:
        return "returns"
    if negative > 0:
        # Oil once closed below zero, and returns are often saved under the name Close.
        is_price = (is_steady and negative < 0.1) or (
            hint == "prices" and negative < 0.2 and level > 1
        )
        return "prices" if is_price else "returns"
    if hint == "prices":
        return "prices"
    if not is_steady and (values.size >= _ENOUGH or values.max() < 1):
        return "erratic"
    if values.size >= _ENOUGH and abs(level - 1) < 0.03 and step > 0.5 * values.std() > 0:
        return "gross"
    return "steady"

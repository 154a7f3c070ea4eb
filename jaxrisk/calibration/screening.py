"""Which quotes of a chain can be fitted, with a reason for each that cannot."""

import math
from typing import Any

import numpy as np

from ..numerics.failure import ParameterError
from .parity import fit_parity
from .staging import Values

REASONS = (
    "expired",
    "outside the days asked for",
    "missing value",
    "zero bid",
    "crossed",
    "zero spread",
    "adjusted contract",
    "duplicate",
    "too few strikes",
    "no sensible forward",
    "in the money",
    "above its upper bound",
)
"""A quote is counted under the first that applies."""

_FEWEST_PAIRS = 3
_NEEDED = ("maturity", "strike", "kind", "bid", "ask")


def screen_chain(
    chain: Any,
    min_days: float | None,
    max_days: float | None,
    rate: float | None,
    dividend: float | None,
) -> tuple[dict[str, Any], Values]:
    """The columns of the usable quotes, by maturity and strike, and a count for each reason."""
    maturity, strike, is_call, bid, ask, root = _columns(chain)
    attrs = getattr(chain, "attrs", {})
    first, last = (-np.inf if min_days is None else min_days), max_days
    last = np.inf if last is None else last
    if not first <= last:
        raise ParameterError(f"min_days ({min_days}) must not exceed max_days ({max_days})")
    if dividend is not None and (rate is None or not attrs.get("spot")):
        raise ParameterError("`dividend` sets the forwards only with `rate` and the chain's spot")

    reason = np.full(strike.size, -1)

    def leave_out(name: str, where: Values) -> None:
        reason[where & (reason < 0)] = REASONS.index(name)

    days = np.round(365 * maturity, 6)
    leave_out("expired", maturity <= 0)
    leave_out("outside the days asked for", (days < first) | (days > last))
    leave_out("missing value", ~np.isfinite([maturity, strike, bid, ask]).all(0) | (strike <= 0))
    leave_out("zero bid", bid <= 0)
    leave_out("crossed", ask < bid)
    leave_out("zero spread", ask == bid)

    forward, discount = np.full((2, strike.size), np.nan)
    for years in np.unique(maturity[reason < 0]):
        here = maturity == years
        # After a split or a merger, root AAPL1 delivers something other than root AAPL does.
        adjusted = [f"{name}{digit}" for name in set(root[here]) - {""} for digit in range(1, 10)]
        leave_out("adjusted contract", here & np.isin(root, adjusted))
        leave_out("duplicate", _duplicates(here & (reason < 0), strike, is_call, bid, ask, root))
        calls, puts = (np.flatnonzero(here & (reason < 0) & (is_call == c)) for c in (True, False))
        paired, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
        calls, puts = calls[i], puts[j]
        known = None if rate is None else math.exp(-rate * years)
        if rate is not None and dividend is not None:
            forward[here] = attrs["spot"] * math.exp((rate - dividend) * years)
            discount[here] = known
        elif paired.size < (_FEWEST_PAIRS if known is None else 1):
            leave_out("too few strikes", here)
        else:
            call, put = (0.5 * (bid[side] + ask[side]) for side in (calls, puts))
            spread = np.hypot(ask[calls] - bid[calls], ask[puts] - bid[puts])
            forward[here], discount[here] = fit_parity(
                paired, call, put, spread, discount=known, american=bool(attrs.get("american"))
            )
            # From -10% to 100% a year, with a margin for the noise in a slope.
            sensible = (discount > 0.9 * math.exp(-years)) & (discount < 1.1 + 0.1 * years)
            leave_out("no sensible forward", here & ~((forward > 0) & (sensible | bool(known))))

    leave_out("in the money", is_call == (strike < forward))
    leave_out("above its upper bound", bid >= discount * np.where(is_call, forward, strike))
    counts = np.bincount(reason[reason >= 0], minlength=len(REASONS))
    kept = np.flatnonzero(reason < 0)
    if not kept.size:
        raise ParameterError(_nothing_left(counts, days))
    kept = kept[np.lexsort((strike[kept], maturity[kept]))]
    names = ("maturity", "strike", "is_call", "bid", "ask", "forward", "discount")
    columns = (maturity, strike, is_call, bid, ask, forward, discount)
    return {name: column[kept] for name, column in zip(names, columns, strict=True)}, counts


def _columns(chain: Any) -> tuple[Values, ...]:
    present = list(chain.keys()) if hasattr(chain, "keys") else []
    missing = [name for name in _NEEDED if name not in present]
    if missing:
        raise ParameterError(
            f"the chain has no {', '.join(missing)}; pass what `read_option_chain` returns, or a "
            f"table with the columns {', '.join(_NEEDED)}"
        )
    kind = np.char.lower(np.asarray(chain["kind"], str))
    unknown = kind[~np.isin(kind, ("call", "put"))]
    if unknown.size:
        raise ParameterError(f'kind must be "call" or "put", got {str(unknown[0])!r}')
    maturity, strike, bid, ask = (np.asarray(chain[n], float) for n in _NEEDED if n != "kind")
    root = np.asarray(chain["root"], str) if "root" in present else np.full(kind.shape, "")
    if len({x.shape for x in (maturity, strike, kind, bid, ask, root)}) > 1 or kind.ndim != 1:
        raise ParameterError("the chain's columns must be lists of one length")
    return maturity, strike, kind == "call", bid, ask, root


def _duplicates(
    here: Values, strike: Values, is_call: Values, bid: Values, ask: Values, root: Values
) -> Values:
    """All but one quote of each contract: that of the fullest root, and then the tightest.

    Two roots can share an expiry date and yet settle hours apart, so they are mixed no more than
    need be.
    """
    rows = np.flatnonzero(here)
    _, series, sizes = np.unique(root[rows], return_inverse=True, return_counts=True)
    keys = ((ask - bid)[rows], series, -sizes[series], strike[rows], is_call[rows])
    rows = rows[np.lexsort(keys)]
    repeated = np.zeros(here.size, bool)
    repeated[rows[1:]] = (np.diff(strike[rows]) == 0) & ~np.diff(is_call[rows])
    return repeated


def _nothing_left(counts: Values, days: Values) -> str:
    account = {reason: n for reason, n in zip(REASONS, counts, strict=True) if n}
    listed = ", ".join(f"{n} {reason}" for reason, n in account.items()) or "it is empty"
    remedy = ""
    if "too few strikes" in account or "no sensible forward" in account:
        remedy = (
            f"; put-call parity needs {_FEWEST_PAIRS} strikes with a bid for both the call and "
            "the put, unless `rate` and `dividend` are given"
        )
    elif "outside the days asked for" in account:
        remedy = f"; its expiries are {np.nanmin(days):g} to {np.nanmax(days):g} days away"
    elif "expired" in account:
        remedy = "; check the quote date"
    return f"no quote in the chain can be used ({listed}){remedy}"

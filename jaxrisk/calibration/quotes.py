"""Two-sided quotes of European calls and puts."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ..numerics.domains import NONNEGATIVE, POSITIVE, check_argument
from ..numerics.failure import ParameterError, is_traced
from .screening import REASONS, screen_chain
from .staging import Values, namespace

ROW_WIDTH = 128
"""The strikes priced by one call of the compiled pricer. A fuller expiry takes several calls."""

_DOMAINS = {
    "strike": POSITIVE,
    "maturity": POSITIVE,
    "bid": NONNEGATIVE,
    "ask": POSITIVE,
    "forward": POSITIVE,
    "discount": POSITIVE,
    "weight": NONNEGATIVE,
}
_COLUMNS = (*_DOMAINS, "is_call")


class Quotes(eqx.Module):
    """Bids and asks of calls and puts. The arguments broadcast, and each element is one quote.

    Args:
        strike: The strike.
        maturity: The time to expiry, in years.
        is_call: True for a call and False for a put.
        bid: The bid.
        ask: The ask, which must exceed the bid because errors are measured in spreads.
        forward: The forward price of the underlying for that expiry.
        discount: The discount factor for that expiry.
        weight: A factor on the quote's squared errors in a fit. At 0 the quote does not count.
        american: Whether the options can be exercised early, if that is known.

    Examples:
        >>> jrk.Quotes(strike=[95, 105], maturity=0.5, is_call=[False, True],
        ...            bid=[3.2, 3.4], ask=[3.4, 3.7], forward=100.0, discount=0.98)
        Quotes(2 quotes, 1 expiry)
    """

    strike: Values
    maturity: Values
    is_call: Values
    bid: Values
    ask: Values
    forward: Values
    discount: Values
    weight: Values
    american: Values
    _left_out: Values
    _rows: int = eqx.field(static=True)
    """A bound on the pricer's calls, for when the maturities are traced."""

    def __init__(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike,
        is_call: ArrayLike,
        bid: ArrayLike,
        ask: ArrayLike,
        forward: ArrayLike,
        discount: ArrayLike = 1.0,
        weight: ArrayLike = 1.0,
        american: bool | None = None,
    ) -> None:
        given = (strike, maturity, bid, ask, forward, discount, weight, is_call)
        columns = {name: _column(name, x) for name, x in zip(_COLUMNS, given, strict=True)}
        try:
            shape = np.broadcast_shapes(*(x.shape for x in columns.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {x.shape}" for name, x in columns.items() if x.ndim)
            raise ParameterError(f"Quotes: the shapes do not broadcast: {shapes}") from None
        if not math.prod(shape):
            raise ParameterError("Quotes needs at least one quote")
        for name, x in columns.items():
            setattr(self, name, namespace(x).broadcast_to(x, shape).flatten())
        self.american = np.asarray(bool(american))
        self._left_out = np.zeros(len(REASONS), int)
        self._rows = _row_bound(self.maturity)
        self._check()

    @classmethod
    def from_chain(
        cls,
        chain: Any,
        *,
        min_days: float | None = None,
        max_days: float | None = None,
        rate: float | None = None,
        dividend: float | None = None,
    ) -> "Quotes":
        """The out-of-the-money, two-sided quotes of a chain; `left_out` counts all the others.

        Each expiry's forward F and discount factor D come from a robust fit of put-call parity,
        call - put = D (F - K), to the mids.

        Args:
            chain: What `read_option_chain` returns, or any table or mapping with the columns
                `maturity`, `strike`, `kind` ("call" or "put"), `bid` and `ask`.
            min_days: Leave out expiries fewer than this many calendar days away.
            max_days: Leave out expiries more than this many calendar days away.
            rate: A continuously compounded interest rate that sets D, leaving parity only F.
            dividend: With `rate`, a yield that sets F from the chain's spot, for a chain that has
                too few strikes with both a call and a put.
        """
        columns, counts = screen_chain(chain, min_days, max_days, rate, dividend)
        quotes = cls(**columns, american=getattr(chain, "attrs", {}).get("american"))
        return eqx.tree_at(lambda q: q._left_out, quotes, counts)

    @classmethod
    def stack(cls, batch: Sequence["Quotes"]) -> "Quotes":
        """Several sets along a leading axis for `jax.vmap`, padded with quotes of weight 0."""
        if not len(batch):
            raise ParameterError("Quotes.stack needs at least one set of quotes")
        size, rows = max(map(len, batch)), max(quotes._rows for quotes in batch)
        stacked = object.__new__(cls)
        for name in (*_COLUMNS, "american", "_left_out"):
            parts = [getattr(quotes, name) for quotes in batch]
            xp, mode = namespace(parts), "constant" if name == "weight" else "edge"
            if name in _COLUMNS:
                parts = [xp.pad(part, (0, size - part.size), mode) for part in parts]
            object.__setattr__(stacked, name, xp.stack(parts))
        object.__setattr__(stacked, "_rows", rows)
        return stacked

    def select(self, keep: ArrayLike) -> "Quotes":
        """The quotes at a concrete mask or index, such as `quotes.maturity < 0.5`."""
        columns = {name: getattr(self, name)[np.asarray(keep)] for name in _COLUMNS}
        return eqx.tree_at(lambda q: q.american, Quotes(**columns), self.american)

    @property
    def mid(self) -> Values:
        """(bid + ask) / 2."""
        return 0.5 * (self.bid + self.ask)

    @property
    def spread(self) -> Values:
        """ask - bid."""
        return self.ask - self.bid

    @property
    def maturities(self) -> Values:
        """The distinct maturities, in increasing order. They must be concrete."""
        return np.unique(self.maturity)

    @property
    def left_out(self) -> dict[str, int]:
        """How many of the chain's quotes `from_chain` left out, for each reason that arose."""
        counts = np.reshape(self._left_out, (-1, len(REASONS))).sum(axis=0)
        return {reason: int(n) for reason, n in zip(REASONS, counts, strict=True) if n}

    def __len__(self) -> int:
        return self.strike.shape[-1]

    def __repr__(self) -> str:
        if is_traced(self) or self.strike.ndim != 1:
            return f"Quotes(shape {self.strike.shape})"
        expiries = self.maturities.size
        sizes = f"{len(self)} quote{'s' * (len(self) > 1)}, {expiries} expir"
        omitted = ", ".join(f"{count} {reason}" for reason, count in self.left_out.items())
        omitted = omitted and f"; left out: {omitted}"
        return f"Quotes({sizes}{'y' if expiries == 1 else 'ies'}{omitted})"

    def _is_valid(self) -> Values:
        """Whether each quote is one that the constructor would accept."""
        valid = self.ask > self.bid
        for name, domain in _DOMAINS.items():
            valid = valid & domain.contains(getattr(self, name))
        return valid

    def _check(self) -> None:
        for name, domain in _DOMAINS.items():
            check_argument(f"Quotes: {name}", getattr(self, name), domain)
        if not is_traced(self.bid, self.ask) and np.any(self.ask <= self.bid):
            i = int(np.argmax(self.ask <= self.bid))
            raise ParameterError(
                f"Quotes: each ask must exceed its bid, but quote {i} has bid {self.bid[i]:g} and "
                f"ask {self.ask[i]:g}; leave it out, as `Quotes.from_chain` does"
            )
        if not is_traced(self.weight) and not np.any(self.weight):
            raise ParameterError("Quotes: every weight is 0")


def check_quotes(quotes: Any) -> None:
    """Raise unless this is one set of valid quotes."""
    if not isinstance(quotes, Quotes):
        raise TypeError(
            f"expected Quotes, got {type(quotes).__name__}; for a chain use `Quotes.from_chain`"
        )
    if quotes.strike.ndim != 1:
        raise ParameterError("these quotes are a stack; map over it with `jax.vmap`")
    quotes._check()


def _column(name: str, value: Any) -> Values:
    # NumPy keeps float64 whatever JAX's setting, and compiles nothing for a new length.
    xp = namespace(jax.tree.leaves(value))
    try:
        array = xp.asarray(value)
        if name != "is_call":
            return array.astype(float)
        if array.dtype == bool or (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
            return array.astype(bool)
    except (TypeError, ValueError):
        pass
    kind = "True or False" if name == "is_call" else "numbers"
    raise ParameterError(f"Quotes: {name} must hold {kind}, got {value!r:.60}")


def _row_bound(maturity: Values) -> int:
    if is_traced(maturity):
        return maturity.size
    rows = int(np.ceil(np.unique(maturity, return_counts=True)[1] / ROW_WIDTH).sum())
    return max(16, 1 << (rows - 1).bit_length())

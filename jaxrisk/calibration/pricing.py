"""Conic prices of quotes, with their derivatives: the quotes dealt into rows, and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics.failure import is_traced
from .parameters import Packing
from .quotes import ROW_WIDTH, Quotes
from .rows import Row, linearise_rows
from .staging import Values, constant, namespace

_ERROR_IN_SPREADS = 0.01
"""A price whose error estimate is under this is good enough, whatever the tolerance says."""


class Layout(NamedTuple):
    """Quotes dealt into rows of one maturity."""

    members: Values
    """For each row, the quote in each of its places. Spare places repeat its last quote."""
    active: Values
    row: Values
    place: Values
    """For each quote, where it is."""

    @classmethod
    def by_expiry(cls, quotes: Quotes) -> "Layout":
        """As few rows as will hold the quotes that count."""
        xp, count = namespace(quotes.maturity, quotes.weight), len(quotes)
        # Quotes that do not count sort last, and borrow the price of the last one that does.
        key = constant(xp.where(quotes.weight > 0, quotes.maturity, np.inf))
        order = xp.argsort(key, stable=True)
        last = xp.maximum((quotes.weight > 0).sum() - 1, 0)
        key, index = key[order], xp.minimum(xp.arange(count), last)
        place = (index - xp.searchsorted(key, key[index])) % ROW_WIDTH
        row = xp.cumsum((place == 0) & (xp.arange(count) <= last)) - 1
        rows = xp.arange(quotes._rows if is_traced(row) else row[-1] + 1)
        starts, stops = (xp.searchsorted(row, rows, side=side) for side in ("left", "right"))
        ends = xp.minimum(stops - 1, last)[:, None]
        members = order[xp.minimum(starts[:, None] + xp.arange(ROW_WIDTH), ends)]
        back = xp.argsort(order)
        return cls(members, stops > starts, row[back], place[back])

    @classmethod
    def apart(cls, active: Values) -> "Layout":
        """A row for each quote, so that each can have parameters of its own."""
        xp = namespace(active)
        index = xp.arange(active.size)
        return cls(xp.repeat(index[:, None], ROW_WIDTH, axis=1), active, index, 0 * index)


def price_quotes(
    packing: Packing,
    values: Values,
    quotes: Quotes,
    layout: Layout,
    *,
    distorted: Values = True,
    tolerance: float | None = None,
    program: Callable[[Packing, Row, Values], Values] = linearise_rows,
) -> Values:
    """What `program` gives for each quote, in currency: an array of quotes by sides (by more).

    Args:
        packing: The structure of a model and a distortion.
        values: Their parameters: one vector, or one for each row.
        quotes: The contracts.
        layout: Their rows.
        distorted: False for plain prices on both sides.
        tolerance: The relative error of a price; by default a small part of the tightest spread.
        program: `price_rows`, or one that linearises them too.
    """
    xp, members = namespace(values, quotes, layout, distorted), layout.members
    scale = quotes.forward * quotes.discount
    allowed = xp.maximum(_ERROR_IN_SPREADS * constant(quotes.spread / scale), 1e-11)
    # A tolerance is relative to the price or, in the wings, to about this share of the forward.
    size = constant(xp.maximum(quotes.ask / scale, 0.003 * quotes.maturity**0.5))
    wanted = xp.clip(allowed / size, 1e-9, 1e-4)
    if tolerance is not None:
        allowed, wanted = 0 * allowed, xp.full_like(wanted, tolerance)
    rows = Row(
        values=xp.broadcast_to(values, (len(members), values.shape[-1])),
        maturity=quotes.maturity[members[:, 0]],
        strike=(quotes.strike / quotes.forward)[members],
        is_call=quotes.is_call[members],
        allowed_error=allowed[members],
        tolerance=wanted[members].min(axis=1),
        distorted=xp.broadcast_to(distorted, len(members)),
    )
    results = program(packing, rows, layout.active)
    # A traced layout has too few rows only if the maturities were changed after construction.
    sound = quotes._is_valid() & (layout.row < len(members))
    scale = scale * xp.where(sound, 1, np.nan)
    return (results[layout.row, :, layout.place].T * scale).T

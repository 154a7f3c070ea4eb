"""Conic prices of quotes, with their derivatives, from one compiled program.

The program prices a row of strikes of one maturity on a forward of 1, and differentiates in every
parameter. So it depends on the classes of the model and the distortion alone: not on the number
of quotes or expiries, on which parameters are free, or on the stage of a fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..distortions import Distortion
from ..distortions.base import AnalyticDistortion
from ..laws import Law, Normal
from ..measures.expectation import evaluate_sides
from ..models import BlackScholes, Model
from ..numerics.failure import Status, is_traced, spoil
from ..numerics.probability import LogProbability
from ..numerics.transforms import any_row, compiled
from ..payoffs import Option
from .parameters import Packing
from .quotes import ROW_WIDTH, Quotes
from .staging import Values, constant, namespace, on_host, stack, take, zeros_for

_ERROR_IN_SPREADS = 0.01
"""A price whose error estimate is under this is good enough, whatever the tolerance says."""


class Row(NamedTuple):
    """The inputs of one call, with prices and strikes in units of the forward."""

    values: Values
    maturity: Values
    strike: Values
    is_call: Values
    allowed_error: Values
    tolerance: Values
    distorted: Values


class _Switched(AnalyticDistortion):
    """A distortion that a traced flag turns into the identity."""

    distortion: Distortion
    on: Bool[Array, ""]

    def formula(self, u: LogProbability) -> LogProbability:
        return self.distortion.formula(u).where(self.on, u)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return self.distortion.is_concave | ~self.on

    @property
    def kinks(self) -> LogProbability:
        return self.distortion.kinks

    @property
    def _is_piecewise_linear(self) -> bool:
        return self.distortion._is_piecewise_linear


def _law_on_unit_forward(model: Model, maturity: Array) -> Law:
    if type(model) is BlackScholes:  # the closed form spares compiling an inversion
        deviation = model.sigma * jnp.sqrt(maturity)
        return Normal(-0.5 * deviation**2, deviation).exp()
    return model.asset_price(1.0, maturity)


@compiled
def price_row(packing: Packing, row: Row) -> Array:
    """The bids and the asks of a row, NaN where they cannot be trusted."""
    model, distortion = packing.unpack(row.values)
    sides = evaluate_sides(
        _law_on_unit_forward(model, row.maturity),
        _Switched(distortion, row.distorted),
        Option(row.strike, is_call=row.is_call),
        tolerance=row.tolerance,
    )
    both = jax.tree.map(lambda *parts: jnp.stack(parts), *sides)
    close = (both.status == Status.TOLERANCE_MISSED) & (both.error <= row.allowed_error)
    return spoil(both.estimate, ~(both.ok | close))


@compiled
def linearise_row(packing: Packing, row: Row) -> Array:
    """`price_row` followed, along a last axis, by its derivative in each value."""

    def prices(values: Array) -> tuple[Array, Array]:
        return (price_row(packing, row._replace(values=values)),) * 2

    jacobian, value = jax.jacfwd(prices, has_aux=True)(row.values)
    return jnp.concatenate([value[..., None], jacobian], axis=-1)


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
    program: Callable[[Packing, Row], Array] = linearise_row,
) -> Values:
    """What `program` gives for each quote, in currency: an array of quotes by sides (by more).

    Args:
        packing: The structure of a model and a distortion.
        values: Their parameters: one vector, or one for each row.
        quotes: The contracts.
        layout: Their rows.
        distorted: False for plain prices on both sides.
        tolerance: The relative error of a price; by default a small part of the tightest spread.
        program: `linearise_row` or `price_row`.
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
    results = _each_row(lambda row: program(packing, row), rows, layout.active)
    # A traced layout has too few rows only if the maturities were changed after construction.
    sound = quotes._is_valid() & (layout.row < len(members))
    scale = scale * xp.where(sound, 1, np.nan)
    return (results[layout.row, :, layout.place].T * scale).T


def _each_row(function: Callable[[Row], Array], rows: Row, active: Values) -> Values:
    """Map over the active rows; the others cost nothing and give zeros."""
    if is_traced(rows, active):
        blank = zeros_for(function, take(rows, 0))

        def if_active(pair: tuple[Row, Array]) -> Array:
            return jax.lax.cond(any_row(pair[1]), function, lambda _: blank, pair[0])

        return jax.lax.map(if_active, (rows, active))
    chosen = np.flatnonzero(active)
    found: Any = stack(on_host([function(take(rows, index)) for index in chosen]))
    results = np.zeros((active.size, *found.shape[1:]))
    results[chosen] = found
    return results

"""The compiled programs that price a row of strikes of one maturity, on a forward of 1.

They differentiate in every parameter. So they depend on the classes of the model and the distortion
alone: not on the number of quotes or expiries, on which parameters are free, or on a fit's stage.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..distortions import Distortion
from ..distortions.base import AnalyticDistortion
from ..laws import Law, Normal
from ..measures.expectation import evaluate_sides
from ..measures.single_pass import value_in_one_pass
from ..models import Bates, BlackScholes, Heston, Kou, Merton, Model, NormalInverseGaussian
from ..numerics.domains import is_valid
from ..numerics.failure import Status, is_traced, spoil
from ..numerics.probability import LogProbability
from ..numerics.transforms import any_row, compiled
from ..payoffs import Option
from .parameters import Packing
from .staging import Values, take, zeros_for

_SMOOTH = Heston, Bates, Merton, Kou, NormalInverseGaussian
"""Models for one pass. The other Levy models can be singular, and a subclass may have any law."""
_GROUP = 6
"""Rows in one call of that pass. A single row is too small to keep two cores busy."""
_MARGIN = 0.1
"""Of the error allowed, what a single pass may claim: its estimate has no second look behind it."""


class Row(NamedTuple):
    """The inputs of one call, with prices and strikes in units of the forward."""

    values: Values
    maturity: Values
    strike: Values
    is_call: Values
    allowed_error: Values
    tolerance: Values
    distorted: Values


_Program = Callable[[Packing, Row], Array]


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


def suits_one_pass(model: Model, distortion: Distortion) -> bool:
    """Whether `value_in_one_pass` is likely to be accurate enough for these."""
    if type(model) not in _SMOOTH:
        return False
    inherited = type(distortion).kinks is Distortion.kinks  # which spares tracing it
    return inherited or not jax.eval_shape(lambda: distortion.kinks.log_p).size


def _linearise_in_one_pass(packing: Packing, row: Row) -> Array:
    """`linearise_row`, with a price of inf wherever one pass is not enough."""

    def prices(values: Array) -> tuple[Array, tuple[Array, ...]]:
        model, distortion = packing.unpack(values)
        law, switched = model.log_return(row.maturity), _Switched(distortion, row.distorted)
        price, error = value_in_one_pass(law._cumulant(), switched, row.strike, row.is_call)
        return price, (price, error, is_valid(law, distortion))

    jacobian, (price, error, valid) = jax.jacfwd(prices, has_aux=True)(row.values)
    price = jnp.where(error <= _MARGIN * row.allowed_error, price, jnp.inf)
    return jnp.concatenate([jnp.where(valid, price, jnp.nan)[..., None], jacobian], axis=-1)


@compiled
def _linearise_group(packing: Packing, rows: Row) -> Array:
    return jax.vmap(_linearise_in_one_pass, (None, 0))(packing, rows)


def price_rows(packing: Packing, rows: Row, active: Values) -> Values:
    """`price_row` for each active row."""
    return _each_row(price_row, packing, rows, active)


def linearise_rows(packing: Packing, rows: Row, active: Values) -> Values:
    """`linearise_row` for each active row."""
    return _each_row(linearise_row, packing, rows, active)


def linearise_rows_quickly(packing: Packing, rows: Row, active: Values) -> Values:
    """`linearise_rows`, which it calls, and so compiles, only where one pass is not enough."""
    if not is_traced(rows, active):
        found = _in_groups(_linearise_group, _GROUP, packing, rows, active)
        if (unsure := _is_unsure(found)).any():
            found[unsure] = linearise_rows(packing, rows, unsure)[unsure]
        return found

    def in_turn(rows: Row, active: Array) -> Array:
        found = _each_row(_linearise_in_one_pass, packing, rows, active)
        unsure = _is_unsure(found)
        return jnp.where(unsure[:, None, None, None], linearise_rows(packing, rows, unsure), found)

    # A pass that fails may hold NaN, which a derivative in reverse mode would spread to the rest.
    def adaptive_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        rows, active = primals
        return jax.jvp(lambda rows: linearise_rows(packing, rows, active), (rows,), tangents[:1])

    staged = jax.custom_jvp(in_turn)
    staged.defjvp(adaptive_jvp)
    return staged(rows, active)


def _is_unsure(linearised: Values) -> Values:
    return (linearised[..., 0] == np.inf).any(axis=(1, 2))


def _each_row(program: _Program, packing: Packing, rows: Row, active: Values) -> Values:
    """Map over the active rows; the others cost nothing and give zeros."""
    if not is_traced(rows, active):
        return _in_groups(program, None, packing, rows, active)
    function = jax.jit(lambda row: program(packing, row))
    blank = zeros_for(function, take(rows, 0))

    def if_active(pair: tuple[Row, Array]) -> Array:
        return jax.lax.cond(any_row(pair[1]), function, lambda _: blank, pair[0])

    return jax.lax.map(if_active, (rows, active))


def _in_groups(
    program: _Program, size: int | None, packing: Packing, rows: Row, active: Values
) -> np.ndarray:
    """`_each_row` on the host, for a program that takes `size` rows, or one if that is None."""
    chosen = groups = np.flatnonzero(active)
    if size is not None:
        groups = np.resize(chosen, (-(-chosen.size // size), size))
    queued = [program(packing, take(rows, group)) for group in groups]
    found = np.stack(queued) if size is None else np.concatenate(queued)
    results = np.zeros((active.size, *found.shape[1:]))
    results[chosen] = found[: chosen.size]
    return results

"""Parameters that match each quote exactly: implied stress, and implied volatility with it."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distortions import Distortion
from ..distortions.base import check_distortion
from ..models import BlackScholes, Model
from ..numerics.domains import as_float, check
from ..numerics.failure import ParameterError, is_traced, require_float64
from .black import black_deviation
from .conic import check_choice, check_model, warn_if_american
from .fit import CalibrationWarning, ModelAndDistortion
from .parameters import Space, pack, parameter_space
from .pricing import Layout, price_quotes
from .quotes import Quotes, check_quotes
from .rows import price_rows
from .staging import Values, constant, namespace, repeat, run
from .starts import distortion_like_wang

Match = Literal["spread", "bid", "ask"]

_MIXINGS = {"spread": [[-1.0, 1.0]], "bid": [[1.0, 0.0]], "ask": [[0.0, 1.0]]}
_MATCHED = 1e-8
"""The miss, in spreads, at which the search stops; it accepts 1000 times that."""
_MOST_STEPS = 60


def implied_stress(
    model: Model,
    distortion: Distortion | type[Distortion],
    quotes: Quotes,
    *,
    match: Match = "spread",
) -> Float[Array, " quotes"]:
    """For each quote, the distortion's parameter at which the model gives its spread.

    This is the implied liquidity of Corcuera, Guillaume, Madan and Schoutens. Where no value
    matches, as for a bid above the model's plain price, the result is NaN, with a warning.

    Args:
        model: The model, which is held fixed.
        distortion: A family with one parameter, such as `MinMaxVar`, or a member to start from.
        quotes: The quotes.
        match: What to reproduce: "spread", "bid" or "ask".
    """
    check_choice("match", match, Match)
    check_model(model)
    check(model)
    pair = ModelAndDistortion(model, _member(distortion, quotes, "`implied_stress`"))
    warn_if_american(quotes)
    space = parameter_space(pair, fixed="model")
    return _announced(run(_implied, space, quotes, np.array(_MIXINGS[match]), False), quotes)[0]


def implied_volatility_and_stress(
    distortion: Distortion | type[Distortion], quotes: Quotes
) -> tuple[Float[Array, " quotes"], Float[Array, " quotes"]]:
    """For each quote, the Black-Scholes volatility and the stress that give its bid and its ask.

    Both are NaN, with a warning, where no pair does.

    Args:
        distortion: A family with one parameter, such as `MinMaxVar`, or a member to start from.
        quotes: The quotes.
    """
    member = _member(distortion, quotes, "`implied_volatility_and_stress`")
    warn_if_american(quotes)
    space = parameter_space(ModelAndDistortion(BlackScholes(as_float(0.2)), member))
    volatility, stress = _announced(run(_implied, space, quotes, np.eye(2), True), quotes)
    return volatility, stress


def _member(distortion: Distortion | type[Distortion], quotes: Quotes, what: str) -> Distortion:
    require_float64(what)
    check_quotes(quotes)
    if isinstance(distortion, type):
        distortion = distortion_like_wang(distortion, 0.05)
    check_distortion(distortion)
    if not pack(distortion)[1].size or len(parameter_space(distortion).names) != 1:
        raise ParameterError(
            f"{what} needs a distortion with one parameter, such as MinMaxVar; got {distortion!r}"
        )
    return distortion


def _announced(columns: tuple[Values, ...], quotes: Quotes) -> tuple[Array, ...]:
    if not is_traced(columns):
        missed = np.flatnonzero(np.isnan(columns[0]) & (quotes.weight > 0))
        if missed.size:
            warnings.warn(
                f"nothing matches {missed.size} of the {len(quotes)} quotes, first quote "
                f"{missed[0]}, so they give NaN; a model closer to the mids matches more",
                CalibrationWarning,
                stacklevel=3,
            )
    return tuple(map(jnp.asarray, columns))


class _Newton(NamedTuple):
    count: Values
    x: Values
    miss: Values
    step: Values
    going: Values


def _implied(space: Space, quotes: Quotes, mixing: Values, with_volatility: bool) -> tuple:
    """Solve `mixing @ (model - quoted bid and ask) = 0` for each quote, all in step."""
    xp, box, size = namespace(space, quotes), space.box, space.start.size
    used = quotes.weight > 0
    quoted = xp.stack([quotes.bid, quotes.ask], axis=1)

    def prices(x: Values, active: Values, **options: Any) -> Values:
        values, layout = space.base + x @ space.spread.T, Layout.apart(active)
        return price_quotes(space.packing, values, quotes, layout, tolerance=1e-7, **options)

    def misses_of(priced: Values) -> Values:
        return (priced - quoted) @ mixing.T / quotes.spread[:, None]

    def advance(state: _Newton) -> _Newton:
        trial = box.moved(state.x, state.step)
        priced = prices(trial, state.going)
        misses, slopes = misses_of(priced[..., 0]), mixing @ space.restrict(priced[..., 1:])
        slopes = slopes * (box.slope(trial) / quotes.spread[:, None])[:, None, :]
        regular = xp.isfinite(slopes).all(axis=(1, 2))
        regular &= xp.linalg.det(xp.where(regular[:, None, None], slopes, 0)) != 0
        miss = xp.sqrt((misses**2).sum(axis=1))
        better = state.going & regular & (miss < state.miss)
        slopes = xp.where(better[:, None, None], slopes, xp.eye(size))
        step = -xp.linalg.solve(slopes, xp.where(better[:, None], misses, 0)[..., None])[..., 0]
        step = xp.clip(
            step / xp.maximum(abs(step).max(axis=1, keepdims=True) / 2, 1), *box.room(trial)
        )
        x = xp.where(better[:, None], trial, state.x)
        step = xp.where(better[:, None], step, state.step / 3)
        miss = xp.where(better, miss, state.miss)
        going = state.going & (miss > _MATCHED) & (abs(step).max(axis=1) > 1e-10)
        return _Newton(state.count + 1, x, miss, step, going)

    def search(*_: object) -> tuple[Values, Values]:
        first = _Newton(xp.asarray(0), start, xp.full(len(quotes), np.inf), 0 * start, used)
        last = repeat(lambda s: s.going.any() & (s.count < _MOST_STEPS), advance, first)
        return last.x, last.miss

    start = xp.broadcast_to(space.start, (len(quotes), size))
    if with_volatility:
        still = constant(quotes)
        volatility = black_deviation(still, still.mid) / still.maturity**0.5
        start = xp.stack([volatility, start[:, 1]], axis=1)
    x, miss = _root(lambda x: misses_of(prices(x, used, program=price_rows)), start, search)
    return tuple((x * xp.where(miss <= 1000 * _MATCHED, 1, np.nan)[:, None]).T)


def _root(misses: Callable[[Values], Values], start: Values, search: Callable) -> tuple:
    """`search`, with the implicit function theorem's derivatives for rows that are independent."""
    if not is_traced(start):
        return search()

    def solve_tangent(derivative: Callable[[Array], Array], target: Array) -> Array:
        axes = jnp.broadcast_to(jnp.eye(start.shape[1])[:, None], (start.shape[1], *start.shape))
        blocks = jnp.moveaxis(jax.vmap(derivative)(axes), 0, -1)
        # A quote with no solution is spoilt later, and must not spoil the others here.
        regular = jnp.abs(jnp.linalg.det(blocks)) > 0
        inverse = jnp.linalg.inv(jnp.where(regular[:, None, None], blocks, jnp.eye(len(axes))))
        return (inverse @ target[..., None])[..., 0]

    return jax.lax.custom_root(misses, constant(start), search, solve_tangent, has_aux=True)

"""Conic hedging: the positions that give a claim its best bid, ask or spread."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..distortions import Distortion
from ..measures.samples import check_distortion, evaluate_sample
from ..numerics.domains import POSITIVE, REAL, Domain, as_float, check_argument
from ..numerics.failure import ParameterError, spoil
from ..numerics.transforms import is_staged, widened
from .constraints import Constraints, Limit, PerAsset, Reader, resolve
from .diagnosis import check_feasible
from .layout import lay_out
from .markets import ScenarioMarket, check_row_order, read_scenarios
from .printing import one_line
from .problem import (
    Answer,
    Goal,
    Problem,
    gap,
    in_float64,
    is_sound,
    labelled,
    labels_of,
    raise_unless_solved,
    read_tolerance,
    result_dtype,
)


class Hedge(eqx.Module):
    """Positions, and the conic prices of the claim together with them, costs included.

    Attributes:
        positions: The units of each instrument to buy: for the seller of the claim if the ask was
            minimised, and otherwise for its holder. A Series if the instruments were a DataFrame.
        bid: The bid of the hedged claim.
        ask: Its ask.
        gap: No positions improve the optimised figure by more than this. Infinite if local.
        is_global: Whether the gap is certified, which takes a concave distortion.
        converged: False only under a transformation, where the numbers are then NaN.
    """

    positions: Any
    bid: Float[Array, "..."]
    ask: Float[Array, "..."]
    gap: Float[Array, "..."]
    is_global: Bool[Array, "..."]
    converged: Bool[Array, "..."]

    def __repr__(self) -> str:
        names = ("bid", "ask", "gap", "is_global", "positions")
        return one_line(self, **{name: getattr(self, name) for name in names})


def conic_hedge(
    claim: Any,
    distortion: Distortion,
    *,
    instruments: Any,
    prices: PerAsset,
    side: Literal["bid", "ask", "spread"] = "bid",
    discount: ArrayLike = 1.0,
    probabilities: ArrayLike | None = None,
    lower: PerAsset = None,
    upper: PerAsset = None,
    costs: PerAsset = None,
    limits: Sequence[Limit] = (),
    tolerance: float | None = None,
) -> Hedge:
    """The positions h that maximise bid(X + G h), minimise ask(X - G h), or minimise the spread.

    X is the discounted claim, and G holds each instrument's discounted payoff less its price. The
    spread is that of X + G h. Precision and failure are as in `optimal_portfolio`.

    Args:
        claim: What the claim pays in each scenario.
        distortion: psi. If it is not concave the result is a local optimum.
        instruments: What each instrument pays, scenarios by instruments; a vector for just one.
        prices: Today's price of each instrument, or 0 if the payoffs are already net gains.
        side: Which figure to optimise.
        discount: The discount factor of the payoffs.
        probabilities: One for each scenario; equal by default.
        lower: The least position in each instrument. Unlimited by default.
        upper: The greatest.
        costs: The cost of buying or selling one unit, such as half of a quoted spread.
        limits: Linear and group limits on the positions.
        tolerance: The gap to reach, relative to the claim's standard deviation; 1e-8 by default.

    Examples:
        >>> put, stock_and_call = [20.0, 0.0, 0.0], [[80.0, 0.0], [100.0, 0.0], [120.0, 20.0]]
        >>> psi = jrk.ExpectedShortfall(tail=1 / 3)
        >>> hedge = jrk.conic_hedge(put, psi, instruments=stock_and_call, prices=[100, 7])
        >>> print(hedge.positions.round(4), f"{hedge.bid:.4f}")
        [ 1. -1.] 7.0000
    """
    if side not in ("bid", "ask", "spread"):
        raise ParameterError(f'side must be "bid", "ask" or "spread", got {side!r}')
    check_distortion(distortion)
    if hasattr(instruments, "to_frame"):
        instruments = instruments.to_frame()
    check_row_order(claim=claim, instruments=instruments, probabilities=probabilities)
    dtype, labels = result_dtype(instruments), labels_of(instruments)
    constraints = Constraints(budget=None, upper=upper, costs=costs, limits=limits)
    inputs = (claim, distortion, instruments, prices, discount, probabilities, lower, constraints)
    with in_float64("conic_hedge", inputs):
        table = instruments if np.ndim(instruments) != 1 else as_float(instruments)[:, None]
        payoffs = as_float(claim).astype(float)
        if np.ndim(table) == 2 and payoffs.shape != np.shape(table)[:1]:
            raise ParameterError(
                f"the claim must have one payoff for each of the {len(table)} scenarios, got shape "
                f"{payoffs.shape}"
            )
        check_argument("the claim's payoffs", payoffs, REAL)
        raw = read_scenarios("instruments", table, probabilities, payoffs)
        reader = Reader(raw.returns.shape[1], labels)
        prices = reader.vector("prices", prices, REAL, np.nan)
        market, spread = _net(raw, prices, reader.scalar("discount", discount, POSITIVE), side)
        least = reader.vector("lower", lower, Domain(closed_low=True), -np.inf)
        terms = resolve(constraints, reader.assets, labels)
        terms = eqx.tree_at(lambda t: t.lower, terms, least)
        if terms.costs is not None and side == "spread":
            terms = eqx.tree_at(lambda t: t.costs, terms, 2 * terms.costs)
        mean, sizes, valid = market.moments()
        layout = lay_out(terms, mean, sizes, spread, False)
        if (limits or upper is not None) and not is_staged(layout):
            check_feasible(layout, labels)
        valid &= terms.valid & reader.valid
        problem = Problem(market, layout, read_tolerance(tolerance, 1e-8), valid)
        distortion = widened(distortion)
        answer = problem.solve(distortion, Goal())
        raise_unless_solved(
            answer.solution,
            "at these prices a trade in the instruments is acceptable by itself, so raise the "
            "stress, correct the prices, or bound the positions",
        )
        hedge = _figures(problem, answer, distortion, side, dtype)
        return eqx.tree_at(lambda h: h.positions, hedge, labelled(hedge.positions, instruments))


@eqx.filter_jit
def _net(
    raw: ScenarioMarket, prices: Array, discount: Array, side: str
) -> tuple[ScenarioMarket, Array]:
    """The hedger's market, in today's money, and the claim's standard deviation."""
    claim = discount * raw.offset
    spread = jnp.sqrt(raw.masses @ (claim - raw.masses @ claim) ** 2)
    gains = discount * raw.returns - prices
    # An instrument that only returns its price, such as the bond, is left with rounding alone.
    gains = jnp.where(jnp.abs(gains) <= 1e-14 * jnp.abs(prices), 0, gains)
    held = -claim if side == "ask" else claim
    market = ScenarioMarket(gains, raw.probabilities, held, raw.valid, side == "spread")
    return market, jnp.where(spread > 1e-12 * jnp.abs(claim).max(), spread, jnp.abs(claim).max())


@eqx.filter_jit
def _figures(
    problem: Problem, answer: Answer, distortion: Distortion, side: str, dtype: Any
) -> Hedge:
    market: Any = problem.market
    positions = answer.weights.astype(dtype).astype(float)
    held = market.returns @ positions + market.offset
    long, short = (
        evaluate_sample(sign * held, distortion, probabilities=market.probabilities).value
        for sign in (1, -1)
    )
    risk = -long - short if side == "spread" else -long
    distance = jnp.where(
        distortion.is_concave, gap(problem.layout, answer, positions, risk), jnp.inf
    )
    cost = problem.layout.cost(positions) / len(market.signs)
    bid, ask = (short, -long) if side == "ask" else (long, -short)
    sound = is_sound(problem, answer, distortion)
    numbers = (
        spoil(x, ~sound).astype(dtype) for x in (positions, bid - cost, ask + cost, distance)
    )
    return Hedge(*numbers, sound & distortion.is_concave, sound)  # type: ignore[call-arg]

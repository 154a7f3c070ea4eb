import numpy as np
import pandas as pd
import pytest

import jaxrisk as jrk

TAIL, DISCOUNT, COST = 0.4, 0.98, 0.02
SHORTFALL = jrk.ExpectedShortfall(tail=TAIL)
STOCK = 100 * np.exp(0.2 * np.random.default_rng(0).normal(size=40))
CALLS = np.maximum(STOCK[:, None] - [80, 95, 115], 0)
INSTRUMENTS = np.c_[STOCK, np.ones(40), CALLS]
PRICES = DISCOUNT * INSTRUMENTS.mean(axis=0) * [1.003, 1, 0.99, 1.02, 1]
GAINS = DISCOUNT * INSTRUMENTS - PRICES
DIGITAL = 10.0 * (STOCK > 105)


def hedge(claim, **options):
    market = {"instruments": INSTRUMENTS, "prices": PRICES, "discount": DISCOUNT}
    return jrk.conic_hedge(claim, SHORTFALL, **(market | options))


@pytest.mark.parametrize(("side", "sign"), [("bid", 1), ("ask", -1)])
def test_best_bid_and_ask_match_the_linear_program(textbook, side, sign):
    best = hedge(DIGITAL, side=side)
    program = textbook(GAINS, [(TAIL, 1.0, 1)], offset=sign * DISCOUNT * DIGITAL)
    optimum = -sign * program.least(program.risk, (None, None), budget=None)
    assert getattr(best, side) == pytest.approx(optimum, abs=1e-7)
    assert best.is_global and best.gap < 1e-7
    hedged = DISCOUNT * DIGITAL + sign * GAINS @ best.positions
    np.testing.assert_allclose([best.bid, best.ask], jrk.bid_ask(hedged, SHORTFALL), atol=1e-12)


def test_least_spread_with_costs_and_bounds_matches_the_linear_program(textbook):
    best = hedge(DIGITAL, side="spread", costs=COST, lower=-0.3, upper=0.3)
    program = textbook(GAINS, [(TAIL, 1.0, 1), (TAIL, 1.0, -1)], offset=DISCOUNT * DIGITAL, extra=5)
    program.rows += [
        (program.padded(sign * unit, -unit), 0) for unit in np.eye(5) for sign in (1, -1)
    ]
    objective = program.risk + program.padded(np.zeros(5), np.full(5, 2 * COST))
    assert best.ask - best.bid == pytest.approx(
        program.least(objective, (-0.3, 0.3), None), abs=1e-7
    )


def test_a_claim_that_can_be_replicated_sells_at_its_cost():
    frame = pd.DataFrame(INSTRUMENTS, columns=["stock", "bond", "80", "95", "115"])
    best = hedge(np.maximum(95 - STOCK, 0), instruments=frame, side="ask")
    np.testing.assert_allclose(best.positions, [-1, 0, 0, 1, 0], atol=1e-6)
    assert best.positions["95"] == pytest.approx(1)
    assert best.ask == pytest.approx(PRICES[3] - PRICES[0] + 95 * DISCOUNT)


def test_failures_are_named():
    with pytest.raises(jrk.ParameterError, match=r"unbounded.*acceptable by itself"):
        hedge(DIGITAL, prices=PRICES / 2)
    with pytest.raises(jrk.ParameterError, match="one payoff for each"):
        hedge(DIGITAL[1:])
    with pytest.raises(jrk.ParameterError, match="claim's payoffs"):
        hedge(DIGITAL * np.nan)
    with pytest.raises(jrk.ParameterError, match="side must be"):
        hedge(DIGITAL, side="mid")


def test_scenarios_in_different_orders_are_refused():
    table, backwards = pd.DataFrame(INSTRUMENTS), pd.Series(DIGITAL)[::-1]
    chances = backwards / backwards.sum()
    for call in (
        lambda: hedge(backwards, instruments=table),
        lambda: jrk.optimal_portfolio(table, SHORTFALL, probabilities=chances),
        lambda: jrk.equilibrium_prices(backwards, SHORTFALL, consumption=table[0]),
    ):
        with pytest.raises(jrk.ParameterError, match="different orders"):
            call()

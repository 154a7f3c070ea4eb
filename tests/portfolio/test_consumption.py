import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.stats import norm

import jaxrisk as jrk
from jaxrisk.portfolio import events

INVESTOR = {"wealth": 10.0, "time_preference": 0.9}
SEEDS = st.integers(0, 10**6)
SHIFTS = st.floats(-1.5, 1.5)


def paper_lattice(periods, risk_neutral=(8 / 15, 1 / 3, 2 / 15)):
    return jrk.Lattice.from_risk_neutral(risk_neutral, [1 / 3] * 3, rate=0.1, periods=periods)


def random_lattice(seed, branches, periods):
    p, q = np.random.default_rng(seed).dirichlet(np.full(branches, 4), 2)
    return jrk.Lattice.from_risk_neutral(q, p, rate=0.05, periods=periods)


def wang_weights(probabilities, order, shift):
    """The weight of each node, if `order` lists them from most consumption to least."""
    reached = np.r_[0, np.cumsum(probabilities[list(order)])[:-1], 1]
    return np.diff(norm.cdf(norm.ppf(reached) - shift))[np.argsort(order)]


def orderings(lattice):
    """Every way to rank each date's nodes: the rankings, and rows that are >= 0 if they hold."""
    sizes = [len(lattice.state_prices(date)) for date in range(lattice.periods + 1)]
    eye, starts = np.eye(sum(sizes)), np.cumsum([0, *sizes])
    for orders in itertools.product(*(itertools.permutations(range(size)) for size in sizes)):
        ranked = [
            eye[start + np.array(order)] for start, order in zip(starts, orders, strict=False)
        ]
        yield orders, np.vstack([-np.diff(rows, axis=0) for rows in ranked])


def stacked(lattice, orders, shift):
    parts = (
        0.9**date * wang_weights(lattice.node_probabilities(date), order, shift)
        for date, order in enumerate(orders)
    )
    return np.concatenate([*parts])


def all_prices(lattice):
    return np.concatenate([lattice.state_prices(date) for date in range(lattice.periods + 1)])


@pytest.mark.parametrize(
    ("alpha", "objective", "consumption"),
    [
        (0.5, 129.86868338, [0] * 8 + [680.625]),
        (-0.85, 10.58299015, [0] * 8 + [680.625]),
        (-0.873163, 10.0000068, [0] * 8 + [680.625]),
        (-0.873164, 10.0, [10] + [0] * 8),
    ],
)
def test_the_papers_wang_investor(alpha, objective, consumption):
    plan = jrk.optimal_consumption(paper_lattice(2), jrk.Wang(-alpha), **INVESTOR)
    assert plan.is_global
    assert plan.objective == pytest.approx(objective, abs=1e-5 if alpha < -0.87 else 1e-8)
    np.testing.assert_allclose(np.concatenate(plan.consumption), consumption, atol=1e-9)


@pytest.mark.parametrize(
    ("periods", "objective", "consumption"),
    [(1, 11.104131687, [0, 5, 5, 29]), (2, 15.459433737, [0] * 8 + [193.6])],
)
def test_the_papers_benchmark_investor(periods, objective, consumption):
    options = {"benchmark": 5.0, "upside": jrk.ProportionalHazard(1 / 0.9)}
    lattice, psi = paper_lattice(periods, (0.4, 0.35, 0.25)), jrk.ProportionalHazard(5.0)
    plan = jrk.optimal_consumption(lattice, psi, **INVESTOR, **options)
    assert plan.is_global and plan.objective == pytest.approx(objective, abs=1e-9)
    np.testing.assert_allclose(np.concatenate(plan.consumption), consumption, atol=1e-9)


@settings(max_examples=8)
@given(seed=SEEDS, low=SHIFTS, high=SHIFTS, benchmark=st.floats(0, 12), branches=st.integers(2, 3))
def test_benchmark_plans_match_brute_force(seed, low, high, benchmark, branches):
    lattice = random_lattice(seed, branches, 4 - branches)
    prices, best = all_prices(lattice), 0.0
    for orders, ranking in orderings(lattice):
        below, above = (stacked(lattice, orders, shift) for shift in (low, high))
        for counts in itertools.product(*(range(len(order) + 1) for order in orders)):
            over = np.concatenate([np.argsort(o) < k for o, k in zip(orders, counts, strict=True)])
            if benchmark * prices @ over > 10:
                continue
            bounds = [(benchmark, None) if side else (0, benchmark) for side in over]
            slopes = np.where(over, above, below)
            rows, limits = np.vstack([-ranking, prices]), np.r_[np.zeros(len(ranking)), 10]
            result = linprog(-slopes, rows, limits, bounds=bounds)
            best = max(best, benchmark * (below - above) @ over - result.fun)
    options = {"benchmark": benchmark, "upside": jrk.Wang(high)}
    plan = jrk.optimal_consumption(lattice, jrk.Wang(low), **INVESTOR, **options)
    assert plan.is_global and plan.objective == pytest.approx(best, rel=1e-6)
    assert plan.wealth[0] == pytest.approx(10, abs=1e-10)


@settings(max_examples=12)
@given(seed=SEEDS, shift=SHIFTS, branches=st.integers(2, 3))
def test_rank_dependent_utility_matches_brute_force(seed, shift, branches):
    lattice = random_lattice(seed, branches, 4 - branches)
    prices, best = all_prices(lattice), -np.inf
    for orders, ranking in orderings(lattice):
        weights = stacked(lattice, orders, shift)
        budget = {"fun": lambda x: 10 - prices @ np.exp(x), "jac": lambda x: -prices * np.exp(x)}
        order = {"fun": lambda x, rows=ranking: rows @ x, "jac": lambda x, rows=ranking: rows}
        result = minimize(
            lambda x, weights=weights: (-weights @ x, -weights),
            np.zeros(len(prices)),
            jac=True,
            method="SLSQP",
            bounds=[(-30, 10)] * len(prices),
            constraints=[{"type": "ineq"} | rule for rule in (budget, order)],
            options={"ftol": 1e-11, "maxiter": 300},
        )
        best = max(best, -result.fun)
    plan = jrk.optimal_consumption(lattice, jrk.Wang(shift), **INVESTOR, utility=jnp.log)
    assert plan.is_global and plan.objective == pytest.approx(best, abs=1e-6)
    assert plan.wealth[0] == pytest.approx(10, abs=1e-10)


@pytest.mark.parametrize("aversion", [1.0, 3.0])
def test_undistorted_power_utility_gives_mertons_plan(aversion):
    lattice = paper_lattice(3)
    plan = jrk.optimal_consumption(
        lattice, jrk.Wang(0.0), wealth=10, relative_risk_aversion=aversion
    )
    p, prices = lattice.node_probabilities(3), lattice.state_prices(3)
    shape = (p / prices) ** (1 / aversion)
    expected = 10 * shape / (prices @ shape)
    np.testing.assert_allclose(plan.consumption[3], expected, rtol=1e-9)
    power = 1 - aversion
    equivalent = (p @ expected**power) ** (1 / power) if power else np.exp(p @ np.log(expected))
    assert plan.is_global and plan.objective == pytest.approx(equivalent)


@pytest.mark.parametrize("alpha", [0.5, -0.5])
def test_fifty_periods(alpha):
    plan = jrk.optimal_consumption(paper_lattice(50), jrk.Wang(-alpha), **INVESTOR)
    prize = 10 * (1.1 * 15 / 2) ** 50
    assert plan.is_global and plan.consumption[50][-1] == pytest.approx(prize)
    assert plan.objective == pytest.approx(0.9**50 * prize * norm.cdf(norm.ppf(3.0**-50) + alpha))
    assert plan.wealth[0] == pytest.approx(10, abs=1e-10)


def test_log_utility_over_fifty_periods_keeps_the_rarest_nodes():
    lattice = paper_lattice(50)
    plan = jrk.optimal_consumption(lattice, jrk.Wang(0.0), **INVESTOR, utility=jnp.log)
    share = 10 * 0.9**50 / np.sum(0.9 ** np.arange(51))
    expected = share * lattice.node_probabilities(50) / lattice.state_prices(50)
    np.testing.assert_allclose(plan.consumption[50], expected, rtol=1e-8)


@pytest.mark.parametrize("kept", [4, 2048])
def test_a_search_among_some_sets_brackets_the_optimum(monkeypatch, kept):
    lattice, psi = random_lattice(3, 3, 5), jrk.ValueAtRisk(tail=0.35)
    exact = jrk.optimal_consumption(lattice, psi, wealth=10)
    subsets = np.array(list(itertools.product([0, 1], repeat=11)))
    likely = subsets[subsets @ lattice.node_probabilities(5) >= 0.65]
    assert exact.objective == pytest.approx(10 / np.min(likely @ lattice.state_prices(5)))
    monkeypatch.setattr(events, "_MOST_NODES_TO_ENUMERATE", 3)
    monkeypatch.setattr(events, "_MOST_EFFICIENT_SETS", kept)
    plan = jrk.optimal_consumption(lattice, psi, wealth=10)
    assert plan.objective - 1e-9 <= exact.objective <= plan.objective + plan.gap + 1e-9
    assert plan.is_global == (kept > 4)


def test_running_out_of_branches_is_reported():
    lattice, psi = paper_lattice(1, (0.4, 0.35, 0.25)), jrk.ProportionalHazard(5.0)
    options = {"benchmark": 5.0, "upside": jrk.ProportionalHazard(1 / 0.9), "max_branches": 1}
    plan = jrk.optimal_consumption(lattice, psi, **INVESTOR, **options)
    assert not plan.is_global and "not proven global" in repr(plan)
    assert plan.objective - 1e-9 <= 11.104131687 <= plan.objective + plan.gap


@given(seed=SEEDS, shift=SHIFTS, patience=st.floats(0.5, 1.0))
def test_the_closed_form_agrees_with_the_search(seed, shift, patience):
    problem, investor = (random_lattice(seed, 2, 1), jrk.Wang(shift)), {"time_preference": patience}
    closed = jrk.one_period_consumption(*problem, wealth=10, **investor)
    searched = jrk.optimal_consumption(*problem, wealth=10, **investor)
    assert closed.objective == pytest.approx(searched.objective)
    np.testing.assert_allclose(closed.risky[0], searched.risky[0], atol=1e-9)


@pytest.mark.parametrize("consumption", [[1.0, 2.0, 3.0, 4.0], [2.0, 2.0, 2.0, 0.0]])
def test_equilibrium_prices_are_the_marginal_worth_of_a_trade(consumption):
    payoff, p, step = np.array([3.0, -1.0, 2.0, 5.0]), np.array([0.1, 0.2, 0.3, 0.4]), 1e-6

    def worth(units):
        level = consumption + units * payoff
        return 0.9 * wang_weights(p, np.argsort(-level), 0.7) @ level

    prices = jrk.equilibrium_prices(
        payoff, jrk.Wang(0.7), consumption=consumption, probabilities=p, time_preference=0.9
    )
    expected = [(worth(units) - worth(0)) / units for units in (step, -step)]
    np.testing.assert_allclose(prices, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wealth": -1.0}, "wealth must lie in"),
        ({"benchmark": 5.0}, "both `benchmark` and `upside`"),
        ({"utility": jnp.square}, "increasing and concave"),
        ({"utility": jnp.log, "relative_risk_aversion": 2}, "at most one"),
    ],
)
def test_bad_investors_are_refused(options, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.optimal_consumption(paper_lattice(1), jrk.Wang(0.1), **(INVESTOR | options))


def test_tracing_is_refused():
    with pytest.raises(jrk.ParameterError, match="Python loop"):
        jax.jit(lambda: jrk.optimal_consumption(paper_lattice(1), jrk.Wang(0.1), wealth=1))()

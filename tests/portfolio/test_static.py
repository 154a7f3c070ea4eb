import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk

TAIL = 0.11
SHORTFALL = jrk.ExpectedShortfall(tail=TAIL)
ONE_TAIL = [(TAIL, 1.0, 1)]


def assert_certified(found, optimum, gap):
    assert 0 <= gap < 1e-9
    assert -1e-11 <= found - optimum <= gap + 1e-11


@given(seed=st.integers(0, 10**6), tail=st.floats(0.01, 1.0))
def test_least_shortfall_matches_the_linear_program(make_returns, textbook, seed, tail):
    returns, psi = make_returns(seed), jrk.ExpectedShortfall(tail=tail)
    best, program = jrk.optimal_portfolio(returns, psi), textbook(returns, [(tail, 1.0, 1)])
    assert_certified(best.risk, program.least(program.risk), best.gap)
    assert best.is_global and best.weights.min() >= 0
    assert best.weights.sum() == pytest.approx(1, abs=1e-14)
    assert abs(best.risk - jrk.risk(returns @ best.weights, psi)) < 1e-16
    assert abs(best.contributions.sum() - best.risk) < 1e-9


@pytest.mark.parametrize("stress", [0.1, 1.0, 6.0])
def test_smooth_distortion_matches_its_mixture_of_shortfalls(make_returns, textbook, stress):
    returns, levels = make_returns(1), np.arange(41) / 40
    rises = np.diff(1 - (1 - levels ** (1 / (1 + stress))) ** (1 + stress))
    shares = -np.diff(rises, append=0) * np.arange(1, 41)
    program = textbook(returns, [(t, s, 1) for t, s in zip(levels[1:], shares, strict=True)])
    best = jrk.optimal_portfolio(returns, jrk.MinMaxVar(stress))
    assert best.risk == pytest.approx(program.least(program.risk), abs=1e-9)


def test_a_loose_tolerance_still_gives_a_true_gap(make_returns):
    returns = make_returns(2)
    rough = jrk.optimal_portfolio(returns, SHORTFALL, tolerance=0.1)
    assert rough.risk - rough.gap <= jrk.optimal_portfolio(returns, SHORTFALL).risk + 1e-15


@given(seed=st.integers(0, 10**6), room=st.floats(1e-6, 0.02), aversion=st.floats(0, 3))
def test_objectives_that_reward_the_mean(make_returns, textbook, seed, room, aversion):
    returns = make_returns(seed)
    program = textbook(returns, ONE_TAIL)
    traded = jrk.optimal_portfolio(returns, SHORTFALL, objective=jrk.MeanRisk(aversion))
    optimum = program.least(aversion * program.risk - program.mean)
    assert aversion * traded.risk - traded.mean == pytest.approx(optimum, abs=2e-9)

    cap = program.least(program.risk) + room
    program.rows.append((program.risk, cap))
    capped = jrk.optimal_portfolio(returns, SHORTFALL, objective=jrk.MostReturn(cap))
    assert capped.risk <= cap + 1e-10
    assert capped.mean == pytest.approx(-program.least(-program.mean), abs=1e-9)


@pytest.mark.parametrize("lower", [0.0, None])
def test_most_acceptable_is_where_the_least_risk_turns_positive(make_returns, textbook, lower):
    returns = make_returns(3) + 0.005
    best = jrk.optimal_portfolio(
        returns,
        jrk.ExpectedShortfall,
        objective=jrk.MostAcceptable(),
        constraints=jrk.Constraints(lower=lower),
    )
    assert 0 < best.gap < 1e-5 and best.is_global
    for shift, sign in ((-1e-4, -1), (1e-4, 1)):
        program = textbook(returns, [(1 / (1 + float(best.index) + shift), 1.0, 1)])
        assert sign * program.least(program.risk, (lower, None)) > 0


@pytest.mark.parametrize(("shift", "index"), [(-1.0, 0.0), (1.0, np.inf)])
def test_most_acceptable_at_the_ends(make_returns, shift, index):
    returns, objective = make_returns(3) + shift, jrk.MostAcceptable()
    best = jrk.optimal_portfolio(returns, jrk.ExpectedShortfall, objective=objective)
    assert best.index == index and best.gap == 0


def test_risk_parity(make_returns):
    returns, shares = make_returns(4), np.arange(1.0, 6.0)
    best = jrk.optimal_portfolio(
        returns, SHORTFALL, objective=jrk.RiskParity(shares), constraints=jrk.Constraints(budget=2)
    )
    assert best.weights.sum() == pytest.approx(2)
    np.testing.assert_allclose(best.contributions / best.risk, shares / 15, atol=1e-7)
    # The contributions come from a subgradient: its plane lies under the risk everywhere.
    trials = best.weights * np.random.default_rng(0).lognormal(0, 0.05, (200, 5))
    planes = trials @ (best.contributions / best.weights)
    assert np.all(jrk.risk(returns @ trials.T, SHORTFALL) >= planes - 1e-12)
    returns[:, 0] = 0.001
    with pytest.raises(jrk.ParameterError, match="positive risk"):
        jrk.optimal_portfolio(returns, SHORTFALL, objective=jrk.RiskParity())


def test_frontier_runs_from_least_risk_to_the_best_asset(make_returns, textbook):
    returns = make_returns(5)
    frontier = jrk.efficient_frontier(
        pd.DataFrame(returns, columns=[*"abcde"]), SHORTFALL, points=5
    )
    assert list(frontier.weights.columns) == [*"abcde"]
    assert frontier.mean[-1] == pytest.approx(returns.mean(axis=0).max(), abs=1e-10)
    assert frontier.risk[0] == pytest.approx(float(jrk.optimal_portfolio(returns, SHORTFALL).risk))
    for mean, risk in zip(np.asarray(frontier.mean), np.asarray(frontier.risk), strict=True):
        program = textbook(returns, ONE_TAIL)
        program.rows.append((-program.mean, -mean))
        assert risk == pytest.approx(program.least(program.risk), abs=1e-8)


@pytest.mark.parametrize("kind", ["duplicate", "constant", "zero", "ties", "tiny", "gross", "few"])
def test_degenerate_returns(make_returns, textbook, kind):
    returns = make_returns(6)
    changed = {
        "duplicate": returns[:, [0, 0, 1, 1, 2]],
        "constant": np.c_[returns[:, 1:], np.full(40, 1e-4)],
        "zero": 0 * returns,
        "ties": returns.round(2),
        "tiny": returns,
        "gross": 1 + returns,
        "few": np.tile(returns[:2], (20, 1)),
    }[kind]
    factor = 1e-9 if kind == "tiny" else 1.0
    best, program = jrk.optimal_portfolio(factor * changed, SHORTFALL), textbook(changed, ONE_TAIL)
    assert best.risk / factor == pytest.approx(program.least(program.risk), abs=2e-8)


@pytest.mark.parametrize("seed", range(4))
def test_value_at_risk_gives_a_local_optimum_and_says_so(make_returns, seed):
    returns, psi = make_returns(seed), jrk.ValueAtRisk(tail=TAIL)
    best = jrk.optimal_portfolio(returns, psi)
    assert not best.is_global and best.gap == np.inf
    start = jrk.optimal_portfolio(returns, jrk.ExpectedShortfall(tail=5 / 40)).weights
    nearby = best.weights + 1e-5 * (
        np.random.default_rng(0).dirichlet(np.ones(5), 500) - best.weights
    )
    others = np.vstack([start, nearby])
    assert np.all(-np.sort(returns @ others.T, axis=0)[4] >= best.risk - 1e-10)
    cap = best.risk + 0.002
    bolder = jrk.optimal_portfolio(returns, psi, objective=jrk.MostReturn(cap))
    assert bolder.risk <= cap + 1e-9 and bolder.mean > best.mean


def test_labels_are_kept_and_constraints_follow_them(make_returns):
    frame = pd.DataFrame(make_returns(7), columns=[*"edcba"])
    caps = pd.Series({"a": 0.05, "e": 0.1})
    best = jrk.optimal_portfolio(frame, SHORTFALL, constraints=jrk.Constraints(upper=caps))
    plain = jrk.Constraints(upper=[0.1, 1, 1, 1, 0.05])
    expected = jrk.optimal_portfolio(frame.to_numpy(), SHORTFALL, constraints=plain)
    assert list(best.weights.index) == list(best.assets) == [*"edcba"]
    np.testing.assert_allclose(best.weights, expected.weights, atol=1e-7)
    assert "'e': 0.1," in repr(best)


def test_a_plain_call_works_without_x64_and_a_traced_one_says_why_not(make_returns):
    returns = make_returns(8)
    exact = jrk.optimal_portfolio(returns, SHORTFALL)
    with jax.enable_x64(False):
        psi = jrk.ExpectedShortfall(tail=TAIL)
        best = jrk.optimal_portfolio(returns, psi)
        assert not jax.config.jax_enable_x64
        with pytest.raises(jrk.AccuracyError, match="jax_enable_x64"):
            jax.jit(lambda: jrk.optimal_portfolio(returns, psi))()
    assert best.weights.dtype == best.risk.dtype == np.float32
    np.testing.assert_allclose(best.weights, exact.weights, atol=1e-6)


def test_unbounded_and_unreachable_problems_are_named(make_returns):
    returns = make_returns(9)
    with pytest.raises(jrk.ParameterError, match=r"infeasible: risk_cap is 0.001, but the least"):
        jrk.optimal_portfolio(returns, SHORTFALL, objective=jrk.MostReturn(0.001))
    with pytest.raises(jrk.ParameterError, match="a mean of at most"):
        jrk.efficient_frontier(returns, SHORTFALL, target_returns=[0.0, 1.0])
    returns[:, 1] = returns[:, 0] + 0.001
    with pytest.raises(jrk.ParameterError, match="unbounded"):
        jrk.optimal_portfolio(returns, SHORTFALL, constraints=jrk.Constraints(lower=None))


def test_bad_returns_are_located(make_returns):
    frame = pd.DataFrame(make_returns(0), columns=[*"abcde"])
    frame.loc[7, "c"] = np.nan
    with pytest.raises(jrk.ParameterError, match=r"1 NaN.*row 7 of asset 'c'"):
        jrk.optimal_portfolio(frame, SHORTFALL)
    with pytest.raises(jrk.ParameterError, match="scenarios by assets"):
        jrk.optimal_portfolio(np.zeros(5), SHORTFALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "risk"}, "expected an objective"),
        ({"objective": jrk.MostAcceptable()}, "takes a family"),
        (
            {"objective": jrk.RiskParity(), "constraints": jrk.Constraints(upper=0.5)},
            "no constraint",
        ),
        ({"objective": jrk.RiskParity(0.0)}, "shares must lie in"),
        ({"probabilities": np.ones(40)}, "sum to 1"),
        ({"smoothing": 0.0}, "smoothing must lie in"),
        ({"tolerance": 0.0}, "tolerance must lie in"),
    ],
)
def test_bad_options(make_returns, options, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.optimal_portfolio(make_returns(0), SHORTFALL, **options)


def test_reference_figures_on_twenty_stocks():
    datasets = pytest.importorskip("skfolio.datasets", reason="the prices ship with skfolio")
    returns = datasets.load_sp500_dataset().pct_change().dropna()
    assert returns.shape == (8312, 20)
    shortfall = jrk.optimal_portfolio(returns, jrk.ExpectedShortfall(tail=0.05))
    assert shortfall.risk == pytest.approx(0.02253433, abs=5e-9)
    spectral = jrk.optimal_portfolio(returns.iloc[-250:], jrk.DualPower(3))
    assert spectral.risk == pytest.approx(0.00686328, abs=5e-9)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk

SHORTFALL = jrk.ExpectedShortfall(tail=0.3)


@given(seed=st.integers(0, 10**6))
def test_every_constraint_at_once_with_fewer_scenarios_than_assets(make_returns, textbook, seed):
    rng, assets = np.random.default_rng(seed), 12
    returns = make_returns(seed, 10, assets)
    p = rng.dirichlet(np.ones(10)) * (np.arange(10) > 0)
    p /= p.sum()
    current, costs, beta = (
        np.full(assets, 1 / 12),
        rng.uniform(0, 0.002, assets),
        rng.normal(size=12),
    )
    leverage, turnover = rng.uniform(1, 1.5), rng.uniform(0.3, 1.5)
    target, exposure = p @ returns @ current, beta @ current
    limits = [
        jrk.Limit.group([0, 1, 2], upper=0.3),
        jrk.Limit(beta, lower=exposure, upper=exposure),
    ]
    constraints = jrk.Constraints(
        lower=-0.1,
        upper=0.3,
        leverage=leverage,
        target_return=target,
        limits=limits,
        current=current,
        turnover=turnover,
        costs=costs,
    )
    best = jrk.optimal_portfolio(returns, SHORTFALL, constraints=constraints, probabilities=p)

    program = textbook(returns, [(0.3, 1.0, 1)], p, extra=2 * assets)
    row, none, ones = program.padded, np.zeros(assets), np.ones(assets)
    cost = row(none, none, costs)
    for unit, held in zip(np.eye(assets), current, strict=True):
        for sign in (1, -1):
            program.rows += [
                (row(sign * unit, -unit), 0),
                (row(sign * unit, none, -unit), sign * held),
            ]
    program.rows += [(row(none, ones), leverage), (row(none, none, ones), turnover)]
    program.rows += [(cost - program.mean, -target), (row(np.ones(3)), 0.3)]
    program.rows += [(row(beta), exposure), (row(-beta), -exposure)]
    optimum = program.least(program.risk + cost, (-0.1, 0.3))

    assert best.risk + best.cost == pytest.approx(optimum, abs=1e-9)
    assert best.gap < 1e-9 and best.mean - best.cost >= target - 1e-10
    weights = np.asarray(best.weights)
    assert best.cost == pytest.approx(costs @ np.abs(weights - current))
    assert np.abs(weights).sum() <= leverage + 1e-8
    assert np.abs(weights - current).sum() <= turnover + 1e-8
    assert beta @ weights == pytest.approx(exposure, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": 0.1}, "all of budget, the bounds"),
        ({"lower": 0.3, "upper": [1, 0.2, 1, 1, 1]}, "asset 1 has the lower bound 0.3"),
        ({"target_return": 0.5}, "target_return is 0.5, but"),
        ({"lower": None, "leverage": 0.5}, "all of budget, leverage;"),
        ({"upper": [1, 1]}, "one for each of the 5 assets"),
        ({"upper": {"gold": 1}}, "names 'gold'"),
        ({"lower": np.nan}, "lower must lie in"),
        ({"costs": -0.1}, "costs must lie in"),
        ({"budget": [1, 2]}, "budget must be one number"),
        ({"turnover": 0.1}, "needs `current`"),
        ({"limits": [0.5]}, "list of `Limit`"),
    ],
)
def test_bad_constraints_are_named(make_returns, options, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.optimal_portfolio(make_returns(0), SHORTFALL, constraints=jrk.Constraints(**options))


def test_constraints_print_the_numbers_that_were_given():
    limits = [jrk.Limit(np.array([1.0, -1.0]), upper=0.1), jrk.Limit.group(["a"], lower=0.2)]
    constraints = jrk.Constraints(lower=None, upper=np.array([0.5, 0.6]), limits=limits)
    assert repr(constraints) == (
        "Constraints(lower=None, upper=[0.5, 0.6], limits=[Limit(coefficients=[1, -1], upper=0.1), "
        "Limit(coefficients={'a': 1.0}, lower=0.2)])"
    )


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_mask_is_not_taken_for_the_columns_0_and_1(kind):
    with pytest.raises(jrk.ParameterError, match="mask"):
        jrk.Limit.group(kind([False, False, True]), upper=0.1)

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk

THIRDS = [1 / 3] * 3


def test_node_probabilities_are_multinomial():
    down, middle, up = 8 / 15, 1 / 3, 2 / 15
    lattice = jrk.Lattice.from_risk_neutral([down, middle, up], THIRDS, rate=0.1, periods=4)
    expected = np.zeros(9)
    for ups in range(5):
        for downs in range(5 - ups):
            ways = math.comb(4, ups) * math.comb(4 - ups, downs)
            expected[4 + ups - downs] += ways * up**ups * down**downs * middle ** (4 - ups - downs)
    np.testing.assert_allclose(lattice.node_probabilities(4, risk_neutral=True), expected)
    np.testing.assert_allclose(lattice.node_probabilities(2), np.array([1, 2, 3, 2, 1]) / 9)
    np.testing.assert_allclose(lattice.state_prices(4), expected / 1.1**4)


def test_assets_have_the_moments_asked_for():
    volatility = [0.0707, 0.1061]
    lattice = jrk.Lattice.from_risk_neutral(
        [8 / 15, 1 / 3, 2 / 15],
        THIRDS,
        rate=0.1,
        periods=1,
        volatility=volatility,
        correlation=0.75,
    )
    np.testing.assert_allclose(lattice.returns.std(axis=0), volatility)
    assert np.corrcoef(lattice.returns.T)[0, 1] == pytest.approx(0.75)
    assert lattice.returns[:, 0].mean() == pytest.approx(0.1346, abs=5e-5)  # the paper's figure


@given(seed=st.integers(0, 10**6), branches=st.integers(2, 3), redundant=st.booleans())
def test_positions_finance_any_payments(seed, branches, redundant):
    rng = np.random.default_rng(seed)
    p, q = rng.dirichlet(np.full(branches, 5), 2)
    returns = jrk.Lattice.from_risk_neutral(q, p, rate=0.03, periods=6).returns
    returns = np.c_[returns, returns.mean(axis=1)] if redundant else returns
    lattice = jrk.Lattice(returns, p, rate=0.03, periods=6)
    payments = [rng.uniform(0, 10, (branches - 1) * date + 1) for date in range(7)]
    wealth, bond, risky = lattice.replicate(payments)
    for date in range(7):
        held = bond[date] + risky[date].sum(axis=1)
        np.testing.assert_allclose(wealth[date], payments[date] + held, rtol=0, atol=1e-10)
        for branch in range(branches if date < 6 else 0):
            grown = 1.03 * bond[date] + risky[date] @ (1 + returns[branch])
            reached = wealth[date + 1][branch : branch + len(grown)]
            np.testing.assert_allclose(grown, reached, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("returns", "probabilities", "message"),
    [
        ([0.06, 0.2], [0.5, 0.5], "arbitrage"),
        ([0.05, 0.2], [0.5, 0.5], "arbitrage"),
        ([[-0.1, -0.1], [0.2, 0.3]], [0.5, 0.5], "arbitrage"),
        ([-0.1, 0.05, 0.2], THIRDS, "cannot replicate"),
        ([[-0.1, -0.25], [0.05, 0.05], [0.2, 0.35]], THIRDS, "cannot replicate"),
        ([-0.1, 0.2], [0.5, 0.6], "sum to 1"),
        ([-0.1, 0.2], [0.0, 1.0], "positive on every branch"),
        ([-0.1, np.nan], [0.5, 0.5], "returns must lie in"),
        ([-0.1, 0.2], THIRDS, "3 branches by assets"),
    ],
)
def test_bad_lattices_are_refused(returns, probabilities, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.Lattice(returns, probabilities, rate=0.05, periods=2)

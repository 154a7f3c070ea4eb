import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrisk as jrk

tables = st.lists(st.integers(-3, 3), min_size=18, max_size=18).map(
    lambda entries: np.float64(entries).reshape(6, 3)
)
P = np.arange(6) / 15


@given(tables, st.floats(0, 3), st.permutations(range(6)))
def test_contributions_add_up_and_undercut_standing_alone(table, stress, order):
    psi, weights = jrk.MinMaxVar(stress), np.array([1.0, -2, 0.5])
    shares = jrk.allocate_risk(table, psi, weights=weights, probabilities=P)
    alone = [jrk.risk(jrk.Discrete(part, P), psi) for part in (table * weights).T]
    assert_allclose(shares.sum(), jrk.risk(jrk.Discrete(table @ weights, P), psi), atol=1e-13)
    assert np.all(shares <= np.array(alone) + 1e-13)
    shuffled = jrk.allocate_risk(table[order], psi, weights=weights, probabilities=P[order])
    assert_allclose(shuffled, shares, atol=1e-13)


def test_premium_shares_with_a_tie_and_a_missing_row():
    loss = [[4, 0], [1, 3], [0, 1], [np.nan, 9], [0, 0]]
    psi = jrk.ExpectedShortfall(tail=0.25)
    assert_allclose(jrk.allocate_premium(loss, psi, omit_nan=True), [2.5, 1.5])
    with pytest.raises(jrk.ParameterError, match="NaN"):
        jrk.allocate_premium(loss, psi)


def test_a_joint_normal_law_allocates_by_covariance():
    law = jrk.MultivariateNormal([0.1, 0.0], [[1.0, 0.5], [0.5, 2.0]])
    shares = jrk.allocate_risk(law, jrk.Wang(0.3), weights=[1.0, 1.0])
    assert_allclose(shares, 0.3 * np.array([1.5, 2.5]) / 2 - [0.1, 0], rtol=1e-8)


def test_the_published_benchmark_plan():
    losses, upside = jrk.ProportionalHazard(5.0), jrk.ProportionalHazard(1 / 0.9)
    plans = np.array([[5.0, 0], [5, 0], [29, 44]])
    values = jrk.certainty_equivalent(plans, losses, benchmark=5.0, upside=upside)
    assert_allclose(0.9 * values[0], 11.104131687, rtol=1e-10)
    assert_allclose(0.9 * values[1], 11.08, atol=5e-3)


def test_rank_dependent_utility_of_the_lesser_of_two_draws():
    x = np.array([1.0, 9, 4, 4])
    expected = np.log(np.minimum(x, x[:, None])).mean()
    assert_allclose(jrk.rank_dependent_utility(x, jrk.MinVar(1.0), jnp.log), expected)

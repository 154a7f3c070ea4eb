import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as jrk

VALUES = np.array([2.0, -9.0, 0.0, 2.0, 1.0, 7.0])
PROBABILITIES = np.array([0.3, 0.0, 0.1, 0.4, 0.2, 0.0])
LAW = jrk.Discrete(VALUES, PROBABILITIES)


def test_probabilities_and_both_quantiles():
    x = np.array([-np.inf, -9, 0, 1.5, 2, 9])
    assert_allclose(LAW.cdf(x), [0, 0, 0.1, 0.3, 1, 1])
    assert_allclose(LAW.sf(x), [1, 1, 0.9, 0.7, 0, 0])
    levels = np.array([0, 1 - 0.9, 0.2, 0.3, 0.31, 1])
    assert_array_equal(LAW.quantile(levels), [0, 0, 1, 1, 2, 2])
    assert_array_equal(LAW.quantile(levels, side="upper"), [0, 1, 1, 2, 2, 2])


def test_a_transformed_law_keeps_its_steps():
    assert_allclose((1 - 2 * LAW).cdf(np.array([-3.5, -3, -1, 0.9, 1])), [0, 0.7, 0.9, 0.9, 1])


def test_draws_and_characteristic_function():
    values, counts = np.unique(LAW.sample(jax.random.key(0), 20_000), return_counts=True)
    assert_array_equal(values, [0, 1, 2])
    assert_allclose(counts / 20_000, [0.1, 0.2, 0.7], atol=0.01)
    u = np.array([-1.0, 0.0, 2.5])
    assert_allclose(
        LAW.characteristic_function(u), np.exp(1j * np.outer(u, VALUES)) @ PROBABILITIES
    )


@pytest.mark.parametrize(
    ("values", "probabilities", "message"),
    [
        ([], None, "not empty"),
        ([1, np.nan], None, "got nan"),
        ([1, 2], [0.5, 0.6], "divide them by their sum"),
        ([1, 2], [1.5, -0.5], "probabilities must lie in"),
        ([1, 2], [1.0], "one probability for each"),
    ],
)
def test_bad_input_is_named(values, probabilities, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.Discrete(values, probabilities)


def test_a_distorted_law_keeps_a_rare_outcome_and_ignores_an_impossible_one():
    law = jrk.Discrete([0.0, 1e10, 1e30], [1.0, 1e-20, 0.0]).distort(jrk.MaxVar(1.0).dual)
    assert_allclose(jrk.distorted_expectation(law, jrk.Identity()), 1.0, rtol=1e-12)


def test_a_transformed_law_counts_each_atom_at_its_own_value():
    values = np.arange(1.0, 21.0)
    law = 0.1 * jrk.Discrete(values)
    assert_allclose(law.cdf(0.1 * values), values / 20)
    assert_array_equal(law.quantile(values / 20), 0.1 * values)


def test_a_law_takes_one_claim():
    with pytest.raises(jrk.ParameterError, match="one claim"):
        jrk.risk(LAW.apply(jrk.Call(VALUES)), jrk.Identity())

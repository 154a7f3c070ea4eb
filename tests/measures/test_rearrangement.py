import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrisk as jrk

LOSS = jrk.Discrete([5.0, 0.0, 20.0, 1.0], [0.25, 0.5, 0.125, 0.125])


def ramp_and_step(x, slope):
    return jnp.where(x < 1, slope * jnp.clip(x, -1, 0), 3.0)


def test_generalized_inverses_at_flats_jumps_and_the_ends():
    y = np.array([-3, -2, -1, 0, 1.5, 3, 4.0])

    def inverse(slope, side):
        return jrk.generalized_inverse(lambda x: ramp_and_step(x, slope), y, side=side)

    lower, slopes = jax.jvp(lambda slope: inverse(slope, "lower"), (2.0,), (1.0,))
    assert_array_equal(lower, [-np.inf, -np.inf, -0.5, 0, 1, 1, np.inf])
    assert_allclose(slopes[2:], [0.25, 0, 0, 0, 0])
    assert_allclose(inverse(2.0, "upper"), [-np.inf, -1, -0.5, 1, 1, np.inf, np.inf], rtol=1e-15)


def test_the_two_versions_differ_only_on_jumps():
    x, source = np.array([0.1, 0.5, 0.6, 0.875, 0.9]), np.arange(1, 41) / 40
    assert_array_equal(jrk.increasing_rearrangement(LOSS, source)(x), [0, 0, 1, 5, 20])
    transport = jrk.increasing_rearrangement(LOSS, source, version="transport")
    assert_array_equal(transport(x), [0, 1, 1, 20, 20])
    assert_array_equal(jrk.decreasing_rearrangement(LOSS, source)(x), [20, 0, 0, 0, 0])


def test_a_rearrangement_is_right_far_into_both_tails():
    x = np.array([-40.0, -3, 0, 9, 40])
    g = jrk.increasing_rearrangement(jrk.LogNormal(0.1, 0.3), jrk.Normal(0.0, 1.0))
    assert_allclose(g(x), np.exp(0.1 + 0.3 * x), rtol=1e-11)


def test_a_measure_of_y_through_x():
    """Theorem 1, of which Theorems 2 to 4 and Lemma 6 are cases, for a distortion with kinks."""
    source, psi = jrk.Normal(1.0, 2.0), jrk.RangeValueAtRisk(0.05, 0.3)
    g = jrk.increasing_rearrangement(LOSS, source)
    assert_allclose(jrk.premium(source, psi, g), (0.075 * 20 + 0.175 * 5) / 0.25, rtol=1e-8)


def test_the_butterfly():
    stock = jrk.LogNormal(0.0, 0.2 / np.sqrt(52))
    g = jrk.increasing_rearrangement(stock.apply(jrk.Butterfly(0.95, 1.0, 1.05)), stock)
    levels = np.array([0.07147524738 - 1e-10, 0.07147524738 + 1e-10, 0.1, 0.5])
    flat, rising, decile, median = g(np.exp(0.2 / np.sqrt(52) * stats.norm.ppf(levels)))
    assert flat == 0 < rising
    assert_allclose([decile, median], [0.00437948853, 0.03129482989], atol=1e-11)


def test_the_cheapest_put():
    stock = jrk.LogNormal(np.log(100) + 0.08 - 0.02, 0.2)
    density = jrk.LogNormal(-0.05 - 0.15**2 / 2, 0.15)
    best = jrk.cheapest_payoff(stock.apply(jrk.Put(100.0)), density, price=5.573526022)
    assert_allclose([best.cost, best.efficiency_loss], [3.664826454, 1.908699568], rtol=1e-9)


def test_the_cheapest_payoff_on_finitely_many_states():
    amounts, density = np.array([3.0, 0, 7, 1]), np.array([1.0, 0.6, 1.4, 0.8])
    best = jrk.cheapest_payoff(amounts, density)
    assert_array_equal(best.payoff, [1, 7, 0, 3])
    assert_allclose([best.cost, best.efficiency_loss], [1.9, 1.5])
    of_laws = jrk.cheapest_payoff(LOSS, density)
    assert_allclose(of_laws.cost, (20 * 0.6 + 5 * 0.6 + 5 * 0.8 + 1 * 0.8) / 8)
    with pytest.raises(jrk.ParameterError, match="must not be negative"):
        jrk.cheapest_payoff(amounts, density - 1)


def test_the_distributional_transform_is_uniform():
    draws = jrk.inverse_transform_sample(LOSS, jax.random.key(0), 4000, stratified=True)
    assert_array_equal(np.unique(draws, return_counts=True)[1], [2000, 500, 1000, 500])
    uniform = jrk.distributional_transform(LOSS, draws, np.random.default_rng(0).random(4000))
    assert stats.kstest(uniform, "uniform").pvalue > 0.05
    assert_array_equal(LOSS.quantile(uniform), draws)


@given(st.lists(st.integers(0, 3), min_size=5, max_size=5), st.floats(0.01, 1))
def test_cvar_through_the_transform_is_the_shortfall(losses, tail):
    weights = np.diff(np.minimum(np.arange(6) / 5 / tail, 1))
    found = jrk.conditional_value_at_risk(np.float64(losses), tail=tail)
    assert_allclose(found, weights @ np.sort(losses)[::-1], atol=1e-13)


def test_a_level_that_the_law_cannot_resolve_is_refused():
    # With no strip, probabilities are good only to about 1e-16 absolutely.
    source = jrk.CharacteristicLaw(lambda u: jnp.exp(-u * u / 2))
    doubled = jrk.increasing_rearrangement(jrk.Normal(0.0, 2.0), source)
    assert_allclose(doubled(-3.0), -6.0, rtol=1e-8)
    with pytest.raises(jrk.AccuracyError, match="this far out"):
        doubled(-9.0)
    assert_allclose(jrk.distorted_expectation(source, jrk.Wang(0.3), doubled), -0.6, rtol=1e-8)

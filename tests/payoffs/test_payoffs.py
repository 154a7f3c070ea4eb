"""Each payoff is ranked by its own distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrisk as jrk

LAW = jrk.LogNormal(0.0, 0.25)
PSI = jrk.DualPower(2.5)
COUNT = 400_000
GRID = np.exp(0.25 * special.ndtri((np.arange(COUNT) + 0.5) / COUNT))
WEIGHTS = np.diff(1 - (1 - np.arange(COUNT + 1) / COUNT) ** 2.5)


def by_sorting(amounts):
    ranked = np.sort(amounts)
    return ranked @ WEIGHTS, ranked[::-1] @ WEIGHTS


def call(strike):
    return np.maximum(GRID - strike, 0)


@pytest.mark.parametrize(
    ("payoff", "amounts"),
    [
        (jrk.Put(1.1), np.maximum(1.1 - GRID, 0)),
        (jrk.Digital(1.1), 1.0 * (GRID > 1.1)),
        (jrk.Digital(1.1, is_call=False), 1.0 * (GRID <= 1.1)),
        (jrk.Spread(0.9, 1.2), call(0.9) - call(1.2)),
        (jrk.Spread(0.9, 1.2, is_call=False), 0.3 - call(0.9) + call(1.2)),
        (jrk.Straddle(1.05), np.abs(GRID - 1.05)),
        (jrk.Butterfly(0.8, 1.0, 1.2), call(0.8) - 2 * call(1.0) + call(1.2)),
        (jrk.Butterfly(0.8, 0.9, 1.3), call(0.8) - 2 * call(0.9) + call(1.3)),
        (jrk.Layer(1.1, 0.4), call(1.1) - call(1.5)),
        (jrk.Monotone(lambda x: 1 / x, decreasing=True), 1 / GRID),
        (
            jrk.Monotone(lambda x: jnp.maximum(x - 1, 0) ** 2 + (x > 1.3)),
            call(1) ** 2 + (GRID > 1.3),
        ),
        (
            jrk.PiecewisePayoff(
                [0.8, 1, 1, 1.3], [0, 0.3, -0.1, 0.2], left_slope=-1, right_slope=-2
            ),
            np.select(
                [GRID <= 0.8, GRID <= 1, GRID <= 1.3],
                [0.8 - GRID, 1.5 * (GRID - 0.8), GRID - 1.1],
                0.2 - 2 * (GRID - 1.3),
            ),
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_against_sorting_a_fine_grid(payoff, amounts):
    np.testing.assert_allclose(payoff(GRID), amounts, atol=1e-14)
    np.testing.assert_allclose(jrk.bid_ask(LAW, PSI, payoff), by_sorting(amounts), atol=1e-5)
    np.testing.assert_allclose(jrk.bid_ask(GRID, PSI, payoff), by_sorting(amounts), atol=1e-11)


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4), st.floats(-1, 1), st.floats(-1, 1))
def test_any_broken_line(values, left, right):
    payoff = jrk.PiecewisePayoff([0.7, 0.95, 1.1, 1.6], values, left_slope=left, right_slope=right)
    expected = by_sorting(np.asarray(payoff(GRID)))
    np.testing.assert_allclose(jrk.bid_ask(LAW, PSI, payoff), expected, atol=1e-5)


def test_arrays_of_digitals_far_into_the_tail():
    strikes = np.array([[0.5, 1.0], [3.0, 40.0]])
    ask = jrk.premium(LAW, jrk.MaxVar(4.0), jrk.Digital(strikes))
    np.testing.assert_allclose(
        ask, stats.norm.sf(np.log(strikes) / 0.25) ** 0.2, rtol=1e-9, atol=1e-10
    )


def test_the_law_of_a_butterfly():
    law = jrk.LogNormal(0.0, 0.2 / np.sqrt(52)).apply(jrk.Butterfly(0.95, 1.0, 1.05))
    assert law.cdf(0.0) == pytest.approx(0.07147524738, abs=1e-11)
    found = law.quantile(jnp.array([0.05, 0.1, 0.5]))
    np.testing.assert_allclose(found, [0, 0.00437948853, 0.03129482989], atol=1e-11)
    worst = jrk.distorted_expectation(law, jrk.ExpectedShortfall(tail=0.1))
    assert worst == pytest.approx(0.00065295742, abs=1e-11)


def test_strikes_outside_the_support_and_one_that_is_nan():
    def prices(strikes, is_call):
        return jrk.bid_ask(
            jrk.Uniform(1.0, 2.0), jrk.MinVar(1.0), jrk.Option(strikes, is_call=is_call)
        )

    strikes, is_call = jnp.array([-1, 1, 2, 5, 0.5, 2, 5, jnp.nan]), jnp.arange(8) < 4
    bid, ask = jax.jit(prices)(strikes, is_call)
    np.testing.assert_allclose(bid, [7 / 3, 1 / 3, 0, 0, 0, 1 / 3, 10 / 3, np.nan], atol=1e-12)
    np.testing.assert_allclose(ask, [8 / 3, 2 / 3, 0, 0, 0, 2 / 3, 11 / 3, np.nan], atol=1e-12)


def test_a_function_that_is_not_monotone_is_refused():
    with pytest.raises(jrk.ParameterError, match="monotone"):
        jrk.distorted_expectation(LAW, PSI, jrk.Monotone(lambda x: (x - 1) ** 2))


def test_bad_terms():
    with pytest.raises(jrk.ParameterError, match="low < middle < high"):
        jrk.Butterfly(1, 3, 2)
    with pytest.raises(jrk.ParameterError, match="increasing order"):
        jrk.PiecewisePayoff([2, 1], [0, 1])
    with pytest.raises(jrk.ParameterError, match="True or False"):
        jrk.Option(1.0, is_call=1)

"""Published values, closed forms and the rules for failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrisk as jrk
from jaxrisk.laws.layout import first_edges
from tests.support import random_sweep, slow_route
from tests.support.compiling import quickly

PAPER = jrk.Heston(v0=0.0348, kappa=1.15, theta=0.0348, sigma=0.39, rho=-0.5)


def paper_bid(model, distortion):
    return jrk.distorted_expectation(model.asset_price(10.0, 1.0, 0.04), distortion)


def heston_calls(parameters, maturity, strike, rate=0.0, dividend=0.0, stress=0.0):
    law = jrk.Heston(*parameters).asset_price(100.0, maturity, rate, dividend)
    discount = float(np.exp(-rate * maturity))
    return jrk.bid_ask(law, jrk.MinMaxVar(stress), jrk.Call(strike), discount=discount)


def test_exact_values_of_table_2():
    assert paper_bid(PAPER, jrk.MinMaxVar(1.0)) == pytest.approx(7.588246657919, rel=1e-10)
    assert paper_bid(PAPER, jrk.MaxMinVar(1.0)) == pytest.approx(8.105569304296, rel=1e-10)


@pytest.mark.parametrize(
    ("parameters", "stress"),
    [((0.01, 0.301, 0.019, 1.69, -0.65), 0.489), ((0.006, 0.383, 0.012, 1.359, 0.264), 2.841)],
)
def test_a_law_with_a_sharp_peak(parameters, stress):
    model, named = jrk.Heston(*parameters), dict(zip(random_sweep.HESTON, parameters, strict=True))
    with np.errstate(all="ignore"):
        slow = slow_route.SlowLaw("Heston", 1.0, named, 0.25)
        expected = 10 * np.exp(0.04) * slow_route.bid_ask(slow, "MinMaxVar", stress, "asset")[0]
    assert paper_bid(model, jrk.MinMaxVar(stress)) == pytest.approx(expected, rel=1e-8)

    # A panel across the peak would give the same value, at a hundred times the cost.
    v0, kappa, theta, sigma, rho = parameters
    extent = jax.jit(lambda model: model.increment(1.0)._profile().latent.extent)(model)
    edges, _ = jax.jit(first_edges)(extent, jnp.array([-9.0, 3.0]), jnp.zeros(0))
    assert np.isclose(edges, -rho * (v0 + kappa * theta) / sigma).any()


@pytest.mark.parametrize(
    ("parameters", "maturity", "strike", "rates", "expected", "digits"),
    [
        ((0.0175, 1.5768, 0.0398, 0.5751, -0.5711), 1, 100, (), 5.785155434376, 9),
        ((0.0175, 1.5768, 0.0398, 0.5751, -0.5711), 10, 100, (), 22.318945791, 9),
        ((0.04, 4, 0.25, 1, -0.5), 1, 80, (0.01, 0.02), 26.774758743999, 9),
        ((0.04, 4, 0.25, 1, -0.5), 1, 100, (0.01, 0.02), 16.070154917029, 9),
        ((0.04, 4, 0.25, 1, -0.5), 1, 120, (0.01, 0.02), 9.024913483458, 9),
        ((0.16, 1, 0.16, 2, -0.8), 10, 200, (), 4.9521147, 7),
        ((0.04, 1.5, 0.04, 1e-8, -0.7), 1, 100, (), 7.965567, 6),
        ((0.04, 1.5, 0.04, 0, -0.7), 1, 100, (), 7.965567455406, 9),
        ((0.04, 0, 0.3, 0, -0.7), 1, 100, (), 7.965567455406, 9),
        ((0.04, 1e-9, 0.3, 1e-9, 0.7), 1, 100, (), 7.965567, 6),
        ((0.007, 0.8, 0.007, 0.1, -0.2), 1 / 365, 100, (), 0.1746784, 7),
        ((0.007, 0.8, 0.007, 0.1, -0.2), 1 / 365, 200, (), 0.0, 12),
        ((0.04, 1.5, 0.04, 0.3, -0.7), 0.02, 100, (0.05,), 1.177515624, 9),
        ((0.04, 1.5, 0.04, 0.3, -0.7), 0, 90, (), 10.0, 12),
    ],
)
def test_published_heston_calls(parameters, maturity, strike, rates, expected, digits):
    for price in heston_calls(parameters, maturity, strike, *rates):
        assert price == pytest.approx(expected, abs=10.0**-digits)


def test_zero_reversion_is_the_limit_of_small_reversion():
    limit, near = (heston_calls((0.04, kappa, 0.04, 0.5, -0.6), 2, 105) for kappa in (0, 1e-10))
    np.testing.assert_allclose(limit, near, rtol=1e-9)


def test_wang_shifts_the_black_scholes_dividend():
    law = jrk.BlackScholes(0.2).asset_price(100, 1, 0.01)
    options = jrk.Option(100.0, is_call=[True, False])
    prices = jrk.bid_ask(law, jrk.Wang(0.25), options, discount=np.exp(-0.01))
    expected = [[5.9442568579, 5.4308691237], [11.5529953864, 9.8262977827]]
    np.testing.assert_allclose(prices, expected, atol=1e-9)


@given(st.floats(0.2, 12), st.floats(1e-6, 1e6))
def test_proportional_hazard_scales_an_exponential_loss(gamma, rate):
    value = jrk.premium(jrk.Exponential(rate), jrk.ProportionalHazard(gamma))
    assert value == pytest.approx(gamma / rate, rel=1e-8)


@given(st.floats(-9, -0.01), st.floats(-5, 5), st.floats(0.01, 100))
def test_normal_shortfall_and_value_at_risk(log_tail, mean, std):
    tail, law = 10**log_tail, jrk.Normal(mean, std)
    z = stats.norm.ppf(tail)
    shortfall = std * stats.norm.pdf(z) / tail - mean
    close = {"rel": 1e-8, "abs": 1e-10 * std}
    assert jrk.risk(law, jrk.ExpectedShortfall(tail=tail)) == pytest.approx(shortfall, **close)
    assert jrk.risk(law, jrk.ValueAtRisk(tail=tail)) == pytest.approx(-mean - std * z, **close)


@given(st.floats(0, 5), st.floats(40, 250))
def test_bid_is_below_the_plain_price_and_ask_above(stress, strike):
    parameters = (0.04, 2, 0.05, 0.4, -0.7)
    bid, ask = heston_calls(parameters, 0.5, strike, stress=stress)
    plain, _ = heston_calls(parameters, 0.5, strike)
    assert 0 <= bid <= plain + 1e-9 and plain <= ask + 1e-9


def test_a_divergent_ask_is_infinite_and_its_bid_finite():
    law = jrk.CGMY(1.0, 5.0, 5.0, 0.5).asset_price(100.0, 1.0, 0.1)
    for stress, diverges in [(3.9, False), (4.0, True), (5.0, True)]:
        bid, ask = jrk.bid_ask(law, jrk.MinMaxVar(stress), jrk.Option(100, is_call=[True, False]))
        assert np.isfinite([*bid, ask[1]]).all() and (ask[0] == np.inf) == diverges


def test_power_tails_diverge_exactly_where_they_should():
    def pareto(shape):
        return jrk.evaluate(jrk.Pareto(shape, 1.0), jrk.ProportionalHazard(2.0).dual)

    assert pareto(2.002).value == pytest.approx(1000, rel=1e-8)
    assert (pareto(2.0).value, pareto(2.0).status) == (np.inf, jrk.Status.DIVERGENT)
    assert jrk.risk(jrk.Normal(0.0, 1.0), jrk.WorstCase()) == np.inf
    with pytest.raises(jrk.AccuracyError, match="both tails diverge"):
        jrk.distorted_expectation(jrk.StudentT(1.0), jrk.Identity())


def test_a_heavy_tail_with_no_strip_is_refused_with_an_error_that_covers_it():
    stable = jrk.CharacteristicLaw(lambda u: jnp.exp(-(jnp.abs(u) ** 1.5)))
    result = jrk.evaluate(stable, jrk.ExpectedShortfall(tail=0.5))
    exact = -2 * special.gamma(1 / 3) / np.pi  # minus the mean of |X|
    assert result.status == jrk.Status.TOLERANCE_MISSED
    assert abs(result.estimate - exact) <= result.error < 0.2


def test_a_light_tail_with_no_strip_still_prices_calls():
    law = jrk.CharacteristicLaw(lambda u: jnp.exp(-0.02 * u * (u + 1j))).exp() * 100
    bid, _ = jrk.bid_ask(law, jrk.Identity(), jrk.Call(100.0))
    assert bid == pytest.approx(7.965567455406, rel=1e-9)


def test_gradient_in_all_six_parameters():
    def bid(p):
        return paper_bid(jrk.Heston(*p[:5]), jrk.MinMaxVar(p[5]))

    point = np.array([0.0348, 1.15, 0.0348, 0.39, -0.5, 1.0])
    steps = 1e-4 * np.diag(point)
    edges = [[0.04, 0, 0.04, 0, -0.5, 0], [0.04, 1, 0.04, 0, 0, 1], [0, 1, 0.04, 0.3, -1, 1]]
    points = np.concatenate([point + steps, point - steps, [point], edges])
    values, gradients = quickly(jax.vmap(jax.value_and_grad(bid)), points)
    differences = (values[:6] - values[6:12]) / (2e-4 * point)
    np.testing.assert_allclose(gradients[12], differences, rtol=1e-6)
    assert np.isfinite(gradients).all()


def test_reverse_over_reverse_and_a_closed_over_parameter():
    def mean_of_power(k):
        return jrk.distorted_expectation(
            jrk.LogNormal(0.0, 0.5), jrk.Identity(), jrk.Monotone(lambda x: x**k)
        )

    # exp(k^2 / 8)
    expected = (1 / 4 + 4 / 16) * np.exp(0.5)
    assert quickly(jax.grad(jax.grad(mean_of_power)), 2.0) == pytest.approx(expected, rel=1e-8)


def test_a_large_batch_agrees_with_single_calls_and_isolates_a_bad_row():
    rho = np.linspace(-0.9, 0.5, 75)
    rho[40] = 1.5

    def one(rho):
        law = jrk.Heston(0.0348, 1.15, 0.0348, 0.39, rho).asset_price(10.0, 1.0, 0.04)
        return jrk.evaluate(law, jrk.MinMaxVar(1.0))

    batch = quickly(jax.vmap(one), rho)
    assert np.flatnonzero(np.isnan(batch.value)).tolist() == [40]
    assert batch.status[40] == jrk.Status.INVALID_INPUT and batch.ok.sum() == 74
    for row in (0, 39, 41, 74):
        assert batch.value[row] == pytest.approx(float(one(float(rho[row])).value), rel=1e-12)


def test_tolerance_is_honoured_or_refused():
    law, psi, exact = PAPER.asset_price(10.0, 1.0, 0.04), jrk.MinMaxVar(1.0), 7.588246657919
    for tolerance in (1e-3, 1e-12):
        result = jrk.evaluate(law, psi, tolerance=tolerance)
        assert abs(result.value - exact) - 1e-12 <= result.error <= tolerance * exact
    missed = jrk.evaluate(law, psi, tolerance=1e-17)
    assert np.isnan(missed.value) and missed.estimate == pytest.approx(exact, rel=1e-12)
    with pytest.raises(jrk.AccuracyError, match="pass a larger `tolerance`"):
        jrk.distorted_expectation(law, psi, tolerance=1e-17)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jrk.Heston(0.04, 1, 0.04, 0.3, -1.2), jrk.ParameterError, "rho must lie in"),
        (lambda: jrk.MinMaxVar(float("nan")), jrk.ParameterError, "stress must lie in"),
        (lambda: PAPER.log_return(-1.0), jrk.ParameterError, "maturity"),
        (lambda: paper_bid(PAPER, jrk.MinMaxVar([1, 2])), jrk.ParameterError, "jax.vmap"),
        (lambda: jrk.risk(PAPER, jrk.Identity()), TypeError, "asset_price"),
        (lambda: jrk.risk([1.0], jrk.Identity(), jnp.exp), TypeError, "Monotone"),
        (lambda: jrk.bid_ask([1.0], jrk.Identity(), discount=-1), jrk.ParameterError, "discount"),
        (
            lambda: paper_bid(jax.tree.map(jnp.negative, PAPER), jrk.MinMaxVar(1.0)),
            jrk.ParameterError,
            "v0 must lie in",
        ),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_strike_at_the_small_end_of_a_steep_panel():
    terms = {"sigma": 0.0842, "intensity": 9.162, "p_up": 0.146, "eta_up": 6.535, "eta_down": 5.214}
    with np.errstate(all="ignore"):
        slow = slow_route.SlowLaw("Kou", 13.67, terms, 0.25)
        expected = slow_route.bid_ask(slow, "MinMaxVar", 4.126, "put", (0.744,))
    law = jrk.Kou(**terms).asset_price(1.0, 13.67)
    np.testing.assert_allclose(
        jrk.bid_ask(law, jrk.MinMaxVar(4.126), jrk.Put(0.744)), expected, 1e-8
    )


def test_random_laws_against_the_slow_route():
    counts, _ = random_sweep.sweep_model("VarianceGamma", 3, claims=("call", "put"), kinked=False)
    assert set(counts) <= {"right", "infinite"} and counts["right"] > 100

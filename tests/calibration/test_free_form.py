import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

import jaxrisk as jrk

MODEL, LEVELS = jrk.BlackScholes(0.25), np.array([0.05, 0.3, 0.7, 0.95])


def shortfall_prices(contracts, tail):
    """The mean of the lowest and of the highest `tail` of each payoff, in closed form."""
    strike, forward, is_call = (contracts[name] for name in ("strike", "forward", "is_call"))
    s, sign = 0.25 * np.sqrt(contracts["maturity"]), np.where(is_call, 1, -1)
    money = sign * (np.log(strike / forward) / s + s / 2)

    def paid_above(z):
        z = np.maximum(z, money)
        return sign * (forward * norm.sf(z - sign * s) - strike * norm.sf(z))

    both = [paid_above(-np.inf) - paid_above(norm.ppf(tail)), paid_above(norm.isf(tail))]
    return contracts["discount"] * np.array(both) / tail


def mixture_prices(contracts, weights):
    return sum(
        w * shortfall_prices(contracts, t) for w, t in zip(weights, [*LEVELS, 1], strict=True)
    )


def test_it_recovers_a_distortion_with_those_knots(contracts):
    weights = np.array([0.01, 0.0, 0.04, 0.15, 0.8])
    bid, ask = mixture_prices(contracts, weights)
    expected = np.minimum(LEVELS[:, None] / [*LEVELS, 1], 1) @ weights
    for match in "quotes", "spreads":
        quotes = jrk.Quotes(**contracts, bid=bid, ask=ask)
        fit = jrk.calibrate_free_form(MODEL, quotes, levels=LEVELS, match=match)
        np.testing.assert_allclose(fit.distortion.values, expected, rtol=1e-5)
        assert fit.converged and fit.rms_error_in_spreads < 1e-5


def test_it_finds_the_constrained_minimum_that_scipy_does(contracts, wang_quotes):
    quotes = wang_quotes(noise=0.4, shift=0.1)

    def cost(weights):
        misses = mixture_prices(contracts, weights) - [quotes.bid, quotes.ask]
        return np.sum((misses / quotes.spread) ** 2)

    simplex = {"bounds": [(0, 1)] * 5, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    expected = optimize.minimize(cost, np.eye(5)[-1], method="SLSQP", tol=1e-12, **simplex)
    fit = jrk.calibrate_free_form(MODEL, quotes, levels=LEVELS)
    np.testing.assert_allclose(fit.objective, expected.fun, rtol=1e-5)
    assert fit.distortion.is_concave
    assert 0 < fit.standard_errors["values[1]"] < 0.02


def test_its_default_knots_come_close_to_any_smooth_distortion(wang_quotes):
    fit = jrk.calibrate_free_form(MODEL, wang_quotes(shift=0.1))
    levels = np.array([0.1, 0.2, 0.5, 0.9])
    np.testing.assert_allclose(fit.distortion(levels), norm.cdf(norm.ppf(levels) + 0.1), rtol=0.01)
    assert fit.rms_error_in_spreads < 0.002 and fit.distortion.is_concave


def test_mass_at_zero_comes_from_puts_alone(contracts):
    bid, ask = 0.99 * mixture_prices(contracts, [0, 0.05, 0, 0.1, 0.85])
    ask = ask + 0.01 * contracts["discount"] * contracts["strike"]
    quotes = jrk.Quotes(**contracts, bid=bid, ask=ask)
    fit = jrk.calibrate_free_form(
        MODEL, quotes.select(~quotes.is_call), levels=LEVELS, mass_at_zero=True
    )
    np.testing.assert_allclose(fit.parameters["mass_at_zero"], 0.01, rtol=1e-5)
    with pytest.warns(jrk.CalibrationWarning, match="every call infinite"):
        fit = jrk.calibrate_free_form(MODEL, quotes, levels=LEVELS, mass_at_zero=True)
    assert fit.distortion.mass_at_zero == 0


def test_it_is_differentiable_in_the_quotes(wang_quotes, lattice):
    quotes = wang_quotes(noise=0.2, shift=0.1)

    def value(step):
        moved = eqx.tree_at(lambda q: q.ask, quotes, quotes.ask + step * quotes.spread)
        return jrk.calibrate_free_form(lattice, moved, levels=LEVELS).distortion.values[1]

    staged, slope = jax.jit(jax.value_and_grad(value))(0.0)
    np.testing.assert_allclose(staged, value(0.0), rtol=1e-9)
    np.testing.assert_allclose(slope, (value(1e-4) - value(-1e-4)) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("levels", [[0.5, 0.2], [0, 0.5], []])
def test_bad_levels_are_refused(wang_quotes, levels):
    with pytest.raises(jrk.ParameterError, match="levels must"):
        jrk.calibrate_free_form(MODEL, wang_quotes(), levels=levels)

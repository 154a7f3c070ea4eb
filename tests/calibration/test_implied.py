import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrisk as jrk

SHIFTS, SIGMAS = np.geomspace(0.003, 0.8, 27), np.linspace(0.9, 0.12, 27)


@pytest.mark.parametrize("match", ["spread", "bid", "ask"])
def test_each_quote_gives_back_its_own_stress(wang_quotes, match):
    found = jrk.implied_stress(
        jrk.BlackScholes(0.25), jrk.Wang, wang_quotes(shift=SHIFTS), match=match
    )
    np.testing.assert_allclose(found, SHIFTS, rtol=1e-6)


def test_a_bid_and_an_ask_give_back_volatility_and_stress(wang_quotes):
    found = jrk.implied_volatility_and_stress(jrk.Wang, wang_quotes(SIGMAS, SHIFTS))
    np.testing.assert_allclose(found, [SIGMAS, SHIFTS], rtol=1e-6)


def test_a_quote_that_nothing_matches_is_nan_alone():
    model = jrk.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
    quotes = jrk.Quotes(strike=100, maturity=1, is_call=True, bid=[6, 9], ask=10, forward=100)
    with pytest.warns(jrk.CalibrationWarning, match="1 of the 2 quotes, first quote 1"):
        found = jrk.implied_stress(model, jrk.MinMaxVar, quotes, match="bid")
    assert found[0] > 0 and np.isnan(found[1])


def test_derivatives_follow_the_quotes(wang_quotes, lattice):
    quotes = wang_quotes()

    def implied(ask):
        return jrk.implied_stress(lattice, jrk.MaxVar, eqx.tree_at(lambda q: q.ask, quotes, ask))

    values, slopes = jax.jit(lambda ask: jax.jvp(implied, (ask,), (quotes.spread,)))(quotes.ask)
    np.testing.assert_allclose(values, implied(quotes.ask), rtol=1e-7)
    up, down = (implied(quotes.ask + step * quotes.spread) for step in (1e-3, -1e-3))
    np.testing.assert_allclose(slopes, (up - down) / 2e-3, rtol=1e-4)


@pytest.mark.parametrize("distortion", [jrk.MinMaxVar2, jrk.Identity()])
def test_the_family_must_have_one_parameter(wang_quotes, distortion):
    with pytest.raises(jrk.ParameterError, match="one parameter"):
        jrk.implied_volatility_and_stress(distortion, wang_quotes())

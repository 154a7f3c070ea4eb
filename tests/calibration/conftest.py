"""Quotes in closed form: under Wang's distortion a lognormal law stays lognormal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk as jrk


def _black(forward, strike, deviation, is_call):
    sign, d1 = np.where(is_call, 1, -1), np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation)))


def _wang_prices(sigma, shift, contracts):
    strike, maturity, is_call, forward, discount = (
        contracts[name] for name in ("strike", "maturity", "is_call", "forward", "discount")
    )
    deviation = sigma * np.sqrt(maturity)
    move = np.where(is_call, 1, -1) * shift * deviation
    return [
        discount * _black(forward * np.exp(s * move), strike, deviation, is_call) for s in (-1, 1)
    ]


class Lattice(jrk.BlackScholes):
    """A price with few values, whose second derivatives compile in a fraction of the time."""

    def asset_price(self, spot, maturity):
        steps = self.sigma * jnp.sqrt(maturity) * norm.ppf(np.linspace(0.01, 0.99, 12))
        return jrk.Discrete(spot * 12 * jax.nn.softmax(steps))


@pytest.fixture(scope="session")
def lattice():
    return Lattice(0.25)


@pytest.fixture(scope="session")
def contracts():
    maturity = np.repeat([0.1, 0.5, 1.0], 9)
    forward = 100 * np.exp(0.02 * maturity)
    strike = forward * np.exp(np.tile(np.linspace(-0.35, 0.3, 9), 3) * np.sqrt(maturity))
    terms = {"forward": forward, "discount": np.exp(-0.03 * maturity)}
    return {"strike": strike, "maturity": maturity, "is_call": strike > forward, **terms}


@pytest.fixture(scope="session")
def wang_prices(contracts):
    return lambda sigma, shift: _wang_prices(sigma, shift, contracts)


@pytest.fixture(scope="session")
def wang_quotes(contracts, wang_prices):
    def make(sigma=0.25, shift=0.05, noise=0.0, seed=0, **overrides):
        bid, ask = wang_prices(sigma, shift)
        draws = np.random.default_rng(seed).normal(size=(3, bid.size))
        errors = noise * (ask - bid) * (draws[0] + 0.2 * draws[1:])
        prices = {"bid": bid + errors[0], "ask": ask + errors[1]}
        return jrk.Quotes(**{**contracts, **prices, **overrides})

    return make

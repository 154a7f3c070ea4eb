import functools

import jax
import numpy as np
import pytest

import jaxrisk as jrk
from jaxrisk.measures.single_pass import value_in_one_pass
from tests.support import slow_route
from tests.support.random_sweep import RANGES, draw

IS_CALL = np.array([False, True, False, True, False, True])


@functools.cache
def pricer(name):
    def prices(parameters, stress, maturity, strike):
        law = getattr(jrk, name)(**parameters).log_return(maturity)
        return value_in_one_pass(law._cumulant(), jrk.MinMaxVar(stress), strike, IS_CALL)

    return jax.jit(prices)


def misses_and_estimates(name, parameters, stress, maturity, moneyness):
    """Against the slow route, in standard deviations of the log return."""
    with np.errstate(all="ignore"):
        slow = slow_route.SlowLaw(name, maturity, parameters, 0.25)
        strike = np.exp(slow.std * moneyness)
        expected = [
            slow_route.bid_ask(slow, "MinMaxVar", stress, "call" if call else "put", (k,))
            for k, call in zip(strike, IS_CALL, strict=True)
        ]
    price, error = pricer(name)(parameters, stress, maturity, strike)
    return np.abs(price - np.transpose(expected)) / slow.std, np.asarray(error) / slow.std


@pytest.mark.parametrize("name", ["Heston", "Merton"])
def test_prices_are_within_their_error_estimates(name):
    rng, accurate = np.random.default_rng(0), 0
    for _ in range(6):
        parameters = {key: draw(rng, *ends) for key, ends in RANGES[name].items()}
        terms = draw(rng, 0.005, 0.3), draw(rng, 1 / 365, 2), rng.uniform(-4, 3, 6)
        misses, estimates = misses_and_estimates(name, parameters, *terms)
        assert (misses <= estimates + 1e-10).all()
        accurate += estimates.max() < 1e-5
    assert accurate >= 5


def test_terms_that_revive_count_as_error():
    parameters = {"v0": 0.074, "kappa": 0.311, "theta": 0.242, "sigma": 0.507, "rho": -0.949}
    moneyness = np.linspace(1.4, 1.9, 6)
    misses, estimates = misses_and_estimates("Heston", parameters, 0.124, 0.0107, moneyness)
    assert misses.max() > 1e-8 and (misses <= estimates).all()


def test_an_ask_that_diverges_is_not_vouched_for():
    parameters = {"v0": 0.24, "kappa": 0.3, "theta": 0.2, "sigma": 1.5, "rho": 0.9}
    _, error = pricer("Heston")(parameters, 1.0, 1.0, np.ones(6))
    assert not (error[1, IS_CALL] < np.inf).any()

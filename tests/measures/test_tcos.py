"""The paper's method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as jrk
from tests.support.compiling import quickly

PAPER = jrk.Heston(v0=0.0348, kappa=1.15, theta=0.0348, sigma=0.39, rho=-0.5)
RECOVERED = jrk.CosineSeries(PAPER.log_return(1.0, 0.04) + np.log(10), 1024, (-10, 5)).exp()
TABLE_2 = {
    jrk.MaxMinVar: (8.104594, 8.105569, 8.105569),
    jrk.MinMaxVar: (7.587122, 7.588247, 7.588247),
}


@pytest.mark.parametrize("family", TABLE_2)
def test_table_2(family):
    for terms, expected in zip((32, 64, 256), TABLE_2[family], strict=True):
        method = jrk.TCOS(terms=terms, interval=(0.01, 40.0))
        value = jrk.distorted_expectation(RECOVERED, family(1.0), method=method)
        assert value == pytest.approx(expected, abs=2e-6)


def test_gradient_through_a_characteristic_function():
    def bid(sigma, shift):
        law = jrk.BlackScholes(sigma).log_return(1.0)
        return jrk.distorted_expectation(law, jrk.Wang(shift), method=jrk.TCOS(64, (-2, 2)))

    # -sigma^2 / 2 - shift sigma
    value, gradient = quickly(jax.value_and_grad(bid, (0, 1)), 0.2, 0.5)
    np.testing.assert_allclose([value, *gradient], [-0.12, -0.7, -0.2], rtol=1e-9)


def test_calls_and_puts_and_a_refusal():
    law, psi = jrk.LogNormal(np.log(100) - 0.01, 0.2), jrk.Wang(0.25)
    options = jrk.Option(100.0, is_call=[True, False])
    prices = jrk.bid_ask(law, psi, options, method=jrk.TCOS(128, (10, 500)), discount=np.exp(-0.01))
    expected = [[5.9442568579, 5.4308691237], [11.5529953864, 9.8262977827]]
    np.testing.assert_allclose(prices, expected, atol=1e-7)
    with pytest.raises(jrk.AccuracyError, match="wider interval"):
        jrk.bid_ask(law, psi, options, method=jrk.TCOS(128, (10, 100)))


def test_cosine_series_by_fft_and_pointwise():
    series = jrk.CosineSeries(jrk.Normal(0.3, 1.0), 64, (-10, 10))
    x, density, below, above = series.grid()
    exact = stats.norm(0.3)
    np.testing.assert_allclose(
        [density, below, above], [exact.pdf(x), exact.cdf(x), exact.sf(x)], atol=1e-14
    )
    levels = jnp.array([0.01, 0.6])
    np.testing.assert_allclose(series.quantile(levels), exact.ppf(levels), rtol=1e-10)

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from statsmodels.sandbox.regression.gmm import GMM

import jaxrisk as jrk


def instrumented(seed=0, n=500):
    """An exponential regression with an endogenous regressor and serially correlated errors."""
    draws = signal.lfilter([1, 0.5], 1, np.random.default_rng(seed).normal(size=(5, n)))
    z, shock = np.c_[np.ones(n), draws[:3].T], draws[3]
    x = 0.4 * draws[:3].sum(axis=0) + 0.3 * shock + 0.2 * draws[4]
    return np.exp(0.5 + 0.3 * x) + 0.3 * shock * (1 + 0.5 * np.abs(z[:, 1])), x, z


def conditions(b, data, xp=jnp):
    y, x, z = data
    return z * (y - xp.exp(b[0] + b[1] * x))[:, None]


class Peer(GMM):
    def momcond(self, params):
        return conditions(params, (self.endog, self.exog[:, 0], self.instrument), np)

    def calc_weightmatrix(self, moms, **options):
        # Its own centring subtracts one mean from all the conditions.
        return super().calc_weightmatrix(moms - moms.mean(axis=0), **options)


@pytest.mark.parametrize("lags", [0, 4])
@pytest.mark.parametrize(
    ("weighting", "rounds"), [("one-step", 1), ("two-step", 2), ("iterated", 12)]
)
def test_it_agrees_with_statsmodels(weighting, rounds, lags):
    data = instrumented()
    peer = Peer(*data, k_moms=4, k_params=2).fit(
        np.array([0.4, 0.2]),
        maxiter=rounds,
        inv_weights=np.eye(4),
        weights_method="hac",
        wargs={"maxlag": lags},
        has_optimal_weights=False,
        optim_method="nm",
        optim_args={"xtol": 1e-11, "ftol": 1e-18, "disp": False, "maxiter": 2000},
    )
    fit = jrk.gmm(conditions, [0.0, 0.0], data, weighting=weighting, lags=lags)
    np.testing.assert_allclose(fit.fitted, peer.params, rtol=1e-6)
    np.testing.assert_allclose(list(fit.standard_errors.values()), peer.bse, rtol=1e-5)
    if weighting == "one-step":
        assert fit.j_statistic is None and fit.p_value is None
    else:
        np.testing.assert_allclose(
            [fit.j_statistic, fit.p_value, fit.degrees_of_freedom], peer.jtest(), rtol=1e-5
        )


def test_intervals_cover_the_truth_and_the_j_test_has_its_size():
    fits = [jrk.gmm(conditions, [0.0, 0.0], instrumented(seed), lags="auto") for seed in range(300)]
    errors = np.sqrt([np.diag(fit.covariance) for fit in fits])
    covered = np.mean(np.abs([fit.estimate - [0.5, 0.3] for fit in fits]) < 1.96 * errors, axis=0)
    assert np.all((covered >= 0.91) & (covered <= 0.98)), covered
    assert 0.025 < np.mean([fit.p_value < 0.05 for fit in fits]) < 0.09


def test_a_weight_matrix_gives_two_stage_least_squares():
    y, x, z = instrumented()
    regressors, matrix = np.c_[np.ones_like(x), x], np.linalg.inv(z.T @ z)
    fit = jrk.gmm(
        lambda b, data: data["z"] * (data["y"] - regressors @ b)[:, None],
        np.zeros(2),
        {"y": pd.Series(y), "z": pd.DataFrame(z)},
        weighting="one-step",
        weight_matrix=matrix,
    )
    expected = np.linalg.lstsq(z @ matrix @ z.T @ regressors, y)[0]
    np.testing.assert_allclose(fit.fitted, expected, rtol=1e-8)


def test_derivatives_pass_through_the_weights_and_a_closure():
    y, x, z = instrumented()

    def slope(step):
        def closed(b, data):
            return conditions(b, (y + step * z[:, 1] ** 3, *data))

        return jrk.gmm(closed, [0.0, 0.0], (x, z), lags=2).fitted[1]

    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(slope)))(jnp.array([0.0, jnp.nan]))
    np.testing.assert_allclose(value, [slope(0.0), np.nan], rtol=1e-8)
    np.testing.assert_allclose(gradient, [(slope(1e-4) - slope(-1e-4)) / 2e-4, np.nan], rtol=1e-4)


def test_bad_conditions_are_named():
    data = instrumented()
    with pytest.raises(jrk.ParameterError, match="1 moment conditions cannot determine 2"):
        jrk.gmm(lambda b, d: conditions(b, d)[:, 0], [0.0, 0.0], data)
    with pytest.raises(jrk.ParameterError, match="a row for each"):
        jrk.gmm(lambda b, d: conditions(b, d).mean(), [0.0, 0.0], data)
    with pytest.raises(jrk.AccuracyError, match="singular covariance"):
        jrk.gmm(lambda b, d: conditions(b, d)[:, [0, 1, 1]], [0.0, 0.0], data)
    with pytest.raises(jrk.ParameterError, match="positive definite"):
        jrk.gmm(conditions, [0.0, 0.0], data, weight_matrix=-np.eye(4))
    with pytest.raises(jrk.ParameterError, match="hold NaN"):
        jrk.gmm(conditions, [0.0, 0.0], (np.nan * data[0], *data[1:]))
    with pytest.raises(jrk.ParameterError, match=r"\(lower, upper\)"):
        jrk.gmm(jrk.PowerMoments(), (jrk.Normal(), jrk.Wang(0.1)), data[0])


def test_power_moments_of_lows_and_highs():
    draws = np.random.default_rng(3).normal(size=(2, 2000))
    low, high = 0.01 + 0.02 * (draws + np.array([[-0.4], [0.4]]))
    moments, start = jrk.PowerMoments([1, 2, 3]), (jrk.Normal(0.0, 0.05), jrk.Wang(0.1))
    fit = jrk.gmm(moments, start, (low, high))
    mean, deviation, shift = fit.estimate
    assert np.all(np.abs(fit.estimate - [0.01, 0.02, 0.4]) < 3 * np.diag(fit.covariance) ** 0.5)
    center, scale = np.mean([low, high]), np.std([low, high])
    expected = [
        np.mean(((x - center) / scale) ** k)
        - stats.norm.moment(
            k, (mean + side * shift * deviation - center) / scale, deviation / scale
        )
        for x, side in ((low, -1), (high, 1))
        for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-7)


def test_characteristic_moments_fit_a_law_with_no_density_in_closed_form():
    random, truth = np.random.default_rng(4), [2.0, 150.0, 1.2, 80.0]
    samples = random.gamma(2.0, 1 / 150, (25, 5000)) - random.gamma(1.2, 1 / 80, (25, 5000))
    start = jrk.BilateralGamma(1.0, 100.0, 1.0, 100.0).increment(1.0)
    fits = [jrk.gmm(jrk.CharacteristicMoments(), start, sample) for sample in samples]
    scores = [(fit.estimate - truth) / np.diag(fit.covariance) ** 0.5 for fit in fits]
    assert 0.7 < np.mean(np.square(scores)) ** 0.5 < 1.3
    np.testing.assert_allclose(np.mean([fit.estimate for fit in fits], axis=0), truth, rtol=0.05)
    assert isinstance(fits[0].model, jrk.BilateralGamma)


def test_pricing_moments_match_the_closed_form(wang_quotes, wang_prices):
    quotes, start = wang_quotes(noise=0.2), (jrk.BlackScholes(0.3), jrk.Wang(0.1))
    fit = jrk.gmm(jrk.PricingMoments(), start, quotes)
    np.testing.assert_allclose(fit.estimate, [0.25, 0.05], rtol=0.03)
    errors = (np.array(wang_prices(*fit.estimate)) - [quotes.bid, quotes.ask]) / quotes.spread
    np.testing.assert_allclose(fit.residuals[[0, 6]], errors.mean(axis=1), atol=1e-5)
    assert fit.degrees_of_freedom == 10


def test_masked_observations_are_refused():
    sample = np.ma.masked_greater([1.0, 2.0, 3.0, 999.0], 10)
    with pytest.raises(jrk.ParameterError, match="masked"):
        jrk.gmm(lambda mean, x: x - mean, 0.0, sample)
    with pytest.raises(jrk.ParameterError, match="masked"):
        jrk.digital_moments(jrk.Normal(0.0, 1.0), sample)


def test_ready_conditions_print_their_numbers():
    assert repr(jrk.CharacteristicMoments([1, 2])) == "CharacteristicMoments(frequencies=[1, 2])"
    assert repr(jrk.PricingMoments([[1, 2]])) == "PricingMoments(instruments=[[1, 2]])"
    assert repr(jrk.PowerMoments()) == "PowerMoments(orders=(1, 2))"

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as jrk

DRAWS = np.random.default_rng(0).normal(size=(2000, 400))


@pytest.mark.parametrize("psi", [jrk.ExpectedShortfall(tail=0.05), jrk.ValueAtRisk(tail=0.05)])
def test_standard_errors_match_the_asymptotic_ones(psi):
    z = stats.norm.ppf(0.05)
    density = stats.norm.pdf(z)
    if isinstance(psi, jrk.ValueAtRisk):
        variance = 0.05 * 0.95 / density**2
    else:
        variance = (0.05 * (1 + z**2) + z * density - (0.05 * z + density) ** 2) / 0.05**2
    assert_allclose(jrk.standard_error(DRAWS, psi).mean(), np.sqrt(variance / 2000), rtol=0.03)


def test_a_masked_bootstrap_agrees_with_scipy():
    def shortfall(x, axis):
        return -np.sort(x, axis=axis)[..., :40].mean(axis=axis)

    x = -np.exp(DRAWS[:200, 0])
    expected = stats.bootstrap((x,), shortfall, n_resamples=20_000, rng=0).confidence_interval
    table = np.stack([np.append(x, [np.nan] * 30), np.full(230, 2.0)], axis=1)
    psi, key = jrk.ExpectedShortfall(tail=0.2), jax.random.key(0)
    low, high = jrk.bootstrap_interval(table, psi, key=key, resamples=20_000, omit_nan=True)
    assert_allclose([low[0], high[0]], expected, atol=0.03 * (expected.high - expected.low))
    assert low[1] == high[1] == -2


def test_one_outcome_has_no_standard_error():
    with pytest.raises(jrk.ParameterError, match="at least two"):
        jrk.standard_error([1.0], jrk.Identity())


def test_samples_agree_with_the_fourier_value():
    sigma, nu, theta, psi = 0.2, 0.3, -0.15, jrk.MinMaxVar(0.5)
    law = jrk.VarianceGamma(sigma, nu, theta).log_return(maturity=1.0)
    clock = np.random.default_rng(1).gamma(1 / nu, nu, DRAWS.size)
    drift = np.log(1 - theta * nu - sigma**2 * nu / 2) / nu
    sample = drift + theta * clock + sigma * np.sqrt(clock) * DRAWS.ravel()
    error = jrk.standard_error(sample, psi)
    assert abs(jrk.risk(sample, psi) - jrk.risk(law, psi)) < 3 * error < 2e-3

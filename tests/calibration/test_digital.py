import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import jaxrisk as jrk

LEVELS, START = np.arange(1, 100) / 100, jrk.Normal(0.3, 2.0)
SAMPLES = np.random.default_rng(0).normal(1.0, 0.5, (300, 1000))


def coverage(fits, truth):
    errors = np.sqrt([np.diag(fit.covariance) for fit in fits])
    return np.mean(np.abs([fit.estimate - truth for fit in fits]) < 1.96 * errors, axis=0)


@pytest.mark.parametrize("weighting", ["madan", "equal", "efficient"])
def test_it_minimises_the_stated_sum(weighting):
    sample = np.random.default_rng(1).standard_t(5, 1000)
    quantiles = np.quantile(sample, LEVELS, method="weibull")
    bridge = np.minimum.outer(LEVELS, LEVELS) - np.outer(LEVELS, LEVELS)
    covariance = {"madan": np.diag(np.diag(bridge)), "equal": np.eye(99), "efficient": bridge}
    matrix = np.linalg.inv(covariance[weighting])

    def cost(x):
        misses = stats.norm.cdf(quantiles, *x) - LEVELS
        return misses @ matrix @ misses

    expected = optimize.minimize(cost, [0, 1], method="Nelder-Mead", options={"xatol": 1e-9})
    fit = jrk.digital_moments(START, sample, weighting=weighting)
    np.testing.assert_allclose(jax.tree.leaves(fit.law), expected.x, atol=1e-6)
    np.testing.assert_allclose(fit.objective, expected.fun, rtol=1e-9)


@pytest.mark.parametrize("weighting", ["madan", "efficient"])
def test_intervals_cover_the_truth_and_the_j_test_has_its_size(weighting):
    near = jrk.Normal(0.9, 0.6)
    fits = [jrk.digital_moments(near, x, weighting=weighting, tolerance=1e-6) for x in SAMPLES]
    covered = coverage(fits, [1.0, 0.5])
    assert np.all((covered >= 0.91) & (covered <= 0.98)), covered
    if weighting == "efficient":
        assert 0.025 < np.mean([fit.p_value < 0.05 for fit in fits]) < 0.08
        assert (
            jrk.digital_moments(START, np.exp(2 * SAMPLES[0]), weighting=weighting).p_value < 1e-3
        )


def test_intervals_cover_a_distortion_of_dependent_lows_and_highs():
    # Wang's distortion moves a normal law by `shift` deviations.
    noise = np.random.default_rng(2).normal(size=(2, 300, 2004))
    common, own = signal.lfilter(np.ones(5) / 5**0.5, 1, noise)[..., 4:]
    lows, highs = 1 + 0.5 * (common - 0.4), 1 + 0.5 * (0.8 * common + 0.6 * own + 0.4)

    def covered(lags, count):
        options = {"distortion": jrk.Wang(0.3), "levels": LEVELS[4::10], "lags": lags}
        fits = [
            jrk.digital_moments(
                jrk.Normal(0.9, 0.6), lower=low, upper=high, tolerance=1e-6, **options
            )
            for low, high in zip(lows[:count], highs[:count], strict=True)
        ]
        return coverage(fits, [1.0, 0.5, 0.4])

    allowing = covered(30, 300)
    assert np.all((allowing >= 0.91) & (allowing <= 0.98)), allowing
    assert covered(0, 60).mean() < 0.8


def test_one_series_fits_a_distortion_to_a_fixed_law():
    law, options = jrk.Normal(0.8, 0.5), {"distortion": jrk.Wang(0.1), "upper": SAMPLES[0]}
    fit = jrk.digital_moments(law, fixed="law", **options)
    assert abs(fit.distortion.shift - 0.4) < 3 * fit.standard_errors["shift"] < 0.11


def test_batches_and_derivatives_in_the_sample():
    def deviation(sample):
        fit = jrk.digital_moments(START, sample)
        return fit.law.std, fit.covariance

    batch = jnp.asarray(SAMPLES[:3]).at[2, 7].set(jnp.nan)
    (value, covariance), slope = jax.jit(jax.vmap(jax.value_and_grad(deviation, has_aux=True)))(
        batch
    )
    alone = jrk.digital_moments(START, SAMPLES[1])
    np.testing.assert_allclose(value[1], alone.estimate[1], rtol=1e-9)
    np.testing.assert_allclose(covariance[1], alone.covariance, rtol=1e-7)
    # The fitted deviation ignores a shift of the sample and follows its scale.
    np.testing.assert_allclose(slope[:2].sum(axis=1), 0, atol=1e-7)
    np.testing.assert_allclose((slope * batch)[:2].sum(axis=1), value[:2], rtol=1e-6)
    assert np.isnan(value[2]) and np.isnan(slope[2]).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no data"),
        ({"lower": SAMPLES[0]}, "both or neither"),
        ({"sample": [1.0, np.nan, 2.0]}, "drop them first"),
        ({"sample": SAMPLES}, "vmap"),
        ({"sample": SAMPLES[0], "levels": [0.5]}, "1 moments cannot determine 2"),
        ({"sample": SAMPLES[0], "levels": [0.5, 0.2]}, "strictly increasing"),
        ({"sample": SAMPLES[0, :20], "levels": [0.01, 0.5]}, "20 observations have no quantile"),
        ({"sample": SAMPLES[0], "lags": -1}, "lags must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.digital_moments(START, **arguments)

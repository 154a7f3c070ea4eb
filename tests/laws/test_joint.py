import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as jrk
from tests.catalogue import CLOCKED, DISPERSION, JOINT_LAWS
from tests.support.laws import assert_draws_match, cumulant, log_tails

WEIGHTS = np.array([1.5, -2.0])


@pytest.mark.parametrize("name", [name for name in JOINT_LAWS if "Characteristic" not in name])
def test_draws_match_the_mean_and_the_portfolio(name):
    joint, u = JOINT_LAWS[name], np.array([0.3, 1.5, 4.0])
    draws = np.asarray(joint.sample(jax.random.key(0), 40_000))
    assert draws.shape == (40_000, joint.dimension)
    assert np.all(np.abs(draws.mean(axis=0) - joint.mean) < 4 * draws.std(axis=0) / 200)
    assert_draws_match(draws @ WEIGHTS, np.exp(cumulant(joint.portfolio(WEIGHTS), 1j * u)), u)


def test_a_normal_inverse_gaussian_portfolio_is_scipys_law():
    theta, variance = WEIGHTS @ CLOCKED["theta"], WEIGHTS @ DISPERSION @ WEIGHTS
    delta, beta = np.sqrt(variance / 0.3), theta / variance
    alpha = np.hypot(1 / (0.3 * delta), beta)
    peer = stats.norminvgauss(alpha * delta, beta * delta, WEIGHTS @ CLOCKED["location"], delta)
    x = np.array([-3.0, -0.2, 0.0, 2.0])
    law = JOINT_LAWS["MultivariateNormalInverseGaussian"].portfolio(WEIGHTS)
    assert_allclose(np.exp(log_tails(law, x)[1]), peer.sf(x), rtol=1e-7)


@pytest.mark.parametrize("name", ["FactorModel", "JointCharacteristicLaw"])
def test_derivative_in_a_weight_that_is_long_short_or_zero(name):
    @jax.jit
    def with_slope(weight):
        def log_cdf(weight):
            law = JOINT_LAWS[name].portfolio(jnp.array([1.0, weight]))
            return log_tails(law, jnp.array([-0.8, 0.1]))[0]

        return jax.jvp(log_cdf, (weight,), (1.0,))

    for weight in (0.7, 0.0, -2.0, -3.0):
        difference = (with_slope(weight + 1e-5)[0] - with_slope(weight - 1e-5)[0]) / 2e-5
        assert_allclose(with_slope(weight)[1], difference, rtol=1e-6, atol=1e-9)


def test_a_joint_characteristic_function_gives_its_mean_and_portfolios():
    joint, u = JOINT_LAWS["JointCharacteristicLaw"], np.array([0.3, 1.5])
    assert_allclose(joint.mean, [0.1, 0.0], atol=1e-12)
    expected = np.exp(0.15j * u - 0.5 * (6.25 - 1.8) * u**2)
    assert_allclose(joint.portfolio(WEIGHTS).characteristic_function(u), expected)
    with pytest.raises(TypeError, match="cannot be sampled"):
        joint.sample(jax.random.key(0))


def test_a_factor_with_no_mean_affects_only_the_assets_that_load_on_it():
    factors = [jrk.Pareto(0.9), jrk.Pareto(1.01), jrk.CompoundPoisson(2.0, jrk.Gamma(3.0, 4.0))]
    model = jrk.FactorModel(factors, [[-1, 0, 0], [0, 1, 0], [0, 0, 2]], location=1.0)
    assert_allclose(model.mean, [-np.inf, 101, 4])


def test_a_singular_covariance_allows_a_perfect_hedge():
    joint = jrk.MultivariateNormal([0.1, 0.2], np.outer([0.1, 0.3], [0.1, 0.3]))
    assert joint.portfolio([3.0, -1.0]).std < 1e-8
    assert_allclose(joint.sample(jax.random.key(0), 5) @ np.array([3.0, -1.0]), 0.1, atol=1e-5)
    assert np.isfinite(jax.grad(lambda w: joint.portfolio(w).std)(jnp.zeros(2))).all()


def test_bad_joint_laws_are_errors_or_spoil_their_row():
    with pytest.raises(jrk.ParameterError, match="positive semidefinite"):
        jrk.MultivariateNormal([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]])
    with pytest.raises(jrk.ParameterError, match="n by n"):
        jrk.MultivariateNormal([0.0, 0.0, 0.0], DISPERSION)
    with pytest.raises(jrk.ParameterError, match="one weight for each of the 2"):
        JOINT_LAWS["FactorModel"].portfolio([1.0, 2.0, 3.0])

    def spread(rho):
        joint = jrk.MultivariateNormal(jnp.zeros(2), jnp.array([[1, rho], [rho, 1]]))
        return joint.portfolio([1.0, 1.0]).std

    assert_allclose(jax.vmap(spread)(jnp.array([1.0, 1.5])), [2, np.nan])

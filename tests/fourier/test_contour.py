"""Probabilities from a characteristic function, against closed forms far into the tails."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrisk as jrk
from tests.support.compiling import quickly
from tests.support.laws import log_tails
from tests.support.slow_route import SlowLaw, bid_ask

DEPTHS = np.array([-60, -35, -8, -1, 0, 0.3, 5, 20, 60])


def test_normal_tails_keep_their_digits():
    law, exact = jrk.BlackScholes(0.2).increment(4.0), stats.norm(0, 0.4)
    x = 0.4 * DEPTHS
    np.testing.assert_allclose(law.log_cdf(x), exact.logcdf(x), rtol=1e-10, atol=1e-300)
    np.testing.assert_allclose(law.sf(x), exact.sf(x), rtol=1e-10)
    np.testing.assert_allclose(law.pdf(x), exact.pdf(x), rtol=1e-10)


def test_slow_decay_against_the_normal_mixture():
    sigma, nu, theta, maturity = 0.12, 0.2, -0.14, 1 / 365
    x = np.array([-1.5, -0.1, -1e-3, -1e-9, 1e-9, 1e-3, 0.5])

    def below(x):
        def integrand(log_clock):
            clock = np.exp(log_clock)
            density = stats.gamma.logpdf(clock, maturity / nu, scale=nu) + log_clock
            tail = stats.norm.logsf(np.sign(x) * (x - theta * clock) / (sigma * np.sqrt(clock)))
            return np.exp(density + tail)

        tail = integrate.quad(
            integrand, -70, 4, epsabs=0, epsrel=1e-12, points=[-20, -5, 0], limit=200
        )
        return tail[0] if x < 0 else 1 - tail[0]

    law = jrk.VarianceGamma(sigma, nu, theta).increment(maturity)
    np.testing.assert_allclose(law.cdf(x), [below(point) for point in x], rtol=1e-10)


@given(st.floats(-200, -0.7), st.floats(0.01, 30))
def test_heston_quantile_inverts_its_distribution_function(log_level, maturity):
    law = jrk.Heston(0.04, 1.0, 0.06, 0.9, -0.7).log_return(maturity)
    assert law.log_cdf(law.quantile(np.exp(log_level))) == pytest.approx(log_level, rel=1e-9)


def test_heston_has_no_branch_cut_jump_at_long_maturities():
    parameters = {"v0": 0.16, "kappa": 0.3, "theta": 0.16, "sigma": 1.5, "rho": 0.4}
    u = np.linspace(0, 12, 600)

    def riccati(_, y):
        z, b = 1j * u, y[: u.size]
        growth = z * (z - 1) / 2 - (0.3 - 0.4 * 1.5 * z) * b + 1.5**2 * b**2 / 2
        return np.concatenate([growth, 0.3 * 0.16 * b])

    start = np.zeros(2 * u.size, complex)
    b, a = (
        integrate.solve_ivp(riccati, (0, 30), start, rtol=1e-11, atol=1e-12).y[:, -1].reshape(2, -1)
    )
    found = jrk.Heston(**parameters).log_return(30.0).characteristic_function(u)
    np.testing.assert_allclose(found, np.exp(a + 0.16 * b), atol=1e-9)


def test_quantile_derivatives_and_ends():
    def quantile(sigma, level):
        return jrk.BlackScholes(sigma).increment(1.0).quantile(level)

    by_sigma, by_level = quickly(jax.grad(quantile, (0, 1)), 0.2, 0.01)
    z = stats.norm.ppf(0.01)
    np.testing.assert_allclose([by_sigma, by_level], [z, 0.2 / stats.norm.pdf(z)], rtol=1e-9)
    assert jrk.LogNormal(0.0, 1.0).quantile(jnp.array([0.0, 1.0])).tolist() == [0, np.inf]


def test_a_prepared_law_gives_the_same_values_and_derivatives():
    parameters = {"sigma": 0.12, "nu": 0.2, "theta": -0.14}
    prepared = jrk.VarianceGamma(**parameters).asset_price(1.0, 0.02).prepare()
    with np.errstate(all="ignore"):
        slow = SlowLaw("VarianceGamma", 0.02, parameters, 0.25)
        expected = [bid_ask(slow, "MinMaxVar", stress, "asset") for stress in (0.1, 2.0, 5.0)]
    found = jax.vmap(lambda s: jrk.bid_ask(prepared, jrk.MinMaxVar(s)))(jnp.array([0.1, 2.0, 5.0]))
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-9)

    def bid(std, shift):
        return jrk.distorted_expectation(jrk.Normal(0.0, std).prepare(), jrk.Wang(shift))

    np.testing.assert_allclose(quickly(jax.grad(bid, (0, 1)), 2.0, 0.5), [-0.5, -2], rtol=1e-9)


def test_the_error_covers_the_truth_on_a_straight_contour():
    x = np.linspace(0.03, 8, 60)
    counts = np.arange(1, 40)[:, None]
    claims = stats.poisson.pmf(counts, 2.0) * stats.irwinhall(counts).sf(x)
    cases = [
        (jrk.CompoundPoisson(2.0, jrk.Uniform(0.0, 1.0)), claims.sum(axis=0)),
        (jrk.IndependentSum([jrk.Uniform(0.0, 3.0)] * 3), stats.irwinhall(3, scale=3).sf(x)),
        (jrk.CharacteristicLaw(lambda u: 1 / (1 + u * u)), stats.laplace.sf(x)),
    ]
    for law, exact in cases:
        _, log_above, log_error = log_tails(law, x)
        assert np.all(np.abs(np.exp(log_above) - exact) <= np.exp(log_error) + 1e-15)
        assert np.median(np.exp(log_error)) < 1e-5


def test_a_prepared_law_whose_parameters_changed_is_refused():
    stale = eqx.tree_at(lambda p: p.law.std, jrk.Normal(0.0, 1.0).prepare(), jnp.asarray(2.0))
    with pytest.raises(jrk.ParameterError, match="call `prepare` again"):
        stale.cdf(0.5)


def test_the_error_covers_a_faint_diffusion_under_jumps():
    parameters = {"sigma": 0.14, "intensity": 0.178, "jump_mean": 0.069, "jump_std": 0.231}
    law = jrk.Merton(**parameters).asset_price(1.0, 0.0104)
    with np.errstate(all="ignore"):
        expected = bid_ask(SlowLaw("Merton", 0.0104, parameters, 0.25), "MinVar", 2.6, "asset")
    np.testing.assert_allclose(jrk.bid_ask(law, jrk.MinVar(2.6)), expected, rtol=1e-10)

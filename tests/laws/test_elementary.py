import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrisk as jrk
from jaxrisk.laws import draws
from tests.support.laws import cumulant, fresh, log_tails

PEERS = [
    (jrk.Normal(0.3, 2.0), stats.norm(0.3, 2.0)),
    (jrk.LogNormal(0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
    (jrk.StudentT(2.5, 1.0, 3.0), stats.t(2.5, 1.0, 3.0)),
    (jrk.Uniform(0.0, 4.0), stats.uniform(0.0, 4.0)),
    (jrk.Exponential(4.0), stats.expon(scale=0.25)),
    (jrk.Gamma(0.4, 2.0), stats.gamma(0.4, scale=0.5)),
    (jrk.Pareto(2.5, 3.0), stats.lomax(2.5, scale=3.0)),
]
IDS = [type(law).__name__ for law, _ in PEERS]
SHAPES = st.floats(-2, 4).map(lambda power: 10.0**power)


def gamma_log_sf(shape, x):
    return mpmath.log(mpmath.gammainc(shape, x, regularized=True))


def student_log_sf(df, x):
    return mpmath.log(mpmath.betainc(df / 2, 0.5, 0, df / (df + x**2), regularized=True) / 2)


def tails_at(law, x):
    return [float(a[0]) for a in log_tails(fresh(law), np.full(5, x))]


@pytest.mark.parametrize(("law", "peer"), PEERS, ids=IDS)
def test_tails_and_draws_agree_with_scipy(law, peer):
    x = np.append(peer.ppf([1e-30, 0.01, 0.5]), peer.isf([0.1, 1e-12]))
    log_p, log_q, _ = log_tails(fresh(law), x)
    assert_allclose(np.exp([log_p, log_q]), [peer.cdf(x), peer.sf(x)], rtol=1e-11)
    assert stats.kstest(law.sample(jax.random.key(0), 20_000), peer.cdf).pvalue > 1e-3


@given(SHAPES, st.floats(1e-12, 0.5), st.booleans())
def test_gamma_at_any_shape(shape, level, upper):
    x = max((special.gammainccinv if upper else special.gammaincinv)(shape, level), 1e-200)
    expected = special.gammainc(shape, x), special.gammaincc(shape, x)
    assert_allclose(np.exp(tails_at(jrk.Gamma(shape), x)[:2]), expected, rtol=1e-10)


@given(SHAPES, st.floats(0, 8))
def test_student_at_any_degrees_of_freedom(df, x):
    assert np.exp(tails_at(jrk.StudentT(df), x)[1]) == pytest.approx(stats.t.sf(x, df), rel=1e-10)


@pytest.mark.parametrize(
    ("law", "x", "side", "expected"),
    [
        (jrk.Gamma(2.5), 1e5, 1, gamma_log_sf(2.5, 1e5)),
        (jrk.Gamma(300.0), 1e-3, 0, mpmath.log(mpmath.gammainc(300, 0, 1e-3, regularized=True))),
        (jrk.StudentT(30.0), 1e100, 1, student_log_sf(mpmath.mpf(30), mpmath.mpf(1e100))),
        (jrk.Pareto(50.0), 1e200, 1, -50 * np.log(1e200)),
        (jrk.Exponential(2.0), 1e6, 1, -2e6),
        (jrk.LogNormal(0.0, 0.5), 1e-100, 0, special.log_ndtr(2 * np.log(1e-100))),
    ],
)
def test_tails_far_past_underflow(law, x, side, expected):
    assert tails_at(law, x)[side] == pytest.approx(float(expected), rel=1e-13)


@pytest.mark.parametrize(
    ("family", "exact"), [(jrk.Gamma, gamma_log_sf), (jrk.StudentT, student_log_sf)]
)
def test_two_derivatives_in_the_shape_at_whole_numbers_too(family, exact):
    x = np.array([0.3, 2.0, 3.0, 40.0])

    @jax.jit
    def derivatives(shape):
        def slope(shape):
            return jax.jvp(lambda s: log_tails(family(s), x)[1], (shape,), (1.0,))[1]

        return jax.jvp(slope, (shape,), (1.0,))

    for shape in (0.5, 1.0, 3.0, 12.0, 41.0):
        with mpmath.workdps(90):
            expected = [
                [float(mpmath.diff(lambda s, x=x: exact(s, x), shape, n, h=1e-10)) for x in points]
                for points in [list(map(mpmath.mpf, x))]
                for n in (1, 2)
            ]
        assert_allclose(derivatives(shape), expected, rtol=1e-9, atol=1e-15)


def pareto_moments(z, shape):
    return shape * mpmath.hyperu(1, 1 - shape, -z)


def student_moments(z, df):
    w = -1j * mpmath.sqrt(df) * z
    return 2 * (w / 2) ** (df / 2) * mpmath.besselk(df / 2, w) / mpmath.gamma(df / 2)


def lognormal_moments(z, sigma):
    # A horizontal line, where the library bends its path about the saddle point.
    lift = 1j * (mpmath.pi - mpmath.arg(z)) / sigma

    def integrand(y):
        inner = z * mpmath.exp(sigma * (y + lift))
        return mpmath.exp(-((y + lift) ** 2) / 2 + (inner if inner.real > -200 else -200))

    return mpmath.fsum(integrand(mpmath.mpf(k) / 16) for k in range(-200, 200)) / (
        16 * mpmath.sqrt(2 * mpmath.pi)
    )


@pytest.mark.parametrize(
    ("family", "exact", "shapes"),
    [
        (jrk.Pareto, pareto_moments, (0.3, 1.01, 4.5, 60.5)),
        (jrk.StudentT, student_moments, (0.5, 1.0, 3.0, 41.0)),
        (lambda s: jrk.LogNormal(0.0, s), lognormal_moments, (0.4, 1.0, 2.5)),
    ],
    ids=["Pareto", "StudentT", "LogNormal"],
)
def test_heavy_cumulants_keep_their_digits_near_zero_and_in_the_cone(family, exact, shapes):
    z = np.outer([1e-9, 0.02, 4.0], np.exp(1j * np.pi * np.array([3 / 8, 5 / 8]))).ravel()
    for shape in shapes:
        with mpmath.workdps(40):
            moments = [exact(mpmath.mpc(point), mpmath.mpf(shape)) for point in z]
            expected = [complex(m - 1) for m in moments]
        assert_allclose(np.expm1(cumulant(fresh(family(shape)), z)), expected, rtol=1e-13)


def test_light_characteristic_functions():
    u = np.array([-3.0, 0.0, 0.4])
    uniform = np.exp(0.5j * u) * np.sinc(1.5 * u / np.pi)
    assert_allclose(jrk.Uniform(-1.0, 2.0).characteristic_function(u), uniform)
    assert_allclose(jrk.Exponential(2.0).characteristic_function(u), 2 / (2 - 1j * u))
    assert_allclose(jrk.Normal(1.0, 2.0).characteristic_function(u), np.exp(1j * u - 2 * u**2))


@pytest.mark.parametrize(("gamma", "expected"), [(1.0, 1.0), (2.9, 58.0), (3.0, np.inf)])
def test_pareto_premium_up_to_its_divergence(gamma, expected):
    premium = jrk.premium(jrk.Pareto(3.0, 2.0), jrk.ProportionalHazard(gamma))
    assert premium == pytest.approx(expected, rel=1e-9)


def test_large_poisson_counts_are_unbiased():
    for mean in (1500.0, 1e9):
        counts = np.asarray(draws.poisson(jax.random.key(0), np.float64(mean), (200_000,)))
        assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / 200_000))
        assert counts.var() == pytest.approx(mean, rel=0.015)


def test_a_uniform_law_needs_an_interval():
    with pytest.raises(jrk.ParameterError, match="low < high"):
        jrk.Uniform(1.0, 1.0)


def test_a_map_that_goes_the_wrong_way_is_refused():
    with pytest.raises(jrk.AccuracyError, match="decreasing=True"):
        jrk.Normal().map(jnp.square).cdf(1.0)
    with pytest.raises(jrk.AccuracyError, match="decreasing=True"):
        jrk.Uniform().map(jnp.reciprocal).quantile(0.2)
    law = jrk.Uniform().map(jnp.reciprocal, decreasing=True)
    np.testing.assert_allclose([law.cdf(4.0), law.quantile(0.2)], [0.75, 1.25])


def test_an_invalid_law_has_no_characteristic_function():
    at_one = jax.vmap(lambda std: jrk.Normal(0.0, std).characteristic_function(1.0))
    np.testing.assert_allclose(at_one(jnp.array([1.0, -1.0])).real, [np.exp(-0.5), np.nan])

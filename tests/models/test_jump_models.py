import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxrisk as jrk
from tests.catalogue import HESTON, JUMPS, MODELS
from tests.support.laws import assert_draws_match, cumulant, fresh, log_tails

POINTS = np.array([1e-7j, 0.5 + 0.1j, -2 + 3j, 15 + 40j, -3e3 + 1e4j])
JUMP_MODELS = [name for name in MODELS if name not in ("BlackScholes", "Heston")]
VG = MODELS["VarianceGamma"]


def cgmy(z, C, G, M, Y):
    return C * mpmath.gamma(-Y) * ((M - z) ** Y - M**Y + (G + z) ** Y - G**Y)


@pytest.mark.parametrize(
    ("model", "maturity", "rate", "dividend", "strike", "price"),
    [
        (VG, 0.1, 0.1, 0.0, 90, 10.993703187),
        (VG, 1.0, 0.1, 0.0, 90, 19.099354724),
        (jrk.CGMY(1, 5, 5, 0.5), 1.0, 0.1, 0.0, 100, 19.812948843),
        (jrk.CGMY(1, 5, 5, 1.5), 1.0, 0.1, 0.0, 100, 49.790905469),
        (jrk.CGMY(1, 5, 5, 1.98), 1.0, 0.1, 0.0, 100, 99.999905510),
        (jrk.Bates(0.03, 2, 0.04, 0.5, -0.7, 0.3, -0.1, 0.15), 1.0, 0.02, 0.0, 100, 8.866747997044),
        (MODELS["NormalInverseGaussian"], 1.0, 0.05, 0.01, 100, 9.6300069313),
        (MODELS["Merton"], 1.0, 0.05, 0.01, 100, 8.6756846354),
        (MODELS["Kou"], 1.0, 0.05, 0.01, 100, 11.9243030760),
    ],
)
def test_cumulants_give_the_published_calls(model, maturity, rate, dividend, strike, price):
    # Lewis's formula on a ray that leans toward the side on which the integrand decays.
    law = fresh(model.log_return(maturity, rate, dividend))
    ray = np.exp(1j * (np.pi / 2 + (0.2 if strike < 100 else 0)))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = np.append(0, np.geomspace(0.02, 1e5, 100))
    half = np.diff(edges)[:, None] / 2
    z = 0.5 + ray * (edges[:-1, None] + half * (1 + nodes))
    terms = np.exp(cumulant(law, z) - z * np.log(strike / 100)) / (z * (1 - z)) * ray
    covered = strike * np.sum(half * weights * terms.imag) / np.pi
    call = 100 * np.exp(-dividend * maturity) - np.exp(-rate * maturity) * covered
    assert call == pytest.approx(price, abs=2e-9)


@pytest.mark.parametrize("Y", [-6.0, -0.5, 0.0, 1e-9, 0.75, 0.7501, 1 - 1e-9, 1.0, 1.9])
def test_cgmy_and_its_derivatives_pass_through_the_poles(Y):
    with mpmath.workdps(80):
        near = mpmath.mpf(Y) + mpmath.mpf(10) ** -20
        expected = [
            [complex(mpmath.diff(lambda y, z=z: cgmy(z, 0.3, 6, 12, y), near, n)) for z in points]
            for points in [list(map(mpmath.mpc, POINTS))]
            for n in range(3)
        ]
    for order, found in enumerate(_cgmy_derivatives(Y)):
        assert_allclose(found, expected[order], rtol=10.0 ** (2 * order - 12))


@jax.jit
def _cgmy_derivatives(Y):
    def value(Y):
        return jrk.CGMY(0.3, 6.0, 12.0, Y).cumulant(jnp.asarray(POINTS), jnp.ones(()))

    return value(Y), jax.jacfwd(value)(Y), jax.jacfwd(jax.jacfwd(value))(Y)


@given(st.floats(0.2, 20), st.floats(3, 50), st.floats(3, 50))
def test_three_parametrisations_of_variance_gamma_agree(C, G, M):
    models = (
        jrk.VarianceGamma(np.sqrt(2 * C / (G * M)), 1 / C, C * (1 / M - 1 / G)),
        jrk.BilateralGamma(C, M, C, G),
        jrk.CGMY(C, G, M, 0.0),
    )
    z = np.append(POINTS[1:], 1e99 + 1e100j)
    for model in models:
        found = cumulant(fresh(model.increment(0.7)), z)
        assert_allclose(found, -0.7 * C * (np.log(1 - z / M) + np.log(1 + z / G)), rtol=1e-10)
        assert_allclose(model.regularity(jnp.ones(())).strip, (-G, M), rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (jrk.Merton(0.2, 0.0, -0.1, 0.3), MODELS["BlackScholes"]),
        (jrk.Kou(0.2, 0.0, 0.5, 1.0, 2.0), MODELS["BlackScholes"]),
        (jrk.VarianceGamma(0.2, 0.0, 0.3), MODELS["BlackScholes"]),
        (jrk.Bates(**HESTON, **{**JUMPS, "intensity": 0.0}), MODELS["Heston"]),
    ],
)
def test_without_jumps_the_diffusion_is_left_even_at_large_tilts(model, limit):
    z = np.array([0.5 + 2j, 900 + 1j, -900 + 5j, 1, 3j])
    found, expected = (cumulant(fresh(m.log_return(1.0)), z) for m in (model, limit))
    assert_allclose(found, expected, rtol=1e-12, atol=1e-15)
    assert_allclose(*(m.regularity(jnp.ones(())).strip for m in (model, limit)))


@pytest.mark.parametrize("name", JUMP_MODELS)
def test_declared_spread_and_draws_match_the_cumulant(name):
    model = MODELS[name]
    spread = float(model.regularity(jnp.asarray(0.3)).spread)
    u = np.array([1e-3, 0.3, 1, 2, 4]) / spread
    values = cumulant(fresh(model.increment(0.3)), 1j * u)
    assert np.sqrt(-2 * values[0].real) / u[0] == pytest.approx(spread, rel=0.05)
    assert model.regularity(jnp.zeros(())).spread == 0
    if name != "Bates":  # whose diffusion is drawn in the same way as CGMY
        draws = model.increment(0.3).sample(jax.random.key(1), 40_000)
        assert_draws_match(draws, np.exp(values), u)


@pytest.mark.parametrize(
    ("sigma", "count", "mean", "std"),
    [
        (0.12, 0.4, -0.12, 0.18),
        (0.0, 2.0, -0.1, 0.2),  # an atom at zero
        (0.01, 30.0, 0.1, 0.001),  # nearly a lattice
        (0.02, 3.0, -0.2, 0.0),
        (0.002, 0.0, -0.1, 0.2),
    ],
)
def test_merton_is_its_poisson_mixture_of_normals(sigma, count, mean, std):
    spread = np.sqrt(sigma**2 + count * (mean**2 + std**2))
    x = np.append(count * mean + spread * np.array([-9, -3, -0.4, 0.1, 2, 9]), 0)
    n = np.arange(400)[:, None]
    z = (x - n * mean + 1e-100) / np.sqrt(sigma**2 + n * std**2 + 1e-300)
    weights = stats.poisson.logpmf(n, count)
    expected = [special.logsumexp(weights + special.log_ndtr(s * z), axis=0) for s in (1, -1)]
    *found, log_error = log_tails(fresh(jrk.Merton(sigma, count, mean, std).increment(1.0)), x)
    small, true = np.minimum(*found), np.minimum(*expected)
    assert_allclose(small[true > -300], true[true > -300], rtol=1e-10)
    # Deeper than any distortion reaches, the error must still cover the truth.
    assert np.all(
        np.maximum(small, true) <= np.logaddexp(np.minimum(small, true), log_error) + 1e-8
    )


def test_variance_gamma_at_one_day_is_its_normal_mixture():
    shape, x = 1 / 365 / 0.2, np.array([-2.0, -0.1, -1e-3, -1e-9, 1e-9, 1e-3, 0.5])

    def tail(x):
        def integrand(log_time):
            time = np.exp(log_time)
            z = (x + 0.14 * time) / (0.12 * np.sqrt(time))
            return stats.gamma.pdf(time, shape, scale=0.2) * time * special.ndtr(-np.sign(x) * z)

        return integrate.quad(integrand, -60, 4, epsabs=0, epsrel=1e-12, points=[-30, -10, 0])[0]

    log_p, log_q, _ = log_tails(VG.increment(1 / 365), x)
    assert_allclose(np.exp(np.where(x < 0, log_p, log_q)), list(map(tail, x)), rtol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        jrk.Kou(0.1, 1.0, 0.5, 0.9, 5.0),
        jrk.VarianceGamma(0.5, 2.0, 0.4),
        jrk.NormalInverseGaussian(2.0, 1.5, 0.3),
        jrk.CGMY(1.0, 5.0, 0.8, 0.5),
        jrk.BilateralGamma(1.0, 1.0, 1.0, 5.0),
    ],
)
def test_a_price_needs_a_finite_mean(model):
    assert np.isfinite(cumulant(fresh(model.increment(1.0)), POINTS)).all()
    with pytest.raises(jrk.ParameterError, match=r"finite E\[exp\(X\)\].*increment"):
        model.asset_price(100.0, 1.0)


def test_a_row_without_a_finite_mean_is_spoiled_alone():
    def draw(rate_up):
        model = eqx.tree_at(lambda m: m.rate_up, MODELS["BilateralGamma"], rate_up)
        return model.log_return(1.0).sample(jax.random.key(0))

    assert np.isnan(jax.vmap(draw)(jnp.array([0.5, 3.0]))).tolist() == [True, False]


def test_constraints_name_their_cause():
    with pytest.raises(jrk.ParameterError, match=r"\|beta\| < alpha"):
        jrk.NormalInverseGaussian(2.0, -2.0, 1.0)
    with pytest.raises(jrk.ParameterError, match="lattice"):
        jrk.Merton(0.0, 1.0, 0.1, 0.0)
    with pytest.raises(jrk.ParameterError, match="Y must lie"):
        jrk.CGMY(1.0, 5.0, 5.0, 2.0)

"""Functions, spectra, Kusuoka mixtures and the algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import jaxrisk as jrk
from jaxrisk import LogProbability
from jaxrisk.distortions.weights import rank_weights

LEVELS = np.array([0, 1e-30, 1e-7, 0.03, 0.2, 0.5, 0.77, 1 - 1e-6, 1])


def minmaxvar(u, stress):
    return 1 - (1 - u ** (1 / (1 + stress))) ** (1 + stress)


@eqx.filter_jit
def powers(psi):
    """The powers of the two tails, and psi at LEVELS."""
    log_odds = np.append([-1e12, 1e12], np.log(LEVELS[1:-1]) - np.log1p(-LEVELS[1:-1]))
    value = psi.formula(LogProbability.from_log_odds(jnp.asarray(log_odds)))
    return jnp.stack([value.log_p[0], value.log_q[1]]) / -1e12, value.p[2:]


@pytest.mark.parametrize("stress", [0.0, 0.3, 1.0, 3.0, 5.0])
def test_a_formula_that_cancels_keeps_its_power_laws(stress):
    found, values = powers(jrk.FunctionDistortion(minmaxvar, stress))
    expected, exact = powers(jrk.MinMaxVar(stress))
    assert_allclose(found[0], expected[0], rtol=2e-5)
    assert_allclose(found[1], expected[1], rtol=0.01)
    assert_allclose(values, exact, rtol=1e-4)
    assert_allclose(values, exact, rtol=0, atol=1e-12)


def test_kinks_flat_tops_and_mass_at_zero_are_found_in_a_function():
    psi = jrk.FunctionDistortion(lambda u: jnp.where(u > 0, jnp.minimum(0.2 + 2 * u**0.5, 1), 0))
    found, values = powers(psi)
    assert_allclose(psi.kinks.p, [0.16], rtol=1e-12)
    assert_allclose(found, [0, np.inf], atol=1e-11)
    assert_allclose(values, np.minimum(0.2 + 2 * LEVELS[1:-1] ** 0.5, 1), rtol=1e-14)


def test_a_function_is_differentiable_through_its_closure():
    def value(x):
        return jrk.FunctionDistortion(lambda u: u**x)(x)

    assert_allclose(jax.jit(jax.grad(value))(0.3), 0.3**0.3 * (1 + np.log(0.3)), rtol=1e-13)


def power_spectrum(u, power):
    return power * u ** (power - 1)


@given(st.floats(0.1, 3), st.sampled_from([0.0, 0.3]))
def test_a_singular_spectrum_integrates_to_its_distortion(power, mass):
    psi = jrk.SpectralDistortion(power_spectrum, power, mass_at_zero=mass, normalize=True)
    found, values = powers(psi)
    assert_allclose(values, mass + (1 - mass) * LEVELS[1:-1] ** power, rtol=1e-12)
    if mass == 0:
        assert_allclose(found, [power, 1], rtol=1e-8)


def test_the_jumps_of_a_step_spectrum_are_found():
    def steps(u):
        return jnp.where(u < 0.05, 10, 0) + jnp.where(u < 0.051, 0.25 / 0.051, 0) + 0.25

    psi = jrk.SpectralDistortion(steps)
    assert_allclose(psi.kinks.p, [0.05, 0.051], rtol=1e-13)
    mixture = jrk.ShortfallMixture([0.05, 0.051, 1], [0.5, 0.25, 0.25])
    assert_allclose(powers(psi)[1], mixture(LEVELS)[1:-1], rtol=1e-12)


def test_a_smooth_distortion_survives_the_round_trip_through_its_kusuoka_measure():
    psi = jrk.MinVar(1.0)
    assert_allclose(psi.kusuoka_cdf(LEVELS), LEVELS**2, atol=1e-13)
    back = jrk.KusuokaDistortion(lambda t, m: m + (1 - m) * t**2, 0.25)
    assert_allclose(powers(back)[1], 0.25 + 0.75 * psi(LEVELS)[1:-1], rtol=1e-12)


fractions = st.lists(st.integers(1, 99), min_size=3, max_size=3, unique=True)


@given(fractions, st.lists(st.integers(0, 9), min_size=5, max_size=5).filter(any))
def test_the_three_forms_agree(percents, counts):
    tails, weights = np.array([0, *sorted(percents), 100]) / 100, np.divide(counts, sum(counts))
    mixture = jrk.ShortfallMixture(tails, weights)
    u = np.array([1e-30, 1e-7, 0.005, 0.035, 0.205, 0.505, 0.775, 0.999, 1 - 1e-6])
    values = weights[0] + np.minimum(u[:, None] / tails[1:], 1) @ weights[1:]
    assert_allclose(mixture(u), values, rtol=1e-13)
    assert_allclose(mixture.spectrum(u), (u[:, None] < tails[1:]) @ (weights[1:] / tails[1:]))
    assert_allclose(mixture.kusuoka_cdf(tails), np.cumsum(weights), atol=1e-13)

    at_tails = weights[0] + np.minimum(tails[1:-1, None] / tails[1:], 1) @ weights[1:]
    knots = jrk.PiecewiseLinear(tails[1:-1], np.minimum(at_tails, 1), weights[0])
    assert_allclose(knots(u), values, rtol=1e-13)
    assert_allclose(jrk.ShortfallMixture.from_distortion(knots).weights, weights, atol=1e-12)


def test_a_mixture_matches_a_smooth_distortion_at_its_tails():
    tails = np.arange(9) / 8
    mixture = jrk.ShortfallMixture.from_distortion(jrk.MinVar(1.0), tails)
    assert_allclose(mixture(tails), 1 - (1 - tails) ** 2, rtol=1e-14)
    with pytest.raises(jrk.ParameterError, match="pass the `tails`"):
        jrk.ShortfallMixture.from_distortion(jrk.MinVar(1.0))
    with pytest.raises(jrk.ParameterError, match="not concave"):
        jrk.ShortfallMixture.from_distortion(jrk.ValueAtRisk(tail=0.1))


def test_a_minimum_knows_where_its_parts_cross():
    psi = jrk.MinimumDistortion([jrk.MaxVar(1.0), jrk.ExpectedShortfall(tail=0.4)])
    assert_allclose(powers(psi)[1], np.minimum(LEVELS**0.5, LEVELS / 0.4)[1:-1], rtol=1e-13)
    assert np.abs(psi.kinks.p - 0.16).min() < 1e-14


def test_a_composition_carries_kinks_back():
    psi = jrk.ComposedDistortion(jrk.ExpectedShortfall(tail=0.5), jrk.MaxVar(1.0))
    assert_allclose(powers(psi)[1], np.minimum(2 * LEVELS**0.5, 1)[1:-1], rtol=1e-13)
    assert_allclose(psi.kinks.p, [0.25])


def test_a_mixture_has_a_gradient_in_a_weight_of_zero():
    def value(weight):
        parts = [jrk.ExpectedShortfall(tail=0.1), jrk.Identity()]
        return jrk.MixedDistortion(parts, jnp.stack([1 - weight, weight]))(jnp.array([0.05, 0.5]))

    assert_allclose(jax.jit(jax.jacrev(value))(0.0), [0.05 - 0.5, 0.5 - 1])


def linear_spectrum(u, start, slope):
    return start + slope * u


def test_admissibility():
    assert jrk.is_admissible(jrk.SpectralDistortion(linear_spectrum, 1.5, -1))
    assert not jrk.is_admissible(jrk.SpectralDistortion(linear_spectrum, 0.99, 0.02))
    assert jrk.is_admissible(jrk.FunctionDistortion(minmaxvar, 5.0))
    assert jrk.is_admissible(jrk.FunctionDistortion(minmaxvar, 0.0))
    assert not jrk.is_admissible(lambda u: 1 - u)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jrk.SpectralDistortion(linear_spectrum, 3, -4), "never negative"),
        (lambda: jrk.SpectralDistortion(linear_spectrum, 1, 1), "normalize=True"),
        (lambda: jrk.SpectralDistortion(lambda u, t: (u < t) / t, 0.05), "`kinks`"),
        (lambda: jrk.FunctionDistortion(linear_spectrum, 0, 0.5), "1 at 1"),
        (lambda: jrk.FunctionDistortion(lambda u, a: u + a * u * (1 - u), 2), "never decreases"),
        (lambda: jrk.FunctionDistortion(lambda u, a: min(u / a, 1), 0.5), "jax.numpy"),
        (lambda: jrk.FunctionDistortion(0.5), "expected a function"),
    ],
)
def test_a_bad_function_is_named(make, message):
    with pytest.raises(jrk.ParameterError, match=message):
        make()


@pytest.mark.parametrize(
    ("psi", "formula"),
    [
        (jrk.Wang(2.0), lambda u: ndtr(ndtri(u) + 2)),
        (
            jrk.ComposedDistortion(jrk.MinMaxVar(0.3), jrk.RangeValueAtRisk(0.3000004, 1.0)),
            lambda u: minmaxvar(np.maximum(u - 0.3000004, 0) / (1 - 0.3000004), 0.3),
        ),
    ],
)
def test_interpolated_weights_of_a_long_sample_are_exact(psi, formula):
    size = 300_007
    weights = eqx.filter_jit(rank_weights)(psi, size)
    assert_allclose(weights, np.diff(formula(np.arange(size + 1) / size)), rtol=1e-9, atol=2e-15)


def test_a_batch_axis_is_not_taken_for_the_terms_of_a_mixture():
    with pytest.raises(jrk.ParameterError, match="vmap"):
        jrk.TwoShortfalls([0.1, 0.2], [0.5, 1.0], [0.3, 0.6])(0.1)
    mixed = jrk.MixedDistortion([jrk.Identity(), jrk.WorstCase()], [[1.0, 0.0], [0.8, 0.2]])
    np.testing.assert_allclose(mixed(0.1), [0.1, 0.28])

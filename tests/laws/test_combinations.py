"""Mixtures, independent sums and compound Poisson laws."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxrisk as jrk
from tests.support.laws import assert_draws_match, cumulant, fresh, log_tails


@pytest.mark.parametrize(
    ("mean", "std", "weight"),
    [(1.0, 2.0, 0.5), (1e4, 1e-3, 0.5), (1e4, 1e-3, 1e-9), (5.0, 1.0, 0.0), (-1e3, 0.0, 0.01)],
)
def test_a_mixture_finds_narrow_and_distant_components(mean, std, weight):
    law = jrk.Mixture([jrk.Normal(), jrk.Normal(mean, std)], [1 - weight, weight])
    found = jrk.distorted_expectation(fresh(law), jrk.Identity())
    assert found == pytest.approx(weight * mean, rel=1e-9, abs=1e-12)


def test_a_mixture_of_unlike_laws_has_relative_accuracy_in_both_tails():
    parts = [jrk.Pareto(2.0), jrk.Normal(), jrk.Discrete([3.0]), jrk.StudentT(1.0)]
    x = np.array([-60.0, 0.5, 2.999, 3.0, 1e80])
    log_p, log_q, _ = log_tails(jrk.Mixture(parts, [0.2, 0.5, 0.3, 0.0]), x)
    assert log_p[0] == pytest.approx(np.log(0.5) + special.log_ndtr(-60), rel=1e-14)
    expected = 0.2 * stats.lomax.sf(x, 2) + 0.5 * stats.norm.sf(x) + 0.3 * (x < 3)
    assert_allclose(np.exp(log_q), expected, rtol=1e-12)


def test_discrete_parts_stay_discrete():
    coin, die = jrk.Discrete([0.0, 1.0]), jrk.Discrete(np.arange(1.0, 7.0))
    worst = jrk.ExpectedShortfall(tail=0.25)
    assert jrk.distorted_expectation(coin + die, worst) == pytest.approx(5 / 3)
    assert jrk.premium(jrk.Mixture([coin, die], [0.4, 0.6]), worst) == pytest.approx(5.2)


def test_inverted_sum_of_many_terms_keeps_its_drift_apart():
    law = jrk.IndependentSum([jrk.Gamma(0.05, 2.0) + 1.0] * 9 + [0.5 * jrk.Exponential() - 9.0])
    x = np.array([1e-30, 1e-6, 1.0, 200.0])
    log_p, log_q, _ = log_tails(law, x)
    peer = stats.gamma(1.45, scale=0.5)
    assert_allclose(np.exp([log_p, log_q]), [peer.cdf(x), peer.sf(x)], rtol=1e-10)


def test_sums_distribute_over_atoms_and_mixtures():
    mixed = jrk.Mixture([jrk.Normal(0.0, 0.1), jrk.Normal(50.0, 2.0)], [0.9, 0.1])
    x = np.array([-90.0, -50.0, 0.02, 7.0, 9.0])
    log_p, log_q, _ = log_tails(jrk.Discrete([0.0, 7.0], [0.75, 0.25]) - mixed, x)
    peers = stats.norm([[0], [7], [-50], [-43]], [[0.1], [0.1], [2], [2]])
    weights = np.outer([0.9, 0.1], [0.75, 0.25]).ravel()
    expected = [weights @ peers.cdf(x), weights @ peers.sf(x)]
    assert_allclose(np.exp([log_p, log_q]), expected, rtol=1e-11)


def test_two_uniforms_make_a_triangle():
    x = np.array([1e-5, 0.5, 1.0, 1.7, 1.999])
    log_p, log_q, _ = log_tails(jrk.Uniform() + jrk.Uniform(), x)
    assert_allclose(np.exp(np.minimum(log_p, log_q)), np.minimum(x, 2 - x) ** 2 / 2, rtol=1e-10)


def test_two_cauchy_laws_add_their_scales_however_far_out():
    x = np.array([-1e100, -30.0, 0.3, 1e4, 1e12])
    log_p, log_q, _ = log_tails(jrk.StudentT(1.0) - jrk.StudentT(1.0, 0.0, 2.0), x)
    expected = np.arctan2(3, np.abs(x)) / np.pi
    assert_allclose(np.exp(np.minimum(log_p, log_q)), expected, rtol=1e-10)


def test_three_cauchy_laws_pass_from_inversion_to_their_asymptote():
    x = np.array([-1e100, -1e9, -30.0, 0.3, 1e4, 1e7, 1e30])
    law = jrk.IndependentSum([jrk.StudentT(1.0, 0.0, scale) for scale in (1.0, 2.0, 0.5)])
    log_p, log_q, log_error = log_tails(law, x)
    expected = np.arctan2(3.5, np.abs(x)) / np.pi
    assert_allclose(np.exp(np.minimum(log_p, log_q)), expected, rtol=1e-10)
    assert np.all(np.exp(log_error) < 1e-9 * expected)


@pytest.mark.parametrize(
    ("intensity", "shape"), [(1e-12, 1.0), (0.01, 0.2), (2.0, 1.0), (3.0, 400.0), (1e4, 2.0)]
)
def test_compound_gamma_is_its_poisson_series(intensity, shape):
    mean, spread = intensity * shape, np.sqrt(max(intensity, 1) * shape * (shape + 1))
    x = np.append([0, max(mean - 8 * spread, 0.01)], mean + spread * np.array([0.1, 3, 15]))
    n = np.arange(1, 20_000)[:, None]
    weights = stats.poisson.pmf(n[:, 0], intensity)
    below = np.exp(-intensity) + weights @ special.gammainc(n * shape, x)
    log_p, log_q, _ = log_tails(fresh(jrk.CompoundPoisson(intensity, jrk.Gamma(shape))), x)
    assert log_p[0] == pytest.approx(-intensity, rel=1e-12)
    assert_allclose(np.exp(log_p), below, rtol=1e-9)
    assert_allclose(np.exp(log_q), weights @ special.gammaincc(n * shape, x), rtol=1e-9)


@pytest.mark.parametrize("intensity", [2.0, 30.0])
def test_uniform_claims_are_within_their_error(intensity):
    def irwin_hall(n, x):
        terms = ((-1) ** k * math.comb(n, k) * (x - k) ** n for k in range(int(x) + 1))
        return sum(terms) / math.factorial(n) if x < n else 1.0

    x, weights = np.array([0.3, 1.0, 2.5, 7.0]), stats.poisson.pmf(range(100), intensity)
    expected = [weights @ [irwin_hall(n, point) for n in range(100)] for point in x]
    log_p, _, log_error = log_tails(fresh(jrk.CompoundPoisson(intensity, jrk.Uniform())), x)
    assert np.all(np.abs(np.exp(log_p) - expected) <= np.exp(log_error))


def test_no_claims_is_a_point_mass():
    law = fresh(jrk.CompoundPoisson(0.0, jrk.Gamma(2.0)))
    assert np.exp(log_tails(law, np.arange(-2.0, 3.0))[0]).tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(("intensity", "shape"), [(0.3, 0.8), (2.0, 2.5), (40.0, 4.3)])
def test_compound_pareto_error_covers_the_truth_at_every_depth(intensity, shape):
    # The contour folded onto the cut, along which the severity's transform is in closed form.
    def tail(x):
        def on_cut(t):
            r = t / x
            density = stats.gamma.pdf(r, shape)
            return (
                np.exp(intensity * (principal_value(r) - 1) - t)
                / t
                * np.sin(intensity * np.pi * r * density)
            )

        return (
            integrate.quad(on_cut, 0, 80, epsabs=0, epsrel=1e-12, points=[1e-6, 1, 10])[0] / np.pi
        )

    def principal_value(r):
        regular = special.hyp1f1(1, 1 - shape, -r)
        return regular - np.pi * r * stats.gamma.pdf(r, shape) / np.tan(np.pi * shape)

    x = np.array([300.0, 3e3, 3e4, 1e6, 1e9, 1e30])
    _, log_q, log_error = log_tails(fresh(jrk.CompoundPoisson(intensity, jrk.Pareto(shape))), x)
    expected = np.array(list(map(tail, x)))
    assert np.all(np.abs(np.exp(log_q) - expected) <= np.exp(log_error) + 1e-11 * expected)
    assert np.all(np.exp(log_error) < 1e-3 * expected)


@pytest.mark.parametrize(
    "law",
    [
        jrk.CompoundPoisson(2.5, jrk.Gamma(0.5, 2.0)),
        jrk.CompoundPoisson(2.5, jrk.Pareto(3.0)),
        jrk.Mixture([jrk.Normal(1.0, 0.3), jrk.Uniform()], [0.3, 0.7]) - jrk.Exponential(),
    ],
    ids=["gamma claims", "Pareto claims", "mixture in a sum"],
)
def test_draws_match_the_characteristic_function(law):
    u = np.array([0.2, 1.0, 5.0])
    assert_draws_match(law.sample(jax.random.key(2), 20_000), np.exp(cumulant(law, 1j * u)), u)


def test_bad_combinations_name_their_remedy():
    normal = jrk.Normal()
    with pytest.raises(jrk.ParameterError, match="divide them by their sum"):
        jrk.Mixture([normal, normal], [1.0, 1.0])
    with pytest.raises(jrk.ParameterError, match="one weight for each"):
        jrk.Mixture([normal, normal], [1.0])
    with pytest.raises(TypeError, match="log_return"):
        jrk.IndependentSum([normal, jrk.BlackScholes(0.2)])
    with pytest.raises(TypeError, match="no characteristic function"):
        (normal.exp() + normal.exp()).cdf(1.0)
    with pytest.raises(jrk.ParameterError, match="log_std of at most"):
        jrk.CompoundPoisson(2.0, jrk.LogNormal(0.0, 4.0))
    with pytest.raises(jrk.ParameterError, match="severity with a density"):
        jrk.CompoundPoisson(2.0, jrk.Discrete([1.0, 2.0]))

"""Laws from a user's characteristic function, cumulant or density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrisk as jrk
from tests.catalogue import LAWS
from tests.support.laws import log_tails


def stable(u, index):
    return jnp.exp(-(jnp.abs(u) ** index))


def density(x, kind, a, b, mass):
    """Three families in one function, so that they share a compilation."""
    peers = jax.scipy.stats
    choices = [peers.norm.pdf(x, a, b), peers.t.pdf(x, a), peers.beta.pdf(x, a, b)]
    return mass * jnp.select([kind == 0, kind == 1, kind == 2], choices)


def test_a_strip_gives_relative_accuracy():
    x = np.array([0.0, 1.0, 100.0])
    assert_allclose(log_tails(LAWS["CharacteristicLaw"], x)[1], np.log(0.5) - 2 * x, rtol=1e-11)


@pytest.mark.parametrize(
    ("index", "gamma"), [(2.0, 1.0), (2.0, 1.3), (2.0, 3.0), (2.0, 6.0), (1.5, 1.0), (1.0, 1.0)]
)
def test_with_no_strip_the_error_covers_the_truth(index, gamma):
    found = jrk.evaluate(jrk.CharacteristicLaw(stable, index), jrk.ProportionalHazard(gamma))
    if index == 1:  # Cauchy's law has no mean
        assert not found.ok
        return
    x = np.linspace(-60, 60, 12001)
    log_p, log_density = special.log_ndtr(x), stats.norm.logpdf(x)
    truth = 2**0.5 * 0.01 * np.sum(x * np.exp((1 / gamma - 1) * log_p + log_density)) / gamma
    assert abs(found.estimate - truth) <= found.error + 1e-14
    if (index, gamma) in ((2.0, 1.0), (2.0, 6.0)):
        assert found.ok == (gamma == 1)


def test_a_parameter_that_is_closed_over_has_its_derivative():
    def log_sf(sigma):
        law = jrk.CumulantLaw(lambda z: (sigma * z) ** 2 / 2, strip=(-np.inf, np.inf), cone=0.7)
        return law.log_sf(30.0)

    hazard = np.exp(stats.norm.logpdf(15) - special.log_ndtr(-15))
    assert jax.grad(log_sf)(2.0) == pytest.approx(7.5 * hazard, rel=1e-9)


@pytest.mark.parametrize(
    ("parameters", "support", "peer"),
    [
        ((0, 0.0, 1.0), (-np.inf, np.inf), stats.norm()),
        ((0, 1e3, 1.0), (-np.inf, np.inf), stats.norm(1e3)),
        ((0, 1e-4, 1e-6), (-np.inf, np.inf), stats.norm(1e-4, 1e-6)),
        ((1, 0.7, 1.0), (-np.inf, np.inf), stats.t(0.7)),
        ((2, 0.2, 3.0), (0.0, 1.0), stats.beta(0.2, 3)),
        ((2, 0.5, 0.5), (0.0, 1.0), stats.beta(0.5, 0.5)),
        ((2, 2.0, 1.0), (-np.inf, np.inf), stats.beta(2, 1)),  # ends that it was not told of
    ],
)
def test_tails_of_a_density_are_within_their_error(parameters, support, peer):
    law = jrk.DensityLaw(density, *parameters, 1.0, support=support)
    x = np.append(peer.ppf([1e-14, 1e-3, 0.4]), peer.isf([0.2, 1e-3]))
    log_p, log_q, log_error = log_tails(law, x)
    found, expected = np.exp(np.minimum(log_p, log_q)), np.minimum(peer.cdf(x), peer.sf(x))
    assert np.all(np.abs(found - expected) <= np.exp(log_error) + 1e-11 * expected)
    assert_allclose(found[1:], expected[1:], rtol=1e-8)


def test_a_density_that_is_not_normalised_is_an_error():
    with pytest.raises(jrk.ParameterError, match=r"integrates to 1, not 2\.5 "):
        jrk.DensityLaw(density, 0, 0.0, 1.0, 2.5)
    with pytest.raises(jrk.ParameterError, match="nowhere negative"):
        jrk.DensityLaw(density, 0, 0.0, 1.0, -1.0)


def test_both_methods_value_a_density():
    law, psi = jrk.DensityLaw(jax.scipy.stats.norm.logpdf, 1.0, 2.0, log=True), jrk.Wang(0.5)
    assert jrk.distorted_expectation(law, psi) == pytest.approx(0, abs=1e-9)
    cosines = jrk.TCOS(terms=64, interval=(-16.0, 16.0))
    assert jrk.distorted_expectation(law, psi, method=cosines) == pytest.approx(0, abs=1e-9)


def test_bad_formulas_name_their_remedy():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jrk.CharacteristicLaw(lambda u: np.exp(-(u**2)))
    with pytest.raises(jrk.ParameterError, match="characteristic function of 1"):
        jrk.CharacteristicLaw(lambda u: 2 * jnp.exp(-(u**2)))
    with pytest.raises(jrk.ParameterError, match="low <= 0 <= high"):
        jrk.CharacteristicLaw(stable, 2.0, strip=(1.0, 2.0))
    with pytest.raises(jrk.ParameterError, match="one number for one point"):
        jrk.CharacteristicLaw(stable, np.array([1.5, 2.0]))

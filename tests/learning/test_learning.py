import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxrisk as jrk

LOSSES = np.random.default_rng(0).exponential(size=(4, 5, 2))


def test_it_drops_in_for_the_mean_in_float32():
    options = {"axis": (0, -1), "keepdims": True, "where": LOSSES < 2}
    with jax.enable_x64(False):
        found = jrk.spectral_loss(np.float32(LOSSES), jrk.Identity(), **options)
    assert found.dtype == np.float32
    assert_allclose(found, LOSSES.mean(**options), rtol=1e-6)


@jax.jit
@jax.value_and_grad
def smoothed(losses, smoothing, kept):
    psi = jrk.ExpectedShortfall(tail=0.25)
    return jrk.spectral_loss(losses, psi, smoothing=smoothing, where=kept)


@given(st.floats(-3, 2), st.integers(4, 40), st.sampled_from([1, 8]))
def test_the_smoothed_shortfall_is_a_clipped_projection(log_smoothing, size, digits):
    losses, smoothing = LOSSES.ravel().round(digits), 10.0**log_smoothing

    def weights(level):
        return np.clip((losses[:size] - level) / smoothing + 1, 0, 4) / size

    q = weights(brentq(lambda level: weights(level).sum() - 1, -1e3, 1e3, xtol=1e-15))
    value, gradient = smoothed(losses, smoothing, np.arange(40) < size)
    assert_allclose(gradient, np.pad(q, (0, 40 - size)), atol=1e-11)
    assert_allclose(value, q @ losses[:size] - smoothing * size / 2 * np.sum((q - 1 / size) ** 2))


def test_no_smoothing_is_the_premium():
    value, _ = smoothed(LOSSES.ravel(), 0.0, np.ones(40, bool))
    assert_allclose(value, np.sort(LOSSES.ravel())[-10:].mean())
    with pytest.raises(jrk.ParameterError, match="concave"):
        jrk.spectral_loss(LOSSES, jrk.ValueAtRisk(tail=0.1), smoothing=0.1)


def test_the_minibatch_bias_is_as_documented():
    # The greater of two draws from a batch is one draw twice, with probability 1 / batch.
    batches = np.random.default_rng(1).exponential(size=(200_000, 4))
    found = jrk.spectral_loss(batches, jrk.MinVar(1.0), axis=1).mean()
    assert_allclose(found, 1.5 - 0.5 / 4, atol=0.005)


def test_a_learnable_distortion_recovers_a_curve_and_stays_concave():
    levels, optimiser = np.linspace(0.02, 0.98, 25), optax.adam(0.2)
    target = 1 - (1 - levels) ** 3

    @eqx.filter_jit
    def train(psi):
        def step(carry, _):
            psi, state = carry
            gradient = jax.grad(lambda psi: ((psi(levels) - target) ** 2).sum())(psi)
            updates, state = optimiser.update(gradient, state)
            return (optax.apply_updates(psi, updates), state), None

        psi = jax.lax.scan(step, (psi, optimiser.init(psi)), length=600)[0][0]
        return psi(levels), psi.mixture.weights

    curve, weights = train(jrk.LearnableDistortion())
    assert_allclose(curve, target, atol=0.005)
    assert np.all(np.diff(curve, 2) < 1e-14)
    assert_allclose(weights.sum(), 1)

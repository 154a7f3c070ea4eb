import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk

LOSS = jrk.Discrete([22, 28, 36, 40, 55, 65, 100], [0.1, 0.1, 0.1, 0.4, 0.1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (jrk.ProportionalHazard, 1.38796496),
        (jrk.Wang, 0.34273095),
        (jrk.DualPower, 1.59515150),
        (jrk.ExpectedShortfall, 0.72871287),
        (jrk.ExpectedShortfall(tail=0.02), 0.72871287),  # where the premium is flat
    ],
)
def test_mildenhalls_example(family, expected):
    fit = jrk.calibrate_premium(LOSS, family, 61.6 / 1.15)
    assert fit.converged
    np.testing.assert_allclose(jax.tree.leaves(fit.distortion), [expected], atol=1e-8, rtol=0)


@given(st.floats(46.6, 99.99), st.sampled_from([jrk.ExpectedShortfall, jrk.Wang, jrk.DualPower]))
def test_any_target_between_the_mean_and_the_largest_loss_is_met(target, family):
    psi = jrk.calibrate_premium(LOSS, family, target).distortion
    np.testing.assert_allclose(jrk.premium(LOSS, psi), target, rtol=1e-8)


@pytest.mark.parametrize("target", [40.0, 101.0])
def test_a_target_out_of_reach_is_an_error(target):
    with pytest.raises(jrk.AccuracyError, match=r"gave 46\.6\d* to 100"):
        jrk.calibrate_premium(LOSS, jrk.ExpectedShortfall, target)


def test_a_batch_of_targets_with_derivatives():
    def tail(target):
        return jrk.calibrate_premium(jnp.arange(4.0), jrk.ExpectedShortfall, target).distortion.tail

    # Between a quarter and a half, the premium is 2 + 0.25 / tail.
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(tail)))(jnp.array([2.625, 5.0]))
    np.testing.assert_allclose([value, slope], [[0.4, np.nan], [-0.64, np.nan]], rtol=1e-8)


def test_one_premium_fits_one_parameter():
    with pytest.raises(jrk.ParameterError, match="all but one of loss_stress, gain_stress"):
        jrk.calibrate_premium(LOSS, jrk.MinMaxVar2, 50.0)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrisk as jrk

# A gain of 3 or a loss of 1 is just acceptable once psi(1 / 2) = 3 / 4.
TABLE = np.array([[-1.0, -3, 0, -1], [3, 1, 2, 1]])
ROOT = np.log(0.5) / np.log(0.75) - 1


@pytest.mark.parametrize(
    ("family", "index"),
    [
        (jrk.ProportionalHazard, ROOT),
        (jrk.ExpectedShortfall, 0.5),
        (lambda weight: jrk.TwoShortfalls(0.0, 1.0, weight), 1.0),
    ],
)
def test_every_kind_of_parameter_gives_a_stress_from_zero(family, index):
    assert_allclose(jrk.acceptability_index(TABLE, family), [index, 0, np.inf, 0], atol=1e-13)


def test_a_value_that_is_flat_at_zero_gives_the_last_acceptable_stress():
    assert_allclose(jrk.acceptability_index([-1.0, 0, 0, 0, 5], jrk.ValueAtRisk), 4)


def test_gradient_of_a_sample_and_zero_at_the_ends():
    def index(x):  # log2(1 - x1 / x0) - 1
        return jrk.acceptability_index(x, jrk.MinVar, span=(0, np.inf))

    gradients = jax.jit(jax.vmap(jax.grad(index)))(TABLE.T[:3])
    assert_allclose(gradients, np.array([[0.75, 0.25], [0, 0], [0, 0]]) / np.log(2), atol=1e-13)


def test_wangs_index_of_a_normal_law_is_its_sharpe_ratio():
    for mean, expected in ((0.7, 0.35), (-0.7, 0)):
        assert_allclose(
            jrk.acceptability_index(jrk.Normal(mean, 2.0), jrk.Wang), expected, rtol=1e-8
        )


def test_a_bad_family_is_named():
    with pytest.raises(jrk.ParameterError, match="must be a class"):
        jrk.acceptability_index(TABLE, jrk.MinVar(1.0))
    with pytest.raises(TypeError, match="one parameter"):
        jrk.acceptability_index(TABLE, jrk.MinMaxVar2)

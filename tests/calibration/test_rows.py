import jax
import numpy as np

import jaxrisk as jrk
from jaxrisk.calibration import rows
from jaxrisk.calibration.fit import ModelAndDistortion
from jaxrisk.calibration.parameters import pack
from jaxrisk.calibration.quotes import ROW_WIDTH

MODEL, PSI = jrk.Heston(0.018, 7.6, 0.058, 2.0, -0.68), jrk.MinMaxVar(0.02)


def test_one_pass_agrees_with_the_adaptive_method_and_yields_to_it():
    packing, values = pack(ModelAndDistortion(MODEL, PSI))
    strike = np.tile(np.linspace(0.6, 1.25, ROW_WIDTH), (4, 1))
    batch = rows.Row(
        # One pass suffices; it is not accurate enough; asks diverge; a parameter is invalid.
        values=np.array([values, values, [0.24, 0.3, 0.2, 1.5, 0.9, 1.0], -values]),
        maturity=np.array([0.1, 0.1, 1.0, 0.1]),
        strike=strike,
        is_call=strike > 1,
        allowed_error=np.array([[1e-7], [1e-17], [1e-7], [1e-7]]) + 0 * strike,
        tolerance=np.full(4, 1e-8),
        distorted=np.ones(4, bool),
    )
    active = np.ones(4, bool)
    quick = rows.linearise_rows_quickly(packing, batch, active)
    adaptive = rows.linearise_rows(packing, batch, active)
    np.testing.assert_allclose(quick[0], adaptive[0], atol=1e-9)
    assert not np.array_equal(quick[0], adaptive[0])
    np.testing.assert_array_equal(quick[1:3], adaptive[1:3])
    assert np.isinf(quick[2, 1, -1, 0]) and np.isnan(quick[3, ..., 0]).all()

    staged = jax.jit(rows.linearise_rows_quickly)(packing, batch, active)
    np.testing.assert_allclose(staged[..., 0], quick[..., 0], atol=1e-13)


def test_one_pass_is_tried_only_for_smooth_laws_and_distortions(lattice):
    assert rows.suits_one_pass(MODEL, PSI)
    assert not rows.suits_one_pass(MODEL, jrk.ExpectedShortfall(tail=0.9))
    assert not rows.suits_one_pass(jrk.VarianceGamma(0.1, 0.2, -0.1), PSI)
    assert not rows.suits_one_pass(lattice, PSI)

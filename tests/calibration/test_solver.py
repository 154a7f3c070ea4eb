"""The search and the naming of parameters, on problems that need no law."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxrisk as jrk
from jaxrisk.calibration.box import minimise_quadratic
from jaxrisk.calibration.fit import ModelAndDistortion
from jaxrisk.calibration.losses import soften
from jaxrisk.calibration.parameters import parameter_space

ROWS = np.array([[-1.0], [1.0]])
HESTON = jrk.Heston(0.04, 1.5, 0.05, 0.5, -0.7)


def fit(residuals, start, **options):
    """Least squares through `gmm`, with two observations whose mean is the residuals."""
    return jrk.gmm(residuals, start, ROWS, weighting="one-step", **options)


def valley(p, rows):
    return jnp.array([10 * (p["b"] - p["a"] ** 2), 1 - p["a"]]) + rows


def two_wells(p, rows):
    return jnp.array([p["a"] ** 2 - 1, 0.3 * (p["a"] + 1)]) + rows


@given(st.integers(0, 10_000))
def test_a_quadratic_over_a_box_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix, target = (
        random.normal(size=(12, 7)) * 10 ** random.uniform(-2, 2, 7),
        random.normal(size=12),
    )
    low, high = -random.choice([0, 0.1, np.inf], 7), random.choice([0.05, np.inf], 7)
    with np.errstate(all="ignore"):
        found = minimise_quadratic(matrix.T @ matrix, -target @ matrix, low, high)
    expected = optimize.lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_it_follows_a_curved_valley(optimizer):
    found = fit(valley, {"a": -1.2, "b": 1.0}, optimizer=optimizer)
    assert found.converged is True
    np.testing.assert_allclose(found.estimate, [1, 1], atol=1e-8)


def test_large_residuals_do_not_slow_the_last_digits():
    # Gauss-Newton alone comes a fifth nearer at each step here, and takes some sixty.
    def bent(p, rows):
        return jnp.array([p["a"] + 1, 0.8 * p["a"] ** 2 + p["a"] - 1]) + rows

    found = fit(bent, {"a": 0.5}, tolerance=1e-14)
    assert found.converged and abs(found.estimate[0]) < 1e-6 and found.steps < 20


def test_a_first_order_optimiser_respects_bounds():
    options = {"optimizer": optax.adam(0.02), "bounds": {"a": (None, 0.5)}, "tolerance": 1e-10}
    found = fit(valley, {"a": 0.0, "b": 1.0}, **options)
    np.testing.assert_allclose(found.estimate, [0.5, 0.25], atol=1e-5)


def test_a_bound_is_met_exactly_and_has_no_standard_error():
    found = fit(valley, {"a": 3.0, "b": 1.0}, bounds={"a": (None, 0.5)})
    assert found.parameters["a"] == 0.5 and np.isnan(found.standard_errors["a"])
    np.testing.assert_allclose(found.parameters["b"], 0.25)
    assert "at a bound" in found.summary()


def test_fixed_values_stay():
    for fixed, a in ("a", 3.0), ({"a": 2}, 2.0):
        found = fit(valley, {"a": 3.0, "b": 1.0}, fixed=fixed)
        assert found.names == ("b",) and found.fitted["a"] == a
        np.testing.assert_allclose(found.fitted["b"], a**2)


def test_a_parameter_can_leave_and_reach_the_end_of_its_domain():
    def miss(psi, data):
        return psi.stress - data

    assert jrk.gmm(miss, jrk.MinVar(2.0), ROWS - 1).distortion.stress == 0
    np.testing.assert_allclose(jrk.gmm(miss, jrk.MinVar(0.0), ROWS + 50).distortion.stress, 50)


def test_several_starts_find_the_deeper_well():
    assert fit(two_wells, {"a": 1.5}).parameters["a"] > 0
    several = jax.jit(lambda a: fit(two_wells, {"a": a}, starts=16).parameters["a"])
    np.testing.assert_allclose(
        [fit(two_wells, {"a": 1.5}, starts=16).estimate[0], several(1.5)], -1
    )


def test_a_step_into_nan_is_rejected():
    found = fit(lambda p, rows: jnp.log(p["a"]) + 5 + rows, {"a": 1.0})
    np.testing.assert_allclose(found.estimate, np.exp(-5))


def test_the_edge_of_a_nan_region_is_not_a_minimum():
    def walled(p, rows):
        return jnp.where(p["a"] > 1, p["a"], jnp.nan) + rows

    with pytest.warns(jrk.CalibrationWarning, match="not a minimum"):
        assert not fit(walled, {"a": 3.0}).converged


def test_a_failed_fit_never_returns_its_start():
    with pytest.raises(jrk.AccuracyError, match="NaN or infinite at the start"):
        fit(lambda p, rows: jnp.log(p["a"]) + rows, {"a": -1.0})
    with pytest.raises(jrk.AccuracyError, match="do not respond"):
        fit(lambda p, rows: jnp.maximum(p["a"], 1) + rows, {"a": 0.0})
    with pytest.warns(jrk.CalibrationWarning, match="ran out of steps"):
        found = fit(valley, {"a": -1.2, "b": 1.0}, max_steps=1)
    assert not found.converged and np.isnan(found.fitted["a"]) and "FAILED" in repr(found)


def test_parameters_that_only_act_together_are_not_identified():
    def product(p, rows):
        return jnp.array([p["a"] * p["b"] - 2, p["a"] * p["b"] - 3, p["c"] - 1]) + rows

    with pytest.warns(jrk.CalibrationWarning, match="other values of a, b fit as well"):
        found = fit(product, {"a": 1.0, "b": 1.0, "c": 0.0})
    np.testing.assert_allclose(list(found.standard_errors.values()), [np.inf, np.inf, 0.5**0.5])


def test_weights_keep_summing_to_one():
    def miss(psi, rows):
        return psi.weights[:2] - jnp.array([0.1, 0.6]) + rows

    found = fit(miss, jrk.ShortfallMixture([0.1, 0.5, 1.0], [0.3, 0.3, 0.4]))
    np.testing.assert_allclose(found.distortion.weights, [0.1, 0.6, 0.3])


def test_names_are_as_short_as_they_can_be():
    parts = jrk.MixedDistortion([jrk.MinVar(0.1), jrk.MaxVar(0.2)], [0.5, 0.5])
    pair = ModelAndDistortion(HESTON, parts)
    assert parameter_space(pair, "model").names == (
        "parts.0.stress",
        "parts.1.stress",
        "weights[0]",
    )
    with pytest.raises(jrk.ParameterError, match=r"write parts\.0\.stress or parts\.1\.stress"):
        parameter_space(pair, "stress")
    law = 2 * jrk.BlackScholes(0.2).log_return(1.0)
    assert parameter_space(law).names == ("sigma", "rate", "shift")
    assert "maturity" in parameter_space(law, bounds={"maturity": (0, 2)}).names


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"fixed": "kapa"},
            jrk.ParameterError,
            "no parameter is named 'kapa'; there are v0, kappa",
        ),
        ({"fixed": {"rho": 2}}, jrk.ParameterError, "fixed value of rho must lie in"),
        ({"fixed": ["v0", "kappa", "theta", "sigma", "rho"]}, jrk.ParameterError, "nothing to fit"),
        ({"bounds": {"rho": (2, 3)}}, jrk.ParameterError, "outside its domain"),
        ({"bounds": {"rho": (0.5, 0)}}, jrk.ParameterError, "low < high"),
        ({"bounds": {"rho": 0.5}}, jrk.ParameterError, "two plain numbers"),
        ({"starts": 0}, jrk.ParameterError, "starts must be"),
        ({"optimizer": "adam"}, TypeError, "optax.adam"),
        ({"maxsteps": 3}, TypeError, "unexpected keyword 'maxsteps'"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(valley, HESTON, **options)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_softened_residual_squares_to_the_loss(loss):
    def rho(r):
        z = (r / 2) ** 2
        return 4 * (jnp.log1p(z) if loss == "cauchy" else jnp.where(z < 1, z, abs(r) - 1))

    r = np.array([-30, -2.5, -1e-6, 0.0, 0.7, 1.9, 5])
    soft = soften(r, loss, 2.0)
    np.testing.assert_allclose(soft.residual**2, rho(r), rtol=1e-12)
    np.testing.assert_allclose(2 * soft.residual * soft.slope, jax.vmap(jax.grad(rho))(r))
    second = jax.vmap(jax.grad(jax.grad(rho)))(r)
    np.testing.assert_allclose(2 * soft.curvature, np.maximum(second, 0), atol=1e-12)

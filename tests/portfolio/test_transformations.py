import jax
import numpy as np
import pytest

import jaxrisk as jrk


def test_vmap_over_windows_matches_plain_calls_and_spoils_only_the_bad_ones(make_returns):
    history = make_returns(0, 44)
    windows = np.stack([history[start : start + 40] for start in range(5)])
    tails, caps = np.array([0.1, 0.3, 0.2, -1.0, 0.2]), np.array([1.0, 0.3, 1.0, 1.0, 0.1])
    windows[2, 0, 0] = np.nan

    def solve(returns, tail, cap):
        psi = jrk.ExpectedShortfall(tail=tail)
        return jrk.optimal_portfolio(returns, psi, constraints=jrk.Constraints(upper=cap))

    batch = jax.jit(jax.vmap(solve))(windows, tails, caps)
    assert batch.converged.tolist() == [True, True, False, False, False]
    assert (
        np.isnan(np.asarray(batch.weights)[2:]).all() and np.isnan(np.asarray(batch.risk)[2:]).all()
    )
    for row in range(2):
        plain = solve(windows[row], tails[row], caps[row])
        np.testing.assert_allclose(np.asarray(batch.weights)[row], plain.weights, atol=1e-9)


def test_smoothed_weights_have_the_derivatives_of_finite_differences(make_returns):
    returns, probe = make_returns(1), np.arange(5.0)

    def solve(returns, tail, upper, cap, smoothing):
        return jrk.optimal_portfolio(
            returns,
            jrk.ExpectedShortfall(tail=tail),
            objective=jrk.MostReturn(cap),
            constraints=jrk.Constraints(upper=upper),
            smoothing=smoothing,
            tolerance=1e-11,
        )

    def score(inputs):
        return probe @ solve(*inputs).weights

    inputs = (returns, 0.11, 0.35, 0.0165, 1e-3)
    assert solve(*inputs).weights.max() == 0.35
    gradients = jax.grad(score)(inputs)
    for index, (value, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        step = 1e-5 * np.abs(value) * np.random.default_rng(0).uniform(0.5, 1.5, np.shape(value))
        up, down = (
            score((*inputs[:index], value + s, *inputs[index + 1 :])) for s in (step, -step)
        )
        assert abs(up - down) > 1e-8
        assert np.sum(gradient * step) == pytest.approx(float(up - down) / 2, rel=1e-3)

    psi, objective = jrk.ExpectedShortfall(tail=0.11), jrk.MostReturn(0.02)
    limits = jrk.Constraints(upper=0.35)
    exact = jrk.optimal_portfolio(returns, psi, objective=objective, constraints=limits)
    np.testing.assert_allclose(
        solve(returns, 0.11, 0.35, 0.02, 1e-7).weights, exact.weights, atol=1e-3
    )


def test_the_exact_optimum_refuses_a_derivative(make_returns):
    def risk(tail):
        return jrk.optimal_portfolio(make_returns(0), jrk.ExpectedShortfall(tail=tail)).risk

    with pytest.raises(jrk.ParameterError, match="`smoothing`"):
        jax.grad(risk)(0.1)

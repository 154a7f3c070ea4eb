"""Every law, model and distortion through jit, vmap, jvp, grad and a Hessian."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as jrk
from tests.catalogue import LAWS, MODELS
from tests.support.compiling import quickly

STEP = 1e-4
# Each entry is a program to compile, so distortions go through as mixtures. A wrong derivative in
# one part is a wrong derivative of the whole.
DISTORTIONS = {
    "smooth": [
        jrk.Identity(),
        jrk.MinVar(0.7),
        jrk.MaxVar(0.7),
        jrk.MinMaxVar(0.7),
        jrk.MaxMinVar(0.7),
        jrk.MinMaxVar2(0.7, 0.3),
        jrk.Wang(0.4),
        jrk.ProportionalHazard(1.6),
        jrk.DualPower(2.5),
        jrk.ExponentialSpectrum(3.0),
    ],
    "quantiles": [
        jrk.ExpectedShortfall(tail=0.1),
        jrk.ValueAtRisk(tail=0.2),
        jrk.RangeValueAtRisk(0.05, 0.3),
        jrk.PiecewiseLinear([0.15, 0.5], [0.3, 0.8]),
    ],
    "shortfalls": [
        jrk.ConstantCostOfCapital(0.1),
        jrk.TwoShortfalls(0.05, 0.6, 0.3),
        jrk.ShortfallMixture([0.1, 0.7], [0.4, 0.6]),
        jrk.WorstCase(),
        jrk.LearnableDistortion([0.2, -0.1, 0.4], tails=[0.02, 0.3, 0.8]),
    ],
    "combined": [
        jrk.BetaDistortion(0.6, 1.5),
        jrk.MinimumDistortion([jrk.MinVar(1.0), jrk.MaxVar(0.5)]),
        jrk.ComposedDistortion(jrk.MinVar(1.0), jrk.ExpectedShortfall(tail=0.3)),
    ],
    "functions": [
        jrk.FunctionDistortion(lambda u, k: u**k, 0.6),
        jrk.SpectralDistortion(lambda u, k: k * (1 - u) ** (k - 1), 2.5),
        jrk.KusuokaDistortion(lambda tail, k: tail**k, 1.5),
    ],
}
CONVOLVED = "IndependentSum by convolution"
MAPPED = {
    "affine": 1.0 - 2.0 * jrk.Gamma(3.0, 2.0),
    "exp": jrk.Normal(0.1, 0.3).exp(),
    "map": jrk.Normal(0.1, 0.3).map(jnp.arctan),
    "distorted": jrk.Normal(0.1, 0.3).distort(jrk.ExpectedShortfall(tail=0.4)),
    "butterfly": jrk.LogNormal(0.0, 0.2).apply(jrk.Butterfly(0.8, 1.0, 1.15)),
    "straddle": jrk.Normal(0.1, 0.3).apply(jrk.Straddle(0.2)),
}


def along_a_line(module):
    """t -> the module with every parameter moved, by its own amount, within its constraints."""
    arrays, static = eqx.partition(module, eqx.is_inexact_array)
    rng = np.random.default_rng(0)

    def direction(path, leaf):
        name, leaf = jax.tree_util.keystr(path), np.asarray(leaf)
        if any(word in name for word in ("strip", "cone", "support", "breaks")):
            return np.zeros_like(leaf)
        step = np.where(np.isfinite(leaf), leaf, 0) * rng.uniform(0.2, 1, leaf.shape)
        if leaf.ndim == 1 and np.isclose(leaf.sum(), 1):
            step -= step.mean()
        if leaf.ndim == 1 and leaf.size and leaf[-1] == 1:
            step[-1] = 0
        return (step + step.T) / 2 if leaf.shape == (2, 2) else step

    steps = jax.tree_util.tree_map_with_path(direction, arrays)
    return lambda t: eqx.combine(jax.tree.map(lambda x, d: x + t * d, arrays, steps), static)


def check_derivatives(function, second, invalid, edge=False):
    """Compare the gradient and the Hessian of function(t, second) with finite differences."""

    def all_orders(point):
        def both(point):
            value, gradient = jax.value_and_grad(lambda p: function(*p))(point)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(both, has_aux=True)(point)
        return value, gradient, hessian

    offsets = STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    at_edge = STEP * np.array([[0, 0], [0, 1], [0, 2]]) if edge else np.zeros((0, 2))
    points = np.concatenate([offsets + np.array([0, second]), at_edge, [[0, invalid]]])
    value, gradient, hessian = map(np.asarray, quickly(jax.vmap(all_orders), points))

    assert np.isnan(value[-1]) and np.isnan(gradient[-1, 1])
    assert np.isfinite(value[:-1]).all() and np.isfinite(hessian[:-1]).all()
    scale = max(np.abs(gradient[0]).max(), abs(value[0]))
    slopes = (value[[1, 3]] - value[[2, 4]]) / (2 * STEP)
    np.testing.assert_allclose(gradient[0], slopes, rtol=1e-6, atol=1e-6 * scale)
    bends = (gradient[[1, 3]] - gradient[[2, 4]]) / (2 * STEP)
    np.testing.assert_allclose(hessian[0], bends, rtol=1e-5, atol=1e-5 * scale)
    if edge:
        one_sided = (4 * value[6] - 3 * value[5] - value[7]) / (2 * STEP)
        np.testing.assert_allclose(gradient[5, 1], one_sided, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_model(name):
    moved = along_a_line(MODELS[name])
    strikes = jnp.array([0.2, 0.9, 1.05, 5.0])

    def prices(t, stress):
        law = moved(t).asset_price(1.0, 0.5 + 0.1 * t, 0.03)
        options = jrk.Option(strikes * (1 + 0.2 * t), is_call=strikes > 1)
        bid, ask = jrk.bid_ask(law, jrk.MinMaxVar(stress), options)
        return jnp.sum(bid + 2 * ask)

    check_derivatives(prices, 0.6, invalid=-0.5, edge=True)


@pytest.mark.parametrize("name", [name for name in LAWS | MAPPED if name != CONVOLVED])
def test_law(name):
    moved = along_a_line((LAWS | MAPPED)[name])

    def value(t, stress):
        return jrk.distorted_expectation(moved(t), jrk.MaxVar(stress))

    check_derivatives(value, 0.6, invalid=-0.5, edge=True)


def test_convolved_sum():
    """To first order only: its Hessian, a quadrature within a quadrature, takes minutes."""
    moved = along_a_line(LAWS[CONVOLVED])
    both = jax.value_and_grad(lambda t: jrk.distorted_expectation(moved(t), jrk.MaxVar(0.6)))
    value, slope = jax.jit(jax.vmap(both))(STEP * np.array([0.0, 1.0, -1.0]))
    np.testing.assert_allclose(slope[0], (value[1] - value[2]) / (2 * STEP), rtol=1e-6)


@pytest.mark.parametrize("group", DISTORTIONS)
def test_distortions(group):
    parts = DISTORTIONS[group]
    moved = along_a_line(jrk.MixedDistortion(parts, np.full(len(parts), 1 / len(parts))))

    def value(t, std):
        return jrk.distorted_expectation(jrk.LogNormal(0.1, std), moved(t))

    check_derivatives(value, 0.4, invalid=-0.4)


def test_the_battery_covers_every_public_class():
    distortions = (part for group in DISTORTIONS.values() for part in group)
    covered = {jrk.MixedDistortion, *map(type, (*distortions, *MODELS.values(), *LAWS.values()))}
    abstract = {jrk.Distortion, jrk.Model, jrk.Law}
    public = {
        x for x in vars(jrk).values() if isinstance(x, type) and issubclass(x, tuple(abstract))
    }
    assert public - abstract - covered == {jrk.CosineSeries}  # which has tests of its own

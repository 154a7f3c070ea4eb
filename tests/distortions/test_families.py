"""Every family against its formula in mpmath, next to both ends."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrisk as jrk
from jaxrisk import LogProbability

INF = np.inf
LOG_ODDS = np.array([-60, -36, -9, -2.5, -1.1, -0.3, 0.2, 1.7, 8, 36, 60.0])


def wang(u, shift):
    lower = min(u, 1 - u)
    z = mp.findroot(lambda z: mp.log(mp.ncdf(z) / lower), -mp.sqrt(-2 * mp.log(2 * lower)))
    return mp.ncdf((z if u < 0.5 else -z) + shift)


def polyline(u, first, second, mass):
    corners = [(0, mass), (mp.mpf(0.1), first), (mp.mpf(0.6), second), (1, 1)]
    (a, low), (b, high) = next(c for c in zip(corners, corners[1:]) if u <= c[1][0])  # noqa: RUF007, B905
    return low + (high - low) * (u - a) / (b - a)


def minvar(u, stress):
    return 1 - (1 - u) ** (1 + stress)


def maxvar(u, stress):
    return u ** (1 / (1 + stress))


# The constructor, the formula, the parameters, the slopes at 0 and 1, and the powers of the tails.
FAMILIES = {
    "minvar": (jrk.MinVar, minvar, [1.5], [2.5, 0], [1, 2.5]),
    "maxvar": (jrk.MaxVar, maxvar, [3.0], [INF, 0.25], [0.25, 1]),
    "minmaxvar": (jrk.MinMaxVar, lambda u, s: minvar(maxvar(u, s), s), [1.0], [INF, 0], [0.5, 2]),
    "maxminvar": (jrk.MaxMinVar, lambda u, s: maxvar(minvar(u, s), s), [1.0], [INF, 0], [0.5, 2]),
    "minmaxvar2": (
        jrk.MinMaxVar2, lambda u, a, b: minvar(maxvar(u, a), b), [0.0, 0.25], [1.25, 0], [1, 1.25],
    ),
    "hazard": (jrk.ProportionalHazard, lambda u, g: u ** (1 / g), [0.5], [0, 2], [2, 1]),
    "dual power": (jrk.DualPower, lambda u, nu: minvar(u, nu - 1), [0.5], [0.5, INF], [1, 0.5]),
    "wang": (jrk.Wang, wang, [0.4], [INF, 0], [1, 1]),
    "exponential": (
        jrk.ExponentialSpectrum, lambda u, k: mp.expm1(-k * u) / mp.expm1(-k), [3.0],
        [3 / -np.expm1(-3), 3 / np.expm1(3)], [1, 1],
    ),
    "shortfall": (
        lambda t: jrk.ExpectedShortfall(tail=t), lambda u, t: min(u / t, 1), [0.7], [1 / 0.7, 0],
        [1, INF],
    ),
    "range": (
        jrk.RangeValueAtRisk, lambda u, a, b: min(max((u - a) / (b - a), 0), 1), [0.1, 0.9], [0, 0],
        [INF, INF],
    ),
    "beta": (
        jrk.BetaDistortion, lambda u, a, b: mp.betainc(a, b, 0, u, regularized=True), [0.6, 2.5],
        [INF, 0], [0.6, 2.5],
    ),
    "cost of capital": (
        jrk.ConstantCostOfCapital, lambda u, r: (r + u) / (1 + r), [0.25], [0.8, 0.8], [0, 1],
    ),
    "two shortfalls": (
        jrk.TwoShortfalls, lambda u, a, b, w: w * min(u / a, 1) + (1 - w) * min(u / b, 1),
        [0.1, 0.8, 0.25], [2.5 + 0.75 / 0.8, 0], [1, INF],
    ),
    "knots": (
        lambda a, b, m: jrk.PiecewiseLinear([0.1, 0.6], jnp.stack([a, b]), m), polyline,
        [0.3, 0.8, 0.0], [3, 0.5], [1, 1],
    ),
    "mixed with a dual": (
        lambda s, w: jrk.MixedDistortion(
            [jrk.MaxVar(s).dual, jrk.Identity()], jnp.stack([w, 1 - w])
        ),
        lambda u, s, w: w * (1 - maxvar(1 - u, s)) + (1 - w) * u, [1.0, 0.4], [0.8, INF], [1, 0.5],
    ),
}  # fmt: skip
each_family = pytest.mark.parametrize("name", FAMILIES)


@functools.cache
def computed(name):
    make, _, parameters, *_ = FAMILIES[name]

    def everything(parameters):
        levels = LogProbability.from_log_odds(jnp.append(LOG_ODDS, jnp.array([-1e12, 1e12])))
        logs, back = jax.vjp(lambda x: jnp.stack(make(*x).formula(levels)), parameters)
        psi = make(*parameters)
        ends = jnp.array([-INF, INF])
        slopes = psi._slope(LogProbability.from_log_odds(jnp.append(LOG_ODDS, ends)))
        picks = jnp.eye(logs.size).reshape(-1, *logs.shape)
        gradients = jax.vmap(back)(picks)[0].reshape(*logs.shape, -1)
        return logs, gradients, slopes, psi._invert(LogProbability(*logs)).log_odds

    return [np.asarray(x) for x in jax.jit(everything)(jnp.array(parameters))]


@functools.cache
def exact(name):
    """log psi and log(1 - psi), their gradients, and psi', by short steps in long arithmetic."""
    _, formula, parameters, *_ = FAMILIES[name]
    logs, gradients, slopes = [], [], []
    with mp.workdps(140):
        step = mp.mpf(10) ** -50
        for t in LOG_ODDS:
            u, x = 1 / (1 + mp.exp(-t)), [mp.mpf(p) for p in parameters]
            value = mp.mpf(formula(u, *x))
            moved = [formula(u, *x[:i], p + step, *x[i + 1 :]) for i, p in enumerate(x)]
            logs.append([mp.log(value), mp.log(1 - value)])
            sides = (value, value - 1) if 0 < value < 1 else (mp.inf, mp.inf)
            gradients.append([[(m - value) / step / side for m in moved] for side in sides])
            slopes.append((formula(u + step, *x) - value) / step)
    return np.array(logs, float).T, np.array(gradients, float).swapaxes(0, 1), np.float64(slopes)


@each_family
def test_both_logarithms_keep_their_digits(name):
    assert_allclose(computed(name)[0][:, :-2], exact(name)[0], rtol=2e-13)


@each_family
def test_gradients_in_the_parameters(name):
    gradients = computed(name)[1]
    assert_allclose(gradients[:, :-2], exact(name)[1], rtol=1e-10, atol=1e-14)
    assert np.isfinite(gradients).all()


@each_family
def test_spectrum_and_its_limits(name):
    assert_allclose(computed(name)[2], [*exact(name)[2], *FAMILIES[name][3]], rtol=1e-11)


@each_family
def test_power_laws_hold_far_past_underflow(name):
    logs = computed(name)[0]
    assert_allclose([logs[0, -2] / -1e12, logs[1, -1] / -1e12], FAMILIES[name][4], atol=1e-6)


@each_family
def test_inverse_undoes_the_value_where_it_rises(name):
    logs, _, _, inverse = computed(name)
    rising = np.isfinite(logs[:, :-2]).all(axis=0)
    if name == "cost of capital":  # next to the jump, psi is constant to rounding
        rising &= LOG_ODDS > -9
    assert_allclose(inverse[:-2][rising], LOG_ODDS[rising], rtol=1e-11)


@each_family
def test_float32(name):
    make, _, parameters, *_ = FAMILIES[name]

    def logs(x, t):
        return jnp.stack(make(*x).formula(LogProbability.from_log_odds(t)))

    with jax.enable_x64(False):
        found = jax.jit(logs)(np.float32(parameters), np.float32([*LOG_ODDS, -1e12, 1e12]))
    assert found.dtype == np.float32
    assert_allclose(found, computed(name)[0], rtol=1e-4, atol=1e-30)


def test_public_calls_at_the_ends():
    psi, levels = jrk.MinVar(1.0), jnp.array([0.0, 0.25, 1.0])
    assert_allclose(psi(levels), [0, 7 / 16, 1], rtol=1e-15)
    assert_allclose(psi.dual(levels), [0, 1 / 16, 1], rtol=1e-15)
    assert_allclose(psi.inverse(psi(levels)), levels, rtol=1e-15)
    assert_allclose(psi.dual.inverse(levels), [0, 0.5, 1], rtol=1e-15)
    assert_allclose(psi.spectrum(levels), [2, 1.5, 0], rtol=1e-13)
    assert_allclose(jax.vmap(jax.grad(psi))(levels), [2, 1.5, 0], rtol=1e-13)
    assert psi(levels.astype("float32")).dtype == "float32"
    assert psi.dual.dual is psi


def test_gradients_are_finite_where_the_slope_is_not():
    in_shift, in_level = jax.grad(lambda s, u: jrk.Wang(s)(u).sum(), (0, 1))(0.3, jnp.arange(2.0))
    assert in_shift == 0
    assert np.isfinite(in_level).all()


def test_inverse_of_a_flat_stretch_is_its_start():
    levels = jnp.array([0.0, 0.5, 1.0])
    assert_allclose(jrk.ExpectedShortfall(tail=0.2).inverse(levels), [0, 0.1, 0.2])
    assert_allclose(jrk.ValueAtRisk(tail=0.2).inverse(levels), [0, 0.2, 0.2])
    assert_allclose(jrk.PiecewiseLinear([0.2, 0.7], [0.5, 0.5]).inverse(levels), [0, 0.2, 1])


@pytest.mark.parametrize(("a", "b"), [(0.01, 0.02), (1000.0, 1000.0), (0.3, 1000.0), (900.0, 0.5)])
def test_beta_converges_over_its_domain(a, b):
    from scipy.special import betainc

    levels = (a + 1) / (a + b + 2) * np.array([0.98, 0.99999, 1.00001])
    assert_allclose(jrk.BetaDistortion(a, b)(levels), betainc(a, b, levels), rtol=1e-10)


@pytest.mark.parametrize(
    ("psi", "concave"),
    [
        (jrk.Wang(0.1), True),
        (jrk.Wang(-0.1), False),
        (jrk.Wang(-0.1).dual, True),
        (jrk.Wang(1e-4).dual, False),
        (jrk.Wang(0.0).dual, True),
        (jrk.ProportionalHazard(0.9), False),
        (jrk.DualPower(1.0), True),
        (jrk.ValueAtRisk(tail=0.1), False),
        (jrk.RangeValueAtRisk(0.0, 0.3), True),
        (jrk.RangeValueAtRisk(0.1, 0.3), False),
        (jrk.BetaDistortion(1.2, 3.0), False),
        (jrk.PiecewiseLinear([0.0, 0.3, 1.0], [0.0, 0.3, 1.0]), True),
        (jrk.PiecewiseLinear([0.1, 0.5], [0.2, 0.9], 0.15), False),
        (jrk.PiecewiseLinear([0.5, 1.0], [0.8, 0.9]), False),
    ],
    ids=repr,
)
def test_concavity(psi, concave):
    assert bool(psi.is_concave) is concave


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jrk.MinMaxVar(-0.1), "stress must lie in"),
        (lambda: jrk.Wang(np.nan), "shift must lie in"),
        (lambda: jrk.ExpectedShortfall(), "exactly one"),
        (lambda: jrk.ExpectedShortfall(confidence=95), "confidence must lie in"),
        (lambda: jrk.RangeValueAtRisk(0.3, 0.2), "low < high"),
        (lambda: jrk.PiecewiseLinear([0.5, 0.2], [0.3, 0.4]), "increasing levels"),
        (lambda: jrk.PiecewiseLinear([0.2, 0.5], [0.4, 0.3]), "never decrease"),
        (lambda: jrk.PiecewiseLinear([0.2], [0.3], 0.4), "mass_at_zero"),
        (lambda: jrk.PiecewiseLinear([0.2], [0.3, 0.4]), "one value for each"),
        (lambda: jrk.ShortfallMixture([0.1, 0.2], [1.0, 1.0]), "sum to 1"),
        (lambda: jrk.MixedDistortion([jrk.Identity()], [0.5, 0.5]), "1 weights"),
        (lambda: jrk.MinimumDistortion([jrk.Wang]), "expected a distortion"),
        (lambda: jrk.Identity()(1.5), "level must lie in"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(jrk.ParameterError, match=message):
        make()


def test_a_bad_traced_parameter_spoils_its_own_element():
    both = jax.vmap(jax.value_and_grad(lambda s: jrk.MaxVar(s)(0.25)))(jnp.array([1.0, -0.5]))
    assert_allclose(both, [[0.5, np.nan], [np.log(4) / 8, np.nan]])

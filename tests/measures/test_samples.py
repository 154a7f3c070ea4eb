"""Distorted expectations of samples and discrete laws, and the axioms that they obey."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrisk as jrk
from jaxrisk.measures.samples import evaluate_sample

SIZE = 6
# Small integers make ties, and levels that fall on jumps, common.
outcomes = st.lists(st.integers(-5, 5), min_size=SIZE, max_size=SIZE).map(np.float64)
counts = st.lists(st.integers(0, 4), min_size=SIZE, max_size=SIZE).filter(any).map(np.array)
tails = st.integers(1, 23).map(lambda k: k / 24)
concave = st.one_of(
    st.floats(0, 4).map(jrk.MinMaxVar), tails.map(lambda t: jrk.ExpectedShortfall(tail=t))
)
SLACK = 1e-12


def risk(x, count, psi):
    return float(jrk.risk(jrk.Discrete(x, count / count.sum()), psi))


def padded_premium(losses, psi):
    """One shape for every length."""
    padded = np.pad(np.float64(losses), (0, 50 - len(losses)), constant_values=np.nan)
    return jrk.premium(padded, psi, omit_nan=True)


@pytest.mark.parametrize(
    ("losses", "level", "expected"),
    [
        (range(5), {"confidence": 0.75}, 3.8),
        (range(4), {"tail": 0.4}, 2.625),
        (range(50), {"confidence": 0.99}, 49),
        (range(10), {"confidence": 0.9}, 9),
        (range(20), {"confidence": 0.95}, 19),
        ([7], {"tail": 0.05}, 7),
    ],
)
def test_published_shortfalls(losses, level, expected):
    assert_allclose(padded_premium(losses, jrk.ExpectedShortfall(**level)), expected, rtol=1e-14)


@pytest.mark.parametrize(("size", "confidence"), [(20, 0.95), (10, 0.9), (50, 0.98), (10, 0.7)])
def test_a_level_on_a_jump_up_to_rounding(size, confidence):
    for side, expected in (("upper", -1), ("lower", 0)):
        var = jrk.ValueAtRisk(confidence=confidence, side=side)
        assert padded_premium(range(size), var) == round(size * confidence) + expected


def test_kims_example():
    x = [-200, -200, 20, 20, 20, 20], np.array([5, 0, 95, 0, 0, 0])
    y = [-300, -200, 20, 20, 20, 20], np.array([4, 1, 95, 0, 0, 0])
    for (values, count), shortfall in ((x, 200), (y, 280)):
        values = np.float64(values)
        assert_allclose(risk(values, count, jrk.ExpectedShortfall(tail=0.05)), shortfall)
        assert risk(values, count, jrk.ValueAtRisk(tail=0.05, side="lower")) == 200
        assert risk(values, count, jrk.ValueAtRisk(tail=0.05)) == -20


@given(outcomes, counts, st.floats(0, 4))
def test_against_the_choquet_integral(x, count, stress):
    grid = np.arange(-5, 5)
    below = (x <= grid[:, None]) @ count / count.sum()
    expected = np.sum(1 - (1 - below ** (1 / (1 + stress))) ** (1 + stress)) - 5
    assert_allclose(risk(x, count, jrk.MinMaxVar(stress)), expected, atol=SLACK)


@given(outcomes, outcomes, counts, concave, st.floats(0, 3))
def test_the_four_coherence_axioms(x, y, count, psi, number):
    alone = risk(x, count, psi)
    assert risk(x + y, count, psi) <= alone + risk(y, count, psi) + SLACK
    assert risk(x + np.abs(y), count, psi) <= alone + SLACK
    assert_allclose(risk(number * x, count, psi), number * alone, atol=SLACK)
    assert_allclose(risk(x + number, count, psi), alone - number, atol=SLACK)


@given(outcomes, outcomes, counts, concave | tails.map(lambda t: jrk.ValueAtRisk(tail=t)))
def test_comonotonic_additivity(x, y, count, psi):
    y = np.sort(y)[np.argsort(np.argsort(x))]
    assert jrk.is_comonotonic(x, y)
    assert_allclose(risk(x + y, count, psi), risk(x, count, psi) + risk(y, count, psi), atol=SLACK)


@given(outcomes, counts, concave, st.permutations(range(SIZE)))
def test_law_invariance(x, count, psi, order):
    expected = risk(x, count, psi)
    assert_allclose(risk(x[order], count[order], psi), expected, atol=SLACK)
    assert_allclose(padded_premium(np.repeat(-x, count), psi), expected, atol=SLACK)


def test_value_at_risk_is_not_subadditive():
    first, second = -100 * np.eye(SIZE)[:2]
    count, var = np.array([4, 4, 92, 0, 0, 0]), jrk.ValueAtRisk(tail=0.05)
    assert risk(first, count, var) == risk(second, count, var) == 0
    assert risk(first + second, count, var) == 100


EVENTS = np.array(list(itertools.product([0, 1], repeat=SIZE)))


@given(outcomes, counts, tails)
def test_the_chain_of_tail_measures(x, count, tail):
    law = jrk.Discrete(x, count / count.sum())
    wce = jrk.worst_conditional_expectation(law, tail=tail)
    tce = jrk.tail_conditional_expectation(law, tail=tail)
    var = risk(x, count, jrk.ValueAtRisk(tail=tail))
    assert np.all(
        np.diff([risk(x, count, jrk.ExpectedShortfall(tail=tail)), wce, tce, var]) < SLACK
    )

    likely = EVENTS[24 * EVENTS @ count > round(24 * tail) * count.sum()]
    assert_allclose(wce, np.max(likely @ (-x * count) / (likely @ count)), atol=SLACK)
    assert_allclose(tce, -np.average(x, weights=count * (-x >= var - SLACK)), atol=SLACK)


def test_worst_conditional_expectation_of_many_states():
    x = np.arange(50.0)
    assert_allclose(jrk.worst_conditional_expectation(x, confidence=0.9), -2.5)
    with pytest.raises(jrk.ParameterError, match="at most 22"):
        jrk.worst_conditional_expectation(jrk.Discrete(x, x / x.sum()), tail=0.1)


@given(outcomes, counts, st.floats(0, 4))
def test_the_worst_case_measure_attains_the_risk_and_is_allowed(x, count, stress):
    p, psi = count / count.sum(), jrk.MinMaxVar(stress)
    q = np.asarray(jrk.distorted_probabilities(x, psi, probabilities=p))
    assert_allclose([q.sum(), -q @ x], [1, risk(x, count, psi)], atol=SLACK)
    assert np.all(EVENTS @ q <= psi(EVENTS @ count / count.sum()) + SLACK)
    assert_allclose((x == x[:, None]) * (np.outer(q, p) - np.outer(p, q)), 0, atol=SLACK)


def test_supremum_over_mixtures():
    mixtures = [jrk.ShortfallMixture([0, 1], [0.5, 0.5]), jrk.ShortfallMixture([0.5, 1], [1, 0])]
    pnl = np.array([[-8.0, -1], [0, -1], [0, 1], [0, 1]])
    assert_allclose(jrk.supremum_risk(pnl, mixtures), [5, 1])


def test_gradients_where_probabilities_are_zero_or_outcomes_tie():
    x, p = np.array([3.0, -1, 1, 1, 9, 2]), np.array([0.2, 0, 0.1, 0.3, 0, 0.4])

    def by_pairs(x, p):  # MinVar(1) is the mean of the lesser of two draws
        return p @ jnp.minimum(x, x[:, None]) @ p / p.sum() ** 2

    def value(x, p, psi):
        return evaluate_sample(x, psi, probabilities=p).value

    gradient = jax.jit(jax.grad(value, (0, 1, 2)))
    assert_allclose(
        gradient(x, p, jrk.MinVar(1.0))[:2], jax.jit(jax.grad(by_pairs, (0, 1)))(x, p), atol=SLACK
    )
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradient(x, p, jrk.MaxVar(1.0))))


def test_second_derivatives_mix_outcomes_and_stress():
    def value(point):
        return evaluate_sample(point[:2], jrk.MaxVar(point[2])).value

    # The value is x1 - w (x1 - x0), with w = 2^(-1 / (1 + stress)).
    expected = jax.jit(jax.hessian(lambda y: y[0] - 2 ** (-1 / (1 + y[2])) * (y[0] - y[1])))
    point = np.array([3.0, 1.0, 0.5])
    assert_allclose(jax.jit(jax.hessian(value))(point), expected(point), atol=1e-14)


def test_axes_masks_pandas_and_dtypes():
    table, psi = np.random.default_rng(0).normal(size=(SIZE, 2)), jrk.ExpectedShortfall(tail=0.5)
    expected = -np.sort(table, axis=0)[:3].mean(axis=0)
    assert_allclose(jrk.risk(pd.DataFrame(table), psi), expected)
    assert_allclose(jrk.risk(table.T.tolist(), psi, axis=-1), expected)
    assert_allclose(jrk.risk(table, psi, axis=None), -np.sort(table.ravel())[:SIZE].mean())
    assert jrk.risk(np.float32(table), psi).dtype == np.float32
    mask = np.arange(SIZE)[:, None] < [2, 4]
    ragged = [-table[:2, 0].min(), -np.sort(table[:4, 1])[:2].mean()]
    assert_allclose(jrk.risk(np.where(mask, table, np.nan), psi, mask=mask), ragged)
    assert_allclose(jrk.risk(np.ma.masked_where(~mask, table), psi), ragged)


def test_float32_weights_keep_their_digits_without_x64():
    x = np.random.default_rng(0).permutation(50_000)
    with jax.enable_x64(False):
        q = jrk.distorted_probabilities(np.float32(x), jrk.MinVar(1.0))
    assert_allclose(q, (2 * (x.size - x) - 1) / x.size**2, rtol=1e-5)


def test_infinite_outcomes_count_only_with_weight():
    table = np.array([[1, -np.inf], [2, 0], [3, 0], [4, 0], [5, 0], [np.inf, 0]])
    result = jrk.evaluate(table, jrk.ExpectedShortfall(tail=0.5))
    assert_allclose(result.value, [2, -np.inf])
    assert result.status.tolist() == [jrk.Status.OK, jrk.Status.DIVERGENT]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1.0, np.nan], {}, "omit_nan=True"),
        ([], {}, "empty"),
        ([np.nan], {"omit_nan": True}, "empty"),
        (1.0, {}, "no axis"),
        (["a"], {}, "expected a number"),
        ([1.0, 2.0], {"probabilities": [1.5, -0.5]}, "negative"),
        ([1.0, 2.0], {"probabilities": [0.5, 0.6]}, "divide them by their sum"),
        ([1.0, 2.0], {"probabilities": [1.0]}, "one entry for each"),
        ([1.0, 2.0], {"mask": [0, 1]}, "boolean"),
    ],
)
def test_bad_samples_are_named(x, options, message):
    with pytest.raises(jrk.ParameterError, match=message):
        evaluate_sample(x, jrk.Identity(), **options)


def test_a_bad_traced_sample_spoils_only_itself():
    def value(x, p):
        return evaluate_sample(x, jrk.Identity(), probabilities=p).value

    x, p = np.array([[1, 3], [1, np.nan], [1, 3]]), np.array([[0.5, 0.5], [0.5, 0.5], [0.5, 0.6]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(x, p)
    assert_allclose(values, [2, np.nan, np.nan])
    assert_allclose(gradients, [[0.5, 0.5], [np.nan] * 2, [np.nan] * 2])


def test_a_large_sample_and_its_gradient_lower_for_cuda_with_no_callback():
    both = jax.jit(jax.value_and_grad(jrk.risk, (0, 1)))
    traced = both.trace(jax.ShapeDtypeStruct((10**6,), "float64"), jrk.MaxVar(1.0))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" in traced.lower(lowering_platforms=("cpu",)).as_text()


def test_the_hidden_entries_of_a_masked_array_never_count():
    x = np.ma.masked_greater([1.0, 3.0, 1e9], 10)
    assert jrk.premium(x, jrk.Identity(), jrk.Call(2.0)) == pytest.approx(0.5)
    weights = jrk.distorted_probabilities(x, jrk.Identity(), axis=None)
    np.testing.assert_allclose(weights, [0.5, 0.5, 0])
    with pytest.raises(jrk.ParameterError, match="masked array"):
        jrk.spectral_loss(x, jrk.Identity())


def test_omit_nan_does_not_hide_a_payoff_that_is_undefined():
    with pytest.raises(jrk.ParameterError, match="NaN"):
        jrk.rank_dependent_utility([-1.0, 4.0], jrk.Identity(), jnp.sqrt, omit_nan=True)

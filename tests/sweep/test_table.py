"""What goes into a sweep, and the table that comes out."""

import importlib
import pkgutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri

import jaxrisk as jrk
from jaxrisk.numerics.failure import evaluation
from jaxrisk.sweeping.program import Program
from tests.sweep.worker import rows_at_once


def product(a, b):
    return a * b


def test_a_grid_is_every_combination_with_the_last_axis_fastest():
    table = jrk.sweep(product, grid={"b": [1.0, 2.0], "a": range(3)}, chunk_size=4)
    assert list(table) == ["b", "a", "value", "status"]
    assert table["b"].tolist() == [1, 1, 1, 2, 2, 2]
    assert table["value"].tolist() == [0, 1, 2, 0, 2, 4]
    assert table["a"].dtype == int and (table["status"] == "OK").all()


def test_a_table_keeps_its_index_and_crosses_with_a_grid():
    frame = pd.DataFrame({"a": [2.0, 3.0]}, index=pd.Index(["calm", "crash"], name="case"))
    table = jrk.sweep(product, frame, grid={"b": [1.0, 10.0]})
    assert table.index.name == "case"
    assert table.loc["crash", "value"].tolist() == [3, 30]
    table = jrk.sweep(product, frame.assign(b=pd.array([2, None], "Float64")))
    assert table["status"].to_dict() == {"calm": "OK", "crash": "FAILED"}


@given(st.lists(st.floats(-9, 9) | st.just(np.nan), min_size=1, max_size=20), st.integers(1, 5))
def test_chunks_change_nothing_and_a_failure_costs_its_own_row(x, chunk_size):
    x = np.round(x, 6)
    table = jrk.sweep(lambda x: jnp.sqrt(x), {"x": x}, chunk_size=chunk_size)
    assert_allclose(table["value"], np.sqrt(np.where(x >= 0, x, np.nan)), rtol=1e-15)
    assert_array_equal(table["status"], np.where(x >= 0, "OK", "FAILED"))


def test_distortions_of_several_classes_and_strings_are_scenarios_too():
    def weight(psi, side):
        return (psi if side == "bid" else psi.dual)(0.3)

    psis = [jrk.Wang(0.2), jrk.MinVar(1.0), jrk.Wang(0.5)]
    table = jrk.sweep(weight, grid={"psi": psis, "side": ["bid", "ask"]})
    z = ndtri(0.3)
    expected = [ndtr(z + 0.2), ndtr(z - 0.2), 0.51, 0.09, ndtr(z + 0.5), ndtr(z - 0.5)]
    assert_allclose(table["value"], expected, rtol=1e-12)
    assert table["psi"][2] is psis[1]


def test_arguments_may_be_ragged_absent_or_without_any_array():
    def total(x):
        return -1 if x is None else jnp.sum(x)

    table = jrk.sweep(total, {"x": [np.ones(2), None, np.ones(3), 0.5]})
    assert table["value"].tolist() == [2, -1, 3, 0.5]


def test_results_are_labelled_in_the_order_written():
    class Pair(NamedTuple):
        bid: float
        ask: float

    def results(w):
        return {"z": Pair(w[0], w[1]), "m": jnp.outer(w, w)[:1], "t": (w[0] > 1, None, 7)}

    table = jrk.sweep(results, {"w": [[2.0, 3.0]]})
    assert list(table.iloc[0].items()) == [
        ("w[0]", 2), ("w[1]", 3), ("z.bid", 2), ("z.ask", 3), ("m[0,0]", 4), ("m[0,1]", 6),
        ("t[0]", True), ("t[2]", 7), ("status", "OK"),
    ]  # fmt: skip


def test_an_evaluation_gives_its_own_status_and_error():
    def judged(code):
        return evaluation(jnp.where(code == 1, jnp.inf, 5.0), 0.25, code)

    codes = {"code": list(map(int, jrk.Status))}
    table = jrk.sweep(judged, codes)
    assert list(table) == ["code", "value", "error", "status"]
    assert table["status"].tolist() == [status.name for status in jrk.Status]
    assert_array_equal(table["value"], [5, np.inf] + [np.nan] * (len(jrk.Status) - 2))
    assert table["error"][3] == 0.25

    table = jrk.sweep(lambda code: {"bid": judged(0), "ask": judged(code)}, codes)
    assert table.loc[3, ["bid", "bid.status", "ask.error"]].tolist() == [5, "OK", 0.25]
    assert table["ask.status"][3] == table["status"][3] == "TOLERANCE_MISSED"


def test_gradients_match_closed_forms_and_fail_apart_from_each_other():
    def both(w, n, seed):
        return {"power": jnp.sum(w**n), "log": jnp.log(w[0])}

    scenarios = {"w": [[2.0, 3.0], [-1.0, 1.0]], "n": [2, 2], "seed": [0, 1]}
    table = jrk.sweep(both, scenarios, gradient=True)
    slopes = [f"d({y})/d(w[{i}])" for y in ("power", "log") for i in (0, 1)]
    assert list(table.filter(like="d(")) == slopes
    assert_allclose(table[slopes], [[4, 6, 0.5, 0], [-2, 2, np.nan, np.nan]])
    named = jrk.sweep(both, scenarios, gradient="n")
    assert_allclose(named["d(power)/d(n)"][0], 4 * np.log(2) + 9 * np.log(3))


def test_statuses_tell_infinity_from_a_missing_derivative():
    table = jrk.sweep(lambda x: jnp.sqrt(x * x) / (x - 1), {"x": [2.0, 1.0, 0.0]}, gradient=True)
    assert table["status"].tolist() == ["OK", "DIVERGENT", "GRADIENT_FAILED"]


def test_a_function_with_only_a_reverse_rule_has_a_gradient():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    table = jrk.sweep(lambda x: cube(x), {"x": [1.0, 2.0]}, gradient=True)
    assert table["d(value)/d(x)"].tolist() == [3, 12]


def test_dtypes_follow_the_inputs_and_integers_never_wrap():
    assert jrk.sweep(lambda x: 2 * x, {"x": np.ones(2, "f4")})["value"].dtype == "f4"
    with jax.enable_x64(False):
        assert jrk.sweep(lambda x: 2 * x, {"x": [1.0]})["value"].dtype == "f4"
        with pytest.raises(jrk.ParameterError, match="beyond 32 bits"):
            jrk.sweep(lambda x: x, {"x": [2**40]})


def test_the_default_chunk_shrinks_for_a_function_with_large_arrays():
    def width(size):
        def function(x):
            return rows_at_once(x), (x + jnp.arange(size))[0]

        return jrk.sweep(function, {"x": np.ones(5000)}, devices=jax.devices()[:1])["value[0]"][0]

    assert (width(1), width(2**17)) == (4096, 64)


def test_a_second_sweep_compiles_only_if_the_computation_changed(monkeypatch):
    compile_program, compilations, factor = Program._compile, [], [17.0]
    monkeypatch.setattr(
        Program, "_compile", lambda *args: compilations.append(1) or compile_program(*args)
    )

    def scaled(x):
        return factor[0] * x

    jrk.sweep(scaled, {"x": [1.0, 2.0, 3.0]})
    assert jrk.sweep(scaled, {"x": [2.0] * 4})["value"][0] == 34 and len(compilations) == 1
    factor[0] = 19.0
    assert jrk.sweep(scaled, {"x": [2.0] * 4})["value"][0] == 38 and len(compilations) == 2


def test_progress_goes_to_a_function_or_a_bar_and_is_silent_off_a_terminal(capsys, monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    calls, grid = [], {"a": [1.0, 2.0], "b": range(3)}
    jrk.sweep(product, grid=grid, chunk_size=4, progress=lambda *counts: calls.append(counts))
    assert calls == [(0, 6), (4, 6), (6, 6)]
    jrk.sweep(product, grid=grid, chunk_size=4)
    assert tuple(capsys.readouterr()) == ("", "")
    jrk.sweep(product, grid=grid, chunk_size=4, progress=True)
    assert "6/6" in capsys.readouterr().err


ONE = {"a": [1.0], "b": [2.0]}


@pytest.mark.parametrize(
    ("function", "scenarios", "options", "message"),
    [
        (product, None, {}, "nothing to sweep"),
        (product, {"a": [], "b": []}, {}, "'a' has no values"),
        (product, {"a": [1, 2], "b": [1]}, {}, "one length"),
        (product, {"a": [1], "b": 2.0}, {}, "'b' must be a list"),
        (product, [ONE], {}, "dict of columns"),
        (product, {0: [1.0]}, {}, "must be a string"),
        (product, {"a": [{1}], "b": [1]}, {}, "nor hashable"),
        (product, {"a": pd.Series([1]), "b": pd.Series([1], [5])}, {}, "different indexes"),
        (product, ONE, {"grid": {"a": [1]}}, "both the table and the grid"),
        (product, ONE | {"c": [1]}, {}, "unexpected keyword argument 'c'"),
        (product, ONE, {"gradient": ["c"]}, "not among"),
        (product, {"a": [1], "b": [1]}, {"gradient": True}, "column of floats"),
        (product, {"a": ["x"], "b": [1]}, {"gradient": "a"}, "real numbers"),
        (product, ONE, {"chunk_size": 0}, "chunk_size"),
        (product, ONE, {"devices": 2}, "devices must be a list"),
        (product, ONE, {"progress": "yes"}, "progress"),
        (ONE, product, {}, "dict of columns"),
        (lambda a, b: a if a > b else b, ONE, {}, "work under `jax.jit`"),
        (lambda a, b: None, ONE, {}, "returned nothing"),
        (lambda a, b: "high", ONE, {}, "must return numbers"),
        (lambda a, b: a > b, ONE, {"gradient": True}, "no float"),
        (lambda a, b: {"a": b}, ONE, {}, "two columns called 'a'"),
        (lambda a, b: {"status": b}, ONE, {}, "two columns called 'status'"),
        (lambda a: {a: 1.0}, {"a": ["x", "y"]}, {}, "same names and shapes"),
    ],
)
def test_bad_input_is_explained(function, scenarios, options, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.sweep(function, scenarios, **options)


def test_no_submodule_shadows_the_function():
    for package in (jrk, jrk.io):
        for module in pkgutil.iter_modules(package.__path__):
            if module.name.startswith("sweep"):
                importlib.import_module(f"{package.__name__}.{module.name}")
    assert callable(jrk.sweep) and jrk.sweep is jrk.io.sweep

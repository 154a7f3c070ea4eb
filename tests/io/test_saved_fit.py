import dataclasses
import json
import os
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk
from jaxrisk.calibration.fit import LawAndDistortion, ModelAndDistortion
from jaxrisk.io.records import BUILT_IN

FIXTURE = Path(__file__).parents[1] / "data/fit_version_1.json"
THIRD = 1 / 3
MODELS = [
    jrk.BlackScholes(THIRD),
    jrk.Heston(0.04, 1.5, 0.05, THIRD, -0.6),
    jrk.Bates(0.04, 1.5, 0.05, THIRD, -0.6, 0.5, -0.1, 0.2),
    jrk.Merton(THIRD, 0.5, -0.1, 0.2),
    jrk.Kou(THIRD, 0.5, 0.4, 10, 5),
    jrk.VarianceGamma(THIRD, 0.2, -0.1),
    jrk.NormalInverseGaussian(10, -3, THIRD),
    jrk.CGMY(THIRD, 5, 10, 0.7),
    jrk.BilateralGamma(THIRD, 10, 2, 5),
]
ONE_PARAMETER = "MinVar MaxVar MinMaxVar MaxMinVar Wang ProportionalHazard DualPower"
PARTS = [jrk.Wang(THIRD), jrk.ExpectedShortfall(tail=0.1)]
DISTORTIONS = [
    *(getattr(jrk, name)(THIRD) for name in ONE_PARAMETER.split()),
    jrk.Identity(),
    jrk.WorstCase(),
    jrk.ExponentialSpectrum(THIRD),
    jrk.ConstantCostOfCapital(THIRD),
    jrk.MinMaxVar2(THIRD, 0.1),
    jrk.BetaDistortion(THIRD, 2),
    jrk.ExpectedShortfall(confidence=0.95),
    jrk.ValueAtRisk(tail=THIRD, side="lower"),
    jrk.RangeValueAtRisk(0.1, THIRD),
    jrk.TwoShortfalls(0.1, 0.9, THIRD),
    jrk.ShortfallMixture([0.1, 1], [THIRD, 1 - THIRD]),
    jrk.PiecewiseLinear([1e-6, THIRD], [0.1, 0.8], 0.01),
    jrk.MixedDistortion(PARTS, [THIRD, 1 - THIRD]),
    jrk.MinimumDistortion(PARTS),
    jrk.ComposedDistortion(*PARTS),
    jrk.Wang(THIRD).dual,
]


@pytest.fixture(scope="module")
def fit():
    return jrk.load_fit(FIXTURE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def assert_comes_back(fit, path):
    """The same classes and the same bits, and so the same prices."""
    jrk.save_fit(fit, path)
    loaded = jrk.load_fit(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    jax.tree.map(np.testing.assert_array_equal, loaded, fit)
    json.loads(path.read_text(), parse_constant=pytest.fail)


def holding(fit, fitted, **changes):
    return dataclasses.replace(fit, fitted=fitted, **changes)


def test_a_file_of_version_1_still_loads(fit):
    assert fit.converged
    assert float(fit.model.sigma) == pytest.approx(0.2, rel=0.01)
    assert np.asarray(fit.distortion.shift) == pytest.approx([0.05, 0.1], rel=0.2)
    assert [row.maturity for row in fit.by_expiry()] == [0.25, 1.0]
    assert "BlackScholes and Wang" in repr(fit)


def test_a_new_fit_comes_back_whole(path):
    quotes = jrk.Quotes.from_chain(jrk.synthetic_chain())
    fit = jrk.calibrate(jrk.Heston, jrk.MinMaxVar, quotes, per_expiry=True)
    assert_comes_back(fit, path)
    assert repr(jrk.load_fit(path)) == repr(fit)
    assert jrk.load_fit(path).quotes.left_out == quotes.left_out


def test_the_lists_here_cover_every_built_in_class():
    kinds = {k for k in BUILT_IN.values() if issubclass(k, jrk.Model | jrk.Distortion)}
    assert kinds == set(map(type, MODELS + DISTORTIONS))


@pytest.mark.parametrize("model", MODELS, ids=lambda x: type(x).__name__)
def test_every_model(fit, model, path):
    assert_comes_back(holding(fit, ModelAndDistortion(model, fit.distortion)), path)


@pytest.mark.parametrize("psi", DISTORTIONS, ids=lambda x: type(x).__name__)
def test_every_distortion_alone_and_by_expiry(fit, psi, path):
    for each in psi, jax.tree.map(lambda x: jax.device_put(np.stack([x, x])), psi):
        assert_comes_back(holding(fit, ModelAndDistortion(fit.model, each)), path)


def test_fits_to_samples(fit, path):
    mixture = jrk.Mixture([jrk.Normal(0, 1), 2 * jrk.StudentT(4)], [0.25, 0.75])
    test = {"j_statistic": np.asarray(1.5), "degrees_of_freedom": 2, "quotes": None}
    test["covariance"] = np.diag([np.nan, np.inf, 1])
    psi, law = jrk.Wang(0.1), MODELS[0].log_return(1.0)
    for fitted in LawAndDistortion(mixture, psi), LawAndDistortion(None, psi), law, MODELS[1]:
        assert_comes_back(holding(fit, fitted, **test), path)


def test_what_cannot_be_saved_leaves_no_file(fit, path):
    class Wang(jrk.Wang):
        pass

    cases = {
        "holds no code": holding(fit, ModelAndDistortion(fit.model, Wang(0.1))),
        "not dict": holding(fit, {"mean": np.ones(())}),
        "one concrete fit": jax.tree.map(lambda x: np.stack([x, x]), fit),
        "sigma": eqx.tree_at(lambda f: f.fitted.model.sigma, fit, np.asarray(np.nan)),
    }
    for text, unfit in cases.items():
        with pytest.raises(jrk.ParameterError, match=text):
            jrk.save_fit(unfit, path)
    assert not os.listdir(path.parent)


def test_a_failed_write_keeps_the_old_file(fit, path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*fit\.json"):
        jrk.save_fit(fit, path)
    assert (path.read_text(), os.listdir(path.parent)) == ("old", ["fit.json"])


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_link_and_a_mode_survive(fit, path):
    path.touch(0o600)
    link = path.with_name("link.json")
    link.symlink_to(path)
    jrk.save_fit(fit, link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert jrk.load_fit(path).converged


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"version": 2}, "newer.*upgrade"),
        ({"version": "1"}, "version"),
        ({"format": None}, "not a saved fit"),
        ({"model": {"name": "this.s"}}, "not a built-in model"),
        ({"model": {"name": "Wang", "shift": 1}}, "not a built-in model"),
        ({"model": {"name": "BlackScholes", "vol": 1}}, "takes sigma"),
        ({"model": {"name": "BlackScholes", "sigma": -1}}, "sigma must lie in"),
        ({"model": {"name": "BlackScholes", "sigma": "0.2"}}, "must hold numbers"),
        ({"model": {"name": "BlackScholes", "sigma": [1, 2]}}, "shape"),
        ({"distortion": [{"name": "Identity"}]}, "2 distortions"),
        ({"distortion": {"name": "FunctionDistortion"}}, "not a built-in distortion"),
        ({"residuals": [1, 2]}, "residuals has shape"),
    ],
)
def test_a_bad_file_is_explained(change, text, path):
    path.write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(jrk.ReadError, match=text):
        jrk.load_fit(path)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "content", [b"", FIXTURE.read_bytes()[:300], b"\x80\x04K.", b"[" * 10**5], ids=range(4)
)
def test_what_is_not_json(content, path):
    path.write_bytes(content)
    with pytest.raises(jrk.ReadError, match="saved fit"):
        jrk.load_fit(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda x: st.lists(x, max_size=3) | st.dictionaries(st.just("name"), x),
    max_leaves=4,
)


@pytest.mark.parametrize("key", ["model", "distortion", "quotes", "names", "outcome", "steps"])
@given(value=JSON)
def test_any_damage_loads_or_is_a_read_error(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(json.loads(FIXTURE.read_text()) | {key: value}))
    try:
        loaded = jrk.load_fit(path)
    except jrk.ReadError:
        return
    assert isinstance(loaded.model, jrk.Model)
    assert loaded.summary()


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="no names for open streams")
def test_the_file_behind_an_open_stream_is_not_replaced(fit, path):
    with open(path, "a") as stream:
        jrk.save_fit(fit, f"/dev/fd/{stream.fileno()}")
        stream.write("after")
    assert path.read_text().endswith("}\nafter")

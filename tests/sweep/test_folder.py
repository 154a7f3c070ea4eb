"""Saving, resuming and refusing to resume."""

import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxrisk as jrk

X = np.arange(10.0)


def square(x):
    return x * x


def run(folder, function=square, x=X, **options):
    return jrk.sweep(function, {"x": x}, folder=folder, **{"chunk_size": 4, **options})


def interrupt(finished, total):
    if finished:
        raise KeyboardInterrupt


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_folder_can_be_read_with_json_and_numpy_alone(tmp_path):
    run(tmp_path / "new" / "run")
    folder = tmp_path / "new" / "run"
    manifest = json.loads((folder / "sweep.json").read_text())
    assert (manifest["format"], manifest["version"]) == ("jaxrisk-sweep", 1)
    assert (manifest["shape"], list(manifest["outputs"])) == ([10], ["value", "status"])
    assert sorted(contents(folder))[:-1] == [f"chunk-{row:012d}.npz" for row in (0, 4, 8)]
    with np.load(folder / "chunk-000000000008.npz", allow_pickle=False) as chunk:
        assert (chunk["row"].tolist(), chunk["out.value"].tolist()) == ([8, 9], [64, 81])
        assert manifest["statuses"][str(chunk["out.status"][0])] == "OK"


def test_only_the_missing_rows_are_computed_whatever_the_chunk_size(tmp_path):
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x * x

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, watched, progress=interrupt)
    jax.effects_barrier()
    seen.clear()
    table = run(tmp_path, watched, chunk_size=3)
    again = run(tmp_path, watched)
    jax.effects_barrier()
    assert sorted(seen) == [4, 5, 6, 7, 8, 9]
    assert (table.attrs["resumed"], again.attrs["resumed"]) == (4, 10)
    assert table["value"].tolist() == (X * X).tolist()
    assert_frame_equal(table, again)


def test_the_same_computation_resumes_under_another_name(tmp_path):
    run(tmp_path)
    assert run(tmp_path, lambda x: x * x).attrs["resumed"] == 10


def hidden_array(middle):
    data = np.ones(5000)
    data[2500] = middle
    inner = jax.jit(lambda x: jnp.sum(x * data))
    return lambda x: inner(x)


def seeded(seed):
    key = jax.random.key(seed)
    return lambda x: x + jax.random.bits(key)


def on_host(factor):
    return lambda x: jax.pure_callback(lambda y: y * factor, x, x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x * (1 + k * 2e-16),
        lambda k: lambda x: (jnp.sin, jnp.cos)[k](x),
        lambda k: lambda x: x ** (2 + k),
        lambda k: lambda x: x - 1 if k else 1 - x,
        lambda k: lambda x: {f"name{k}": x},
        lambda k: lambda x: jax.lax.while_loop(lambda y: y < 20 + k, lambda y: y + 1, x),
        lambda k: lambda x: jrk.MinVar(1.0 + k)(x / 10),
        hidden_array,
        seeded,
        on_host,
    ],
    ids=[
        "last-digit",
        "body",
        "power",
        "order",
        "label",
        "loop",
        "distortion",
        "array",
        "key",
        "callback",
    ],
)
def test_a_changed_function_is_refused_and_a_rebuilt_one_is_not(tmp_path, make):
    run(tmp_path, make(0))
    before = contents(tmp_path)
    with pytest.raises(jrk.SweepError, match="differs in the function"):
        run(tmp_path, make(1))
    assert contents(tmp_path) == before
    assert run(tmp_path, make(0)).attrs["resumed"] == 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[::-1]}, "the scenarios"),
        ({"x": X[:9]}, "the scenarios"),
        ({"x": X.astype("f4")}, "their dtype"),
        ({"gradient": True}, "`gradient`"),
    ],
)
def test_changed_scenarios_and_options_are_refused(tmp_path, change, message):
    run(tmp_path)
    with pytest.raises(jrk.SweepError, match=message):
        run(tmp_path, **change)


def test_a_changed_precision_or_swept_object_is_refused(tmp_path):
    def weigh(*psis):
        return run(tmp_path, lambda x: x(0.3), psis)

    weigh(jrk.MinVar(1.0), jrk.DualPower(2.0))
    with pytest.raises(jrk.SweepError, match="the scenarios"):
        weigh(jrk.MinVar(1.5), jrk.DualPower(2.0))
    with pytest.raises(jrk.SweepError, match="the function"):
        weigh(jrk.MaxVar(1.0), jrk.DualPower(2.0))
    with jax.enable_x64(False), pytest.raises(jrk.SweepError, match="precision"):
        weigh(jrk.MinVar(1.0), jrk.DualPower(2.0))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-40], lambda b: b.replace(np.float64(25).tobytes(), bytes(8))],
    ids=["empty", "cut", "altered"],
)
def test_a_damaged_chunk_is_computed_again(tmp_path, damage):
    expected, file = run(tmp_path), tmp_path / "chunk-000000000004.npz"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        table = run(tmp_path)
    assert table.attrs["resumed"] == 6
    assert_frame_equal(table, expected)


def test_a_chunk_has_no_name_until_it_is_on_disk(tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=interrupt)
    before, during = contents(tmp_path), []

    def fail(descriptor):
        during.extend(set(contents(tmp_path)) - set(before))
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(os, "fsync", fail)
        run(tmp_path)
    assert contents(tmp_path) == before and not during[0].startswith("chunk")
    (tmp_path / during[0]).write_text("what a kill would have left")
    (tmp_path / "notes.txt").write_text("the user's own")
    assert run(tmp_path).attrs["resumed"] == 4
    assert during[0] not in contents(tmp_path) and "notes.txt" in contents(tmp_path)


def test_a_folder_that_cannot_be_trusted_is_refused(tmp_path):
    folder, other = tmp_path / "run", tmp_path / "other"
    manifest, first = folder / "sweep.json", "chunk-000000000000.npz"

    def refused(message, path=folder):
        with pytest.raises(jrk.SweepError, match=message):
            run(path)

    run(folder)
    run(other, x=X + 1)
    (other / first).replace(folder / first)
    refused("belongs to different work")
    refused("is a file", manifest)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    refused("format version 2")
    manifest.write_text("{")
    refused("not the manifest")
    manifest.unlink()
    refused("no sweep.json")

"""Several devices and two processes against one device, and what a death leaves behind."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxrisk as jrk
from tests.sweep import worker

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the workers need POSIX signals")


def launch(*command):
    """Run a worker to its end, and leave nothing of its process group."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not name.startswith("JAX_")
    }
    # The workers compute little, so the quickest compilation is the cheapest.
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
    with subprocess.Popen(
        command,
        env=environment | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=420)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, output, errors


def on_one_device(function, **options):
    return jrk.sweep(function, **options, devices=jax.devices()[:1])


@pytest.fixture(scope="module")
def expected():
    table = on_one_device(worker.cheap, **worker.CHEAP)
    power = 1 + table["stress"][:-1]
    assert_allclose(table["value"][:-1], 1 - (1 - 0.3 ** (1 / power)) ** power, rtol=1e-13)
    assert table["status"].tolist() == ["OK"] * 22 + ["FAILED"]
    return table


def assert_same(table, expected):
    assert_frame_equal(table, expected, rtol=1e-12, atol=0)


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """The folder of a process with three devices, which ends by being killed in a sweep."""
    folder = tmp_path_factory.mktemp("devices")
    code, _, errors = launch(sys.executable, worker.__file__, "three_devices", folder)
    assert code == -signal.SIGKILL, errors
    return folder


def test_three_devices_agree_with_one(three, expected):
    assert_same(pd.read_pickle(three / "cheap.pkl"), expected)


def test_each_device_computes_its_own_share_of_a_chunk(three):
    assert set(pd.read_pickle(three / "three.pkl")["value"]) == {4}
    assert set(pd.read_pickle(three / "two.pkl")["value"]) == {6}
    program = (three / "heston.hlo").read_text()
    assert "num_partitions=3" in program and "while(" in program
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", program)


def test_a_function_that_fails_inside_shard_map_still_runs(three):
    assert pd.read_pickle(three / "outside.pkl")["value"].tolist() == list(range(0, 28, 2))


def test_a_killed_sweep_resumes_on_other_devices(three, expected):
    table = on_one_device(worker.cheap, **worker.CHEAP, folder=three / "killed")
    assert table.attrs["resumed"] == 10
    assert_same(table, expected)


def test_heston_on_three_devices_gives_the_reference_value_and_resumes_on_one(three):
    sharded = pd.read_pickle(three / "heston.pkl")
    assert sharded["status"].tolist() == ["OK", "INVALID_INPUT"] + ["OK"] * 9
    sound = sharded.drop(1)
    assert_allclose(sound["value"], 0.7588246658 * sound["spot"], rtol=1e-8)
    assert np.all(sound["error"] < 1e-8 * sound["value"])
    table = on_one_device(worker.heston, **worker.HESTON, folder=three / "heston")
    assert table.attrs["resumed"] == 11
    assert_frame_equal(table, sharded, check_exact=True)


@pytest.fixture(scope="module")
def namespace():
    """A command prefix for a private network. Outside one, gloo would use the host's address."""
    if shutil.which("unshare") and shutil.which("ip"):
        prefix = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
        probe = [*prefix, "ip", "link", "set", "lo", "up"]
        if subprocess.run(probe, capture_output=True, timeout=30).returncode == 0:
            return prefix
    pytest.skip("`unshare` and `ip` cannot make a network namespace with only loopback here")


def run_pair(folder, victim, namespace):
    script = Path(__file__).with_name("pair.py")
    code, output, errors = launch(*namespace, sys.executable, script, folder, str(victim))
    logs = [file.read_text() for file in sorted(folder.glob("log?"))]
    assert code == 0, (errors, logs)
    codes = list(map(int, output.split()))
    assert codes[victim] == -signal.SIGKILL, logs
    return folder, codes[1 - victim], logs


@pytest.fixture(scope="module")
def pair(tmp_path_factory, namespace):
    """Two processes, with one device and two, of which the second dies in their last sweep."""
    return run_pair(tmp_path_factory.mktemp("pair"), 1, namespace)


@pytest.mark.parametrize("rank", [0, 1])
def test_two_processes_share_the_work_and_both_get_the_table(pair, expected, rank):
    names = ("cheap", "again", "who")
    first, again, who = (pd.read_pickle(pair[0] / f"{name}{rank}.pkl") for name in names)
    assert_same(first, expected)
    assert_same(again, expected)
    assert (first.attrs["resumed"], again.attrs["resumed"]) == (0, 23)
    assert who["rank"].tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert (pair[0] / f"saved{rank}").exists() == (rank == 0)


def test_an_error_in_one_process_is_raised_in_both(pair):
    for log in pair[2]:
        folder, disagreement, option = re.findall("refused: .*", log)
        assert "holds different work" in folder
        assert "differ in the `gradient` option" in disagreement
        assert "chunk_size must be" in option


def assert_resumable(folder, expected):
    table = on_one_device(worker.cheap, **worker.CHEAP, folder=folder / "folder0")
    assert table.attrs["resumed"] == 8
    assert_same(table, expected)


def test_the_death_of_a_follower_ends_in_an_error_and_a_resumable_folder(pair, expected):
    folder, code, logs = pair
    assert code != 0 and "SweepError: contact with another process was lost" in logs[0]
    assert_resumable(folder, expected)


def test_so_does_the_death_of_the_leader(tmp_path, namespace, expected):
    _, code, logs = run_pair(tmp_path, 0, namespace)
    # JAX itself may end the survivor first, on losing the coordinator.
    assert code != 0 and re.search("process was lost|Terminating process", logs[1]), logs[1]
    assert_resumable(tmp_path, expected)

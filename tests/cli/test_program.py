import errno
import io
import json
import os
import re
import shlex
import subprocess
import sys
from argparse import ArgumentTypeError
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk
from jaxrisk.cli import main, process, risk
from jaxrisk.cli.arguments import UsageError
from jaxrisk.cli.program import build_parser
from jaxrisk.cli.screen import Screen
from jaxrisk.cli.specs import distortion_spec
from jaxrisk.cli.wording import with_flags


@pytest.mark.parametrize("command", ["", "calibrate", "price", "risk", "portfolio"])
def test_the_examples_in_the_help_parse(jaxrisk, command):
    run = jaxrisk(f"{command} --help")
    examples = re.findall(r"^  jaxrisk (.*)", run.out.replace("\\\n", ""), re.MULTILINE)
    assert run.status == 0
    assert examples
    for example in examples:
        assert build_parser().parse_args(shlex.split(example)).run


def test_version_and_no_command(jaxrisk):
    assert jaxrisk("--version").out == f"jaxrisk {jrk.__version__}\n"
    assert "calibrate" in jaxrisk("").out
    jaxrisk("calibrat").fails_with(2, "calibrate")


def test_a_real_process_works_in_float64_and_fills_its_cache(tmp_path):
    Path("pnl.csv").write_text("pnl\n-0.1000000001\n0.2\n0.05\n-0.02\n")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = "-m jaxrisk risk pnl.csv --distortion es:tail=0.25 --json"
    done = subprocess.run(
        [sys.executable, *command.split()], capture_output=True, env=environment, check=True
    )
    (value,) = json.loads(done.stdout)["assets"]["pnl"]["risk"].values()
    assert value == pytest.approx(0.1000000001, rel=1e-13)
    assert list(tmp_path.glob("cache/jaxrisk/*-cache"))


def test_a_closed_pipe_is_quiet_and_loses_no_file(returns, capsys, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        assert main(["risk", "returns.csv", "-q", "--csv", "out.csv"]) == 141
    assert capsys.readouterr().err == ""
    assert Path("out.csv").exists()


def test_a_full_disk_still_prints_the_result(jaxrisk, returns, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    run = jaxrisk("risk returns.csv -q --csv out.csv")
    assert (run.status, run.err) == (1, "jaxrisk: error: out.csv: No space left on device\n")
    assert "worst loss" in run.out


def test_an_interruption(jaxrisk, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(risk, "read_returns", interrupted)
    jaxrisk("risk returns.csv").fails_with(130, "interrupted")


def test_a_terminal_that_knows_only_ascii(monkeypatch):
    class Terminal(io.TextIOWrapper):
        def isatty(self):
            return True

    terminal = Terminal(io.BytesIO(), "ascii")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    screen = Screen()
    screen.progress("step [/1]")
    screen.progress("step [/2]", passing=True)
    screen.warn("Zürich")
    shown = terminal.buffer.getvalue()
    assert b"step [/2]" in shown
    assert shown.endswith(b"Z\\xfcrich\n")


@pytest.mark.parametrize(
    ("version", "own", "plugin", "expected"),
    [
        ("0.10.2", None, False, process._QUICK_COMPILE["0.10"]),
        ("0.10.2", "--mine", False, "--mine"),
        ("0.10.2", "", False, ""),
        ("0.10.2", None, True, None),
        ("0.12.1", None, False, "--xla_backend_optimization_level=1"),
        ("0.13.0", None, False, None),
    ],
)
def test_compiler_flags(monkeypatch, version, own, plugin, expected):
    monkeypatch.setattr(os, "environ", {} if own is None else {"XLA_FLAGS": own})
    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.setattr(process, "find_spec", lambda _: plugin)
    process.set_compiler_flags()
    assert os.environ.get("XLA_FLAGS") == expected


def test_where_the_cache_goes(tmp_path, monkeypatch):
    def folder(wanted=True):
        settings.clear()
        process.start_cache(wanted)
        return settings.get("jax_compilation_cache_dir")

    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    assert folder(wanted=False) is None
    assert settings == {"jax_enable_compilation_cache": False}
    assert not Path("cache").exists()
    assert folder() == str(tmp_path / "cache/jaxrisk")
    if os.name == "posix":
        Path("cache/jaxrisk").chmod(0o777)
        assert folder() is None
    Path("a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a file"))
    assert folder() is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "mine")
    assert folder() is None


def test_the_cache_drops_damaged_and_old_entries(tmp_path):
    for age, name in enumerate(["jit_f-1-cache", "jit_g-1-cache", "jit_h-1-cache", "other"]):
        Path(name).write_bytes(bytes(100))
        os.utime(name, (1000 - age, 1000 - age))
    cache = process.CompilationCache(tmp_path)
    assert cache.absorbs("Error reading persistent compilation cache entry for 'jit_f': bad")
    assert cache.absorbs("Error writing persistent compilation cache entry for 'jit_g': read-only")
    assert not cache.absorbs("the fit did not converge")
    cache.trim(150)
    assert sorted(os.listdir()) == ["jit_g-1-cache", "other"]


@pytest.mark.parametrize(
    "psi",
    [
        jrk.Identity(),
        jrk.MinMaxVar2(0.25, 0.5),
        jrk.ValueAtRisk(tail=0.1, side="lower"),
        jrk.PiecewiseLinear([0.1, 0.5], [0.3, 0.8]),
    ],
    ids=repr,
)
def test_a_distortion_can_be_typed_as_it_prints(psi):
    assert repr(distortion_spec(repr(psi)).build()) == repr(psi)


def test_a_name_is_never_run():
    with pytest.raises(ArgumentTypeError, match="cannot read"):
        distortion_spec("wang:shift=open('made', 'w')")
    assert not Path("made").exists()


@given(
    st.sampled_from(["wang", "es", "var", "identity", "piecewise-linear", "shortfall_mixture"]),
    st.sampled_from([":", "("]),
    st.lists(
        st.sampled_from(
            ["shift=", "tail=", "side=", "0.5", "-1", "[", "]", ",", ")", "x", "1e999"]
        ),
        max_size=6,
    ),
)
def test_whatever_is_typed_gives_a_distortion_or_a_plain_error(name, opening, words):
    try:
        psi = distortion_spec(name + opening + "".join(words)).build()
    except (ArgumentTypeError, UsageError, jrk.ParameterError):
        return
    assert isinstance(psi, jrk.Distortion)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("pass dayfirst=False or dayfirst=True (--dayfirst)", "pass --no-dayfirst or --dayfirst"),
        ("with columns={'bid': 3} (--columns)", "with --columns bid=3"),
        ("raise `max_steps`, not `tolerance`", "raise --max-steps, not `tolerance`"),
        ("data/max_steps.csv: no such file", "data/max_steps.csv: no such file"),
    ],
)
def test_messages_name_flags(message, expected):
    assert with_flags(message, {"--dayfirst", "--max-steps"}) == expected

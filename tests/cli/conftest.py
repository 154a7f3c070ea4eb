import json
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from jaxrisk.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    def fails_with(self, status, text):
        *before, last = self.err.splitlines()
        assert (self.status, self.out) == (status, "")
        assert last.startswith("jaxrisk: error: ")
        assert text in last
        assert not any("error:" in line or "Traceback" in line for line in before)


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name in ("JAX_COMPILATION_CACHE_DIR", "FORCE_COLOR", "TTY_COMPATIBLE", "NO_COLOR"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def jaxrisk(capsys):
    """Run a command line in this process, so that the tests share compiled programs."""
    return lambda line: Run(main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def returns():
    """Also written to returns.csv."""
    random = np.random.default_rng(0)
    values = [0.001, 0.003, 0.005] + random.standard_t(5, (200, 3)) * [0.005, 0.01, 0.02]
    dates = pd.date_range("2020-01-01", periods=200, name="date")
    frame = pd.DataFrame(values, dates, ["A", "B", "C"])
    frame.to_csv("returns.csv")
    return frame

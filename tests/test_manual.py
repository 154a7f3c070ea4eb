"""The code in the README, the manual and the examples runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_page(page):
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, monkeypatch, capsys, tmp_path):
    draws = "--plot" in example.read_text()
    monkeypatch.setattr(sys, "argv", [example.name, "--quick", *["--plot", "plot.png"] * draws])
    runpy.run_path(str(example), run_name="__main__")
    output = capsys.readouterr().out
    assert not re.search(r"\bnan\b", output)
    assert (tmp_path / "plot.png").stat().st_size if draws else output or any(tmp_path.iterdir())

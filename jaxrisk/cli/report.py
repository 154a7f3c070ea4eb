"""What a command found, and its delivery to the screen and to files."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import RenderableType

from ..calibration import Fit
from ..io.atomic import write_atomically
from ..io.records import plain, to_json
from ..io.safe_text import write_csv
from ..io.saved_fit import save_fit
from .arguments import UsageError
from .screen import Screen


class Report(NamedTuple):
    """A result in each of its forms."""

    data: dict[str, Any]
    """For --json."""
    blocks: Sequence[RenderableType]
    """For the screen."""
    rows: Any
    """For --csv: whatever a DataFrame can be made from."""
    draw: Callable[[], Any]
    """For --plot: draws a new figure and returns one of its axes."""
    fit: Fit | None = None
    """For --save."""
    converged: bool = True


def check_targets(options: Namespace) -> None:
    """Refuse now, not after a long fit, a file that cannot or must not be written."""
    taken = (
        {os.path.realpath(os.path.expanduser(options.file)): "the input"} if options.file else {}
    )
    for key in ("save", "csv", "plot"):
        if (name := getattr(options, key, None)) is None:
            continue
        path = Path(os.path.expanduser(name))
        if (real := os.path.realpath(path)) in taken:
            raise UsageError(f"--{key} {name} would overwrite {taken[real]}")
        taken[real] = f"the file of --{key}"
        if path.is_dir() or name.endswith(("/", os.sep)) or name == "-":
            raise UsageError(f"--{key} needs the name of a file, not '{name}'")
        if not path.parent.is_dir():
            raise UsageError(f"--{key} {name}: there is no folder {Path(name).parent}")
        if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
            raise UsageError(f"--{key} {name}: no permission to write there")
    if options.plot is not None:
        from ..plot.canvas import picture_formats

        if _ending(options.plot) not in picture_formats():
            raise UsageError(f"--plot {options.plot}: end the name in .png, .svg or .pdf")


def deliver(report: Report, options: Namespace, screen: Screen) -> None:
    """Write the files first, so that a closed pipe loses none, and print even if one fails."""
    try:
        _write_files(report, options, screen)
    except (OSError, ValueError):
        _print(report, options, screen)
        raise
    _print(report, options, screen)


def _write_files(report: Report, options: Namespace, screen: Screen) -> None:
    if report.fit is not None and options.save is not None:
        save_fit(report.fit, options.save)
    if options.csv is not None:
        import pandas as pd

        text = io.StringIO()
        write_csv(pd.DataFrame(report.rows), text)
        write_atomically(options.csv, text.getvalue().encode())
    if options.plot is not None:
        from ..plot.canvas import render

        screen.progress("drawing")
        write_atomically(options.plot, render(report.draw(), _ending(options.plot)))


def _print(report: Report, options: Namespace, screen: Screen) -> None:
    screen.end_progress()
    if options.json:
        data = report.data | {"notes": screen.notes, "warnings": screen.warnings}
        sys.stdout.write(f"{to_json(plain(data))}\n")
    else:
        screen.show(report.blocks)


def _ending(name: str) -> str:
    return Path(name).suffix[1:].lower()

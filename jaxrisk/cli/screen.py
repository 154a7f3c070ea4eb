"""The terminal: results on standard output, and everything else on standard error."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TextIO

from rich import box
from rich.console import Console, RenderableType
from rich.status import Status
from rich.table import Table
from rich.text import Text

from ..io.safe_text import printable

_NEVER_WRAPS = 100_000


class Screen:
    """Text passes through it as text: neither escape codes nor Rich's markup are obeyed.

    Attributes:
        quiet: Whether to keep progress and notes off the screen.
        reword: Applied to every message.
        notes: What has been noted so far.
        warnings: What has been warned of so far.
    """

    def __init__(self) -> None:
        self.quiet = False
        self.reword: Callable[[str], str] = str
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._messages = _console(sys.stderr)
        self._status: Status | None = None

    def progress(self, text: str, *, passing: bool = False) -> None:
        """Say what is going on. A `passing` remark is for a terminal, and stays out of a log."""
        if self.quiet:
            return
        if not sys.stderr.isatty() or self._messages.is_dumb_terminal:
            if not passing:
                self._say("", text, "")
        elif self._status is None:
            spinner = "dots" if self._messages.encoding.startswith("utf") else "line"
            terminal = Console(file=sys.stderr)
            self._status = terminal.status(Text(printable(text)), spinner=spinner)
            self._status.start()
            terminal.show_cursor()  # Ctrl-C ends the process at once, with no time to restore it
        else:
            self._status.update(Text(printable(text)))

    def end_progress(self) -> None:
        """Clear the line of progress."""
        if self._status is not None:
            self._status.stop()
            self._status = None

    def note(self, message: object) -> None:
        """Say what was inferred or left out."""
        self.notes.append(self.reword(str(message)))
        if not self.quiet:
            self._say("note: ", self.notes[-1], "cyan")

    def warn(self, message: object) -> None:
        """Say, once, why the result is in doubt."""
        text = self.reword(str(message))
        if text not in self.warnings:
            self.warnings.append(text)
            self._say("warning: ", text, "yellow")

    def error(self, message: object) -> None:
        """Say why there is no result."""
        self._say("jaxrisk: error: ", self.reword(str(message)), "bold red")

    def show(self, blocks: Iterable[RenderableType]) -> None:
        """Print results, with a blank line between them."""
        self.end_progress()
        console = _console(sys.stdout)
        parts = (Text(printable(block)) if isinstance(block, str) else block for block in blocks)
        _write(sys.stdout, "\n".join(_rendered(console, part) for part in parts))

    def _say(self, prefix: str, text: str, style: str) -> None:
        self.end_progress()
        with contextlib.suppress(OSError):  # the result matters more than the commentary
            line = Text.assemble((prefix, style), printable(text))
            _write(sys.stderr, _rendered(self._messages, line))


def table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str] | None = None) -> Table:
    """A table headed by the keys of its rows. Numbers have six digits, or their column's format."""
    lines = [[cell(x, (formats or {}).get(k, ".6g")) for k, x in row.items()] for row in rows]
    return grid(list(rows[0]), lines, labelled=isinstance(next(iter(rows[0].values())), str))


def grid(headings: Sequence[str], lines: Iterable[Sequence[str]], *, labelled: bool) -> Table:
    """A table of text, set to the right except for a first column of labels."""
    layout = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        title = Text(printable(heading, width=40))
        layout.add_column(title, justify="left" if labelled and index == 0 else "right")
    for line in lines:
        layout.add_row(*(Text(printable(text)) for text in line))
    return layout


def cell(value: Any, form: str = ".6g") -> str:
    """A value as text; a dash for one that is missing."""
    if isinstance(value, str | int):
        return printable(value, width=60)
    if value is None or math.isnan(value):
        return "-"
    return format(float(value), f"z{form}").removesuffix(".")


def _console(stream: TextIO) -> Console:
    # Rich would cut digits off to make a table fit the window.
    return Console(file=stream, width=_NEVER_WRAPS, height=25, highlight=False, emoji=False)


def _rendered(console: Console, block: RenderableType) -> str:
    with console.capture() as capture:
        console.print(block)
    return "".join(f"{line.rstrip()}\n" for line in capture.get().splitlines())


def _write(stream: TextIO, text: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()

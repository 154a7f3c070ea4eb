"""Figures, axes and labels."""

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..numerics.failure import ParameterError, is_traced

GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 1}
"""The style of a line that is only there to compare with."""


def new_axes(count: int = 1, *, detached: bool = False) -> list[Axes]:
    """The panels of a new figure. A detached one is unknown to pyplot, and needs no display."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    width, height = (5.6, 3.9) if count <= 2 else (3.6, 2.7)
    make: Any = Figure
    if not detached:
        from matplotlib.pyplot import figure as make
    figure = make(figsize=(columns * width, rows * height), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    return new_axes()[0] if ax is None else ax


def picture_formats() -> list[str]:
    """The file endings that `render` takes; PGF is left out because it runs LaTeX."""
    return sorted(set(Figure().canvas.get_supported_filetypes()) - {"pgf"})


def render(ax: Axes, ending: str) -> bytes:
    """The figure that the axes belong to, as the content of a file."""
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, format=ending, dpi=120)  # type: ignore[union-attr]
    return buffer.getvalue()


def literal(text: object, width: int = 48) -> str:
    """A label that is drawn as it is written: on one line, and never as mathematics."""
    line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
    line = line if len(line) <= width else line[: width - 3] + "..."
    # A legend passes over a label that starts with an underscore.
    return " " * line.startswith("_") + line.replace("$", r"\$")


def legend(ax: Axes, **options: Any) -> None:
    """A small legend with no frame."""
    ax.legend(**{"fontsize": "small", "frameon": False, **options})


def percentage(value: float, _position: object = None) -> str:
    """A tick's label, with no more digits than it needs."""
    return f"{round(100 * value, 6):zg}%"


def ramp(count: int) -> np.ndarray:
    """Colours for things that have an order, such as expiries."""
    return mpl.colormaps["viridis"](np.linspace(0, 0.85, count))


def palette(count: int) -> Sequence[Any]:
    """Up to twenty colours that can be told apart."""
    pairs = mpl.colormaps["tab20"](np.arange(20))
    return [*pairs[::2], *pairs[1::2]][:count]


def check_concrete(*trees: Any) -> None:
    """Raise under a transformation, where there are no numbers to draw."""
    if is_traced(*trees):
        raise ParameterError("a plot needs concrete values; draw outside `jit`, `vmap` and `grad`")

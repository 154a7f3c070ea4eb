"""Module-level NumPy tables, made safe to trace."""

from typing import Any

import numpy as np


def fresh(table: np.ndarray) -> Any:
    """A new view of a table, for JAX to convert afresh.

    JAX remembers the conversion of an array object whether or not x64 has been switched since, so
    a table first traced in float32 would stay rounded in float64. Slices are new objects already.
    """
    return table.view()

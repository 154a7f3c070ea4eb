"""Where a user's function of a level bends or jumps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from ..numerics.constants import fresh
from ..numerics.failure import is_traced

_NODES = chebyshev.chebpts2(12)
_TO_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))[-2:].T
_CELLS = 128
_ROUNDS = 8


def find_breaks(function: Callable[[Array], Array]) -> np.ndarray:
    """The levels in (0, 1) at which a function is not smooth; none if it hides traced values."""
    with jax.ensure_compile_time_eval():
        if is_traced(function(jnp.full((_CELLS, _NODES.size), 0.5))):
            return np.zeros(0)
        return _search(function)


def _search(function: Callable[[Array], Array]) -> np.ndarray:
    eps = float(jnp.finfo(jnp.result_type(float)).eps)

    def roughness(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """What a polynomial misses on each cell of log-odds, in units of rounding."""
        levels = 1 / (1 + np.exp(-(low[:, None] + (high - low)[:, None] * (_NODES + 1) / 2)))
        # Few distinct shapes mean few compilations.
        padded = np.resize(levels, (_CELLS * -(-low.size // _CELLS), _NODES.size))
        values = np.asarray(function(jnp.asarray(padded)), np.float64)[: low.size]
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        nearest_end = np.minimum(levels[:, 0], 1 - levels[:, -1])
        rounding = eps * (1 + np.abs(values).max(axis=1) / nearest_end)
        return (
            np.abs((values - values[:, :1]) @ fresh(_TO_LAST_COEFFICIENTS)).sum(axis=1) / rounding
        )

    edges = np.linspace(-1, 1, _CELLS + 1) * -0.45 * np.log(eps) + 0.0123
    low, high, found = edges[:-1], edges[1:], []
    for _ in range(_ROUNDS):
        first = roughness(low, high)
        low, high, first = (x[first > 16] for x in (low, high, first))
        if low.size == 0:
            break
        start, width = low, high - low
        for halving in range(int(-np.log2(eps))):
            # Three overlapping halves keep the break away from the ends of the one chosen.
            width = width / 2
            starts = start + width * np.array([[0.5], [0.0], [1.0]])
            rough = roughness(starts.ravel(), (starts + width).ravel()).reshape(starts.shape)
            start = starts[rough.argmax(axis=0), np.arange(start.size)]
            if halving == 2:  # what is merely steep has become smooth by now
                real = rough.max(axis=0) > np.maximum(1e-4 * first, 2)
        low, high, point = low[real], high[real], start[real]
        found.append(point)
        margin = eps**0.4
        low, high = np.append(low, point + margin), np.append(point - margin, high)
        low, high = low[low < high], high[low < high]
        if low.size == 0:
            break
    return np.sort(1 / (1 + np.exp(-np.concatenate([np.zeros(0), *found]))))

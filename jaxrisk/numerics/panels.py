"""Polynomial panels, and their adaptive refinement in fixed-size rounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, legendre

from .transforms import any_row, frozen

ORDER = 16
"""Nodes on a panel."""
ROUND = 8
"""Panels visited at a time: the quarters of the two worst."""
_SPLITTING_ROUNDS = 39


def _nodes() -> np.ndarray:
    # A Lobatto rule with its ends drawn in a little. Gauss nodes leave a gap at each end in which
    # a narrow step can hide; true end points would sit on the jumps that panels are cut at.
    outermost = 1 - 2e-4
    top, next_even = legendre.Legendre.basis(ORDER), legendre.Legendre.basis(ORDER - 2)
    return (top - next_even * (top(outermost) / next_even(outermost))).roots()


NODES = _nodes()
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1)).T
"""Node values times this matrix are Chebyshev coefficients."""
TO_ANTIDERIVATIVE = chebyshev.chebint(TO_CHEBYSHEV, lbnd=-1, axis=1)
WEIGHTS = TO_ANTIDERIVATIVE.sum(axis=1)


def contract(values: Array, matrix: Any) -> Array:
    """values @ matrix, at full precision on accelerators too."""
    return jnp.matmul(values, jnp.asarray(matrix, values.dtype), precision="highest")


def clenshaw(coefficients: Float[Array, "... n"], t: Float[Array, "..."]) -> Array:
    """The Chebyshev series at t in [-1, 1]."""
    later, last = jnp.zeros_like(t), jnp.zeros_like(t)
    for k in range(coefficients.shape[-1] - 1, 0, -1):
        later, last = coefficients[..., k] + 2 * t * later - last, later
    return coefficients[..., 0] + t * later - last


def unresolved(values: Float[Array, "... order"]) -> tuple[Array, Array]:
    """The size of the last Chebyshev coefficients, and its ratio to those half way along."""
    half = ORDER // 2
    c = jnp.abs(contract(values, TO_CHEBYSHEV[:, [half - 2, half - 1, -2, -1]]))
    last = c[..., 2] + c[..., 3]
    return last, last / (c[..., 0] + c[..., 1] + jnp.finfo(values.dtype).tiny)


class Panels(NamedTuple):
    """Intervals in no particular order. Those that are `alive` tile the range."""

    ends: Float[Array, "slots 2"]
    sharp: Bool[Array, "slots 2"]
    """Ends at which the function may be singular."""
    depth: Float[Array, " slots"]
    alive: Bool[Array, " slots"]
    records: Any


def node_positions(ends: Float[Array, "panels 2"]) -> Float[Array, "panels order"]:
    """The nodes of each panel."""
    low, high = ends[:, :1], ends[:, 1:]
    return low + (high - low) * jnp.asarray(0.5 * (NODES + 1), ends.dtype)


def refine(
    edges: Float[Array, " edges"],
    sharp: Bool[Array, " edges"],
    visit: Callable[[Array, Array], Any],
    blank: Any,
    excess: Callable[[Panels], Array],
) -> Panels:
    """Split the worst panels until their excesses add up to at most 1, or the slots run out.

    Args:
        edges: Sorted ends of the first panels, whose number is a multiple of `ROUND`.
        sharp: The edges toward which panels shrink geometrically.
        visit: Maps the ends of `ROUND` panels, and which of them matter, to their records.
        blank: One panel's record, filled with zeros.
        excess: Each panel's reducible error as a share of the whole allowance.
    """
    first_rounds = (edges.size - 1) // ROUND
    rounds = first_rounds + _SPLITTING_ROUNDS
    spare = ((0, _SPLITTING_ROUNDS * ROUND), (0, 0))
    slots = rounds * ROUND
    start = Panels(
        ends=jnp.pad(jnp.stack([edges[:-1], edges[1:]], axis=1), spare),
        sharp=jnp.pad(jnp.stack([sharp[:-1], sharp[1:]], axis=1), spare),
        depth=jnp.zeros(slots),
        alive=jnp.zeros(slots, bool),
        records=jax.tree.map(lambda x: jnp.zeros((slots, *jnp.shape(x))), blank),
    )

    def unfinished(state: tuple[Array, Panels, Array]) -> Array:
        index, _, shares = state
        return (index < first_rounds) | ((index < rounds) & any_row(jnp.sum(shares) > 1))

    def step(state: tuple[Array, Panels, Array]) -> tuple[Array, Panels, Array]:
        index, panels, shares = state
        given = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, index * ROUND, ROUND), panels[:3]
        )
        quarters, survivors = _split_worst(panels, shares)
        batch = jax.tree.map(
            lambda a, b: jnp.where(index < first_rounds, a, b),
            (*given, jnp.ones(ROUND, bool)),
            quarters,
        )
        ends, _, _, alive = batch
        panels = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, index * ROUND, 0),
            panels._replace(alive=survivors),
            Panels(*batch, visit(ends, alive)),  # type: ignore[call-arg]
        )
        seen = frozen(panels)
        low, high = seen.ends.T
        divisible = high - low > 256 * jnp.finfo(low.dtype).eps * jnp.abs(high)
        wanted = seen.alive & divisible & (index + 1 >= first_rounds)
        return index + 1, panels, jnp.where(wanted, excess(seen), 0)

    return jax.lax.while_loop(unfinished, step, (jnp.asarray(0), start, jnp.zeros(slots)))[1]


def _split_worst(panels: Panels, shares: Array) -> tuple[tuple[Array, ...], Array]:
    """The quarters of the two worst panels, and which old panels stay alive."""
    slot = jnp.arange(shares.size)
    worst = jnp.argmax(shares)
    others = jnp.where(slot == worst, 0, shares)
    parents = jnp.stack([worst, jnp.argmax(others)])
    chosen = (jnp.sum(shares) > 1) & (jnp.stack([shares[worst], jnp.max(others)]) > 0)
    replaced = (chosen[0] & (slot == parents[0])) | (chosen[1] & (slot == parents[1]))

    (low, high), (left, right) = (
        panels.ends[parents].T[..., None],
        panels.sharp[parents].T[..., None],
    )
    graded = jnp.array([0, 1 / 128, 1 / 20, 1 / 4, 1])
    cuts = jnp.where(left & ~right, graded, jnp.linspace(0, 1, 5))
    cuts = jnp.where(right & ~left, 1 - graded[::-1], cuts)
    edges = low * (1 - cuts) + high * cuts
    quarter = jnp.arange(4)
    quarters = (
        jnp.stack([edges[:, :-1], edges[:, 1:]], axis=-1).reshape(ROUND, 2),
        jnp.stack([left & (quarter == 0), right & (quarter == 3)], axis=-1).reshape(ROUND, 2),
        jnp.repeat(panels.depth[parents] + 1, 4),
        jnp.repeat(chosen, 4),
    )
    return quarters, panels.alive & ~replaced

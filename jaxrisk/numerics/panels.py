"""Polynomial panels, and their adaptive refinement in fixed-size rounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, legendre

from .elementary import settle
from .inlining import inlined
from .transforms import any_row, frozen

ORDER = 16
"""Nodes on a panel, unless another rule is asked for."""
ROUND = 8
"""Panels visited at a time: the quarters of two that were rejected."""
_SPLITS = 64
_QUEUE = 24
_FINEST = 256


class Rule(NamedTuple):
    """Nodes on [-1, 1]. Values at them, times one of the other arrays, give what it names."""

    nodes: np.ndarray
    to_chebyshev: np.ndarray
    to_antiderivative: np.ndarray
    weights: np.ndarray


@functools.cache
def rule(order: int) -> Rule:
    """A Lobatto rule with its ends drawn in a little.

    Gauss nodes leave a gap at each end in which a narrow step can hide; true end points would sit
    on the jumps that panels are cut at.
    """
    outermost = 1 - 2e-4
    top, next_even = legendre.Legendre.basis(order), legendre.Legendre.basis(order - 2)
    nodes = np.sort((top - next_even * (top(outermost) / next_even(outermost))).roots().real)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, order - 1)).T
    to_antiderivative = chebyshev.chebint(to_chebyshev, lbnd=-1, axis=1)
    return Rule(nodes, to_chebyshev, to_antiderivative, to_antiderivative.sum(axis=1))


NODES, TO_CHEBYSHEV, TO_ANTIDERIVATIVE, WEIGHTS = rule(ORDER)


def contract(values: Array, matrix: Any) -> Array:
    """values @ matrix, at full precision on accelerators too."""
    return jnp.matmul(values, jnp.asarray(matrix, values.dtype), precision="highest")


def integral(values: Float[Array, "... order"]) -> Array:
    """The integral over [-1, 1] of what has these values at a rule's nodes."""
    return contract(values, rule(values.shape[-1]).weights)


@inlined
def clenshaw(coefficients: Float[Array | np.ndarray, "... n"], t: Float[Array, "..."]) -> Array:
    """The Chebyshev series at t in [-1, 1]."""
    later, last = jnp.zeros_like(t), jnp.zeros_like(t)
    for k in range(coefficients.shape[-1] - 1, 0, -1):
        later, last = coefficients[..., k] + 2 * t * later - last, later
    return coefficients[..., 0] + t * later - last


@inlined
def unresolved(values: Float[Array, "... order"]) -> Array:
    """About what integrating the interpolant over [-1, 1], or any part of that, gets wrong.

    The last Chebyshev coefficients are not extrapolated far: a faint narrow feature can hide under
    a smooth function's fast decay, and two of them can be small by accident.
    """
    c = (
        jnp.abs(contract(values, rule(values.shape[-1]).to_chebyshev[:, -6:]))
        + jnp.finfo(values.dtype).tiny
    )
    earlier, previous, last = (c[..., k] + c[..., k + 1] for k in (0, 2, 4))
    last = jnp.maximum(last, previous * jnp.minimum(previous / earlier, 1))
    return last * jnp.clip(2 * last / earlier, 0.1, 1)


def node_positions(
    ends: Float[Array, "panels 2"], order: int = ORDER
) -> Float[Array, "panels order"]:
    """The nodes of each panel."""
    low, high = ends[:, :1], ends[:, 1:]
    return low + (high - low) * jnp.asarray(0.5 * (rule(order).nodes + 1), ends.dtype)


class Round(NamedTuple):
    """The panels being visited."""

    ends: Float[Array, "round 2"]
    depth: Float[Array, " round"]
    """How often each has been split."""
    alive: Bool[Array, " round"]
    """False for padding."""
    last_of_first: Bool[Array, ""]
    """Whether, with these, every first panel has been seen."""


class Accepted(NamedTuple):
    """The outcome of a round. The panels accepted in all rounds tile the range."""

    number: Array
    """Of the round; it is below `most_rounds`."""
    ends: Float[Array, "round 2"]
    mask: Bool[Array, " round"]
    records: Float[Array, "round fields"]
    """Zero where not accepted."""


def most_rounds(edges: Array) -> int:
    """The limit on the rounds of a refinement that starts from these edges."""
    return (edges.size - 1) // ROUND + _SPLITS


class _State(NamedTuple):
    number: Array
    queue: Float[Array, "queue 5"]
    """Rejected panels: two ends, whether each is sharp, and the depth."""
    waiting: Array
    memory: Any
    result: Any


def refine(
    edges: Float[Array, " edges"],
    sharp: Bool[Array, " edges"],
    visit: Callable[[Any, Round], tuple[Any, Array, Array]],
    memory: Any,
    absorb: Callable[[Any, Accepted], Any],
    result: Any,
) -> Any:
    """Visit panels, and quarter those that are rejected until all pass or the rounds run out.

    Args:
        edges: Sorted ends of the first panels, whose number is a multiple of `ROUND`.
        sharp: The edges at which the function may be singular; panels shrink toward them fast.
        visit: Maps its memory and a round to new memory, a record for each panel and which of the
            panels it rejects.
        memory: The first memory.
        absorb: Adds a round's accepted panels to the result.
        result: The result before any panel.
    """
    rounds = most_rounds(edges)
    given_rounds = rounds - _SPLITS
    columns = edges[:-1], edges[1:], sharp[:-1], sharp[1:], jnp.zeros(edges.size - 1)
    first = jnp.stack(columns, axis=1).reshape(-1, ROUND, 5)

    def step(state: _State) -> _State:
        index, given = state.number, state.number < given_rounds
        taken = jnp.where(given, 0, jnp.minimum(state.waiting, 2))
        batch = jnp.where(
            given, first[jnp.minimum(index, given_rounds - 1)], _quarters(state.queue)
        )
        batch = settle(batch)
        alive = given | (jnp.arange(ROUND) < 4 * taken)
        ends, still = batch[:, :2], frozen(batch)
        this = Round(ends, still[:, 4], alive, index == given_rounds - 1)
        memory, records, rejected = visit(state.memory, this)

        rejected &= alive & (still[:, 1] - still[:, 0] > _FINEST * eps * jnp.abs(still[:, 1]))
        # A rejected panel waits only if its quarters are sure to be visited.
        left = state.waiting - taken
        place = left + contract(rejected.astype(float), np.triu(np.ones((ROUND, ROUND)), 1))
        room = jnp.minimum(_QUEUE, 2 * (rounds - jnp.maximum(index + 1, given_rounds)))
        place = settle(jnp.where(rejected & (place < room), place, -1))
        slot = jnp.arange(_QUEUE)[:, None]
        queue = jnp.where(given, state.queue, jnp.roll(state.queue, -2, axis=0))
        for panel in range(ROUND):
            queue = jnp.where(slot == place[panel], batch[panel], queue)

        mask = alive & (place < 0)
        result = absorb(
            state.result, Accepted(index, ends, mask, jnp.where(mask[:, None], records, 0))
        )
        return _State(index + 1, queue, jnp.maximum(left, jnp.max(place) + 1), memory, result)

    eps = jnp.finfo(edges.dtype).eps
    start = _State(jnp.asarray(0), jnp.zeros((_QUEUE, 5)), jnp.zeros(()), memory, result)
    return jax.lax.while_loop(
        lambda state: (state.number < given_rounds) | any_row(state.waiting > 0), step, start
    ).result


def _quarters(queue: Array) -> Array:
    """The first two panels of the queue, each cut in four."""
    low, high, left, right, depth = jnp.repeat(queue[:2], 4, axis=0).T[..., None]
    quarter, field = np.arange(ROUND)[:, None] % 4, np.arange(5)
    cut = quarter + (field == 1)
    graded = np.array([0, 1 / 128, 1 / 20, 1 / 4, 1])
    share = jnp.where(
        left > right, graded[cut], jnp.where(right > left, 1 - graded[4 - cut], cut / 4)
    )
    flag = jnp.where(field == 2, left * (quarter == 0), right * (quarter == 3))
    return jnp.where(
        field < 2, low * (1 - share) + high * share, jnp.where(field < 4, flag, depth + 1)
    )

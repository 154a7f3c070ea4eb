"""Bounded nonlinear least squares, differentiable in the problem's data.

Optimistix's Levenberg-Marquardt has no bounds, and owns both the loop and the differentiation, so a
new size of problem would compile the pricer again. Here a problem returns its residuals with their
Jacobian, and the loop can run on the host.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.failure import ParameterError, is_traced
from .box import Box, minimise_quadratic
from .parameters import Bounds, Fixed
from .secant import Secant
from .staging import Values, constant, namespace, on_host, repeat, select, stack, take, zeros_for

_LONGEST_STEP = 1.5
"""In the logarithm of a parameter. A longer step can strand it where it no longer matters."""
_RETREATS = 4


class FitOptions(TypedDict, total=False):
    """The keywords that every estimator takes; `calibrate` describes them."""

    fixed: Fixed
    bounds: Bounds | None
    optimizer: Any
    starts: int
    max_steps: int | None
    tolerance: float


class Outcome(enum.IntEnum):
    """How a search ended."""

    RUNNING = -1
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    UNSETTLED = 3
    FLAT = 4
    UNUSABLE_START = 5
    UNATTAINABLE = 6


class Linear(NamedTuple):
    """Residuals, their Jacobian, and whatever else the same evaluation yields."""

    residuals: Values
    jacobian: Values
    extra: Any = None


Problem = Callable[[Values], Linear]


class Search(NamedTuple):
    """How to look for a minimum."""

    optimizer: Any
    starts: int
    max_steps: Values
    tolerance: Values


def split_options(options: FitOptions, tolerance: float) -> tuple[Fixed, Bounds | None, Search]:
    """Validate the shared keywords, given an estimator's default tolerance."""
    for key in options.keys() - FitOptions.__annotations__.keys():
        known = ", ".join(FitOptions.__annotations__)
        raise TypeError(f"unexpected keyword {key!r}; the keywords shared by all fits are {known}")
    optimizer, starts = options.get("optimizer"), options.get("starts", 1)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like `optax.adam(0.05)`, got {optimizer!r:.60}")
    max_steps = options.get("max_steps")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    for name, count in ("starts", starts), ("max_steps", max_steps):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ParameterError(f"{name} must be a whole number of at least 1, got {count!r}")
    tolerance = options.get("tolerance", tolerance)
    if not 0 < tolerance < 1:
        raise ParameterError(f"tolerance must lie in (0, 1), got {tolerance!r}")
    search = Search(optimizer, int(starts), np.asarray(max_steps), np.asarray(tolerance))
    return options.get("fixed", ()), options.get("bounds"), search


class Solution(NamedTuple):
    """The best point found."""

    x: Values
    linear: Linear
    outcome: Values
    steps: Values
    moved: Values
    """Whether any step was accepted."""


class _State(NamedTuple):
    best: Solution
    cost: Values
    trial: Values
    predicted: Values
    """The fall in cost that the linear model expects of the trial."""
    memory: Any
    """The damping and its growth, or the state of an Optax optimiser."""
    secant: Secant


def solve(
    problem: Problem,
    start: Values,
    box: Box,
    search: Search,
    *,
    refuge: Values | None = None,
    report: Callable[[Linear], None] | None = None,
) -> Solution:
    """Minimise the sum of squared residuals inside the box.

    Args:
        problem: The residuals and their Jacobian at x, with NaN or inf wherever x is unusable.
        start: The first point.
        box: The bounds.
        search: The method and its limits.
        refuge: A point to retreat toward if the start is unusable.
        report: Called with the best point so far after each evaluation; concrete inputs only.
    """

    def best_of_starts() -> Solution:
        def descend(first: Values) -> Solution:
            return _descend(problem, first, box, search, refuge, report)

        if search.starts == 1:
            return descend(start)
        points = _scattered(start, box, search.starts)
        found = jax.vmap(descend)(points) if is_traced(start) else stack(list(map(descend, points)))
        xp = namespace(found)
        cost = (found.linear.residuals**2).sum(axis=1)
        # A search that converged wins a near tie.
        cost = xp.where(found.outcome == Outcome.CONVERGED, cost, 1.001 * cost + 1e-12)
        winner = take(found, xp.argmin(xp.where(found.outcome < Outcome.FLAT, cost, np.inf)))
        return winner._replace(steps=found.steps.sum())

    return (
        _implicitly(problem, best_of_starts, start, box) if is_traced(start) else best_of_starts()
    )


def _scattered(start: Values, box: Box, count: int) -> Values:
    """The start, then seeded points around it."""
    noise = np.random.default_rng(0).normal(size=(count, start.size))
    noise[0] = 0
    size = namespace(start).where(box.is_warped, 1, abs(start) + 0.1 * (start == 0))
    return box.moved(start, noise * size)


def _implicitly(
    problem: Problem, find: Callable[[], Solution], start: Values, box: Box
) -> Solution:
    """Give a minimum, and what was evaluated there, the implicit function theorem's derivatives."""

    def conditions(point: tuple[Values, Linear]) -> tuple[Values, Linear]:
        x, claimed = point
        linear = problem(x)
        gradient = linear.residuals @ jnp.where(box.touches(x), 0, linear.jacobian)
        first = jnp.where(
            x <= box.low, x - box.low, jnp.where(x >= box.high, x - box.high, gradient)
        )
        return first, jax.tree.map(jnp.subtract, claimed, linear)

    def search(*_: Any) -> tuple[tuple[Values, Linear], tuple]:
        found = find()
        return (found.x, found.linear), tuple(part.astype(float) for part in found[2:])

    def solve_tangent(derivative: Callable, target: tuple[Values, Linear]) -> tuple[Values, Linear]:
        hessian, others = jax.vmap(lambda axis: derivative((axis, blank)))(jnp.eye(start.size))
        dx = jnp.linalg.inv(hessian.T) @ target[0]
        return dx, jax.tree.map(lambda b, m: b - jnp.tensordot(dx, m, 1), target[1], others)

    blank = zeros_for(problem, start)
    (x, linear), (outcome, steps, moved) = jax.lax.custom_root(
        conditions, (constant(start), blank), search, solve_tangent, has_aux=True
    )
    return Solution(x, linear, outcome.astype(int), steps.astype(int), moved > 0)


def _descend(
    problem: Problem,
    start: Values,
    box: Box,
    search: Search,
    refuge: Values | None,
    report: Callable[[Linear], None] | None,
) -> Solution:
    xp, marquardt = namespace(start), search.optimizer is None
    movable = box.low < box.high

    def advance(state: _State) -> _State:
        linear = problem(state.trial)
        trial_cost = 0.5 * linear.residuals @ linear.residuals
        usable = xp.isfinite(trial_cost) & xp.isfinite(xp.where(movable, linear.jacobian, 0)).all()
        started, fall = state.cost < np.inf, state.cost - trial_cost
        accepted = usable & ((fall > 0) | (not marquardt))
        old = state.best
        x, cost = select(accepted, (state.trial, trial_cost), (old.x, state.cost))
        best = select(accepted | ~started, linear, old.linear)
        if report is not None and cost < np.inf:
            report(best)

        jacobian = xp.where(movable & (cost < np.inf), best.jacobian * box.slope(x), 0)
        gradient = xp.where(cost < np.inf, best.residuals, 0) @ jacobian
        curvature, secant = jacobian.T @ jacobian, state.secant
        if marquardt:
            memory = select(
                started, _adapted(state.memory, accepted, fall / state.predicted), state.memory
            )
            near = accepted & (fall < 0.02 * cost)
            secant = secant.updated(curvature, gradient, box.coordinates(x), near)
            step = _damped_step(curvature + secant.correction, gradient, box, x, memory[0])
        else:
            update = _optax_step(search.optimizer, problem, box, x, cost, gradient, state.memory)
            back = 0.5 * (box.coordinates(state.trial) - box.coordinates(x))
            step, memory = select(accepted, on_host(update), (back, state.memory))
        predicted = -step @ (gradient + 0.5 * (curvature + secant.correction) @ step)

        steps = old.steps + 1
        change = xp.where(usable, xp.maximum(abs(fall), state.predicted), np.inf)
        outcome = _judged(curvature, gradient, box, x, cost, step, change, search)
        outcome = xp.where(curvature.any() | (cost == 0) | ~movable.any(), outcome, Outcome.FLAT)
        trial = box.moved(x, step)

        retreats = 0 if refuge is None else _RETREATS
        lost = xp.where(steps > retreats, Outcome.UNUSABLE_START, Outcome.RUNNING)
        outcome = xp.where(cost < np.inf, outcome, lost)
        if refuge is not None:
            way = box.coordinates(xp.clip(refuge, box.low, box.high)) - box.coordinates(start)
            trial = xp.where(cost < np.inf, trial, box.moved(start, way * steps / retreats))
        spent = (outcome == Outcome.RUNNING) & (steps >= search.max_steps)
        outcome = xp.where(spent, Outcome.OUT_OF_STEPS, outcome).astype(int)
        moved = old.moved | (accepted & started)
        solution = Solution(x, best, outcome, steps, moved)
        return _State(solution, cost, trial, predicted, memory, secant)

    blank: Any = zeros_for(problem, start) if is_traced(start) else None
    first = Solution(start, blank, xp.asarray(-1), xp.asarray(0), xp.asarray(False))
    memory = xp.array([1e-2, 2.0]) if marquardt else search.optimizer.init(jnp.asarray(start))
    state = _State(
        first, xp.asarray(np.inf), start, xp.asarray(np.inf), memory, Secant.blank(start)
    )
    return repeat(lambda state: state.best.outcome == Outcome.RUNNING, advance, state).best


def _adapted(memory: Values, accepted: Values, gain: Values) -> Values:
    """Nielsen's rule for the damping, from the share of the predicted fall that came true."""
    xp, (damping, growth) = namespace(memory, gain), memory
    eased = xp.maximum(damping * xp.maximum(0.1, 1 - (2 * gain - 1) ** 3), 1e-16)
    return xp.where(accepted, xp.array([eased, 3.0]), xp.array([damping * growth, 2 * growth]))


def _damped_step(
    curvature: Values, gradient: Values, box: Box, x: Values, damping: Values
) -> Values:
    xp = namespace(curvature)
    # Marquardt's scaling lets a parameter of little effect leap, and Levenberg's holds it back
    # for too long. This is their geometric mean, for the coordinates that have a natural unit.
    own = xp.diagonal(curvature)
    scale = xp.where(box.is_warped, xp.sqrt(own * xp.where(box.is_warped, own, 0).max()), own)
    limit, (down, up) = xp.where(box.is_warped, _LONGEST_STEP, np.inf), box.room(x)
    damped = curvature + xp.diag(damping * scale)
    return minimise_quadratic(damped, gradient, xp.maximum(down, -limit), xp.minimum(up, limit))


def _judged(
    curvature: Values,
    gradient: Values,
    box: Box,
    x: Values,
    cost: Values,
    step: Values,
    change: Values,
    search: Search,
) -> Values:
    """Whether to stop, given the next step and the change in cost that the last one made."""
    xp, own, (down, up) = namespace(curvature), curvature.diagonal(), box.room(x)
    newton = minimise_quadratic(curvature + xp.diag(1e-12 * own), gradient, down, up)
    left = -newton @ (gradient + 0.5 * curvature @ newton)
    unit = xp.where(box.is_warped, 1, abs(x) + 1e-6)
    distance = (abs(newton) / unit).max()
    # The Gauss-Newton model can promise much along a curved valley whose floor is level.
    alone = xp.clip(-gradient / xp.where(own > 0, own, 1), down, up)
    level = (-alone * (gradient + 0.5 * own * alone)).max() <= xp.maximum(
        1e-6, search.tolerance
    ) * cost
    arrived = (left <= search.tolerance * cost) | (distance <= 1e-3 * search.tolerance**0.5)
    arrived |= level & (change <= search.tolerance * cost) & (search.optimizer is None)
    # Ever shorter steps end at a kink or in rounding, or else at the edge of the usable region.
    stuck = ((abs(step) / unit).max() < 1e-11) & ((search.optimizer is None) | (change == np.inf))
    arrived |= stuck & (level | (distance < 1e-5) | ((change < np.inf) & (left < 0.01 * cost)))
    return xp.where(arrived, Outcome.CONVERGED, xp.where(stuck, Outcome.STALLED, Outcome.RUNNING))


@eqx.filter_jit
def _optax_step(
    optimizer: Any,
    problem: Problem,
    box: Box,
    x: Values,
    cost: Values,
    gradient: Values,
    state: Any,
) -> tuple[Values, Any]:
    import optax

    u = box.coordinates(x)

    def with_gradient(v: Values) -> tuple[Values, Values]:
        point = box.moved(x, v - u)
        residuals, jacobian, _ = problem(point)
        slope = jnp.where(blocked(point, residuals @ jacobian), 0, residuals @ jacobian)
        return jnp.nan_to_num(0.5 * residuals @ residuals, nan=np.inf), slope * box.slope(point)

    def blocked(point: Values, slope: Values) -> Values:
        return ((point <= box.low) & ~(slope < 0)) | ((point >= box.high) & ~(slope > 0))

    objective = jax.custom_vjp(lambda v: with_gradient(v)[0])  # only a line search calls it
    objective.defvjp(with_gradient, lambda slope, weight: (weight * slope,))
    gradient = jnp.where(blocked(x, gradient), 0, gradient)
    step, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, u, value=cost, grad=gradient, value_fn=objective
    )
    return jnp.clip(step, *box.room(x)), state

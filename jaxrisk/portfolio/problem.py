"""From a user's inputs to a solved static problem: precision, labels and failure."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..distortions import Distortion
from ..numerics.domains import Domain, check_argument, is_valid
from ..numerics.failure import AccuracyError, ParameterError, is_traced, require_float64
from ..numerics.transforms import frozen, is_staged
from .constraints import Labels
from .layout import Layout, build
from .markets import Market
from .program import Outcome, Program, Solution, certify, unsolved
from .sensitivity import Smoothed, differentiable, not_differentiable

_TOLERANCE = Domain(1e-11, 1.0, closed_low=True)


class Goal(NamedTuple):
    """Minimise weight * (risk - cap) - reward * mean - barrier . log(w); see `Program`."""

    reward: Any = 0.0
    least_weight: Any = 1.0
    most_weight: Any = 1.0
    cap: Any = 0.0
    barrier: Array | None = None


class Answer(NamedTuple):
    """Weights, a subgradient of their risk, and a bound on the objective of `program`."""

    weights: Array
    marginal_risk: Array
    solution: Solution
    program: Program
    unit: Array


class Problem(NamedTuple):
    market: Market
    layout: Layout
    tolerance: Array
    valid: Array

    def unsolved(self, goal: Goal) -> Answer:
        """A placeholder shaped like an answer, with which to start a loop."""
        program, unit, _ = _program(self.layout, _as_arrays(goal), self.tolerance, None)
        solution, blank = unsolved(self.market.start(self.layout, program)), self.layout.mean
        return Answer(blank, blank, solution, program, unit)

    def solve(self, distortion: Distortion, goal: Goal, smoothing: Array | None = None) -> Answer:
        goal = _as_arrays(goal)
        program, unit, temperature = _program(self.layout, goal, self.tolerance, smoothing)
        inputs = Smoothed(self.market, self.layout, program, distortion, temperature)
        fixed = frozen(inputs) if is_traced(inputs) else inputs
        start = fixed.market.start(fixed.layout, fixed.program)
        solution = fixed.market.minimise(
            fixed.layout, fixed.program, fixed.distortion, start, fixed.smoothing
        )
        if smoothing is None:
            x = not_differentiable(solution.point.x, inputs)
        else:
            x = differentiable(inputs, solution.point)
        weights, marginal_risk, solution = _read(self.layout, program, solution, x)
        return Answer(weights, marginal_risk, solution, program, unit)


def _as_arrays(goal: Goal) -> Goal:
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x, float), goal)


@jax.jit
def _program(
    layout: Layout, goal: Goal, tolerance: Array, smoothing: Array | None
) -> tuple[Program, Array, Any]:
    weight_range = jnp.stack([goal.least_weight, goal.most_weight])
    program, unit = build(layout, goal.reward, weight_range, goal.cap, tolerance)
    if goal.barrier is not None:
        program = program._replace(barrier=goal.barrier / unit)
    elif smoothing is not None:
        is_weight = jnp.arange(layout.units.size) < layout.mean.size
        program = program._replace(
            quadratic=jnp.diag(is_weight * smoothing * layout.units**2 / unit)
        )
    return program, unit, None if smoothing is None else smoothing / layout.scale


@jax.jit
def _read(layout: Layout, program: Program, solution: Solution, x: Array) -> tuple:
    assets, still = layout.mean.size, jax.lax.stop_gradient(x)
    weights = frozen(layout).weights(still) + ((x - still) * layout.units)[:assets]
    if program.quadratic is not None:
        # The bound is wanted for the problem as it was posed, without the smoothing.
        exact, slope = frozen(program)._replace(quadratic=None), solution.risk_gradient
        bound = certify(exact, solution.point, solution.risk, slope @ still, slope).bound
        solution = solution._replace(bound=bound)
    return weights, solution.risk_gradient[:assets] / layout.columns, solution


def gap(layout: Layout, answer: Answer, weights: Array, risk: Array) -> Array:
    """How much better than these weights, whose risk before costs is given, any can be."""
    x = layout.variables(weights)
    value = answer.program.objective(x, risk / layout.scale + answer.program.risk_slope @ x)
    rounding = 64 * jnp.finfo(x.dtype).eps * jnp.maximum(1, jnp.abs(x).sum())
    distance = jnp.maximum(value - answer.solution.bound, 0) + rounding
    return jax.lax.stop_gradient(answer.unit * distance)


def is_sound(problem: Problem, answer: Answer, *parameters: Any) -> Array:
    return problem.valid & is_valid(parameters) & (answer.solution.outcome == Outcome.SOLVED)


def raise_unless_solved(solution: Solution, remedy: str) -> None:
    """Explain a concrete failure. `remedy` is the cure for an unbounded problem."""
    if is_traced(solution) or solution.outcome == Outcome.SOLVED:
        return
    if solution.outcome == Outcome.UNBOUNDED:
        raise ParameterError(
            "the problem is unbounded: the objective keeps improving as some long and short "
            f"positions grow without limit; {remedy}"
        )
    raise AccuracyError(
        "the optimiser stopped short of its tolerance; pass a larger `tolerance`, loosen "
        f"constraints that leave almost no room, or, if positions are free to grow, {remedy}"
    )


def read_tolerance(tolerance: float | None, default: float) -> Any:
    if is_traced(tolerance):
        raise ParameterError("tolerance must be a plain number, not a traced one")
    value = np.asarray(default if tolerance is None else tolerance, float)
    check_argument("tolerance", value, _TOLERANCE)
    return value


def result_dtype(data: Any) -> Any:
    """The data's float type, as far as JAX's setting allows it."""
    if isinstance(data, eqx.Module):
        leaves = filter(eqx.is_inexact_array, jax.tree.leaves(data))
        return jnp.result_type(0.0, *leaves)
    dtypes = list(data.dtypes) if hasattr(data, "columns") else [getattr(data, "dtype", None)]
    return jnp.dtype("float32") if all(d == np.float32 for d in dtypes) else jnp.result_type(float)


@contextlib.contextmanager
def in_float64(what: str, *inputs: Any) -> Iterator[None]:
    """Work in float64. A concrete call turns it on for itself, which a traced one cannot do."""
    if is_staged(inputs):
        require_float64(f"{what} under jit, vmap or grad")
        yield
    else:
        with jax.enable_x64(True):
            yield


def labels_of(table: Any) -> Labels:
    return tuple(table.columns) if hasattr(table, "columns") else None


def labelled(values: Array, table: Any) -> Any:
    """Concrete values by asset as a Series, or rows of them as a DataFrame, if `table` is one."""
    if not hasattr(table, "iloc") or is_traced(values):
        return values
    if values.ndim == 1:
        return type(table.dtypes)(np.asarray(values), index=table.columns)
    return type(table)(np.asarray(values), columns=table.columns)

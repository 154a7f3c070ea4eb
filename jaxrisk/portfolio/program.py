"""The convex program behind every static problem, and the certificate of a solution."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.transforms import is_staged

FEASIBILITY = 1e-10
# Where nothing bounds a variable, the certificate reaches this many times the largest one.
_REACH = 10.0
_RUNAWAY = 1e6


class Outcome(enum.IntEnum):
    RUNNING = 0
    SOLVED = 1
    UNBOUNDED = 2
    STALLED = 3


class Program(NamedTuple):
    """Minimise linear . x + x' quadratic x / 2 - barrier . log(x) + weight (risk(x) - cap).

    The weight is the worst one in `weight_range`: [w, w] prices risk, and [0, inf] caps it.
    `risk(x)` includes `risk_slope . x`. The constraints are lower <= (x, matrix x) <= upper, and
    they imply floor <= x <= ceiling. Everything is scaled to be of order one.
    """

    linear: Float[Array, " d"]
    matrix: Float[Array, "m d"]
    lower: Float[Array, " d+m"]
    upper: Float[Array, " d+m"]
    floor: Float[Array, " d"]
    ceiling: Float[Array, " d"]
    risk_slope: Float[Array, " d"]
    weight_range: Float[Array, " 2"]
    cap: Float[Array, ""]
    tolerance: Float[Array, ""]
    quadratic: Float[Array, "d d"] | None = None
    barrier: Float[Array, " d"] | None = None

    @property
    def is_capped(self) -> Array:
        return self.weight_range[0] < self.weight_range[1]

    def rows(self, x: Array) -> Array:
        return jnp.concatenate([x, self.matrix @ x])

    def push(self, multipliers: Array) -> Array:
        """The transpose of `rows`."""
        size = self.linear.size
        return multipliers[:size] + multipliers[size:] @ self.matrix

    def smooth_gradient(self, x: Array) -> Array:
        return self.linear if self.quadratic is None else self.linear + self.quadratic @ x

    def objective(self, x: Array, risk: Array) -> Array:
        """The objective without its quadratic part, which only ever regularises."""
        value = self.linear @ x + self.weight_range[0] * risk
        return value if self.barrier is None else value - self.barrier @ jnp.log(x)

    def excess(self, risk: Array) -> Array:
        """How far a risk is over the cap."""
        return jnp.where(self.is_capped, jnp.maximum(risk - self.cap, 0), 0)

    def has_run_away(self, x: Array) -> Array:
        unbounded = jnp.where(x > 0, jnp.isinf(self.ceiling), jnp.isinf(self.floor))
        return jnp.any(unbounded & (jnp.abs(x) > _RUNAWAY))


class Point(NamedTuple):
    """The variables, and the multipliers of the scenarios, the rows and the risk."""

    x: Float[Array, " d"]
    densities: Float[Array, "sides scenarios"]
    multipliers: Float[Array, " d+m"]
    weight: Float[Array, ""]


class Solution(NamedTuple):
    """A point with its risk, a subgradient of that, and a bound under the least objective."""

    point: Point
    risk: Float[Array, ""]
    risk_gradient: Float[Array, " d"]
    bound: Float[Array, ""]
    outcome: Array


def unsolved(point: Point) -> Solution:
    nothing = jnp.full((), jnp.inf, point.x.dtype)
    return Solution(point, nothing, jnp.zeros_like(point.x), -nothing, jnp.int32(Outcome.RUNNING))


def certify(program: Program, point: Point, risk: Array, minorant: Array, slope: Array) -> Solution:
    """Bound the optimum by weak duality, and judge the point against that bound.

    The risk must lie everywhere above the plane with this `slope` that has the value `minorant` at
    the point. The Lagrangian is then linear, and its least value on a box is known.
    """
    x, size = point.x, point.x.size
    rows, multipliers = program.rows(x), point.multipliers[size:]
    residual = program.smooth_gradient(x) + point.weight * slope + multipliers @ program.matrix
    violation = jnp.max(jnp.maximum(program.lower - rows, rows - program.upper))
    violation = jnp.maximum(violation, program.excess(risk))
    if program.barrier is not None:
        residual += point.multipliers[:size]
        centring = jnp.abs(point.multipliers[:size] * x + program.barrier)
        violation = jnp.maximum(violation, jnp.max(centring))

    ends = jnp.where(multipliers > 0, program.upper[size:], program.lower[size:])
    slack = multipliers @ jnp.where(multipliers == 0, 0, ends - rows[size:])
    slack += point.weight * (jnp.where(program.is_capped, program.cap, risk) - minorant)
    magnitude = jnp.maximum(1, jnp.max(jnp.abs(x)))
    reach = _REACH * magnitude
    room = jnp.where(residual > 0, x - program.floor, program.ceiling - x)
    near_gap = slack + jnp.abs(residual) @ jnp.minimum(room, reach)
    gap = slack + jnp.abs(residual) @ jnp.where(jnp.isinf(room), reach, room)

    solved = (jnp.abs(near_gap) <= program.tolerance * magnitude) & (
        violation <= FEASIBILITY * magnitude
    )
    outcome = jnp.select(
        [program.has_run_away(x), solved, jnp.isnan(gap + violation)],
        [Outcome.UNBOUNDED, Outcome.SOLVED, Outcome.STALLED],
        Outcome.RUNNING,
    )
    bound = program.objective(x, risk) - gap
    return Solution(point, risk, slope, bound, outcome.astype(jnp.int32))


def stalled_if(out_of_steps: Array, solution: Solution) -> Solution:
    running = solution.outcome == Outcome.RUNNING
    outcome = jnp.where(running & out_of_steps, Outcome.STALLED, solution.outcome)
    return solution._replace(outcome=outcome.astype(jnp.int32))


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


State = TypeVar("State", bound=Any)


def until_done(step: Callable[[State], State], state: State, *inputs: Any) -> State:
    """Repeat a step until `state.done`.

    On concrete inputs this loops in Python, so that all problems of one shape share the compiled
    solver inside the step.
    """
    if is_staged(state, inputs):
        return jax.lax.while_loop(lambda current: ~current.done, step, state)
    while not state.done:
        state = step(state)
    return state

"""The proximal method of multipliers, with Newton's method for each subproblem.

The multipliers of the scenarios are a measure in the risk's dual set, so every iterate carries a
bound on the optimum. They converge to the exact optimum, kinks included, at a finite penalty.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from .program import Outcome, Point, Program, Solution, certify, stalled_if, unsolved
from .tilting import Book, Spectrum, Tilt, curvature, exact_risk, smooth

_ROW_STIFFNESS = 3.0
_PROXIMITY = 1e-7
_PENALTIES = (1e-2, 1e9)
_MOST_WEIGHT = 1e10  # reached only where the cap cannot be met
_MOST_UPDATES = 200
_MOST_NEWTON_STEPS = 60
_MOST_TRIALS = 30
# A subproblem is done once Newton's decrement is this share of the multipliers' move.
_INEXACTNESS = 0.05
_STEEPNESS = 0.01
_SLOPE_REDUCTION = 0.4


class Model(NamedTuple):
    """A program with its risk: the book's, plus its opposite's if there are two spectra.

    With `smoothing` the measures stay centred on the probabilities, at that temperature.
    """

    program: Program
    book: Book
    spectra: tuple[Spectrum, ...]
    smoothing: Array | None = None

    def scenario_penalty(self, penalty: Array) -> Array:
        return penalty if self.smoothing is None else 1 / self.smoothing


class _Trial(NamedTuple):
    """The augmented Lagrangian's maximisers at one x."""

    point: Point
    losses: Array
    tilts: list[Tilt]
    measure: Array
    smoothed_risk: Array
    row_curvature: Array


class _Subproblem(NamedTuple):
    model: Model
    centre: Point
    penalty: Array

    def at(self, x: Array, losses: Array) -> _Trial:
        model, centre, penalty = self
        program = model.program
        tilts, measure, risk = smooth(
            losses,
            model.book.probabilities,
            model.spectra,
            centre.densities,
            model.scenario_penalty(penalty),
        )
        risk += program.risk_slope @ x
        weight = jnp.clip(centre.weight + penalty * (risk - program.cap), *program.weight_range)

        stiffness, rows = _ROW_STIFFNESS * penalty, program.rows(x)
        over = centre.multipliers + stiffness * (rows - program.upper)
        under = centre.multipliers + stiffness * (rows - program.lower)
        multipliers = jnp.maximum(over, 0) + jnp.minimum(under, 0)
        active = ((over >= 0) | (under <= 0)).astype(x.dtype)
        if program.barrier is not None:
            pull, bounds = stiffness * program.barrier, under[: x.size]
            root = jnp.sqrt(bounds**2 + 4 * pull)
            force = jnp.where(bounds < 0, (root - bounds) / 2, 2 * pull / (root + jnp.abs(bounds)))
            multipliers, active = (
                multipliers.at[: x.size].set(-force),
                active.at[: x.size].set(force / root),
            )
        point = Point(x, jnp.stack([t.density for t in tilts]), multipliers, weight)
        return _Trial(point, losses, tilts, measure, risk, stiffness * active)

    def gradient_without_scenarios(self, point: Point) -> Array:
        program = self.model.program
        gradient = program.smooth_gradient(point.x) + program.push(point.multipliers)
        gradient += _PROXIMITY / self.penalty * (point.x - self.centre.x)
        return gradient + point.weight * program.risk_slope

    def direction(self, trial: _Trial, pull: Array, gradient: Array, damping: Array) -> Array:
        """Newton's step."""
        model, penalty, weight = self.model, self.penalty, trial.point.weight
        program, size = model.program, gradient.size
        scatter = sum(curvature(model.book, tilted) for tilted in trial.tilts)
        hessian = (
            weight
            * model.scenario_penalty(penalty)
            * jnp.pad(scatter, (0, size - model.book.columns.size))
        )
        hessian += program.matrix.T @ (trial.row_curvature[size:, None] * program.matrix)
        slope = pull + program.risk_slope
        hessian += jnp.where(program.is_capped & (weight > 0), penalty, 0) * jnp.outer(slope, slope)
        if program.quadratic is not None:
            hessian += program.quadratic
        rounding = 1e-13 * (jnp.max(jnp.diag(hessian)) + weight * model.scenario_penalty(penalty))
        hessian += jnp.diag(trial.row_curvature[:size] + _PROXIMITY / penalty + damping + rounding)
        return -jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), gradient)

    def search(self, start: _Trial, step: Array, decrement: Array) -> tuple[_Trial, Array]:
        """Follow a step until the slope has flattened. Slopes keep digits that values lose."""
        change = self.model.book.loss_change(step)

        def try_length(state: tuple) -> tuple:
            _, _, length, bracket, slopes, last_side, count, _ = state
            trial = self.at(start.point.x + length * step, start.losses + length * change)
            slope = self.gradient_without_scenarios(trial.point) @ step
            slope += trial.point.weight * (trial.measure @ change)
            flat = ~(jnp.abs(slope) > _SLOPE_REDUCTION * decrement) | ((slope < 0) & (count == 0))
            # False position, halving the slope at an end that has stayed put twice.
            side = (slope > 0).astype(jnp.int32)
            bracket = bracket.at[side].set(length)
            slopes = jnp.where(side == last_side, slopes / 2, slopes).at[side].set(slope)
            share = jnp.clip(slopes[0] / (slopes[0] - slopes[1]), 0.1, 0.9)
            following = bracket[0] + share * (bracket[1] - bracket[0])
            done = flat | (count >= _MOST_TRIALS)
            return trial, length, following, bracket, slopes, side, count + 1, done

        one = jnp.ones_like(decrement)
        bracket, slopes = jnp.stack([0 * one, one]), jnp.stack([-decrement, decrement])
        state = (start, one, one, bracket, slopes, jnp.int32(-1), 0, False)
        return jax.lax.while_loop(lambda s: ~s[-1], try_length, state)[:2]

    def move(self, point: Point) -> Array:
        """The squared distance from the centre's multipliers, over the penalty."""
        centre = self.centre
        total = jnp.sum((point.multipliers - centre.multipliers) ** 2) / _ROW_STIFFNESS
        total += (point.weight - centre.weight) ** 2
        total += _PROXIMITY * jnp.sum((point.x - centre.x) ** 2)
        if self.model.smoothing is None:
            change = (point.densities - centre.densities) ** 2 / (
                point.densities + centre.densities
            )
            share = jnp.where(self.model.program.is_capped, 1, point.weight)
            total += 2 * share * jnp.sum(change @ self.model.book.probabilities)
        return total / self.penalty

    def noise(self, point: Point) -> Array:
        """The rounding in a gradient, which the penalty magnifies."""
        stiffest = jnp.maximum(self.penalty, self.model.scenario_penalty(self.penalty))
        return (1e-14 + 1e-15 * stiffest) * (1 + jnp.linalg.norm(point.x)) * (1 + point.weight)

    def minimise(self, damping: Array, longest_move: Array) -> tuple:
        """The last trial, the scenarios' part of its risk gradient, the damping, the step count."""
        book, x = self.model.book, self.centre.x

        def newton(state: tuple) -> tuple:
            trial, pull, damping, count, gradient, _ = state
            # The first pass only evaluates, which spares compiling the evaluation twice.
            step = jax.lax.cond(
                count < 0,
                lambda: jnp.zeros_like(x),
                lambda: self.direction(trial, pull, gradient, damping),
            )
            decrement = -gradient @ step
            trial, length = self.search(trial, step, decrement)
            pull = book.pull(trial.measure, x.size)
            gradient = self.gradient_without_scenarios(trial.point) + trial.point.weight * pull
            # A short step shows curvature that the Hessian has not met yet.
            missed = 0.3 * (1 / length - 1) * decrement / (step @ step)
            damping = jnp.where(
                length < 1, damping + missed, damping * jnp.where(count < 0, 1, 0.1)
            )
            move = jnp.minimum(self.move(trial.point), longest_move / self.penalty)
            steepness = jnp.linalg.norm(gradient)
            # Heavy damping shrinks the decrement too, so the gradient must also be small.
            settled = (decrement < _INEXACTNESS * move) & (
                steepness**2 < _STEEPNESS * self.penalty * move
            )
            done = (count >= 0) & (settled | ~(steepness > self.noise(trial.point)))
            done |= count >= _MOST_NEWTON_STEPS
            done |= self.model.program.has_run_away(trial.point.x)
            return trial, pull, damping, count + 1, gradient, done

        losses, zero = book.losses(x), jnp.zeros_like(x)
        ranks = jnp.zeros(losses.size, jnp.int32)
        tilts = [Tilt(density, ranks, ranks) for density in self.centre.densities]
        blank = _Trial(self.centre, losses, tilts, losses, damping, self.centre.multipliers)
        state = (blank, zero, damping, -1, zero, False)
        return jax.lax.while_loop(lambda s: ~s[-1], newton, state)[:4]


def _judge(model: Model, trial: _Trial, pull: Array) -> Solution:
    program, book = model.program, model.book
    linear = program.risk_slope @ trial.point.x
    slope = pull + program.risk_slope
    if model.smoothing is not None:
        return certify(program, trial.point, trial.smoothed_risk, trial.smoothed_risk, slope)
    sides = zip((1, -1), model.spectra, strict=False)
    risk = sum(exact_risk(sign * trial.losses, book.probabilities, s) for sign, s in sides)
    return certify(
        program, trial.point, risk + linear, trial.measure @ trial.losses + linear, slope
    )


def _divided(model: Model, unit: Array) -> Model:
    """The same problem with its objective in another unit."""
    program = model.program
    parts = ("linear", "quadratic", "barrier", "weight_range")
    divided = jax.tree.map(lambda x: x / unit, {name: getattr(program, name) for name in parts})
    return model._replace(program=program._replace(**divided))


def _times(point: Point, unit: Array) -> Point:
    return point._replace(multipliers=point.multipliers * unit, weight=point.weight * unit)


def _solve(model: Model, start: Point) -> Solution:
    def update(state: tuple) -> tuple:
        solution, penalty, damping, count = state
        centre = solution.point
        if model.smoothing is not None:
            centre = centre._replace(densities=jnp.full_like(centre.densities, 2))
        # A tight cap has a large multiplier, beside which the penalties would be feeble.
        unit = jnp.maximum(1, centre.weight)
        subproblem = _Subproblem(_divided(model, unit), _times(centre, 1 / unit), penalty)
        # Left unsolved, a subproblem inflates that multiplier, and so the move it is judged by.
        longest_move = jnp.where(model.program.is_capped, 1 / (unit**2 * penalty), jnp.inf)
        trial, pull, damping, steps = subproblem.minimise(damping, longest_move)
        # A higher penalty speeds the multipliers up, but makes Newton's work harder and noisier.
        drowned = penalty * subproblem.move(trial.point) < (3 * subproblem.noise(trial.point)) ** 2
        growth = jnp.select([drowned | (steps > _MOST_NEWTON_STEPS), steps > 3], [0.3, 1.3], 3.0)
        solution = _judge(model, trial._replace(point=_times(trial.point, unit)), pull)
        solution = stalled_if((count >= _MOST_UPDATES) | (unit > _MOST_WEIGHT), solution)
        return solution, jnp.clip(penalty * growth, *_PENALTIES), damping, count + 1

    one = jnp.ones((), start.x.dtype)
    start = start._replace(weight=jnp.clip(start.weight, *model.program.weight_range))
    state = (unsolved(start), one, 0 * one, 0)
    return jax.lax.while_loop(lambda s: s[0].outcome == Outcome.RUNNING, update, state)[0]


@eqx.filter_jit
def solve(model: Model, start: Point) -> Solution:
    """Solve to the program's tolerance. No derivative may be asked of it.

    Under `vmap` the problems run one after another, so that each takes its own number of steps.
    """
    arrays, rest = eqx.partition((model, start), eqx.is_array)
    return sequential_vmap(lambda part: _solve(*eqx.combine(part, rest)))(arrays)

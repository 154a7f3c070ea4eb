"""Portfolios of a joint law, by a bundle method with a quasi-Newton metric.

The risk is known only through its value and gradient. Recent tangent planes stand in for it as
scenarios of which the worst counts, and for a concave distortion they also bound it from below.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distortions import Distortion
from ..laws.base import Law
from ..laws.joint import JointLaw
from ..measures.expectation import evaluate
from ..numerics.domains import is_valid
from ..numerics.failure import is_traced
from ..numerics.transforms import frozen
from .layout import Layout, first_point, position_size
from .markets import Market
from .multipliers import Model, solve
from .program import (
    Outcome,
    Point,
    Program,
    Solution,
    certify,
    choose,
    stalled_if,
    unsolved,
    until_done,
)
from .tilting import Book, Spectrum

_MOST_STEPS = 500
# A rise in the merit this small is put down to quadrature.
_NOISE = 1e-10
# Curvature beyond this is a kink, such as at a riskless portfolio, and is left to the planes.
_STIFFEST = 1e4


class JointMarket(Market):
    """Returns with a joint law. Every call of its risk shares one compiled function."""

    law: JointLaw

    @eqx.filter_jit
    def moments(self) -> tuple[Array, Array, Array]:
        law = frozen(self.law)

        def width(weights: Array) -> Array:
            extent = law.portfolio(weights)._profile().extent
            return jnp.minimum(extent.scale, extent.support[1] - extent.support[0])

        widths = jax.vmap(width)(jnp.eye(law.dimension))
        mean = self.law.mean
        return mean, jnp.hypot(widths, law.mean), is_valid(law) & jnp.isfinite(mean).all()

    def gain(self, weights: Array, cost: Array) -> Law:
        return self.law.portfolio(weights) - cost

    def risk(self, weights: Array, distortion: Distortion) -> Array:
        if is_traced(self, weights, distortion):
            return _risk(weights, self.law, distortion)
        return _risk_and_gradient(weights, self.law, distortion)[0]

    def smoothed_risk(
        self, layout: Layout, distortion: Distortion, smoothing: Array, x: Array
    ) -> tuple[Array, Array]:
        assets = layout.mean.size
        risk, gradient = _risk_and_gradient((x * layout.units)[:assets], self.law, distortion)
        return risk / layout.scale, jnp.pad(gradient * layout.columns, (0, x.size - assets))

    @eqx.filter_jit
    def start(self, layout: Layout, program: Program) -> Point:
        assets = layout.mean.size
        point = first_point(layout, program, 1, 2 * assets + 8)
        equal = layout.variables(jnp.full(assets, position_size(layout.terms) / assets))
        return point if program.barrier is not None else point._replace(x=equal)

    def minimise(
        self,
        layout: Layout,
        program: Program,
        distortion: Distortion,
        start: Point,
        smoothing: Array | None = None,
    ) -> Solution:
        def step(state: _Bundle) -> _Bundle:
            risk, gradient = _risk_and_gradient(state.weights, self.law, distortion)
            state, model, point = _absorb(layout, program, distortion, state, risk, gradient)
            return _advance(layout, program, state, model, solve(model, point))

        state = _first_bundle(layout, start)
        return until_done(step, state, self, layout, program, distortion).best


def _risk(weights: Array, law: JointLaw, distortion: Distortion) -> Array:
    return -evaluate(law.portfolio(weights), distortion).value


_risk_and_gradient = eqx.filter_jit(jax.value_and_grad(_risk))


class _Bundle(NamedTuple):
    """The best point, what is known of the scaled risk, and the weights to try next."""

    best: Solution
    metric: Float[Array, "assets assets"]
    slopes: Float[Array, "planes assets"]
    intercepts: Float[Array, " planes"]
    weights: Float[Array, " assets"]
    length: Array
    steps: Array
    done: Array


@jax.jit
def _first_bundle(layout: Layout, start: Point) -> _Bundle:
    assets, planes = layout.mean.size, start.densities.shape[1]
    return _Bundle(
        best=unsolved(start),
        metric=jnp.eye(assets),
        slopes=jnp.zeros((planes, assets)),
        intercepts=jnp.zeros(planes),
        weights=(start.x * layout.units)[:assets],
        length=jnp.ones(()),
        steps=jnp.int32(0),
        done=jnp.asarray(False),
    )


def _updated_metric(metric: Array, step: Array, change: Array) -> Array:
    """BFGS with Powell's damping, which keeps it positive where the risk is flat or concave."""
    pushed = metric @ step
    expected, met = step @ pushed, step @ change
    share = jnp.where(met >= 0.2 * expected, 1, 0.8 * expected / (expected - met))
    change = share * change + (1 - share) * pushed
    new = (
        metric - jnp.outer(pushed, pushed) / expected + jnp.outer(change, change) / (step @ change)
    )
    return jnp.where((jnp.diag(new) < _STIFFEST).all() & (step @ step > 1e-20), new, metric)


@eqx.filter_jit
def _absorb(
    layout: Layout,
    program: Program,
    distortion: Distortion,
    state: _Bundle,
    risk: Array,
    gradient: Array,
) -> tuple[_Bundle, Model, Point]:
    """Learn from the risk at the trial weights, and pose the next quadratic program."""
    best, assets, planes = state.best, gradient.size, state.intercepts.size
    x, risk, gradient = (
        layout.variables(state.weights),
        risk / layout.scale,
        gradient * layout.columns,
    )
    known, concave = jnp.isfinite(risk + gradient.sum()), distortion.is_concave
    first = state.steps == 0

    def merit(x: Array, risk: Array) -> Array:
        priced = (best.point.weight - program.weight_range[0]) * risk
        ridge = x @ (program.smooth_gradient(x) - program.linear) / 2
        return program.objective(x, risk) + priced + ridge

    trial = best._replace(point=best.point._replace(x=x), risk=risk + program.risk_slope @ x)
    # The start may break the constraints, so its merit is no standard for the first step.
    better = merit(x, trial.risk) <= merit(best.point.x, best.risk) + _NOISE
    accepted = first | (known & (better | (state.steps == 1)))
    metric = _updated_metric(state.metric, (x - best.point.x)[:assets], gradient - state.slopes[0])
    # The first plane is the best point's own. The rest are lowered a little, so that they count
    # at a kink but do not blur the last steps to a smooth optimum.
    slot = jnp.arange(planes)
    recent = known & (slot == 1 + state.steps % (planes - 1))
    replaced = jnp.where(concave & ~first & (slot > 0), recent, accepted)
    intercept = risk - gradient @ x[:assets] - (slot > 0) * program.tolerance / 4
    state = state._replace(
        best=choose(accepted, trial, best),
        metric=jnp.where(first, state.metric, metric),
        slopes=jnp.where(replaced[:, None], gradient, state.slopes),
        intercepts=jnp.where(replaced, intercept, state.intercepts),
        length=jnp.where(accepted | (known & concave), 1, state.length / 2),
        steps=state.steps + (accepted | (state.steps > 1) | (state.length < 1e-6)),
    )

    x = state.best.point.x
    bend = jnp.maximum(best.point.weight, 1e-6) * jnp.pad(state.metric, (0, x.size - assets))
    local = program._replace(
        linear=program.linear - bend @ x,
        quadratic=bend if program.quadratic is None else bend + program.quadratic,
        tolerance=jnp.maximum(program.tolerance / 100, 1e-10),
    )
    book = Book(-state.slopes, jnp.ones(assets), -state.intercepts, jnp.full(planes, 1 / planes))
    worst = jnp.where(slot == 0, 1.0, 0.0)
    start = state.best.point._replace(densities=1 + planes * worst[None])
    return state, Model(local, book, (Spectrum(worst),)), start


@eqx.filter_jit
def _advance(
    layout: Layout, program: Program, state: _Bundle, model: Model, found: Solution
) -> _Bundle:
    """Judge the best point by the quadratic program's multipliers, and choose the next trial."""
    x, risk = state.best.point.x, state.best.risk
    measure = (found.point.densities[0] - 1) * model.book.probabilities
    minorant = measure @ model.book.losses(x) + program.risk_slope @ x
    best = certify(program, found.point._replace(x=x), risk, minorant, found.risk_gradient)
    hopeless = (found.outcome != Outcome.SOLVED) & (best.outcome == Outcome.RUNNING)
    best = choose(hopeless, best._replace(outcome=found.outcome), best)
    best = stalled_if(state.steps >= _MOST_STEPS, best)
    return state._replace(
        best=best,
        weights=layout.weights(x + state.length * (found.point.x - x)),
        done=best.outcome != Outcome.RUNNING,
    )

"""The best portfolio for one period, and the efficient frontier."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..distortions import Distortion
from ..laws.joint import JointLaw
from ..measures.acceptability import Family
from ..measures.samples import check_distortion
from ..numerics.domains import POSITIVE, REAL, check, check_argument, check_unbatched
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.transforms import is_staged, widened
from .acceptable import most_acceptable
from .constraints import Constraints, Labels, Reader, resolve
from .diagnosis import check_feasible
from .joint import JointMarket
from .layout import lay_out
from .markets import Market, check_row_order, known_concavity, read_scenarios
from .objectives import LeastRisk, MeanRisk, MostAcceptable, MostReturn, Objective, RiskParity
from .problem import (
    Answer,
    Goal,
    Problem,
    in_float64,
    labels_of,
    raise_unless_solved,
    read_tolerance,
    result_dtype,
)
from .program import Outcome
from .results import OptimalPortfolio, report, with_labels

_BOUND_IT = "add bounds or a `leverage` cap"


def optimal_portfolio(
    returns: Any,
    distortion: Any,
    *,
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    probabilities: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
    tolerance: float | None = None,
) -> OptimalPortfolio:
    """The weights w that minimise risk(returns @ w), or are best for another objective.

    It works in float64 inside. A plain call turns that on for itself; under `jit`, `vmap` or `grad`
    it must be on already. A failure raises, or under a transformation is NaN in that element alone.

    Args:
        returns: Scenarios by assets, as an array or a DataFrame, or a `JointLaw`.
        distortion: psi. If it is not concave the result is a local optimum. For `MostAcceptable`,
            a family such as `MinMaxVar`.
        objective: `LeastRisk()` by default, `MostReturn`, `MeanRisk`, `MostAcceptable` or
            `RiskParity`.
        constraints: Long-only and fully invested by default.
        probabilities: One for each scenario; equal by default.
        smoothing: Makes the result differentiable in every input, for a concave distortion. It is
            a temperature in units of return; try a tenth of an asset's volatility.
        tolerance: The gap to reach, relative to the size of a typical asset's return. The default
            is 1e-8 for scenarios and 1e-7 for a law.

    Raises:
        ParameterError: An input is bad, or the problem is infeasible or unbounded.
        AccuracyError: The tolerance was not reached.

    Examples:
        >>> returns = [[0.03, -0.01], [-0.01, 0.02], [0.02, 0.02]]
        >>> best = jrk.optimal_portfolio(returns, jrk.ExpectedShortfall(tail=1 / 3))
        >>> print(best.weights.round(4), f"{best.risk:.6f}")
        [0.4286 0.5714] -0.007143
    """
    objective = LeastRisk() if objective is None else objective
    if not isinstance(objective, Objective):
        raise ParameterError(f"expected an objective such as `LeastRisk()`, got {objective!r:.80}")
    check(objective)
    check_unbatched(objective)
    dtype, labels = result_dtype(returns), labels_of(returns)
    inputs = (returns, distortion, objective, constraints, probabilities, smoothing)
    with in_float64("optimal_portfolio", inputs):
        market = _market(returns, probabilities)
        if isinstance(objective, MostAcceptable):
            if smoothing is not None:
                raise ParameterError("`MostAcceptable` has no smoothed form; drop `smoothing`")
            problem = _problem(market, constraints, labels, tolerance)
            return with_labels(_most_acceptable(problem, distortion, dtype), returns)
        check_distortion(distortion)
        distortion, objective = widened(distortion), widened(objective)
        total = None
        if isinstance(objective, RiskParity):
            problem, goal, total = _parity(market, objective, constraints, labels, tolerance)
        else:
            problem, goal = _problem(market, constraints, labels, tolerance), _goal(objective)
        if smoothing is not None:
            problem, smoothing = _with_smoothing(problem, distortion, smoothing)
        answer = problem.solve(distortion, goal, smoothing)
        _explain_failure(problem, distortion, objective, answer)
        return with_labels(report(problem, answer, distortion, dtype, total), returns)


def efficient_frontier(
    returns: Any,
    distortion: Distortion,
    *,
    points: int = 20,
    target_returns: ArrayLike | None = None,
    constraints: Constraints | None = None,
    probabilities: ArrayLike | None = None,
    tolerance: float | None = None,
) -> OptimalPortfolio:
    """The least-risk portfolio for each of several mean returns, stacked along a first axis.

    By default there are `points` targets, evenly spaced from the mean of the least-risk portfolio
    to the greatest mean allowed. `target_returns` gives them instead. The other arguments are
    those of `optimal_portfolio`.
    """
    check_distortion(distortion)
    if not isinstance(points, int | np.integer) or points < 2:
        raise ParameterError(f"points must be a whole number of at least 2, got {points!r}")
    dtype, labels = result_dtype(returns), labels_of(returns)
    inputs = (returns, distortion, target_returns, constraints, probabilities)
    with in_float64("efficient_frontier", inputs):
        distortion = widened(distortion)
        problem = _problem(_market(returns, probabilities), constraints, labels, tolerance)
        if target_returns is None:
            targets = _spanning_targets(problem, distortion, points)
        else:
            targets = jnp.asarray(target_returns, float)
            check_argument("target_returns", targets, REAL)
            if targets.ndim != 1 or not targets.size:
                raise ParameterError(f"target_returns must be a vector, got shape {targets.shape}")

        def with_target(target: Array) -> Problem:
            least = jnp.maximum(target, problem.layout.terms.target_return)
            return eqx.tree_at(lambda p: p.layout.terms.target_return, problem, least)

        def solve_for(target: Array) -> OptimalPortfolio:
            targeted = with_target(target)
            answer = targeted.solve(distortion, Goal())
            raise_unless_solved(answer.solution, _BOUND_IT)
            return report(targeted, answer, distortion, dtype, None)

        if is_staged(inputs):
            return with_labels(jax.lax.map(solve_for, targets), returns)
        if target_returns is not None:
            check_feasible(with_target(targets.max()).layout, labels)
        rows = [solve_for(target) for target in np.asarray(targets)]
        return with_labels(jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *rows), returns)


def _market(returns: Any, probabilities: Any) -> Market:
    if not isinstance(returns, JointLaw):
        check_row_order(returns=returns, probabilities=probabilities)
        return read_scenarios("returns", returns, probabilities)
    if probabilities is not None:
        raise ParameterError("probabilities apply to scenarios, not to a joint law")
    check(returns)
    check_unbatched(returns)
    law = widened(returns)
    check_argument("each asset's mean return", law.mean, REAL)
    return JointMarket(law)


def _problem(
    market: Market,
    constraints: Constraints | None,
    labels: Labels,
    tolerance: float | None,
    even: bool = True,
) -> Problem:
    mean, sizes, valid = market.moments()
    terms = resolve(Constraints() if constraints is None else constraints, mean.size, labels)
    layout = lay_out(terms, mean, sizes, None, even)
    if constraints is not None and not is_staged(layout):
        check_feasible(layout, labels)
    default = 1e-7 if isinstance(market, JointMarket) else 1e-8
    return Problem(market, layout, read_tolerance(tolerance, default), valid & terms.valid)


def _goal(objective: Objective) -> Goal:
    if isinstance(objective, MostReturn):
        return Goal(1.0, 0.0, np.inf, objective.risk_cap)
    if isinstance(objective, MeanRisk):
        return Goal(1.0, objective.risk_aversion, objective.risk_aversion)
    return Goal()


def _parity(
    market: Market,
    objective: RiskParity,
    constraints: Constraints | None,
    labels: Labels,
    tolerance: float | None,
) -> tuple[Problem, Goal, Array]:
    """The problem whose solution, scaled to the total that is also returned, has risk parity."""
    constraints = Constraints() if constraints is None else constraints
    if eqx.tree_equal(dataclasses.replace(constraints, budget=1.0), Constraints()) is not True:
        raise ParameterError(
            "risk parity fixes the weights up to their sum, so it takes no constraint but `budget`"
        )
    problem = _problem(market, Constraints(budget=None), labels, tolerance, even=False)
    reader = Reader(problem.layout.mean.size, labels)
    total = reader.scalar("the budget for risk parity", constraints.budget, POSITIVE, np.nan)
    shares = 1.0 if objective.shares is None else objective.shares
    shares = reader.vector("shares", shares, POSITIVE, 0.0)
    barrier = shares / shares.sum() * market.moments()[1].mean()
    return problem._replace(valid=problem.valid & reader.valid), Goal(barrier=barrier), total


def _with_smoothing(
    problem: Problem, distortion: Distortion, smoothing: Any
) -> tuple[Problem, Any]:
    reader = Reader(0, None)
    smoothing = reader.scalar("smoothing", smoothing, POSITIVE)
    if known_concavity(distortion) is False:
        raise ParameterError(f"smoothing needs a concave distortion, and {distortion!r} is not")
    return problem._replace(valid=problem.valid & reader.valid & distortion.is_concave), smoothing


def _explain_failure(
    problem: Problem, distortion: Distortion, objective: Objective, answer: Answer
) -> None:
    outcome = answer.solution.outcome
    if is_traced(answer) or outcome == Outcome.SOLVED:
        return
    if isinstance(objective, RiskParity):
        long_only = _problem(problem.market, None, None, None)
        least = problem.market.risk(long_only.solve(distortion, Goal()).weights, distortion)
        if least < 1e-6 * long_only.layout.scale:
            raise ParameterError(
                "risk parity needs every long-only portfolio to have positive risk, and one has "
                f"{least:.3g}; leave out riskless assets, subtract the means, or raise the stress"
            )
    if isinstance(objective, MostReturn) and outcome == Outcome.STALLED:
        safest = problem.solve(distortion, Goal())
        least = problem.market.risk(safest.weights, distortion) + problem.layout.cost(
            safest.weights
        )
        if least > objective.risk_cap:
            known = "allowed by the constraints" if distortion.is_concave else "found locally"
            raise ParameterError(
                f"the problem is infeasible: risk_cap is {objective.risk_cap:.6g}, but the least "
                f"risk {known} is {least:.6g}"
            )
    raise_unless_solved(answer.solution, _BOUND_IT)


def _spanning_targets(problem: Problem, distortion: Distortion, points: int) -> Array:
    ends = []
    for goal in (Goal(), Goal(1.0, 0.0, 0.0)):
        answer = problem.solve(distortion, goal)
        raise_unless_solved(answer.solution, f"{_BOUND_IT}, or give `target_returns`")
        mean = problem.layout.mean @ answer.weights - problem.layout.cost(answer.weights)
        ends.append(spoil(mean, answer.solution.outcome != Outcome.SOLVED))
    return jnp.linspace(ends[0], ends[1], points)


def _most_acceptable(problem: Problem, family: Family, dtype: Any) -> OptimalPortfolio:
    answer, distortion, index, distance = most_acceptable(problem, family)
    raise_unless_solved(answer.solution, _BOUND_IT)
    result = report(problem, answer, distortion, dtype, None)
    index, distance = (spoil(x, ~result.converged).astype(dtype) for x in (index, distance))
    return dataclasses.replace(
        result, index=index, gap=jnp.where(result.is_global | ~result.converged, distance, jnp.inf)
    )

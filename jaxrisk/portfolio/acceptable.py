"""The portfolio with the greatest acceptability index, by Dinkelbach's iteration.

The least-risk portfolio at a stress just above the best index so far either has negative risk,
and so a higher index, or proves by its bound that no portfolio is acceptable at that stress.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..distortions import Distortion
from ..measures.acceptability import Family, _find_span, _least_stress, _member, acceptability_index
from ..numerics.failure import ParameterError
from ..numerics.transforms import frozen
from .problem import Answer, Goal, Problem
from .program import Outcome, choose, until_done
from .sensitivity import not_differentiable

_MOST_ROUNDS = 60


class _Search(NamedTuple):
    best: Answer
    reached: Array
    ceiling: Array
    margin: Array
    rounds: Array
    done: Array


def most_acceptable(problem: Problem, family: Family) -> tuple[Answer, Distortion, Array, Array]:
    """The best portfolio, the distortion at its index, that index, and its gap."""
    if isinstance(family, Distortion) or not callable(family):
        raise ParameterError(
            f"`MostAcceptable` takes a family such as `MinMaxVar` itself, got {family!r:.60}"
        )
    span, fixed = _find_span(family), frozen(problem)

    def at(stress: Array) -> Distortion:
        return _member(family, span, jnp.clip(stress, _least_stress(), 1 / _least_stress()))

    def step(search: _Search) -> _Search:
        first = search.rounds == 0
        stress = jnp.where(first, 0, search.reached + search.margin * (1 + search.reached))
        answer = fixed.solve(at(stress), Goal())
        outcome, weights = answer.solution.outcome, answer.weights
        # Positions that grow without limit at this stress still point to a higher index.
        usable = outcome != Outcome.STALLED
        gain = fixed.market.gain(jnp.where(usable, weights, 1), fixed.layout.cost(weights))
        index = acceptability_index(gain, family, span=span)
        better = first | (index > search.reached)
        proven = (outcome == Outcome.SOLVED) & (answer.solution.bound > 0)
        stuck = ~(index >= stress)
        best = choose(better | ~usable, answer, search.best)
        index = jnp.where(better, index, search.reached)
        ceiling = jnp.where(proven, stress, jnp.inf)
        done = proven | ~usable | (index == jnp.inf) | (stuck & (search.margin > 1e-3))
        done |= stuck & ~at(stress).is_concave
        margin = search.margin * jnp.where(stuck, 10, 1)
        exhausted = ~done & (search.rounds >= _MOST_ROUNDS)
        outcome = jnp.where(exhausted, Outcome.STALLED, best.solution.outcome).astype(jnp.int32)
        best = best._replace(solution=best.solution._replace(outcome=outcome))
        return _Search(best, index, ceiling, margin, search.rounds + 1, done | exhausted)

    zero = jnp.zeros(())
    start = _Search(
        fixed.unsolved(Goal()), zero, zero, zero + 10 * problem.tolerance, jnp.int32(0), zero > 0
    )
    found = until_done(step, start, fixed)
    best = found.best._replace(weights=not_differentiable(found.best.weights, problem))
    distance = jnp.where(found.reached == jnp.inf, 0, jnp.maximum(found.ceiling - found.reached, 0))
    return best, at(found.reached), not_differentiable(found.reached, problem), distance

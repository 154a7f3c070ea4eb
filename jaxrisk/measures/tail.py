"""Coherent measures and tail expectations that no single distortion gives."""

from collections.abc import Iterable
from typing import Literal, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions import Distortion, ExpectedShortfall, ValueAtRisk
from ..distortions.quantiles import level_rounding
from ..laws.base import Law
from ..laws.discrete import Discrete
from ..numerics.domains import check, check_unbatched, is_valid
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.scenarios import Scenarios, scenarios
from .expectation import Options, Outcomes, risk
from .samples import each_sample, sample_value, scenario_weights

# With unequal probabilities the worst event solves a knapsack problem, here by trying every event.
_MOST_SCENARIOS = 22


def supremum_risk(
    pnl: Outcomes, distortions: Iterable[Distortion], **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The greatest of `risk(pnl, psi)` over the distortions.

    Over mixtures of shortfalls this is Kusuoka's form of any law-invariant coherent risk measure.
    """
    if not isinstance(distortions, Iterable) or not (listed := list(distortions)):
        raise ParameterError("supremum_risk needs a list of one or more distortions")
    return jnp.max(jnp.stack([risk(pnl, psi, **options) for psi in listed]), axis=0)


def tail_conditional_expectation(
    pnl: Outcomes,
    *,
    tail: ArrayLike | None = None,
    confidence: ArrayLike | None = None,
    side: Literal["upper", "lower"] = "upper",
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, "..."]:
    """TCE: E[-X | -X >= VaR]. Unlike the shortfall it takes in all of an atom at the quantile.

    `tail`, `confidence` and `side` are those of `ValueAtRisk`.
    """
    var = ValueAtRisk(tail=tail, confidence=confidence, side=side)
    sample = as_scenarios(pnl, axis, mask, omit_nan)
    check_unbatched(var)
    if sample is not None:
        return _tail_conditional(sample, var)
    assert isinstance(pnl, Law)
    reached = pnl.cdf(pnl.quantile(var.tail, side=side))
    return spoil(risk(pnl, ExpectedShortfall(tail=reached)), ~is_valid(var))


def worst_conditional_expectation(
    pnl: Outcomes,
    *,
    tail: ArrayLike | None = None,
    confidence: ArrayLike | None = None,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, "..."]:
    """WCE: the greatest E[-X | A] over the events A with P(A) > tail.

    It depends on the probability space and not only on the law. The states are the entries of a
    sample, which may have any size, or those of a `Discrete`, which may have 22 if they are not
    equally likely. Any other law lives on a space with no atoms, where WCE is the shortfall.
    """
    var = ValueAtRisk(tail=tail, confidence=confidence)
    sample = as_scenarios(pnl, axis, mask, omit_nan)
    check_unbatched(var)
    if sample is None:
        return spoil(risk(pnl, ExpectedShortfall(tail=var.tail)), ~is_valid(var))
    probabilities = sample.probabilities
    if probabilities is not None and probabilities.size > _MOST_SCENARIOS:
        if is_traced(probabilities) or np.ptp(probabilities) > 0:
            raise ParameterError(
                f"WCE is exact for at most {_MOST_SCENARIOS} unequally likely states, got "
                f"{probabilities.size}; pass equally likely ones as an array, or use "
                "ExpectedShortfall, which bounds it from above"
            )
        sample = sample._replace(probabilities=None)
    return _worst_conditional(sample, var)


def as_scenarios(
    law: Outcomes, axis: int | None = 0, mask: ArrayLike | None = None, omit_nan: bool = False
) -> Scenarios | None:
    """A sample or a law's atoms as scenarios; None for a law that has no finite list of them."""
    if not isinstance(law, Law):
        return scenarios(law, None, axis, mask, omit_nan)
    if mask is not None or omit_nan or axis not in (0, None):
        raise ParameterError("axis, mask and omit_nan apply to samples, not to laws")
    check_unbatched(law)
    check(law)
    atoms = law._atoms()
    if atoms is None:
        return None
    values = atoms[0] if isinstance(law, Discrete) else spoil(atoms[0], ~is_valid(law))
    return Scenarios(values, atoms[1], None)


def _mean_loss(outcomes: Array, masses: Array | None, event: Array) -> Array:
    weights = jnp.where(event, 1.0 if masses is None else masses, 0)
    kept = jnp.where(event & ((weights > 0) | jnp.isfinite(outcomes)), outcomes, 0)
    return (-jnp.sum(weights * kept) / jnp.sum(weights)).astype(outcomes.dtype)


@eqx.filter_jit
def _tail_conditional(sample: Scenarios, var: ValueAtRisk) -> Array:
    def one(outcomes: Array, masses: Array | None) -> Array:
        at_quantile = scenario_weights(outcomes, masses, var) > 0
        quantile = jnp.max(jnp.where(at_quantile, outcomes, -jnp.inf))
        return _mean_loss(outcomes, masses, outcomes <= quantile)

    value, valid = each_sample(one, sample)
    return spoil(value, ~(valid & is_valid(var)))


@eqx.filter_jit
def _worst_conditional(sample: Scenarios, var: ValueAtRisk) -> Array:
    def equally_likely(outcomes: Array, masses: Array | None) -> Array:
        size = outcomes.size if masses is None else jnp.sum(masses)
        count = jnp.floor((var.tail + level_rounding(var.tail, float)) * size) + 1
        worst = ExpectedShortfall(tail=jnp.minimum(count / size, 1))
        return -sample_value(outcomes, masses, worst)[0].astype(outcomes.dtype)

    def by_trial(outcomes: Array, masses: Array) -> Array:
        shares = masses / jnp.sum(masses)
        terms = jax.lax.stop_gradient(jnp.stack([shares, shares * outcomes], axis=1))
        # Bit i of an event's index says whether it holds state i.
        sums = jnp.zeros((2, 1), terms.dtype)
        for term in terms:
            sums = jnp.concatenate([sums, sums + term[:, None]], axis=1)
        likely = sums[0] > var.tail + level_rounding(var.tail, masses.dtype)
        worst = jnp.argmin(jnp.where(likely.at[-1].set(True), sums[1] / sums[0], jnp.inf))
        return _mean_loss(outcomes, masses, (worst >> jnp.arange(outcomes.size)) & 1 == 1)

    value, valid = each_sample(equally_likely if sample.probabilities is None else by_trial, sample)
    return spoil(value, ~(valid & is_valid(var)))

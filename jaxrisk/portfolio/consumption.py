"""Consumption and investment on a lattice, after Hamada, Sherris and van der Hoek."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..distortions import Distortion
from ..measures.samples import check_distortion
from ..numerics.domains import NONNEGATIVE, POSITIVE, check_argument
from ..numerics.failure import ParameterError, is_traced
from .events import EventPool
from .lattice import Lattice, NodeValues
from .plan_search import Found, PlanSearch, is_closed
from .spending import Utility, check_utility


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConsumptionPlan:
    """What to consume and to hold: one NumPy array a date, with nodes from down to up.

    Attributes:
        consumption: The sum consumed at each node.
        wealth: Wealth on arrival, before consumption.
        bond: The money in the bond after consumption.
        risky: The money in each risky asset after consumption, nodes by assets.
        objective: The investor's value of the plan.
        gap: No plan has an objective above `objective + gap`.
        is_global: Whether the plan is proven best, to 1e-10 of the objective.
    """

    consumption: NodeValues
    wealth: NodeValues
    bond: NodeValues
    risky: NodeValues
    objective: float
    gap: float
    is_global: bool

    def __repr__(self) -> str:
        proof = "global optimum" if self.is_global else f"not proven global, gap={self.gap:.3g}"
        periods = len(self.consumption) - 1
        return f"ConsumptionPlan(periods={periods}, objective={self.objective:.10g}, {proof})"


def optimal_consumption(
    lattice: Lattice,
    distortion: Distortion,
    *,
    wealth: float,
    time_preference: float = 1.0,
    benchmark: float | None = None,
    upside: Distortion | None = None,
    utility: Utility | None = None,
    relative_risk_aversion: float | None = None,
    max_branches: int = 1000,
) -> ConsumptionPlan:
    """Maximise sum_t beta^t H(C_t) over C >= 0, given sum_t E_Q[C_t] / (1 + r)^t = wealth.

    H is `distorted_expectation(C_t, distortion)` unless one of `benchmark`, `utility` and
    `relative_risk_aversion` is given. The paper's g, which acts on the survival function, is
    `distortion.dual`, so its Wang investor with loading alpha is `Wang(shift=-alpha)`.

    The search runs on the host in float64, whatever JAX's setting, and cannot be traced.

    Args:
        lattice: The market.
        distortion: Any distortion, concave or not.
        wealth: Wealth at date 0.
        time_preference: beta, the worth of consumption one period later.
        benchmark: With `upside`, H is the two-distortion certainty equivalent: `distortion`
            weighs outcomes under this level, and `upside` those over it.
        upside: The distortion above the benchmark. The paper's h is `upside.dual`.
        utility: An increasing, concave JAX function u of one number. H is then the rank-dependent
            utility, the distorted expectation of u(C_t).
        relative_risk_aversion: H is the certainty equivalent of the rank-dependent power utility
            with this coefficient; 1 is the logarithm.
        max_branches: The most subproblems to solve. If they run out, `is_global` is false.

    Examples:
        >>> lattice = jrk.Lattice.from_risk_neutral(
        ...     [8 / 15, 1 / 3, 2 / 15], [1 / 3] * 3, rate=0.1, periods=2
        ... )
        >>> jrk.optimal_consumption(lattice, jrk.Wang(shift=-0.5), wealth=10, time_preference=0.9)
        ConsumptionPlan(periods=2, objective=129.8686834, global optimum)
    """
    check_investor(lattice, distortion, wealth, time_preference)
    _check_functional(benchmark, upside, utility, relative_risk_aversion)
    if max_branches < 1:
        raise ParameterError(f"max_branches must be at least 1, got {max_branches}")
    wealth = float(wealth)
    patience = float(time_preference) ** np.arange(lattice.periods + 1)
    with jax.enable_x64(True):
        lower = _pools(lattice, distortion)
        upper = lower if upside is None else _pools(lattice, upside)
        if utility is not None:
            check_utility(utility, wealth)
        if relative_risk_aversion:
            found = _best_date(lower, patience, wealth, float(relative_risk_aversion), max_branches)
        else:
            search = PlanSearch(lower, upper, patience, wealth, float(benchmark or 0), utility)
            found = search.run(max_branches)
    return financed(lattice, found)


def financed(lattice: Lattice, found: Found) -> ConsumptionPlan:
    """A plan with the positions that pay for it."""
    plan, value, bound = found
    proven = bool(is_closed(value, bound))
    return ConsumptionPlan(
        tuple(plan), *lattice.replicate(plan), float(value), float(bound - value), proven
    )


def check_investor(
    lattice: Lattice, distortion: Distortion, wealth: float, time_preference: float
) -> None:
    """Raise unless these describe one investor, with concrete numbers."""
    if not isinstance(lattice, Lattice):
        raise ParameterError(f"expected a `Lattice`, got {lattice!r:.80}")
    check_distortion(distortion)
    if is_traced(distortion, wealth, time_preference, jnp.zeros(())):
        raise ParameterError(
            "consumption plans are found on the host and cannot run under jit, vmap or grad; "
            "call in a Python loop"
        )
    check_argument("wealth", wealth, POSITIVE)
    check_argument("time_preference", time_preference, POSITIVE)


def _check_functional(benchmark: Any, upside: Any, utility: Any, aversion: Any) -> None:
    if (benchmark is None) != (upside is None):
        raise ParameterError("the two-distortion functional needs both `benchmark` and `upside`")
    if sum(option is not None for option in (benchmark, utility, aversion)) > 1:
        raise ParameterError("give at most one of benchmark, utility and relative_risk_aversion")
    if benchmark is not None:
        check_distortion(upside)
        check_argument("benchmark", benchmark, NONNEGATIVE)
    if aversion is not None:
        check_argument("relative_risk_aversion", aversion, NONNEGATIVE)
    if utility is not None and not callable(utility):
        raise ParameterError(f"utility must be a function such as `jnp.log`, got {utility!r:.80}")


def _pools(lattice: Lattice, distortion: Distortion) -> list[EventPool]:
    distortion = jax.tree.map(
        lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, distortion
    )
    averse, seeking = map(bool, _shape(distortion))
    return [
        EventPool(
            lattice.node_probabilities(t), lattice.state_prices(t), distortion, averse, seeking
        )
        for t in range(lattice.periods + 1)
    ]


@eqx.filter_jit
def _shape(distortion: Distortion) -> tuple[Array, Array]:
    return distortion.is_concave, distortion.dual.is_concave


class _PowerUtility(eqx.Module):
    """c^power / power, or log(c) for a power of zero."""

    power: np.ndarray
    is_logarithm: bool = eqx.field(static=True)

    def __call__(self, level: Array) -> Array:
        return jnp.log(level) if self.is_logarithm else level**self.power / self.power

    def inverse(self, value: float) -> float:
        if self.is_logarithm:
            return math.exp(value)
        return float(max(value * self.power, 1e-300) ** (1 / self.power))


def _best_date(
    pools: list[EventPool], patience: np.ndarray, wealth: float, aversion: float, max_branches: int
) -> Found:
    """A power certainty equivalent is proportional to its cost, so one date takes everything."""
    utility = _PowerUtility(np.asarray(1 - aversion), aversion == 1)
    values, bounds, shares = [], [], []
    for pool, factor in zip(pools, patience, strict=True):
        # Spending the price of one sure unit keeps a high power of consumption within range.
        unit = pool.prices.sum()
        found = PlanSearch([pool], [pool], np.ones(1), unit, utility=utility).run(max_branches)
        bound = found.value if is_closed(found.value, found.bound) else found.bound
        values.append(factor * wealth / unit * utility.inverse(found.value))
        bounds.append(factor * wealth / unit * utility.inverse(bound))
        shares.append(found.plan[0] / unit)
    best = int(np.argmax(values))
    plan = [share * wealth * (date == best) for date, share in enumerate(shares)]
    return Found(plan, values[best], max(bounds))

"""Branch and bound for the best consumption plan.

The relaxation lets each layer of consumption choose its set of nodes by itself, which makes the
problem concave. A real plan's sets are nested. Where the relaxed ones are not, the search branches
on which of two nodes consumes more, or on whether a node reaches the benchmark.
"""

import dataclasses
import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .events import EventPool, Events, Restriction, concave_hull, leading_sets, rises
from .spending import Spending, Utility, spend_on_utility, spend_up_to_benchmark, weighted_utility

RELATIVE_GAP = 1e-10

Plan = list[np.ndarray]


class Branch(NamedTuple):
    """For each date, what restricts the layers, and the bet above the benchmark."""

    layers: tuple[Restriction, ...]
    bets: tuple[Restriction, ...]


class Bet(NamedTuple):
    """The set with the most weight for its price."""

    odds: float
    date: int
    members: np.ndarray
    price: float


class Relaxation(NamedTuple):
    spending: Spending
    hulls: list[Events]
    bet: Bet


class Found(NamedTuple):
    """The best plan met, its objective, and a bound on every plan's."""

    plan: Plan
    value: float
    bound: float


_NO_BET = Bet(0.0, 0, np.zeros(1, bool), 1.0)


@dataclasses.dataclass(eq=False)
class PlanSearch:
    """One consumption problem.

    With a utility, `lower` values all layers. Otherwise it values those up to `benchmark`, and
    `upper` those above it; a benchmark of zero is the plain dual theory.
    """

    lower: list[EventPool]
    upper: list[EventPool]
    patience: np.ndarray
    wealth: float
    benchmark: float = 0.0
    utility: Utility | None = None

    def __post_init__(self) -> None:
        self._hull = functools.cache(self._find_hull)
        self._bet = functools.cache(self._find_bet)

    def run(self, max_branches: int) -> Found:
        """Search, most promising branch first."""
        free = (Restriction(),) * len(self.lower)
        best_plan: Plan = []
        best = -math.inf
        tickets = itertools.count()
        queue = [(-math.inf, next(tickets), Branch(free, free))]
        settled = -math.inf
        for _ in range(max_branches):
            if not queue or is_closed(best, -queue[0][0]):
                break
            branch = heapq.heappop(queue)[2]
            hulls = [self._hull(*pair) for pair in enumerate(branch.layers)]
            relaxed = self._relax(hulls, [self._bet(*pair) for pair in enumerate(branch.bets)])
            if relaxed is None or is_closed(best, relaxed.spending.value):
                continue
            children = list(self._children(branch, relaxed))
            plan = self._plan(relaxed)
            for candidate in [plan, *(self._reordered(plan, relaxed.bet) if children else ())]:
                value = self.value(candidate)
                if value > best or not best_plan:
                    best_plan, best = candidate, value
            if not children:
                settled = max(settled, relaxed.spending.value)
            for child in children:
                heapq.heappush(queue, (-relaxed.spending.value, next(tickets), child))
        bound = max(settled, -queue[0][0] if queue else best)
        return Found(best_plan, best, max(best, bound if self._is_exhaustive else self._ceiling()))

    def value(self, plan: Plan) -> float:
        """The objective of any plan."""
        levels, weights, total = [], [], 0.0
        for date, consumption in enumerate(plan):
            order = np.argsort(-consumption, kind="stable")
            ranked, chain = consumption[order], leading_sets(order)
            levels.append(ranked)
            weights.append(self.patience[date] * rises(self.lower[date].describe(chain).weight))
            if self.utility is None:
                total += weights[-1] @ np.minimum(ranked, self.benchmark)
            if self.utility is None and ranked[0] > self.benchmark:
                above = self.patience[date] * rises(self.upper[date].describe(chain).weight)
                total += above @ np.maximum(ranked - self.benchmark, 0)
        if self.utility is None:
            return total
        return weighted_utility(self.utility, np.concatenate(levels), np.concatenate(weights))

    @property
    def _has_layers(self) -> bool:
        return self.utility is not None or self.benchmark > 0

    @property
    def _is_exhaustive(self) -> bool:
        layers = not self._has_layers or all(pool.is_exhaustive for pool in self.lower)
        bets = self.utility is not None or all(p.is_exhaustive or p.seeking for p in self.upper)
        return layers and bets

    def _find_hull(self, date: int, restriction: Restriction) -> Events:
        pool = self.lower[date]
        if not self._has_layers:
            return pool.describe(np.zeros((1, len(pool.prices)), bool))
        return concave_hull(pool.layers(restriction))

    def _find_bet(self, date: int, restriction: Restriction) -> Bet:
        if self.utility is not None:
            return _NO_BET
        return self._best_bet(date, self.upper[date].bets(restriction))

    def _best_bet(self, date: int, events: Events) -> Bet:
        events = events.take(events.price[:, 0] > 0)
        if not len(events.price):
            return _NO_BET
        odds = self.patience[date] * events.weight[:, 0] / events.price[:, 0]
        row = np.argmax(odds)
        return Bet(odds[row], date, events.members[row], events.price[row, 0])

    def _relax(self, hulls: list[Events], bets: list[Bet]) -> Relaxation | None:
        bet = max(bets, key=lambda candidate: candidate.odds)
        spending: Spending | None
        if self.utility is not None:
            spending = spend_on_utility(hulls, self.patience, self.wealth, self.utility)
        else:
            spending = spend_up_to_benchmark(
                hulls, self.patience, self.wealth, self.benchmark, bet.odds
            )
        return None if spending is None else Relaxation(spending, hulls, bet)

    def _ceiling(self) -> float:
        """A bound that holds although some sets were never looked at."""
        hulls, bets, free = [], [], Restriction()
        for date, (lower, upper) in enumerate(zip(self.lower, self.upper, strict=True)):
            hulls.append(
                concave_hull(lower.envelope) if self._has_layers else self._hull(date, free)
            )
            known = self.utility is not None or upper.seeking
            bets.append(self._bet(date, free) if known else self._best_bet(date, upper.envelope))
        relaxed = self._relax(hulls, bets)
        return math.inf if relaxed is None else relaxed.spending.value

    def _plan(self, relaxed: Relaxation) -> Plan:
        """The consumption that the layers add up to, which spends the whole budget."""
        spending, hulls, bet = relaxed
        plan = [np.maximum(h, 0) @ e.members for h, e in zip(spending.heights, hulls, strict=True)]
        if bet.odds > 0:
            plan[bet.date] += bet.members * (spending.bet / bet.price)
        left = self.wealth - sum(pool.prices @ c for pool, c in zip(self.lower, plan, strict=True))
        if left > 1e-13 * self.wealth:
            plan[0] += left / self.lower[0].prices.sum()
        return plan

    def _reordered(self, plan: Plan, bet: Bet) -> Iterator[Plan]:
        """The best plan that ranks the nodes as this one does, with and without its bet."""
        chains = [
            pool.describe(leading_sets(np.lexsort((pool.prices / pool.probabilities, -amounts))))
            for pool, amounts in zip(self.lower, plan, strict=True)
        ]
        options = [(chains, _NO_BET)]
        if bet.odds > 0:
            holding = list(chains)
            chain = chains[bet.date]
            holding[bet.date] = chain.take(chain.members[:, bet.members].all(axis=1))
            options.append((holding, bet))
        for sets, wager in options:
            relaxed = self._relax([concave_hull(events) for events in sets], [wager])
            if relaxed is not None:
                yield self._plan(relaxed)

    def _children(self, branch: Branch, relaxed: Relaxation) -> Iterator[Branch]:
        """Two branches that split the dearest failure of nesting; none if the plan is real."""
        spending, hulls, bet = relaxed
        used = [h.members[heights > 0] for h, heights in zip(hulls, spending.heights, strict=True)]
        if spending.bet > 0 and bet.odds > 0:
            missing = bet.members & ~used[bet.date].all(axis=0)
            if missing.any():
                node = int(np.argmax(missing * self.lower[bet.date].prices))
                yield branch._replace(layers=_with(branch.layers, bet.date, "required", node))
                yield branch._replace(bets=_with(branch.bets, bet.date, "excluded", node))
                return
        conflicts = []
        for date, sets in enumerate(used):
            prices = self.lower[date].prices
            for smaller, larger in itertools.pairwise(sets):
                dropped, added = (smaller & ~larger) * prices, (larger & ~smaller) * prices
                if dropped.any():
                    conflicts.append((dropped.max(), date, dropped.argmax(), added.argmax()))
        if conflicts:
            _, date, first, second = max(conflicts)
            for pair in ((first, second), (second, first)):
                yield branch._replace(layers=_with(branch.layers, date, "implied", pair))


def is_closed(value: float, bound: float) -> bool:
    """Whether a bound leaves no room above a value, up to rounding."""
    return math.isfinite(value) and bound - value <= RELATIVE_GAP * abs(value)


def _with(
    restrictions: tuple[Restriction, ...], date: int, kind: str, item: object
) -> tuple[Restriction, ...]:
    old = restrictions[date]
    new = old._replace(**{kind: getattr(old, kind) | {item}})
    return (*restrictions[:date], new, *restrictions[date + 1 :])

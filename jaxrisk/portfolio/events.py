"""Sets of nodes at one date, each with its price and its decision weight.

A plan is a stack of layers, each of which pays one unit on a set A. A layer costs the state prices
of A and is worth g(P(A)), where g is the dual of the distortion. So the search for a plan is a
search among sets, and the shape of g tells which ones can matter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..distortions import Distortion
from ..numerics.probability import LogProbability

_MOST_NODES_TO_ENUMERATE = 13
_MOST_EFFICIENT_SETS = 2048
_BATCH = 512


class Events(NamedTuple):
    """Sets of nodes. Prices and weights are columns (of the set, of its complement).

    The second column keeps the digits of sets that hold almost everything.
    """

    members: np.ndarray
    price: np.ndarray
    weight: np.ndarray

    def take(self, rows: Any) -> "Events":
        return Events(self.members[rows], self.price[rows], self.weight[rows])


class Restriction(NamedTuple):
    """The sets that one branch of the search may use."""

    required: frozenset[int] = frozenset()
    excluded: frozenset[int] = frozenset()
    implied: frozenset[tuple[int, int]] = frozenset()  # a set with the first holds the second


@eqx.filter_jit
def _distort(distortion: Distortion, pairs: Array) -> Array:
    value = distortion._apply(LogProbability.of(pairs[:, 1], pairs[:, 0]))
    return jnp.stack([value.q, value.p], axis=1)


def decision_weights(distortion: Distortion, pairs: np.ndarray) -> np.ndarray:
    """(g(P), 1 - g(P)) for rows (P, 1 - P), in batches of one shape so as to compile once."""
    padded = np.pad(pairs, ((0, -len(pairs) % _BATCH), (0, 0)), constant_values=0.5)
    batches = [_distort(distortion, batch) for batch in padded.reshape(-1, _BATCH, 2)]
    return np.concatenate([pairs[:0], *batches])[: len(pairs)]


def totals(members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of `values` inside and outside each set."""
    return np.stack([members @ values, ~members @ values], axis=1)


def leading_sets(order: np.ndarray) -> np.ndarray:
    """The first 0, 1, ... nodes of an ordering."""
    return np.argsort(order) < np.arange(len(order) + 1)[:, None]


def rises(pairs: np.ndarray) -> np.ndarray:
    """Differences between rows, taken in the column that keeps more digits."""
    steps = np.diff(pairs, axis=0)
    return np.where(pairs[1:, 0] <= pairs[:-1, 1], steps[:, 0], -steps[:, 1])


def _log_odds(pairs: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(pairs[:, 0]) - np.log(pairs[:, 1])


def _undominated(price: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """The rows worth more than every cheaper row, by rising price."""
    gain = _log_odds(worth)
    order = np.lexsort((-gain, _log_odds(price)))
    best_before = np.maximum.accumulate(gain[order])[:-1]
    return order[np.r_[True, gain[order][1:] > best_before]]


def concave_hull(events: Events) -> Events:
    """The sets on the upper concave hull of weight against price, cheapest first."""
    rows = _undominated(events.price, events.weight)
    while len(rows) > 2:
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = rises(events.weight[rows]) / np.maximum(rises(events.price[rows]), 0)
        below = slopes[:-1] < slopes[1:]
        if not below.any():
            break
        rows = rows[np.r_[True, ~below, True]]
    return events.take(rows)


@dataclasses.dataclass(eq=False)
class EventPool:
    """The sets of one date that are worth a look under one distortion.

    Attributes:
        averse: Whether g is convex. Then only the nodes cheapest for their probability matter.
        seeking: Whether g is concave. Then no set is better value than its best node alone.
    """

    probabilities: np.ndarray
    prices: np.ndarray
    distortion: Distortion
    averse: bool
    seeking: bool

    @property
    def is_exhaustive(self) -> bool:
        """Whether `layers` misses no useful set, under any restriction."""
        return self.averse or len(self.prices) <= _MOST_NODES_TO_ENUMERATE

    def describe(self, members: np.ndarray) -> Events:
        weight = decision_weights(self.distortion, totals(members, self.probabilities))
        return Events(members, totals(members, self.prices), weight)

    def layers(self, restriction: Restriction) -> Events:
        """The candidates that a restriction allows."""
        if self.averse:
            return self._cheapest_first(restriction)
        return _allowed(self._candidates, restriction)

    def bets(self, restriction: Restriction) -> Events:
        """Candidates among which is the set with the most weight for its price."""
        if self.seeking:
            return _allowed(self._single_nodes, restriction)
        return self.layers(restriction)

    @functools.cached_property
    def envelope(self) -> Events:
        """Points whose concave hull lies above every set, whether or not a set attains them."""
        if self.is_exhaustive or self._efficient_sets[1]:
            return self.layers(Restriction())
        # No set is cheaper than the same probability bought cheapest first, nodes split at will.
        chain = leading_sets(self._order)
        shares = (np.arange(64) / 64)[:, None]

        def refined(values: np.ndarray) -> np.ndarray:
            ends = totals(chain, values)
            between = ends[:-1, None] * (1 - shares) + ends[1:, None] * shares
            return np.concatenate([between.reshape(-1, 2), ends[-1:]])

        price = refined(self.prices)
        weight = decision_weights(self.distortion, refined(self.probabilities))
        least = self.prices.min()
        price[price[:, 0] < least] = least, self.prices.sum() - least
        empty = self.describe(chain[:1])
        return Events(
            np.zeros((len(price), len(self.prices)), bool),
            np.concatenate([empty.price, price[:-1]]),
            np.concatenate([empty.weight, weight[1:]]),
        )

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.prices / self.probabilities, kind="stable")

    def _cheapest_first(self, restriction: Restriction) -> Events:
        members = leading_sets(self._order)
        members[:, list(restriction.required)] = True
        members[:, list(restriction.excluded)] = False
        return self.describe(members)

    @functools.cached_property
    def _single_nodes(self) -> Events:
        return self.describe(np.eye(len(self.prices), dtype=bool))

    @functools.cached_property
    def _candidates(self) -> Events:
        nodes = len(self.prices)
        if nodes <= _MOST_NODES_TO_ENUMERATE:
            return self.describe((np.arange(2**nodes)[:, None] >> np.arange(nodes) & 1) == 1)
        sets = [self._efficient_sets[0], leading_sets(self._order), np.eye(nodes, dtype=bool)]
        return self.describe(np.concatenate(sets))

    @functools.cached_property
    def _efficient_sets(self) -> tuple[np.ndarray, bool]:
        """Sets likelier than every cheaper set (a knapsack recursion), and whether that is all."""
        members = np.zeros((1, len(self.prices)), bool)
        price, chance = np.zeros((1, 2)), np.zeros((1, 2))
        complete = True
        for count, node in enumerate(self._order, start=1):
            sides = np.eye(2)[::-1, None]
            price = (price + sides * self.prices[node]).reshape(-1, 2)
            chance = (chance + sides * self.probabilities[node]).reshape(-1, 2)
            later = self._order[count:]
            rest = np.array([0, 1.0])
            rows = _undominated(
                price + rest * self.prices[later].sum(),
                chance + rest * self.probabilities[later].sum(),
            )
            if len(rows) > _MOST_EFFICIENT_SETS:
                complete = False
                rows = rows[np.linspace(0, len(rows) - 1, _MOST_EFFICIENT_SETS // 2).astype(int)]
            joins, parents = np.divmod(rows, len(members))
            members, price, chance = members[parents], price[rows], chance[rows]
            members[:, node] = joins
        return members, complete


def _allowed(events: Events, restriction: Restriction) -> Events:
    members = events.members
    keep = members[:, list(restriction.required)].all(axis=1)
    keep &= ~members[:, list(restriction.excluded)].any(axis=1)
    for first, second in restriction.implied:
        keep &= ~members[:, first] | members[:, second]
    return events.take(keep)

"""What the optimisers need to know of the assets, and its form for scenarios."""

import abc
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distortions import Distortion
from ..distortions.weights import mass_weights, rank_weights
from ..laws.discrete import Discrete
from ..measures.samples import evaluate_sample
from ..numerics.domains import as_float
from ..numerics.failure import ParameterError, is_traced
from ..numerics.scenarios import scenarios
from ..numerics.sorting import argsort, permute, unpermute
from .layout import Layout, first_point
from .multipliers import Model, solve
from .program import (
    FEASIBILITY,
    Outcome,
    Point,
    Program,
    Solution,
    choose,
    stalled_if,
    unsolved,
    until_done,
)
from .tilting import Book, Spectrum, running_total, smooth

_MOST_ROUNDS = 300


class Market(eqx.Module):
    """The joint law of the assets' returns."""

    @abc.abstractmethod
    def moments(self) -> tuple[Array, Array, Array]:
        """Each asset's mean return, the typical size of its return, and whether all is valid."""

    @abc.abstractmethod
    def gain(self, weights: Array, cost: Array) -> Any:
        """The law of a portfolio's return after a cost."""

    @abc.abstractmethod
    def risk(self, weights: Array, distortion: Distortion) -> Array:
        """The risk of a portfolio."""

    @abc.abstractmethod
    def smoothed_risk(
        self, layout: Layout, distortion: Distortion, smoothing: Array, x: Array
    ) -> tuple[Array, Array]:
        """The scaled risk and its gradient in x, both differentiable."""

    @abc.abstractmethod
    def start(self, layout: Layout, program: Program) -> Point:
        """A point to search from."""

    @abc.abstractmethod
    def minimise(
        self,
        layout: Layout,
        program: Program,
        distortion: Distortion,
        start: Point,
        smoothing: Array | None = None,
    ) -> Solution:
        """Solve a program with this market's risk: globally if the distortion is concave."""


class ScenarioMarket(Market):
    """Scenarios whose gain is `returns @ weights + offset`.

    With `both_sides` the risk is that of the gain plus that of its opposite: the bid-ask spread.
    """

    returns: Float[Array, "scenarios assets"]
    probabilities: Float[Array, " scenarios"] | None
    offset: Float[Array, " scenarios"]
    valid: Array
    both_sides: bool = eqx.field(static=True, default=False)

    @property
    def masses(self) -> Array:
        size = len(self.returns)
        return jnp.full(size, 1 / size) if self.probabilities is None else self.probabilities

    @property
    def signs(self) -> tuple[int, ...]:
        return (1, -1) if self.both_sides else (1,)

    def book(self, layout: Layout) -> Book:
        return Book(self.returns, *self._scaled(layout))  # a jitted function would copy the returns

    @eqx.filter_jit
    def _scaled(self, layout: Layout) -> tuple[Array, Array, Array]:
        return layout.columns, self.offset / layout.scale, self.masses

    @eqx.filter_jit
    def moments(self) -> tuple[Array, Array, Array]:
        squares = jnp.sum(self.masses[:, None] * self.returns**2, axis=0)
        valid = self.valid & jnp.isfinite(squares).all() & jnp.isfinite(self.offset).all()
        return self.masses @ self.returns, jnp.sqrt(squares), valid

    def gain(self, weights: Array, cost: Array) -> Any:
        outcomes = self.returns @ weights + self.offset - cost
        return outcomes if self.probabilities is None else Discrete(outcomes, self.probabilities)

    @eqx.filter_jit
    def risk(self, weights: Array, distortion: Distortion) -> Array:
        outcomes = self.returns @ weights + self.offset
        sides = (
            evaluate_sample(sign * outcomes, distortion, probabilities=self.probabilities).value
            for sign in self.signs
        )
        return -sum(sides, jnp.zeros(()))

    def smoothed_risk(
        self, layout: Layout, distortion: Distortion, smoothing: Array, x: Array
    ) -> tuple[Array, Array]:
        book = self.book(layout)
        spectra, centres = self._spectra(distortion), jnp.full((1, len(self.returns)), 2.0)
        _, measure, risk = smooth(
            book.losses(x), book.probabilities, spectra, centres, 1 / smoothing
        )
        return risk, book.pull(measure, x.size)

    @eqx.filter_jit
    def start(self, layout: Layout, program: Program) -> Point:
        return first_point(layout, program, len(self.signs), len(self.returns))

    def minimise(
        self,
        layout: Layout,
        program: Program,
        distortion: Distortion,
        start: Point,
        smoothing: Array | None = None,
    ) -> Solution:
        """One convex program for a concave distortion; otherwise a sequence of them.

        Any risk is a difference of two concave distortions' risks. Each round replaces the second
        by its tangent at the last solution, which bounds the risk from above, so they descend.
        """
        book = self.book(layout)
        if known_concavity(distortion):
            return solve(Model(program, book, self._spectra(distortion), smoothing), start)

        def step(state: _Descent) -> _Descent:
            convex, spectra = _convex_part(self, book, program, distortion, state)
            found = solve(Model(convex, book, spectra, smoothing), state.best.point)
            return _review(self, layout, program, distortion, state, found)

        state = _Descent(unsolved(start), jnp.int32(0), jnp.asarray(False))
        return until_done(step, state, self, layout, program, distortion, smoothing).best

    @eqx.filter_jit
    def _spectra(self, distortion: Distortion) -> tuple[Spectrum, ...]:
        if self.probabilities is None:
            return (Spectrum(rank_weights(distortion, len(self.returns))),) * len(self.signs)
        return (Spectrum(distortion=distortion),) * len(self.signs)

    def _rises(self, distortion: Distortion, ranked: Array) -> Array:
        if self.probabilities is None:
            return rank_weights(distortion, ranked.size)
        return mass_weights(distortion, ranked)


def known_concavity(distortion: Distortion) -> bool | None:
    """Whether the distortion is concave, or None if that depends on a traced parameter."""
    with jax.ensure_compile_time_eval():
        concave = distortion.is_concave
    return None if is_traced(concave) else bool(concave)


class _Descent(NamedTuple):
    best: Solution
    rounds: Array
    done: Array


@eqx.filter_jit
def _convex_part(
    market: ScenarioMarket, book: Book, program: Program, distortion: Distortion, state: _Descent
) -> tuple[Program, tuple[Spectrum, ...]]:
    """The convex program of the next round."""
    point, concave, first = state.best.point, distortion.is_concave, state.rounds == 0
    losses, spectra, removed = book.losses(point.x), [], jnp.zeros_like(book.offset)
    for sign, density in zip(market.signs, point.densities, strict=True):
        # Of scenarios that tie, the one that held the last solution back most is put first.
        order = argsort(-sign * losses - 1e-7 * density / density.max())
        ranked = permute(book.probabilities, order)
        rises = jnp.maximum(market._rises(distortion, ranked), 0)
        slopes = rises / ranked
        climbs = jnp.pad(jnp.maximum(jnp.diff(slopes), 0), (0, 1))
        added = jnp.where(concave | first, 0, jax.lax.cumsum(climbs, reverse=True) * ranked)
        # The first round takes a concave likeness, such as shortfall for value at risk.
        likeness = jax.lax.cummax(slopes, reverse=True) * ranked
        rises = jnp.where(first & ~concave, likeness / likeness.sum(), rises + added)
        if market.probabilities is None:
            spectra.append(Spectrum(rises))
        else:
            spectra.append(Spectrum(rises, distortion, running_total(ranked), concave))
        removed += sign * unpermute(added, order)
    program = program._replace(risk_slope=program.risk_slope - book.pull(removed, point.x.size))
    # A cap can only be held once it has been reached, so until then the risk is what descends.
    over = ~concave & (program.excess(state.best.risk) > _slack(point))
    least_risk = program._replace(linear=0 * program.linear, weight_range=jnp.ones(2))
    return choose(over, least_risk, program), tuple(spectra)


def _slack(point: Point) -> Array:
    return 10 * FEASIBILITY * jnp.maximum(1, jnp.max(jnp.abs(point.x)))


@eqx.filter_jit
def _review(
    market: ScenarioMarket,
    layout: Layout,
    program: Program,
    distortion: Distortion,
    state: _Descent,
    found: Solution,
) -> _Descent:
    """Keep a round's solution if it is progress, and stop if it is not."""
    best, x, concave = state.best, found.point.x, distortion.is_concave
    weights = (x * layout.units)[: layout.mean.size]
    risk = market.risk(weights, distortion) / layout.scale + program.risk_slope @ x
    found = choose(concave, found, found._replace(risk=risk, bound=jnp.full_like(risk, -jnp.inf)))
    was_over, is_over = (program.excess(s.risk) > _slack(s.point) for s in (best, found))
    saving = program.objective(best.point.x, best.risk) - program.objective(x, risk)
    progress = jnp.where(
        was_over, best.risk - risk > program.tolerance, ~is_over & (saving > program.tolerance)
    )
    progress |= (state.rounds == 0) | (was_over & ~is_over)
    failed = found.outcome != Outcome.SOLVED
    best = choose(progress | failed, found, best)
    lost = (was_over & ~progress) | (state.rounds >= _MOST_ROUNDS)
    best = stalled_if(lost, choose(lost, best._replace(outcome=jnp.int32(Outcome.RUNNING)), best))
    return _Descent(best, state.rounds + 1, concave | failed | lost | ~progress)


def check_row_order(**inputs: Any) -> None:
    """Scenarios are paired by position, so refuse pandas inputs whose labels say otherwise."""
    indexes = [(name, x.index) for name, x in inputs.items() if hasattr(x, "iloc")]
    for (name, index), (other, labels) in itertools.combinations(indexes, 2):
        if len(index) == len(labels) and not index.equals(labels) and set(index) == set(labels):
            raise ParameterError(
                f"{name} and {other} list the same scenarios in different orders; `reindex` one "
                "to match the other"
            )


def read_scenarios(
    name: str, returns: Any, probabilities: Any, offset: Any = None
) -> ScenarioMarket:
    """A market in float64, raising for whatever is concrete and bad."""
    table = as_float(returns)
    if table.ndim != 2 or 0 in table.shape:
        raise ParameterError(
            f"{name} must be a table of scenarios by assets with at least one of each, got shape "
            f"{table.shape}"
        )
    if not is_traced(table):
        _check_finite(name, np.asarray(table), getattr(returns, "columns", None))
    table = table.astype(float)
    offset = jnp.zeros(len(table)) if offset is None else offset
    if probabilities is None:
        return ScenarioMarket(table, None, offset, jnp.asarray(True))
    masses, valid = scenarios(jnp.zeros(len(table)), probabilities).masses()
    table, masses, offset = _without_null_scenarios(table, masses, offset)
    return ScenarioMarket(table, masses, offset, valid)


def _check_finite(name: str, table: np.ndarray, labels: Any) -> None:
    bad = ~np.isfinite(table)
    if bad.any():
        row, column = np.unravel_index(np.argmax(bad), bad.shape)
        asset = int(column) if labels is None else list(labels)[column]
        raise ParameterError(
            f"{name} hold {np.count_nonzero(bad)} NaN or infinite entries, the first in "
            f"row {row} of asset {asset!r}; drop those rows or fill them"
        )


@jax.jit
def _without_null_scenarios(returns: Array, masses: Array, offset: Array) -> tuple[Array, ...]:
    """The same law, with each impossible scenario made a share of the likeliest."""
    masses = masses.astype(float)
    likeliest, ranks = jnp.argmax(masses), jnp.arange(masses.size)
    source = jnp.where(masses > 1e-200, ranks, likeliest)
    shared = source == likeliest
    masses = jnp.where(shared, masses[likeliest] / shared.sum(), masses)
    return returns[source], masses / masses.sum(), offset[source]

"""A law whose tails are tabulated once, as polynomials in the log-odds."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Cumulant
from ..numerics.domains import check, check_unbatched
from ..numerics.elementary import settle
from ..numerics.panels import (
    ORDER,
    ROUND,
    TO_CHEBYSHEV,
    Accepted,
    Round,
    clenshaw,
    contract,
    most_rounds,
    node_positions,
    refine,
    unresolved,
)
from ..numerics.probability import LogProbability
from ..numerics.transforms import adaptive, compiled, frozen, widened
from .base import Law
from .layout import first_edges, first_negligible, probe_tails
from .means import mean_of
from .pointwise import tight_tolerance
from .profile import Extent, Latent, Profile, Tails

_DEPTH = 400.0
"""The table covers tail probabilities down to exp(-_DEPTH), enough for a stress of about 15."""


class _Table(NamedTuple):
    """Panels in order, then unused slots, which start at inf."""

    ends: Float[Array, "slots 2"]
    coefficients: Float[Array, "slots order"]
    log_error: Float[Array, " slots"]
    """The logarithm of the error in the log-odds."""
    span: Float[Array, " 2"]

    def tails(self, z: Array) -> Tails:
        held = jnp.where(
            z < self.span[0], self.span[0], jnp.where(z > self.span[1], self.span[1], z)
        )
        slot = self._slot(frozen(held))
        low, high = self.ends[slot, 0], self.ends[slot, 1]
        t = (2 * held - low - high) / jnp.where(high > low, high - low, 1)
        below = LogProbability.from_log_odds(settle(clenshaw(self.coefficients[slot], t)))
        # Past the table only its last value is known, as a bound.
        log_relative = jnp.where(held == z, settle(self.log_error[slot]), 0)
        return Tails(below, frozen(below.log_p + below.log_q) + log_relative)

    def _slot(self, z: Array) -> Array:
        """The panel of each point. Counting the starts below it vectorises; bisection does not."""
        starts = self.ends[:, 0]
        used = jnp.sum(starts < jnp.inf, dtype=jnp.int32)

        def count(chunk: Array, passed: Array) -> Array:
            some = jax.lax.dynamic_slice_in_dim(starts, chunk * ROUND, ROUND)
            return passed + sum(jnp.where(some[k] <= z, 1.0, 0.0) for k in range(ROUND))

        passed = jax.lax.fori_loop(0, (used + ROUND - 1) // ROUND, count, jnp.zeros_like(z))
        return jnp.maximum(passed - 1, 0).astype(jnp.int32)


class _Tabulated(Latent):
    exact: Latent
    table: _Table

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        return self.exact.extent

    def inside(self, z: Array, rtol: Array) -> Tails:
        arrays, static = eqx.partition(self.exact, eqx.is_array)
        return _lookup(static, arrays, frozen(self.table), z, rtol)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return self.exact.bounds(z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lookup(static: Any, arrays: Any, table: _Table, z: Array, rtol: Array) -> Tails:
    return table.tails(z)


@functools.partial(_lookup.defjvp, symbolic_zeros=True)
def _lookup_jvp(static: Any, primals: tuple, tangents: tuple) -> tuple[Tails, Tails]:
    """The table serves derivatives in the point; those in the law's parameters need the law."""
    arrays, table, z, rtol = primals
    still = all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[0]))

    def tails(arrays: Any, z: Array) -> Tails:
        return table.tails(z) if still else eqx.combine(arrays, static).inside(z, rtol)

    def filled(primal: Array, tangent: Any) -> Any:
        return zero_from_primal(primal) if isinstance(tangent, SymbolicZero) else tangent

    return jax.jvp(
        tails, (arrays, z), jax.tree.map(filled, (arrays, z), (tangents[0], tangents[2]))
    )


class Prepared(Law):
    """A law with its tails tabulated. Build it with `law.prepare()`."""

    law: Law
    table: _Table = eqx.field(repr=False)
    tabulated_for: list[Array] = eqx.field(repr=False)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        pairs = zip(_parameters(self.law), self.tabulated_for, strict=True)
        same = jnp.all(jnp.array([jnp.array_equal(*pair, equal_nan=True) for pair in pairs]))
        return {"the parameters that it was prepared with (call `prepare` again)": same}

    def _profile(self) -> Profile:
        profile = self.law._profile().tamed()
        return Profile(_Tabulated(profile.latent, self.table), profile.chart)

    def _cumulant(self) -> Cumulant:
        return self.law._cumulant()

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.law._sample(key, shape)

    def _mean(self) -> Array:
        return mean_of(self.law)

    def prepare(self) -> Law:
        return self


def _parameters(law: Law) -> list[Array]:
    return jax.tree.leaves(eqx.filter(law, eqx.is_inexact_array))


def prepare(law: Law) -> Law:
    """Tabulate a law's tails. A law with finitely many values needs no table."""
    check_unbatched(law)
    check(law)
    return (
        law if law._atoms() is not None else Prepared(law, _tabulate(law), frozen(_parameters(law)))
    )


@compiled
def _tabulate(law: Law) -> _Table:
    return adaptive(_fit, frozen(widened(law)._profile().tamed().latent))[1]


def _fit(latent: Latent) -> tuple[None, _Table]:
    extent, rtol = latent.extent, tight_tolerance()
    probes = probe_tails(extent)
    lower, upper = (bound.reshape(probes.shape) for bound in latent.bounds(probes.ravel()))
    depth = min(_DEPTH, -0.8 * math.log(jnp.finfo(probes.dtype).tiny))
    gone = (jnp.stack([lower[0], upper[1]]) < -depth) | (probes == extent.support[:, None])
    span = probes[jnp.arange(2), first_negligible(probes, gone)[0]]

    def visit(memory: None, this: Round) -> tuple[None, Array, Array]:
        wanted = jnp.where(this.alive, rtol, jnp.inf)
        below, log_error = latent.tails(node_positions(this.ends), wanted)
        log_odds = jnp.clip(below.log_odds, -1e4, 1e4)
        relative = jnp.nan_to_num(jnp.exp(log_error - below.log_p - below.log_q), nan=0.0)
        noise = jnp.max(relative + 4 * jnp.finfo(relative.dtype).eps * jnp.abs(log_odds), axis=1)
        misfit = 5 * unresolved(log_odds)
        # A singular point is never resolved, but what is lost there shrinks with the panel.
        share = jnp.minimum(10 * jnp.diff(this.ends)[:, 0] / extent.scale, 1)
        reducible = jnp.where(misfit > 2 * noise, misfit, 0) + jnp.where(this.depth < 3, noise, 0)
        # Deep in a tail, the distortion that makes it count also shrinks its relative error.
        allowed = 5 * rtol * jnp.exp(jnp.minimum(jnp.min(jnp.abs(log_odds), axis=1) / 40, 8))
        record = jnp.column_stack([jnp.log(misfit + noise), contract(log_odds, TO_CHEBYSHEV)])
        return None, record, jnp.minimum(reducible, 1) * share > allowed

    def absorb(table: Array, accepted: Accepted) -> Array:
        used = accepted.mask & (accepted.ends[:, 1] > accepted.ends[:, 0])
        rows = jnp.column_stack(
            [jnp.where(used[:, None], accepted.ends, jnp.inf), accepted.records]
        )
        return jax.lax.dynamic_update_slice_in_dim(table, rows, accepted.number * ROUND, 0)

    edges, sharp = first_edges(extent, span, jnp.zeros(0))
    blank = jnp.full((most_rounds(edges) * ROUND, 3 + ORDER), jnp.inf)
    table = refine(edges, sharp, visit, None, absorb, blank)
    table = table[jnp.argsort(table[:, 0])]
    return None, _Table(table[:, :2], table[:, 3:], table[:, 2], span)

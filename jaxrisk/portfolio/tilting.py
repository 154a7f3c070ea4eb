"""The risk of scenarios, smoothed by an entropy penalty on its worst-case measure.

A concave distortion's risk is the greatest mean loss over a polytope of measures q. Penalising the
entropy of q + p relative to a centre makes the maximiser unique and smooth in the losses. It is
the centre tilted exponentially, then rescaled within blocks of neighbouring ranks, so it costs one
sort and one pass. Adding p keeps every scenario in play where the distortion gives no weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from ..distortions import Distortion
from ..distortions.weights import mass_weights
from ..numerics.sorting import argsort, permute, unpermute

_CHUNK = 512


class Spectrum(NamedTuple):
    """The weights of the ranks, worst first.

    With equal probabilities they are `rises`. Otherwise they depend on the order, and come from
    the distortion. If there are `levels`, then unless `is_exact` they come from the polygon that
    climbs by `rises` between those levels.
    """

    rises: Any = None
    distortion: Distortion | None = None
    levels: Float[Array, " scenarios+1"] | None = None
    is_exact: Any = None

    def weights(self, ranked_probabilities: Array) -> Array:
        if self.distortion is None:
            return self.rises
        weights = mass_weights(self.distortion, ranked_probabilities)
        if self.levels is not None:
            reached = running_total(ranked_probabilities)
            heights = jnp.interp(reached, self.levels, running_total(self.rises))
            weights = jnp.where(self.is_exact, weights, jnp.diff(heights))
        return jnp.where(weights < 0, 0, weights)


class Book(NamedTuple):
    """Scenarios whose gain is `returns @ (columns * x) + offset`; the rest of x pays nothing."""

    returns: Float[Array, "scenarios assets"]
    columns: Float[Array, " assets"]
    offset: Float[Array, " scenarios"]
    probabilities: Float[Array, " scenarios"]

    def loss_change(self, step: Array) -> Array:
        return -self.returns @ (self.columns * step[: self.columns.size])

    def losses(self, x: Array) -> Array:
        return self.loss_change(x) - self.offset

    def pull(self, measure: Array, size: int) -> Array:
        """The gradient of the mean loss under a measure."""
        gradient = -(measure @ self.returns) * self.columns
        return jnp.pad(gradient, (0, size - gradient.size))


class Tilt(NamedTuple):
    """The maximiser as the density of q + p, the scenarios by rank, and the block of each rank."""

    density: Float[Array, " scenarios"]
    order: Int[Array, " scenarios"]
    block: Int[Array, " scenarios"]


def running_total(x: Array) -> Array:
    return jnp.pad(jnp.cumsum(x), (1, 0))


def exact_risk(losses: Array, probabilities: Array, spectrum: Spectrum) -> Array:
    order = argsort(-losses)
    return spectrum.weights(permute(probabilities, order)) @ permute(losses, order)


def smooth(
    losses: Array,
    probabilities: Array,
    spectra: tuple[Spectrum, ...],
    centres: Array,
    penalty: Array,
) -> tuple[list[Tilt], Array, Array]:
    """Smooth the risk of the losses, plus that of their opposite if there is a second spectrum.

    Returns the maximiser of each side, the signed measure they add up to, and the smoothed risk.
    """
    tilts, measure, entropy = [], jnp.zeros_like(losses), jnp.zeros((), losses.dtype)
    for sign, spectrum, centre in zip((1, -1), spectra, centres, strict=False):
        tilts.append(_tilt(jnp.log(centre) + sign * penalty * losses, probabilities, spectrum))
        density = tilts[-1].density
        measure += sign * (density - 1) * probabilities
        entropy += probabilities @ (density * jnp.log(density / centre))
    return tilts, measure, measure @ losses - entropy / penalty


def _tilt(scores: Array, probabilities: Array, spectrum: Spectrum) -> Tilt:
    """The admissible density nearest in entropy to exp(scores). It can be differentiated."""
    order = argsort(-scores)
    scores, probabilities = permute(scores, order), permute(probabilities, order)
    masses = spectrum.weights(probabilities) + probabilities
    block = _blocks(*jax.lax.stop_gradient((scores, probabilities, masses)))
    relative = jnp.exp(scores - jax.lax.stop_gradient(scores)[block])
    pairs = jnp.stack([masses, relative * probabilities], axis=1)
    totals = jax.ops.segment_sum(pairs, block, scores.size, indices_are_sorted=True)[block]
    return Tilt(unpermute(relative * totals[:, 0] / totals[:, 1], order), order, block)


@sequential_vmap  # a batched loop would copy the whole stack at every rank
def _blocks(scores: Array, probabilities: Array, masses: Array) -> Array:
    """Pool adjacent violators. Returns the first rank of each rank's block."""
    size = scores.size
    # A block is (its top score, its tilted probability relative to that, its mass, its first rank).
    singles = jnp.stack([scores, probabilities, masses, jnp.arange(size, dtype=scores.dtype)], 1)

    def row(table: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(table, index, keepdims=False)

    def push_or_merge(state: tuple) -> tuple:
        rank, depth, current, previous, stack = state
        tilted = current[1] * jnp.exp(current[0] - previous[0])
        merge = (depth > 0) & (previous[1] * current[2] < tilted * previous[2])
        # Reading the stack only after writing to it lets XLA update it in place.
        stack = jax.lax.dynamic_update_index_in_dim(stack, current, depth + 1, 0)
        merged = previous + jnp.stack([0, tilted, current[2], 0])
        rank, depth = rank + ~merge, jnp.where(merge, depth - 1, depth + 1)
        return rank, depth, jnp.where(merge, merged, row(singles, rank)), row(stack, depth), stack

    start = (0, 0, singles[0], singles[0], jnp.zeros((size + 1, 4), scores.dtype))
    _, depth, _, _, stack = jax.lax.while_loop(lambda s: s[0] < size, push_or_merge, start)
    firsts = jnp.where(jnp.arange(size) < depth, stack[1:, 3].astype(jnp.int32), 0)
    return jax.lax.cummax(jnp.zeros(size, jnp.int32).at[firsts].set(firsts))


def curvature(book: Book, tilted: Tilt) -> Float[Array, "assets assets"]:
    """The sum over blocks of the returns' scatter about the block's mean, weighted by q + p.

    Scenarios alone in their block add nothing, and near the optimum almost all are alone. The
    rest are gathered a chunk at a time, so the returns are never copied whole.
    """
    size, assets = book.returns.shape
    chunk = min(size, _CHUNK)
    continues = jnp.pad(tilted.block[1:] == tilted.block[:-1], (0, 1))
    pooled = continues | jnp.roll(continues, 1)
    count = jnp.count_nonzero(pooled)
    ranks = jnp.nonzero(pooled, size=size + chunk, fill_value=0)[0]
    masses = tilted.density * book.probabilities

    def add_chunk(index: Array, state: tuple) -> tuple:
        scatter, unfinished = state
        rank = jax.lax.dynamic_slice_in_dim(ranks, index * chunk, chunk)
        live = index * chunk + jnp.arange(chunk) < count
        scenario, closes = tilted.order[rank], live & ~continues[rank]
        rows = book.returns[scenario] * book.columns
        weighted = jnp.where(live, masses[scenario], 0)[:, None] * jnp.pad(
            rows, ((0, 0), (0, 1)), constant_values=1
        )
        local, closed = jnp.cumsum(closes) - closes, jnp.count_nonzero(closes)
        sums = jax.ops.segment_sum(weighted, local, chunk // 2 + 2, indices_are_sorted=True)
        sums = sums.at[0].add(unfinished)
        share = jnp.where(jnp.arange(len(sums)) < closed, 1 / sums[:, -1], 0)
        scatter += weighted[:, :-1].T @ rows - (share[:, None] * sums[:, :-1]).T @ sums[:, :-1]
        return scatter, sums[closed]

    start = (jnp.zeros((assets, assets), masses.dtype), jnp.zeros(assets + 1, masses.dtype))
    return jax.lax.fori_loop(0, -(-count // chunk), add_chunk, start)[0]

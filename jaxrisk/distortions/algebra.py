"""Distortions made from others: mixtures, minima and compositions."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.domains import NONNEGATIVE, parameter
from ..numerics.failure import ParameterError
from ..numerics.probability import LogProbability
from ..numerics.roots import bisect, implicit_root
from .base import AnalyticDistortion, Distortion, check_distortion, is_concave_on_grid
from .sums import weighted_mean, weights_constraint

# How many crossings of a minimum are located, for each part after the first.
_CROSSINGS = 2


def _as_parts(parts: Iterable[Distortion]) -> tuple[Distortion, ...]:
    if not isinstance(parts, Iterable) or not (listed := tuple(parts)):
        raise ParameterError(f"expected a list of one or more distortions, got {parts!r:.80}")
    for part in listed:
        check_distortion(part)
    return listed


def _stacked(parts: tuple[Distortion, ...], u: LogProbability) -> LogProbability:
    values = [part.formula(u) for part in parts]
    return LogProbability(*(jnp.stack(logs, axis=-1) for logs in zip(*values, strict=True)))


def _joined(levels: Iterable[LogProbability]) -> LogProbability:
    return LogProbability(*map(jnp.concatenate, zip(*levels, strict=True)))


def _is_concave(whole: Distortion, parts: tuple[Distortion, ...]) -> Bool[Array, ""]:
    """Concave parts settle it; parts that are not may still make a concave whole."""
    return jnp.all(jnp.stack([part.is_concave for part in parts])) | is_concave_on_grid(whole)


class MixedDistortion(AnalyticDistortion):
    """psi(u) = sum of weights[i] parts[i](u). Its risk is the same mixture of the parts' risks.

    Examples:
        >>> psi = jrk.MixedDistortion([jrk.Identity(), jrk.ExpectedShortfall(tail=0.1)], [0.8, 0.2])
        >>> print(f"{psi(0.5):.2f}")
        0.60
    """

    parts: tuple[Distortion, ...] = eqx.field(converter=_as_parts)
    weights: Float[Array, " parts"] = parameter(NONNEGATIVE, ndim=1)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return weights_constraint("MixedDistortion", self.weights, len(self.parts))

    def formula(self, u: LogProbability) -> LogProbability:
        return weighted_mean(_stacked(self.parts, u), self.weights)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return _is_concave(self, self.parts)

    @property
    def kinks(self) -> LogProbability:
        return _joined(part.kinks for part in self.parts)

    @property
    def _is_piecewise_linear(self) -> bool:
        return all(part._is_piecewise_linear for part in self.parts)


class MinimumDistortion(Distortion):
    """psi(u) = the least of parts[i](u). Its risk is at most that of any part."""

    parts: tuple[Distortion, ...] = eqx.field(converter=_as_parts)

    def formula(self, u: LogProbability) -> LogProbability:
        values = _stacked(self.parts, u)
        return _pick(values, jnp.argmin(values.log_odds, axis=-1))

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return _is_concave(self, self.parts)

    @property
    def kinks(self) -> LogProbability:
        return _joined([*(part.kinks for part in self.parts), _crossings(self.parts)])


def _pick(values: LogProbability, index: Array) -> LogProbability:
    return LogProbability(*(jnp.take_along_axis(x, index[..., None], -1)[..., 0] for x in values))


@eqx.filter_jit
def _crossings(parts: tuple[Distortion, ...]) -> LogProbability:
    """The levels at which the least part changes most sharply. Spare slots hold harmless ones."""

    def at(parts: tuple[Distortion, ...], log_odds: Array) -> LogProbability:
        return _stacked(parts, LogProbability.from_log_odds(log_odds))

    still = jax.lax.stop_gradient(parts)
    grid = 2 * jnp.sinh(jnp.linspace(-3.3, 3.3, 400))
    values = at(still, grid)
    least = jnp.argmin(values.log_odds, axis=-1)
    left, right = (jax.tree.map(lambda x, s=s: x[s], values) for s in (slice(-1), slice(1, None)))
    gap = _pick(right, least[:-1]).p - _pick(right, least[1:]).p
    gap += _pick(left, least[1:]).p - _pick(left, least[:-1]).p
    # Where nothing crosses, the spare slots go to the middle of the grid.
    _, cells = jax.lax.top_k(
        jnp.where(gap > 0, gap, -jnp.abs(grid[1:])), _CROSSINGS * (len(parts) - 1)
    )
    before, after = least[cells], least[cells + 1]

    def excess(parts: tuple[Distortion, ...], log_odds: Array) -> Array:
        values = at(parts, log_odds)
        first, second = _pick(values, before), _pick(values, after)
        return jnp.where(first.log_p < first.log_q, first.p - second.p, second.q - first.q)

    _, root = bisect(lambda t: excess(still, t) > 0, grid[cells], grid[cells + 1], steps=52)
    return LogProbability.from_log_odds(implicit_root(lambda t: excess(parts, t), root))


class ComposedDistortion(AnalyticDistortion):
    """psi(u) = outer(inner(u)): distort the law by `inner`, then value it under `outer`."""

    outer: Distortion
    inner: Distortion

    def __check_init__(self) -> None:
        _as_parts((self.outer, self.inner))

    def formula(self, u: LogProbability) -> LogProbability:
        return self.outer._apply(self.inner.formula(u))

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return _is_concave(self, (self.outer, self.inner))

    @property
    def kinks(self) -> LogProbability:
        outer = self.outer.kinks
        if outer.log_p.size == 0:
            return self.inner.kinks
        return _joined([self.inner.kinks, self.inner._invert(outer)])

    @property
    def _is_piecewise_linear(self) -> bool:
        return self.outer._is_piecewise_linear and self.inner._is_piecewise_linear

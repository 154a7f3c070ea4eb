"""A user's distortion in any of its three forms: a function, a spectrum or a Kusuoka measure."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import UNIT, Domain, as_float, describe, is_valid, parameter
from ..numerics.failure import ParameterError
from ..numerics.probability import LogProbability
from .base import Distortion, is_concave_on_grid
from .breaks import find_breaks
from .tails import clean_span, extend, widest_span

_NODES = 10


class _Plain(eqx.Module):
    """A plain function, kept out of the leaves so that `jax.jit` accepts its owner."""

    function: Callable[..., Array] = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return describe(self.function)


class _Custom(Distortion):
    function: Callable[..., Array]
    parameters: tuple[Array, ...]
    breaks: Float[Array, " kinks"] = parameter(UNIT, ndim=1)

    def __init__(
        self, function: Callable[..., Array], *parameters: ArrayLike, kinks: ArrayLike | None = None
    ) -> None:
        if not callable(function):
            raise ParameterError(f"expected a function of the level, got {function!r:.80}")
        is_leaf = jax.tree_util.all_leaves([function])
        self.function = _Plain(function) if is_leaf else function
        self.parameters = tuple(map(as_float, parameters))
        if kinks is None:
            # A kink that was found would stay behind when a parameter moved.
            fixed = not parameters and not jax.tree.leaves(eqx.filter(function, eqx.is_array))
            kinks = find_breaks(self._call) if fixed else np.zeros(0)
        self.breaks = as_float(kinks).ravel()

    def _call(self, u: Array) -> Array:
        try:
            value = self.function(u, *self.parameters)
        except (TypeError, ValueError) as error:
            raise ParameterError(
                "a distortion's function must act on arrays through `jax.numpy`, with `jnp.where` "
                f"in place of `if`; calling it failed with: {error}"
            ) from error
        return jnp.broadcast_to(jnp.asarray(value, u.dtype), u.shape)

    @abc.abstractmethod
    def _core(self, log_odds: Array) -> tuple[Array, Array]:
        """psi and 1 - psi."""

    @abc.abstractmethod
    def _conditions(self, grid: Array) -> dict[str, Bool[Array, "..."]]:
        """What the function must satisfy, given levels strictly between 0 and 1."""

    def _span(self, dtype: Any) -> Array:
        return jnp.array(widest_span(dtype), dtype)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return _conditions(self)

    def formula(self, u: LogProbability) -> LogProbability:
        wide = LogProbability(u.log_p.astype(float), u.log_q.astype(float))
        value = extend(self._core, self._span(wide.log_p.dtype), wide)
        return LogProbability(*(log.astype(u.log_p.dtype) for log in value))

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return is_concave_on_grid(self, noisy=True)

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self.breaks)

    def _integrals(
        self, integrand: Callable[[Array], Array], log_odds: Array, nodes: int = _NODES
    ) -> tuple[Array, Array]:
        """The integrals over u below and above each point, by Gauss's rule between kinks."""
        dtype = log_odds.dtype
        low, high = widest_span(dtype)
        grid = np.r_[low:-10:1.5, -10:10:0.5, 10:high:1.5, high]  # type: ignore[misc]
        marks = jnp.clip(self.kinks.interior()[0].log_odds, low, high).astype(dtype)
        edges = jnp.sort(jnp.concatenate([grid.astype(dtype), marks]))
        panel = jnp.clip(jnp.searchsorted(edges, log_odds, side="right") - 1, 0, edges.size - 2)
        start = jnp.concatenate([edges[:-1], edges[panel]])
        half = 0.5 * (jnp.concatenate([edges[1:], log_odds]) - start)
        offsets, weights = (x.astype(dtype) for x in np.polynomial.legendre.leggauss(nodes))

        def density(t: Array) -> Array:
            return integrand(jax.nn.sigmoid(t)) * jax.nn.sigmoid(t) * jax.nn.sigmoid(-t)

        sums = half * jnp.sum(weights * density(start[:, None] + half[:, None] * (offsets + 1)), 1)
        whole, part = sums[: edges.size - 1], sums[edges.size - 1 :]
        # Past the last edges the integrand is taken to keep its power law.
        outer, inner = density(jnp.array([[low, high], [low + 1, high - 1]], dtype))
        decays = (outer > 0) & (inner > outer)
        rate = jnp.log(jnp.where(decays, inner, 2) / jnp.where(decays, outer, 1))
        first, last = jnp.where(decays, outer / rate, 0)
        below = jnp.cumsum(jnp.append(first, whole))[panel] + part
        above = jax.lax.cumsum(jnp.append(whole, last), reverse=True)[panel] - part
        return below, above

    def _resolved(self, integrand: Callable[[Array], Array]) -> tuple[Array, dict[str, Array]]:
        """The whole integral, and the condition that a coarser rule agrees with it."""
        fine, coarse = (sum(self._integrals(integrand, jnp.zeros(1), n))[0] for n in (_NODES, 7))  # type: ignore[index]
        agree = jnp.abs(fine - coarse) <= _slack() * (1 + jnp.abs(fine))
        return fine, {"a function that is smooth between the levels listed in `kinks`": agree}


def _slack() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


@eqx.filter_jit
def _conditions(distortion: _Custom) -> dict[str, Bool[Array, "..."]]:
    reach = widest_span(jnp.result_type(float))[1]
    return distortion._conditions(jax.nn.sigmoid(jnp.linspace(-reach, reach, 2001)))


def _rises(values: Array) -> Array:
    """Whether values stay in [0, 1] and never fall, up to rounding."""
    return jnp.all(jnp.diff(values, prepend=0, append=1) >= -(_slack() ** 1.4))


class FunctionDistortion(_Custom):
    """psi(u) = function(u, *parameters), for an elementwise JAX function that rises from 0 to 1.

    Where the function underflows or loses its digits, next to 0 and 1, its power law is continued.

    Args:
        function: A function, or an Equinox module, of an array of levels.
        *parameters: Numbers passed on to it, which can be differentiated and mapped over.
        kinks: The levels at which it bends or jumps. They are found if it has no parameters.

    Examples:
        >>> psi = jrk.FunctionDistortion(lambda u, a: u / (u + a * (1 - u)), 0.25)
        >>> print(f"{psi(0.5):.2f}", psi.is_concave)
        0.80 True
    """

    def _core(self, log_odds: Array) -> tuple[Array, Array]:
        value = self._call(jax.nn.sigmoid(log_odds))
        return value, 1 - value

    def _span(self, dtype: Any) -> Array:
        return clean_span(self._core, dtype)

    def _conditions(self, grid: Array) -> dict[str, Bool[Array, "..."]]:
        # A formula may give NaN for its limit at an end.
        misses = jnp.abs(self._call(jnp.array([0.0, 1.0])) - jnp.array([0.0, 1.0])) > _slack()
        return {
            "a function that is 0 at 0 and 1 at 1": ~jnp.any(misses),
            "a function that never decreases and is never NaN": _rises(self._call(grid)),
        }


class SpectralDistortion(_Custom):
    """psi(u) = mass_at_zero + the integral of function(s, *parameters) from 0 to u.

    The function is the spectrum: the weight on each quantile, from the worst outcome up. It must
    not be negative, and must integrate to 1 - mass_at_zero unless `normalize` scales it so. The
    other arguments are those of `FunctionDistortion`.
    """

    mass_at_zero: Float[Array, ""] = parameter(Domain(0.0, 1.0, closed_low=True), default=0.0)
    normalize: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        function: Callable[..., Array],
        *parameters: ArrayLike,
        kinks: ArrayLike | None = None,
        mass_at_zero: ArrayLike = 0.0,
        normalize: bool = False,
    ) -> None:
        super().__init__(function, *parameters, kinks=kinks)
        self.mass_at_zero = as_float(mass_at_zero)
        self.normalize = normalize

    def _core(self, log_odds: Array) -> tuple[Array, Array]:
        below, above = self._integrals(self._call, log_odds)
        scale = (1 - self.mass_at_zero) / (below + above)
        return self.mass_at_zero + scale * below, scale * above

    def _conditions(self, grid: Array) -> dict[str, Bool[Array, "..."]]:
        total, resolved = self._resolved(self._call)
        unit = jnp.abs(total + self.mass_at_zero - 1) <= 4 * _slack()
        integrable = jnp.isfinite(total) & (total > 0) & self._fades()
        return {
            "a spectrum that is never negative or NaN": jnp.all(self._call(grid) >= 0),
            "a spectrum with a finite, positive integral": integrable,
            **resolved,
            # An undeclared kink spoils the integral too, and has its own message.
            "a spectrum that integrates to 1 - mass_at_zero, or `normalize=True`": (
                unit | self.normalize | ~jnp.all(jnp.stack([integrable, *resolved.values()]))
            ),
        }

    def _fades(self) -> Array:
        """Whether the spectrum grows more slowly than 1 / u and 1 / (1 - u)."""
        low, high = widest_span(jnp.result_type(float))
        t = jnp.array([[low, high], [low + 1, high - 1]])
        outer, inner = self._call(jax.nn.sigmoid(t)) * jax.nn.sigmoid(-jnp.abs(t))
        return jnp.all(outer <= 0.999 * inner)


class KusuokaDistortion(_Custom):
    """psi(u) = the integral of min(u / t, 1) dM(t), where M(t) = function(t, *parameters).

    M is the distribution function of the tail t in a mixture of shortfalls, and M(0) is the weight
    on the worst case. What M has not reached just under 1 goes to the mean. The other arguments
    are those of `FunctionDistortion`. For finitely many tails use `ShortfallMixture`.
    """

    def _core(self, log_odds: Array) -> tuple[Array, Array]:
        # By parts, psi(u) / u is 1 plus the integral of M(t) / t^2 over t above u.
        u = jax.nn.sigmoid(log_odds)
        _, reached = self._integrals(lambda t: self._call(t) / t / t, log_odds)
        _, left = self._integrals(lambda t: (1 - self._call(t)) / t / t, log_odds)
        return u * (1 + reached), u * left

    def _conditions(self, grid: Array) -> dict[str, Bool[Array, "..."]]:
        return {
            "a distribution function, which stays in [0, 1] and never decreases": _rises(
                self._call(grid)
            ),
            **self._resolved(self._call)[1],
        }

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(True)


def is_admissible(candidate: Distortion | Callable[[Array], Array]) -> Bool[Array, ""]:
    """Whether a distortion, or a plain function taken as a spectrum, gives a coherent risk measure.

    An admissible spectrum is never negative, never increases and integrates to 1. An admissible
    distortion is concave.
    """
    if not isinstance(candidate, Distortion):
        jax.eval_shape(candidate, jnp.zeros(2))  # a function that cannot be traced is an error
        try:
            candidate = SpectralDistortion(candidate)
        except ParameterError:
            return jnp.asarray(False)
    return is_valid(candidate) & candidate.is_concave

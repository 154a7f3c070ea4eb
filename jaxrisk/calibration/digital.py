"""Madan's digital moments: match probabilities at the sample's quantiles."""

from typing import Literal, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..distortions import Distortion
from ..distortions.base import check_distortion
from ..laws.base import Law
from ..numerics.domains import OPEN_UNIT, check_argument
from ..numerics.failure import ParameterError, is_traced, require_float64, spoil
from .conic import check_choice
from .fit import Fit, LawAndDistortion, announced, make_fit
from .inference import Lags, count_lags, invert_information, long_run_covariance
from .parameters import Space, parameter_space
from .solver import FitOptions, Linear, Search, solve, split_options
from .staging import Values, constant, namespace, on_host, run

Weighting = Literal["madan", "equal", "efficient"]


class _Misses(eqx.Module):
    """The law's probabilities at the sample quantiles less their levels, weighted."""

    space: Space
    quantiles: Values
    levels: Values
    whitening: Values
    sides: tuple[str, ...] = eqx.field(static=True)

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        law, distortion = self.space.tree(x)
        rows = []
        for side, u in zip(self.sides, law.cdf(self.quantiles), strict=True):
            rows.append(u if side == "sample" else _of_side(distortion, side)(u))
        return (spoil(jnp.stack(rows), ~jnp.isfinite(self.quantiles)),) * 2

    @eqx.filter_jit
    def _linearise(self, x: Array) -> Linear:
        jacobian, probabilities = jax.jacfwd(self._probabilities, has_aux=True)(x)
        misses = probabilities - self.levels
        weighted = (self.whitening @ jacobian).reshape(-1, x.size)
        return Linear((misses @ self.whitening.T).ravel(), weighted, misses)

    def __call__(self, x: Values) -> Linear:
        return on_host(self._linearise(x))


def _of_side(distortion: Distortion, side: str) -> Distortion:
    return distortion if side == "lower" else distortion.dual


def digital_moments(
    law: Law,
    sample: ArrayLike | None = None,
    *,
    distortion: Distortion | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    weighting: Weighting = "madan",
    lags: Lags = 0,
    **options: Unpack[FitOptions],
) -> Fit:
    """Minimise the sum of (p_i - F(s_i))^2 / (p_i (1 - p_i)) at the sample's quantiles s_i.

    For a lower series F becomes psi(F), and for an upper one the dual's. The sums of the series
    that are given add up. Standard errors allow for the correlation among the levels, and among
    series of equal length, which are taken to be observed together.

    Args:
        law: The start, or with `fixed="law"` the law. Its maturity, spot and dividend, and a
            factor that multiplies it, are held unless `bounds` names them.
        sample: Observations of the law itself.
        distortion: The start for psi.
        lower: Observations whose distribution function is psi(F), such as bids or lows.
        upper: Observations for the dual, such as asks or highs.
        levels: The increasing p_i; by default 1% to 99%. s_i is at rank p_i (n + 1).
        weighting: "madan" as above; "equal"; or "efficient", the inverse of the covariance of the
            levels, which for one series without lags also gives a J test.
        lags: Newey-West lags for the standard errors, or "auto". Overlapping windows need them.
        **options: The keywords of every estimator; see `calibrate`.
    """
    require_float64("`digital_moments`")
    check_choice("weighting", weighting, Weighting)
    if not isinstance(law, Law):
        raise TypeError(
            f"expected a law, got {law!r:.60}; for a model use its `increment` or `log_return`"
        )
    given = {"sample": sample, "lower": lower, "upper": upper}
    series = {side: _series(side, x) for side, x in given.items() if x is not None}
    if not series:
        raise ParameterError("there are no data: pass `sample`, `lower` or `upper`")
    if (distortion is None) != (lower is None and upper is None):
        raise ParameterError("`distortion` goes with `lower` or `upper`: pass both or neither")
    if distortion is not None:
        check_distortion(distortion)
    fixed, bounds, search = split_options(options, tolerance=1e-12)
    space = parameter_space(LawAndDistortion(law, distortion), fixed, bounds)

    shortest = min(x.size for x in series.values())
    p = _levels(levels, shortest)
    if p.size * len(series) < len(space.names):
        raise ParameterError(
            f"{p.size * len(series)} moments cannot determine {len(space.names)} parameters; add "
            "levels or hold some parameters `fixed`"
        )
    lags = count_lags(lags, shortest)
    tested = (
        weighting == "efficient" and len(series) == 1 and not lags and p.size > len(space.names)
    )
    arguments = tuple(series), tuple(series.values()), p, _whitening(p, weighting), lags, tested
    return announced(run(_fit, space, *arguments, search))


def _series(name: str, values: ArrayLike) -> Values:
    if np.ma.is_masked(values):
        raise ParameterError(f"{name} holds masked values; drop them first")
    array = namespace(values).asarray(values, float)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.size < 2:
        raise ParameterError(
            f"{name} must be a list of at least 2 numbers, got shape {array.shape}; use `jax.vmap` "
            "for many series"
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ParameterError(f"{name} holds NaN or infinite values; drop them first")
    return array


def _levels(levels: ArrayLike | None, observations: int) -> Values:
    if is_traced(levels):
        raise ParameterError("levels must be concrete")
    if levels is None:
        # A level beyond the first or the last rank has no quantile to match.
        count = min(observations, 99)
        return np.arange(1, count + 1) / (count + 1)
    p = np.asarray(levels, float)
    check_argument("levels", p, OPEN_UNIT)
    if p.ndim != 1 or not p.size or np.any(np.diff(p) <= 0):
        raise ParameterError(f"levels must be a strictly increasing list, got {levels!r:.80}")
    if min(p[0], 1 - p[-1]) * (observations + 1) < 1 - 1e-9:
        raise ParameterError(
            f"{observations} observations have no quantile at a level under "
            f"{1 / (observations + 1):.3g} or as near to 1; choose levels further in"
        )
    return p


def _whitening(p: Values, weighting: Weighting) -> Values:
    """A matrix whose square is the weighting matrix."""
    if weighting == "efficient":
        # The inverse covariance of a Brownian bridge makes it a chi-square on the cells between.
        cells = np.diff(p, prepend=0, append=1)
        return np.diff(np.eye(p.size), axis=0, prepend=0, append=0) / np.sqrt(cells)[:, None]
    return np.diag(1 / np.sqrt(p * (1 - p))) if weighting == "madan" else np.eye(p.size)


def _quantiles(x: Values, p: Values) -> Values:
    """At rank p (n + 1), where the expected value of F is exactly p."""
    xp = namespace(x, p)
    quantiles = xp.interp(p * (x.size + 1), xp.arange(1.0, x.size + 1), xp.sort(x))
    return quantiles * xp.where(xp.isfinite(x).all(), 1, np.nan)


def _fit(
    space: Space,
    sides: tuple[str, ...],
    series: tuple[Values, ...],
    p: Values,
    whitening: Values,
    lags: int,
    tested: bool,
    search: Search,
) -> Fit:
    xp = namespace(space, series)
    quantiles = xp.stack([_quantiles(x, p) for x in series])
    found = solve(_Misses(space, quantiles, p, whitening, sides), space.start, space.box, search)
    residuals, jacobian, misses = found.linear
    inverse, identified = invert_information(jacobian, space.box, found.x)

    # An observation moves the estimate through every level whose quantile lies above it.
    pulls = whitening.T @ (jacobian @ inverse).reshape(len(series), len(whitening), -1)
    influences: dict[int, Values] = {}
    for x, cuts, pull in zip(series, constant(quantiles), pulls, strict=True):
        above = xp.pad(xp.cumsum(pull[::-1], axis=0)[::-1], ((0, 1), (0, 0)))
        own = above[xp.searchsorted(cuts, constant(x))]
        influences[x.size] = influences.get(x.size, 0) + own - own.mean(axis=0)
    covariance = sum(long_run_covariance(terms, lags) / n for n, terms in influences.items())

    test = {}
    if tested:
        j_statistic = (series[0].size + 2) * residuals @ residuals
        test = {"j_statistic": j_statistic, "degrees_of_freedom": p.size - len(space.names)}
    return make_fit("Digital moments", space, found, misses, covariance, identified, **test)

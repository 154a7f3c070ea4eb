"""How far the risk of a sample may be from the risk of the law that it was drawn from."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..distortions.base import Distortion, check_distortion
from ..laws.base import Law
from ..laws.exponents import root
from ..numerics.domains import OPEN_UNIT, as_float, check_argument, is_valid
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.probability import LogProbability
from ..numerics.scenarios import Scenarios, scenarios
from ..numerics.sorting import argsort, permute
from .samples import each_sample

# The bootstrap holds about this many draws at a time.
_DRAWS_AT_ONCE = 1 << 18


def standard_error(
    pnl: Any,
    distortion: Distortion,
    *,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, "..."]:
    """The standard error of `risk(pnl, distortion)`, for independent draws.

    It is the standard deviation of the influence function, the integral of psi'(F(t)) over t above
    an outcome, divided by sqrt(n). The slope is averaged over the sampling error of F, so that a
    psi that jumps, as `ValueAtRisk` does, has a standard error too. For a premium pass `-loss`.

    Examples:
        >>> print(f"{jrk.standard_error([1.0, 2.0, 3.0, 6.0], jrk.Identity()):.4f}")
        1.0801
    """
    return _checked(_standard_error(_sample(pnl, distortion, axis, mask, omit_nan), distortion))


def bootstrap_interval(
    pnl: Any,
    distortion: Distortion,
    *,
    key: PRNGKeyArray,
    confidence: ArrayLike = 0.95,
    resamples: int = 2000,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The low and the high end of a confidence interval for `risk(pnl, distortion)`.

    It is Efron's bias-corrected and accelerated interval, for independent draws. The sample is
    sorted once, and each resample then takes time linear in its size.
    """
    check_argument("confidence", confidence, OPEN_UNIT)
    if not isinstance(resamples, int | np.integer) or resamples < 2:
        raise ParameterError(f"resamples must be a whole number of at least 2, got {resamples!r}")
    sample = _sample(pnl, distortion, axis, mask, omit_nan)
    low, high = _bootstrap(sample, distortion, key, as_float(confidence), int(resamples))
    return _checked(low), high


def _sample(pnl: Any, distortion: Distortion, *layout: Any) -> Scenarios:
    if isinstance(pnl, Law):
        raise ParameterError("a law has no sampling error; pass a sample of outcomes")
    check_distortion(distortion)
    return scenarios(pnl, None, *layout)


def _checked(result: Array) -> Array:
    if not is_traced(result) and np.isnan(result).any():
        raise ParameterError("a sampling error needs at least two outcomes, all of them finite")
    return result


def _gaps(outcomes: Array, kept: Array | None) -> tuple[Array, Array, Array]:
    """The least outcome, the steps up from it, and the count. Steps past the count are zero."""
    size = jnp.asarray(outcomes.size if kept is None else jnp.sum(kept), float)
    keys = outcomes if kept is None else jnp.where(kept > 0, outcomes, jnp.inf)
    ordered = permute(outcomes, argsort(keys)).astype(float)
    gaps = jnp.where(jnp.arange(1, outcomes.size) < size, jnp.diff(ordered), 0)
    return spoil(ordered[0], (size < 2) | jnp.any(jnp.isinf(outcomes))), gaps, size


def _jumps(distortion: Distortion) -> tuple[Array, Array]:
    """The level of each kink and the height of psi's jump there, counted once."""
    log_odds = jnp.sort(distortion.kinks.interior()[0].log_odds).astype(float)
    step = jnp.finfo(log_odds.dtype).eps ** 0.5
    before, after = distortion.formula(
        LogProbability.from_log_odds(jnp.stack([log_odds - step, log_odds + step]))
    ).p
    repeated = jnp.diff(log_odds, prepend=-jnp.inf) < 2 * step
    return jax.nn.sigmoid(log_odds), jnp.where(repeated, 0, after - before)


def _influence(gaps: Array, size: Array, distortion: Distortion) -> Array:
    """What each outcome, in order, adds to the risk: centred, and zero past the count."""
    ranks = jnp.arange(gaps.size + 1)
    level = jnp.minimum(ranks[1:], size - 1) / size
    noise = 2 * jnp.sqrt(level * (1 - level) / size)
    window = jnp.clip(jnp.stack([level - noise, level + noise]), 0, 1)
    low, high = distortion._at(window, 1 - window)[0]
    per_rise = gaps / (window[1] - window[0])

    def regather(terms: Array, jump: tuple[Array, Array]) -> tuple[Array, None]:
        # Left spread over its window, a jump would understate the variance.
        at, height = jump
        spread = jnp.where((window[0] < at) & (at < window[1]), height * per_rise, 0)
        rank = jnp.clip(jnp.round(at * size) - 1, 0, size - 2).astype(jnp.int32)
        return (terms - spread).at[rank].add(jnp.sum(spread)), None

    terms = (high - low) * per_rise
    if distortion.kinks.log_p.size and gaps.size:
        terms, _ = jax.lax.scan(regather, terms, _jumps(distortion))
    influence = jnp.pad(jax.lax.cumsum(terms, reverse=True), (0, 1))
    return jnp.where(ranks < size, influence - jnp.sum(influence) / size, 0)


@eqx.filter_jit
def _standard_error(sample: Scenarios, distortion: Distortion) -> Array:
    def one(outcomes: Array, kept: Array | None) -> Array:
        least, gaps, size = _gaps(outcomes, kept)
        variance = jnp.sum(_influence(gaps, size, distortion) ** 2) / (size * (size - 1))
        return spoil(root(variance), jnp.isnan(least))

    error, valid = each_sample(one, sample)
    return spoil(error.astype(sample.outcomes.dtype), ~(valid & is_valid(distortion)))


@eqx.filter_jit
def _bootstrap(
    sample: Scenarios, distortion: Distortion, key: Array, confidence: Array, resamples: int
) -> tuple[Array, Array]:
    def one(outcomes: Array, kept: Array | None) -> Array:
        least, gaps, size = _gaps(outcomes, kept)
        ranks = jnp.arange(outcomes.size + 1)
        below = jnp.minimum(ranks, size)
        _, weight_above = distortion._at(below / size, (size - below) / size)

        def risk_given(counts_below: Array) -> Array:
            return -least - jnp.sum(weight_above[counts_below] * gaps)

        def resampled(key: Array) -> Array:
            draws = jax.random.randint(key, outcomes.shape, 0, size.astype(jnp.int32), jnp.int32)
            counts = jnp.zeros_like(draws).at[draws].add((ranks[:-1] < size).astype(jnp.int32))
            return risk_given(jnp.cumsum(counts)[:-1])

        batch = min(resamples, max(1, _DRAWS_AT_ONCE // outcomes.size))
        risks = jax.lax.map(resampled, jax.random.split(key, resamples), batch_size=batch)
        estimate = risk_given(ranks[1:-1])
        # A quantile's resamples often equal the estimate; those count half.
        rounding = 16 * jnp.finfo(risks.dtype).eps * (jnp.abs(least) + jnp.sum(gaps))
        under = jnp.mean(jnp.where(jnp.abs(risks - estimate) <= rounding, 0.5, risks < estimate))
        bias = ndtri(jnp.clip(under, 0.5 / resamples, 1 - 0.5 / resamples))
        influence = _influence(gaps, size, distortion)
        influence /= jnp.maximum(jnp.max(jnp.abs(influence)), jnp.finfo(risks.dtype).tiny ** 0.25)
        acceleration = jnp.sum(influence**3) / (6 * jnp.maximum(jnp.sum(influence**2), 1) ** 1.5)
        z = bias + ndtri((1 + confidence) / 2) * jnp.array([-1.0, 1.0])
        return jnp.quantile(risks, ndtr(bias + z / jnp.maximum(1 - acceleration * z, 1e-3)))

    ends, valid = each_sample(one, sample)
    failed = ~(valid & is_valid(distortion) & OPEN_UNIT.contains(confidence))
    ends = spoil(ends.astype(sample.outcomes.dtype), failed[..., None])
    return ends[..., 0], ends[..., 1]

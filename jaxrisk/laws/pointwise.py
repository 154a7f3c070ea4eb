"""Probabilities, densities, quantiles and draws of any law, one point at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..numerics.domains import UNIT, check, check_argument, check_side, check_unbatched, is_valid
from ..numerics.failure import AccuracyError, ParameterError, is_traced, spoil
from ..numerics.probability import LogProbability
from ..numerics.transforms import adaptive, common_dtype, compiled, frozen, widened
from .profile import Profile
from .quantiles import find_quantiles


def default_tolerance(dtype: Any) -> float:
    """The relative error that a result of this type may have unless the user says otherwise."""
    return 1e-8 if dtype == jnp.float64 else 1e-3


def tight_tolerance() -> float:
    """The relative error asked of a single probability."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.75


def probability(law: Any, x: Array, kind: str) -> Array:
    """The law's `cdf`, `sf`, `log_cdf`, `log_sf` or `pdf` at x."""
    check_unbatched(law)
    return _checked(law, kind, x, _probability(law, x, kind))


def quantile(law: Any, level: Array, side: str) -> Array:
    """The law's lower or upper quantiles."""
    check_side(side)
    check_unbatched(law)
    check_argument("a quantile's level", level, UNIT)
    return _checked(law, "quantile", level, _quantile(law, level, side == "upper"))


def sample(law: Any, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Draws from the law."""
    check_unbatched(law)
    check(law)
    return _sample(law, key, shape)


def _checked(law: Any, kind: str, x: Array, result: Array) -> Array:
    if is_traced(result) or not np.isnan(result).any():
        return result
    check(law)
    point = np.asarray(x)[np.isnan(result)][0]
    if np.isnan(point):
        raise ParameterError(f"{kind} was asked for at NaN")
    raise AccuracyError(
        f"the {kind} of {law!r} at {point:g} cannot be computed to its tolerance; stay nearer the "
        "body of the law, give a characteristic function its `strip` and `cone`, or check that a "
        "mapped function is defined there and rises (or falls, with `decreasing=True`)"
    )


@compiled
def _sample(law: Any, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return spoil(widened(law)._sample(key, shape), ~is_valid(law)).astype(common_dtype(law))


@compiled
def _probability(law: Any, x: Array, kind: str) -> Array:
    def at_point(profile: Profile, x: Array) -> tuple[Array, Array]:
        def tails(x: Array) -> tuple[LogProbability, Array]:
            found = profile.tails(x[None, None], jnp.full(1, tight_tolerance()))
            return jax.tree.map(lambda a: a[0, 0], (found.below, found.log_error))

        if kind == "pdf":
            below, rate, log_error = jax.jvp(tails, (x,), (jnp.ones_like(x),), has_aux=True)
            lower = below.log_p < below.log_q
            value = jnp.where(lower, below.p * rate.log_p, -below.q * rate.log_q)
            return jnp.maximum(value, 0), log_error - jnp.minimum(below.log_p, below.log_q)
        below, log_error = tails(x)
        log_value = below.log_p if kind.endswith("cdf") else below.log_q
        if kind.startswith("log"):
            return log_value, log_error - log_value - jnp.log(jnp.maximum(-log_value, 1))
        return jnp.exp(log_value), log_error - log_value

    dtype = common_dtype(law, x)
    # Mapping a point back through a chart could round it to the wrong side of its atom.
    steps = widened(_staircase(law))
    profile = widened(law)._profile() if steps is None else Profile(steps)
    value, log_relative = jax.vmap(lambda x: adaptive(at_point, profile, x))(widened(x).ravel())
    missed = log_relative > np.log(default_tolerance(dtype))
    if not kind.startswith("log"):
        # A law with no strip has only absolute accuracy, and is held to that.
        floor = default_tolerance(dtype) ** 1.5 if profile.latent.extent.heavy else 0
        size = frozen(value) * (profile.spread if kind == "pdf" else 1)
        missed &= ~(size * jnp.exp(jnp.minimum(log_relative, 50)) <= floor)
    failed = missed | jnp.isnan(x.ravel()) | ~is_valid(law)
    if steps is not None:
        failed |= jnp.isnan(steps.values).any()
    return spoil(value, failed).reshape(x.shape).astype(dtype)


@compiled
def _quantile(law: Any, level: Array, upper: bool) -> Array:
    dtype = common_dtype(law, level)
    value = quantile_at(law, LogProbability.of(widened(level)), upper, dtype)
    return spoil(value, ~UNIT.contains(level) | ~is_valid(law)).astype(dtype)


def quantile_at(law: Any, level: LogProbability, upper: bool = False, dtype: Any = None) -> Array:
    """A law's quantiles at levels that may be too close to 0 or 1 for a float.

    They are NaN where they miss the tolerance of `dtype`, which is the widest float by default.
    """
    steps = _staircase(law)
    if steps is not None:
        return spoil(steps.quantile(level.p, level.q, upper), jnp.isnan(steps.values).any())

    def at_level(profile: Profile, level: LogProbability) -> tuple[Array, Array]:
        inside, zero, one = jax.tree.map(jnp.atleast_1d, level).interior()
        z, error = find_quantiles(profile.latent, inside, tight_tolerance(), upper)
        low, high = profile.latent.extent.support
        x = profile.chart.value(jnp.where(zero, low, jnp.where(one, high, z)))
        size = jnp.maximum(jnp.abs(x), profile.spread)
        return x[0], jnp.where(zero | one, 0, jnp.abs(profile.chart.value(z + error) - x) / size)[0]

    profile, flat = widened(law)._profile(), jax.tree.map(jnp.ravel, widened(level))
    value, error = jax.vmap(lambda level: adaptive(at_level, profile, level))(flat)
    missed = error > default_tolerance(value.dtype if dtype is None else dtype)
    return spoil(value, missed | profile.falls).reshape(level.log_p.shape)


def _staircase(law: Any) -> Any:
    from .discrete import staircase  # which imports this module, through `Law`

    return staircase(law)

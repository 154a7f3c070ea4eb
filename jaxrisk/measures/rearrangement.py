"""The monotone maps that carry one law onto another, and the distributional transform."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..distortions import ExpectedShortfall
from ..laws.base import Law
from ..laws.discrete import as_law, staircase
from ..laws.pointwise import default_tolerance, quantile_at, tight_tolerance
from ..laws.profile import Profile, just_below
from ..numerics.domains import (
    EXTENDED_REAL,
    UNIT,
    as_float,
    check_argument,
    check_unbatched,
    is_valid,
)
from ..numerics.failure import AccuracyError, ParameterError, is_traced, spoil
from ..numerics.piecewise import Piecewise
from ..numerics.probability import LogProbability
from ..numerics.transforms import adaptive, common_dtype, widened
from ..payoffs import Payoff
from .expectation import Outcomes, premium


class Rearrangement(Payoff):
    """x -> the target's quantile at the source's F(x), or at 1 - F(x) if `decreasing`.

    If the source X has no atoms, g(X) has the target's law. As a payoff it values the target
    through the source: `premium(source, psi, g)` equals `premium(target, psi)`.
    """

    target: Law
    source: Law
    side: Literal["lower", "upper"] = eqx.field(static=True)
    decreasing: bool = eqx.field(static=True)

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x)
        check_argument("x", x, EXTENDED_REAL)
        return _trusted("the rearrangement", _rearranged(self, x, relative=True))

    def _integrand(self, x: Array) -> Array:
        return _rearranged(self, x, relative=False)

    def _form(self) -> Piecewise | bool:
        steps = staircase(self.target)
        if steps is None or steps.values.size == 1:
            return self.decreasing
        # Onto finitely many values the map is a staircase, whose steps quadrature must be told.
        values, level = steps.values, LogProbability.of(steps.below[1:-1], steps.above[1:-1])
        if self.decreasing:
            values, level = values[::-1], jax.tree.map(jnp.flip, level.flip())
        takes_upper = (self.side == "lower") != self.decreasing
        knots = just_below(quantile_at(self.source, level, takes_upper))
        far = jnp.finfo(knots.dtype).max ** 0.25
        knots = jnp.where(jnp.isinf(knots), jnp.sign(knots) * far, knots)
        return Piecewise(knots, values[:-1], values[1:], jnp.zeros(values.size), ())


def increasing_rearrangement(
    target: Outcomes, source: Outcomes, *, version: Literal["quantile", "transport"] = "quantile"
) -> Rearrangement:
    """g(x) = F_target^-1(F_source(x)), the increasing map from the source's law to the target's.

    The quantile version takes the lower inverse, and the transport version the upper one, which
    makes g right-continuous. Each may be a law or a sample. The map is also a payoff.

    Examples:
        >>> g = jrk.increasing_rearrangement([30, 10, 20], [1, 2, 3])
        >>> print(g(jnp.array([1.0, 2.0, 3.0])))
        [10. 20. 30.]
    """
    if version not in ("quantile", "transport"):
        raise ParameterError(f'version must be "quantile" or "transport", got {version!r}')
    side: Literal["lower", "upper"] = "lower" if version == "quantile" else "upper"
    return Rearrangement(as_law(target), as_law(source), side, decreasing=False)


def decreasing_rearrangement(target: Outcomes, source: Outcomes) -> Rearrangement:
    """g(x) = F_target^-1(1 - F_source(x)), the decreasing map from the source to the target."""
    return Rearrangement(as_law(target), as_law(source), "lower", decreasing=True)


def level_at(law: Law, x: Array, strict: bool = False, relative: bool = False) -> LogProbability:
    """P(X <= x), or P(X < x) if `strict`.

    It is NaN unless it meets the default tolerance, as `log_cdf` and `log_sf` do if `relative`.
    """
    steps = staircase(law)
    if steps is not None:
        return LogProbability.of(*steps.split(x, strict))

    def at_point(profile: Profile, x: Array) -> tuple[LogProbability, None]:
        below, log_error = profile.tails(x[None, None], jnp.full(1, tight_tolerance()))
        allowed, log_small = np.log(default_tolerance(x.dtype)), jnp.minimum(*below)
        if relative:
            allowed += log_small + jnp.log(jnp.clip(-log_small, 1, 1e30))
        return jax.tree.map(lambda log: spoil(log, log_error > allowed)[0, 0], below), None

    profile, flat = widened(law)._profile(), widened(just_below(x) if strict else x).ravel()
    level, _ = jax.vmap(lambda x: adaptive(at_point, profile, x))(flat)
    return jax.tree.map(lambda log: log.reshape(x.shape), level)


def _trusted(subject: str, result: Array) -> Array:
    if not is_traced(result) and np.isnan(result).any():
        raise AccuracyError(
            f"{subject} cannot be computed this far out; stay nearer the law's body"
        )
    return result


@eqx.filter_jit
def _rearranged(g: Rearrangement, x: Array, relative: bool) -> Array:
    level = level_at(g.source, x, relative=relative)
    value = quantile_at(g.target, level.flip() if g.decreasing else level, g.side == "upper")
    failed = jnp.isnan(x) | jnp.isnan(level.log_p) | ~is_valid(g)
    return spoil(value.astype(common_dtype(g, x)), failed)


def distributional_transform(law: Outcomes, x: ArrayLike, share: ArrayLike) -> Float[Array, "..."]:
    """P(X < x) + share P(X = x).

    At x = X, with an independent uniform share, it is uniform whatever the law, and the law's
    quantile function maps it back to X.
    """
    x, share = as_float(x), as_float(share)
    check_argument("x", x, EXTENDED_REAL)
    check_argument("share", share, UNIT)
    return _trusted("the distributional transform", _transformed(as_law(law), x, share))


@eqx.filter_jit
def _transformed(law: Law, x: Array, share: Array) -> Array:
    before, after = level_at(law, x, strict=True).p, level_at(law, x).p
    value = (before + share * (after - before)).astype(common_dtype(law, x, share))
    return spoil(value, jnp.isnan(x) | ~(UNIT.contains(share) & is_valid(law)))


def conditional_value_at_risk(
    loss: Outcomes, *, tail: ArrayLike | None = None, confidence: ArrayLike | None = None
) -> Float[Array, ""]:
    """CVaR: E[Y | U >= confidence] for a loss Y with the distributional transform U.

    It equals `premium(loss, ExpectedShortfall(...))`, which is how a law with no finite list of
    outcomes is valued. For any other, the uniform share in U is integrated out exactly.
    """
    shortfall, law = ExpectedShortfall(tail=tail, confidence=confidence), as_law(loss)
    check_unbatched(shortfall)
    return premium(law, shortfall) if law._atoms() is None else _beyond_level(law, shortfall)


@eqx.filter_jit
def _beyond_level(law: Law, shortfall: ExpectedShortfall) -> Array:
    values, masses = law._atoms()  # type: ignore[misc]
    # Given Y = y, 1 - U is uniform between these two.
    least, most = (level_at(law, values, strict).q for strict in (False, True))
    width = jnp.where(most > least, most - least, 1)
    weights = masses * jnp.where(
        most <= shortfall.tail, 1, jnp.clip((shortfall.tail - least) / width, 0, 1)
    )
    return spoil(jnp.sum(weights * values) / jnp.sum(weights), ~is_valid(law, shortfall))


def inverse_transform_sample(
    law: Outcomes, key: PRNGKeyArray, size: int, *, stratified: bool = False
) -> Float[Array, " size"]:
    """F^-1(U) for uniform U. One key gives comonotonic, differentiable draws from any laws.

    With `stratified`, each of `size` equal slices of probability gets one draw, in random order.
    """
    if not isinstance(size, int | np.integer) or size < 1:
        raise ParameterError(f"size must be a positive whole number, got {size!r}")
    return _trusted("a draw", _drawn(as_law(law), key, int(size), stratified))


@eqx.filter_jit
def _drawn(law: Law, key: PRNGKeyArray, size: int, stratified: bool) -> Array:
    within, among = jax.random.split(key)
    share = jax.random.uniform(within, (size,), minval=jnp.finfo(jnp.result_type(float)).epsneg)
    slices, index = (size, jax.random.permutation(among, size)) if stratified else (1, 0)
    level = LogProbability.of((index + share) / slices, (slices - 1 - index + (1 - share)) / slices)
    return spoil(quantile_at(law, level).astype(common_dtype(law)), ~is_valid(law))

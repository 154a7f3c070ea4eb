"""Cherny and Madan's acceptability index."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions import Distortion
from ..laws.base import Law
from ..numerics.domains import domains, is_valid
from ..numerics.failure import AccuracyError, ParameterError, is_traced, spoil
from ..numerics.roots import implicit_root
from ..numerics.scenarios import Scenarios
from ..numerics.transforms import common_dtype, frozen
from .expectation import Outcomes, evaluate
from .samples import each_sample, sample_value
from .tail import as_scenarios

Family = type[Distortion] | Callable[[Array], Distortion]
Span = tuple[float, float]

# The ways in which a parameter may run from no stress to the most, in the order they are tried.
_SPANS = ((0.0, math.inf), (1.0, math.inf), (1.0, 0.0), (0.0, 1.0), (0.0, -math.inf))


def acceptability_index(
    pnl: Outcomes,
    family: Family,
    *,
    span: Span | None = None,
    tolerance: float | None = None,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, "..."]:
    """The greatest stress at which the distorted expectation of a gain is not negative.

    It is 0 if the gain is not acceptable even without stress, and inf if it is at every stress.
    Its derivatives come from the implicit function theorem, and are zero at both ends.

    The stress always runs from 0 to inf. A parameter that runs from a to inf is a + stress, as
    gamma = 1 + stress is for `ProportionalHazard`. One that runs from a to a finite b is
    b + (a - b) / (1 + stress), as tail = 1 / (1 + stress) is for `ExpectedShortfall`.

    Args:
        pnl: A law or a sample of the gain.
        family: The class of a distortion with one parameter, or a function from one number to a
            distortion.
        span: The parameter with no stress and with the most. It is found if it is (0, inf),
            (1, inf), (1, 0), (0, 1) or (0, -inf).
        tolerance: For a law, the error allowed in each distorted expectation.
        axis: The axis of a sample that holds the outcomes; None for all of them.
        mask: Which outcomes of a sample count.
        omit_nan: Whether to leave out a sample's NaN outcomes.

    Examples:
        >>> print(f"{jrk.acceptability_index([-1.0, 3.0], jrk.MinVar):.4f}")
        1.0000
    """
    if isinstance(family, Distortion) or not callable(family):
        raise ParameterError(
            f"the family must be a class such as `MinMaxVar`, or a function from one number to a "
            f"distortion; got {family!r:.60}"
        )
    if span is not None:
        span = (float(span[0]), float(span[1]))
        if not (math.isfinite(span[0]) and abs(span[1] - span[0]) > 0):
            raise ParameterError(f"span needs a finite start and a different end, got {span}")
    sample = as_scenarios(pnl, axis, mask, omit_nan)
    gain: Any = pnl if sample is None else sample
    index = _index(gain, family, span, tolerance)
    if not is_traced(index) and np.isnan(index).any():
        raise AccuracyError(
            "the acceptability index needs a distorted expectation that cannot be computed; check "
            "that `span` stays within the family's domain, or pass a larger `tolerance`"
        )
    return index


def _member(family: Family, span: Span, stress: Any) -> Distortion:
    """The family's distortion at a stress."""
    start, end = span
    if math.isinf(end):
        parameter = start + math.copysign(1, end) * stress
    else:
        parameter = (start + end * stress) / (1 + stress)
    if not isinstance(family, type):
        psi = family(parameter)
    elif issubclass(family, Distortion) and len(names := list(domains(family))) == 1:
        psi = family(**{names[0]: parameter})
    else:
        raise TypeError(
            f"{family.__name__} is not a distortion with one parameter; pass a function of one "
            "number, such as `lambda stress: MinMaxVar2(stress, 0.5)`"
        )
    if not isinstance(psi, Distortion):
        raise TypeError(f"the family must return a distortion, got {psi!r:.60}")
    return psi


def _least_stress() -> float:
    """Stands in for 0, at which a family such as `ValueAtRisk` has no member."""
    return 2 * float(jnp.finfo(jnp.result_type(float)).eps)


def _find_span(family: Family) -> Span:
    """The span along which psi rises; if there are several, that which starts at the identity."""
    levels, rising = np.array([0.003, 0.1, 0.45, 0.9]), []
    with jax.ensure_compile_time_eval():
        for span in _SPANS:
            try:
                members = [_member(family, span, s) for s in (_least_stress(), 1.0, 1e3)]
            except ParameterError:
                continue
            curves = [psi(levels) for psi in members]
            if is_traced(curves):
                raise ParameterError("a family that closes over traced values needs its `span`")
            if np.all(np.diff(curves, axis=0) > -1e-6) and np.any(curves[2] > curves[0]):
                if np.allclose(curves[0], levels, atol=1e-5):
                    return span
                rising.append(span)
    if not rising:
        raise ParameterError(
            "cannot tell how the family's parameter runs; pass `span=(no stress, most stress)`"
        )
    return rising[0]


@eqx.filter_jit
def _index(
    gain: Law | Scenarios, family: Family, span: Span | None, tolerance: float | None
) -> Array:
    def at(stress: Array) -> Distortion:
        return _member(family, found_span, stress)

    found_span = span or _find_span(family)
    if isinstance(gain, Law):

        def of_law(stress: Array) -> tuple[Array, Array]:
            result = evaluate(gain, at(stress), tolerance=tolerance)
            # Far from the root only the sign is needed.
            usable = result.ok | (jnp.abs(result.estimate) > 4 * result.error)
            return spoil(result.estimate, ~usable), result.error

        profile = frozen(gain)._profile()
        index = _last_acceptable(of_law, profile.extent.support[0])
        return spoil(index.astype(common_dtype(gain)), profile.falls | ~is_valid(gain))

    def one(outcomes: Array, masses: Array | None) -> Array:
        def of_sample(stress: Array) -> tuple[Array, Array]:
            psi = at(stress)
            value, error = sample_value(outcomes, masses, psi)
            return spoil(value, ~is_valid(psi)), error

        least = jnp.min(outcomes if masses is None else jnp.where(masses > 0, outcomes, jnp.inf))
        return _last_acceptable(of_sample, least)

    index, valid = each_sample(one, gain)
    return spoil(index.astype(gain.outcomes.dtype), ~valid)


class _Bracket(NamedTuple):
    steps: Array
    point: Array
    """The stress to try next or, once `done`, the answer."""
    low: Array
    high: Array
    at_low: Array
    at_high: Array
    last_sign: Array
    done: Array


def _last_acceptable(value: Callable[[Array], tuple[Array, Array]], least: Array) -> Array:
    """Where a falling `value` of the stress turns negative, by the Illinois rule.

    The search calls `value` from one place, because each call of it is slow to compile.
    """
    start = _least_stress()

    def step(b: _Bracket) -> _Bracket:
        found, error = frozen(value(b.point))
        found = found.astype(float)
        acceptable = found >= 0
        sign = jnp.where(acceptable, 1.0, -1.0)
        stale = jnp.where(sign == b.last_sign, 0.5, 1)
        low, high = jnp.where(acceptable, b.point, b.low), jnp.where(acceptable, b.high, b.point)
        at_low = jnp.where(acceptable, found, stale * b.at_low)
        at_high = jnp.where(acceptable, stale * b.at_high, found)
        secant = low + (high - low) * at_low / (at_low - at_high)
        trusted = (secant > low) & (secant < high) & ((b.steps < 24) | (b.steps % 2 == 0))
        following = jnp.where(trusted, secant, 0.5 * (low + high))
        following = jnp.where(high == jnp.inf, jnp.maximum(4 * low, 0.25), following)
        # A value that is zero to rounding may just be flat there, unless a bracket surrounds it.
        settled = (jnp.abs(found) < 0.01 * error) & (high < jnp.inf)
        endings = [
            (jnp.isnan(found), jnp.nan),
            ((b.steps == 0) & ~acceptable, 0.0),
            (low > 1 / start, jnp.inf),
            (settled | (high - low <= 4 * start * jnp.maximum(low, 1)), b.point),
        ]
        conditions, answers = zip(*endings, strict=True)
        point = jnp.select(conditions, answers, following)
        done = jnp.any(jnp.stack(conditions))
        return _Bracket(b.steps + 1, point, low, high, at_low, at_high, sign, done)

    always = frozen(least) >= 0
    zero, inf = jnp.zeros(()), jnp.full((), jnp.inf)
    first = _Bracket(0, jnp.where(always, inf, zero + start), zero, inf, inf, -inf, zero, always)  # type: ignore[arg-type]
    index = jax.lax.while_loop(lambda b: ~b.done & (b.steps < 400), step, first).point
    inside = (index > 0) & (index < jnp.inf)
    root = implicit_root(lambda s: value(s)[0].astype(float), jnp.where(inside, index, start))
    return spoil(jnp.where(inside | jnp.isnan(index), root, index), jnp.isnan(index))

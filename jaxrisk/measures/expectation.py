"""The one call that the rest is built on: a law and a distortion in, a number out."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions.base import Distortion, check_distortion
from ..laws.base import Law
from ..laws.pointwise import default_tolerance
from ..numerics.domains import (
    POSITIVE,
    Domain,
    as_float,
    check,
    check_argument,
    check_unbatched,
    is_valid,
)
from ..numerics.failure import (
    ENABLE_X64,
    AccuracyError,
    Evaluation,
    ParameterError,
    Status,
    evaluation,
    is_traced,
    require_float64,
    spoil,
)
from ..numerics.scenarios import scenarios
from ..numerics.transforms import common_dtype, compiled, widened
from ..payoffs import Payoff
from ..payoffs.base import Contract
from ..payoffs.contracts import Vanilla
from .continuous import value_law, value_options
from .samples import evaluate_sample, evaluate_scenarios
from .tcos import TCOS

_TOLERANCE = Domain(0.0, closed_high=True)

Outcomes = Law | ArrayLike | Any
"""A law, or a sample as an array, a list or a pandas object."""


class Options(TypedDict, total=False):
    """The keywords of `evaluate`, which every measure passes on."""

    method: TCOS | None
    tolerance: float | None
    axis: int | None
    mask: ArrayLike | None
    omit_nan: bool


def evaluate(
    law: Outcomes,
    distortion: Distortion,
    payoff: Payoff | None = None,
    *,
    method: TCOS | None = None,
    tolerance: float | None = None,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Evaluation:
    """The distorted expectation with its error estimate and status. A miss does not raise.

    Args:
        law: The law of a gain X, or an equally weighted sample of it.
        distortion: psi. Pass `psi.dual` for the ask.
        payoff: Value payoff(X) in place of X. Array terms give an array of values.
        method: `TCOS(terms, interval)` for the cosine method. The default picks its own range
            and resolution.
        tolerance: The error allowed, relative to the value or, if that is larger, to 1% of the
            spread of X. The default is 1e-8 in float64 and 1e-3 in float32. `TCOS` has its own.
        axis: The axis of a sample that holds the outcomes; None for all of them.
        mask: Which outcomes of a sample count.
        omit_nan: Leave out a sample's NaN outcomes, which are otherwise an error.
    """
    both = evaluate_sides(
        law, distortion, payoff, ("bid",),
        method=method, tolerance=tolerance, axis=axis, mask=mask, omit_nan=omit_nan,
    )  # fmt: skip
    return both[0]


def distorted_expectation(
    law: Outcomes, distortion: Distortion, payoff: Payoff | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The integral of x d psi(F(x)): the bid for a gain X. `evaluate` lists the arguments.

    A divergent integral is infinite. A missed tolerance raises `AccuracyError`, or gives NaN in
    that element alone under a transformation.

    Examples:
        >>> print(jrk.distorted_expectation([1.0, 2.0, 3.0, 4.0], jrk.ExpectedShortfall(tail=0.5)))
        1.5
    """
    return _values(law, distortion, payoff, ("bid",), options)[0]


def risk(
    pnl: Outcomes, distortion: Distortion, payoff: Payoff | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """Minus the distorted expectation of a profit and loss: positive is bad."""
    return -distorted_expectation(pnl, distortion, payoff, **options)


def premium(
    loss: Outcomes, distortion: Distortion, payoff: Payoff | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """`risk(-loss, psi)`: the ask for taking on a loss."""
    return _values(loss, distortion, payoff, ("ask",), options)[0]


def bid_ask(
    law: Outcomes,
    distortion: Distortion,
    payoff: Payoff | None = None,
    *,
    discount: ArrayLike = 1.0,
    **options: Unpack[Options],
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The conic bid and ask of a claim: its distorted expectation and its premium, discounted.

    Any number of calls and puts cost about as much as one.
    """
    discount = as_float(discount)
    check_argument("discount", discount, POSITIVE)
    return _discounted(*_values(law, distortion, payoff, ("bid", "ask"), options), discount)


@jax.jit
def _discounted(bid: Array, ask: Array, discount: Array) -> tuple[Array, Array]:
    def one(price: Array) -> Array:
        infinite = jnp.isinf(price)  # kept out of the product, whose gradient would be NaN
        scaled = jnp.where(infinite, price, discount * jnp.where(infinite, 0, price))
        return spoil(scaled, ~POSITIVE.contains(discount))

    return one(bid), one(ask)


def _values(
    law: Outcomes, distortion: Distortion, payoff: Payoff | None, sides: tuple, options: Options
) -> list[Array]:
    results = evaluate_sides(law, distortion, payoff, sides, **options)
    for side, result in zip(sides, results, strict=True):
        if not is_traced(result) and np.asarray(result.status).max(initial=0) > Status.DIVERGENT:
            _raise(side, result, options.get("method"))
    return [result.value for result in results]


def _raise(side: str, result: Evaluation, method: TCOS | None) -> None:
    where = np.unravel_index(np.argmax(result.status), result.status.shape)
    status, error = Status(int(result.status[where])), float(result.error[where])
    subject = f"the {side}" + (f" at index {list(map(int, where))}" if where else "")
    if status == Status.INVALID_INPUT:
        raise ParameterError(f"{subject} cannot be computed: {status.message}")
    figures = f" (about {result.estimate[where]:.10g}, error {error:.1e})" if error < np.inf else ""
    remedy = ""
    if method is not None:
        remedy = "; or give TCOS more terms or a wider interval, or use the default method"
    elif result.value.dtype != jnp.float64 and status != Status.UNDEFINED:
        remedy = f"; or work in float64, which `{ENABLE_X64}` turns on"
    raise AccuracyError(f"{subject} cannot be trusted{figures}: {status.message}{remedy}")


def evaluate_sides(
    law: Outcomes,
    distortion: Distortion,
    payoff: Payoff | None,
    sides: tuple[str, ...] = ("bid", "ask"),
    *,
    method: TCOS | None = None,
    tolerance: float | None = None,
    axis: int | None = 0,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> tuple[Evaluation, ...]:
    """`evaluate` for the bid, the ask or both, which then share their work."""
    check_distortion(distortion)
    if not isinstance(payoff, Payoff | None):
        raise TypeError(
            f"the payoff must be a jaxrisk payoff such as Call(strike), got {payoff!r:.60}; wrap a "
            "monotone function in `Monotone`"
        )
    check_unbatched(law, payoff)
    if tolerance is not None:
        check_argument("tolerance", tolerance, _TOLERANCE)
    if isinstance(law, Law):
        if mask is not None or omit_nan or axis not in (0, None):
            raise ParameterError("axis, mask and omit_nan apply to samples, not to laws")
        if tolerance is not None and not is_traced(tolerance) and tolerance < 1e-6:
            require_float64(f"a tolerance of {tolerance:g}")
        limit = None if tolerance is None else as_float(tolerance)
        results = _evaluate_law(law, distortion, payoff, sides, method, limit)
        if not is_traced(results) and np.any(np.asarray(results[0].status) == Status.INVALID_INPUT):
            check(law, distortion, payoff)
        return results

    if isinstance(law, eqx.Module):
        raise TypeError(
            f"expected a law or a sample, got {type(law).__name__}; a model gives laws through "
            "`log_return` and `asset_price`, and a joint law through `portfolio`"
        )
    if method is not None:
        raise ParameterError("a sample is valued exactly and takes no `method`")

    # What is left out depends on the outcomes alone, never on what a payoff makes of them.
    sample = scenarios(law, None, axis, mask, omit_nan)
    check(payoff)

    def of_claim(claim: Payoff | None) -> tuple[Evaluation, ...]:
        paid = sample if claim is None else sample._replace(outcomes=_paid(claim, sample.outcomes))
        return tuple(evaluate_scenarios(paid, psi) for psi in _by_side(distortion, sides))

    return _each_claim(of_claim, payoff)


@eqx.filter_jit
def _paid(payoff: Payoff, outcomes: Array) -> Array:
    return spoil(payoff(outcomes), jnp.isnan(outcomes) | ~is_valid(payoff))


def _by_side(distortion: Distortion, sides: tuple[str, ...]) -> tuple[Distortion, ...]:
    return tuple(distortion if side == "bid" else distortion.dual for side in sides)


def _each_claim(function: Callable[[Any], Any], payoff: Payoff | None) -> Any:
    """Map over the claims of a contract whose terms are arrays."""
    if not isinstance(payoff, Contract) or not payoff.shape:
        return function(payoff)
    flat = jax.tree.map(lambda term: jnp.broadcast_to(term, payoff.shape).ravel(), payoff)
    results = jax.vmap(function)(flat)
    return jax.tree.map(lambda x: x.reshape(payoff.shape + x.shape[1:]), results)


@compiled
def _evaluate_law(
    law: Law,
    distortion: Distortion,
    payoff: Payoff | None,
    sides: tuple[str, ...],
    method: TCOS | None,
    tolerance: Array | None,
) -> tuple[Evaluation, ...]:
    dtype = common_dtype(law, distortion, payoff)
    valid = is_valid(law, distortion, method)
    if payoff is not None:
        valid &= _each_claim(is_valid, payoff)
    if tolerance is None:
        tolerance = jnp.asarray(default_tolerance(dtype) if method is None else 0.05)

    atoms = law._atoms()
    if atoms is not None and method is None:

        def of_claim(claim: Payoff | None) -> tuple[Evaluation, ...]:
            values = atoms[0] if claim is None else claim(atoms[0])
            psis = _by_side(distortion, sides)
            return tuple(evaluate_sample(values, psi, probabilities=atoms[1]) for psi in psis)

        results = _each_claim(of_claim, payoff)
    else:
        inputs = _nan_if_invalid(law), _nan_if_invalid(distortion), payoff, sides, method, tolerance
        results = _integrated(*widened(inputs))

    leaves = jax.tree.leaves(eqx.filter((law, distortion), eqx.is_inexact_array))
    return tuple(_finished(result, valid, dtype, leaves) for result in results)


def _nan_if_invalid(module: Any) -> Any:
    """NaN ends the adaptive loops at once, where nonsense could keep a whole batch waiting."""
    invalid = ~is_valid(module)
    return jax.tree.map(lambda x: spoil(x, invalid) if eqx.is_inexact_array(x) else x, module)


def _integrated(
    law: Law,
    distortion: Distortion,
    payoff: Payoff | None,
    sides: tuple[str, ...],
    method: TCOS | None,
    tolerance: Array,
) -> tuple[Evaluation, ...]:
    def rows(result: Evaluation, indices: Any) -> tuple[Evaluation, ...]:
        return tuple(jax.tree.map(lambda x, i=i: x[i], result) for i in indices)

    if method is not None:
        return tuple(method._evaluate(law, distortion, payoff, side, tolerance) for side in sides)
    if isinstance(payoff, Vanilla):
        strike, is_call = (
            jnp.broadcast_to(x, payoff.shape).ravel() for x in (payoff.strike, payoff.is_call)
        )
        both = value_options(law._profile(), distortion, strike, is_call, tolerance)
        both = jax.tree.map(lambda x: x.reshape(2, *payoff.shape), both)
        return rows(both, [("bid", "ask").index(side) for side in sides])

    def of_claim(claim: Payoff | None) -> tuple[Evaluation, ...]:
        profile = (law if claim is None else law.apply(claim))._profile()
        return rows(value_law(profile, _by_side(distortion, sides), tolerance), range(len(sides)))

    return _each_claim(of_claim, payoff)


def _finished(result: Evaluation, valid: Array, dtype: Any, inputs: list[Array]) -> Evaluation:
    """Mark invalid rows, and make a failure's derivative NaN in every input."""
    status = jnp.where(valid, result.status, Status.INVALID_INPUT)
    # A failed integral may not depend on its inputs at all, and so have a derivative of zero.
    link = sum(jnp.sum(jnp.where(jnp.isfinite(x), x - jax.lax.stop_gradient(x), 0)) for x in inputs)
    estimate = result.estimate + link * jnp.where(status > Status.DIVERGENT, 1e-30, 0)
    return evaluation(estimate.astype(dtype), result.error, status)

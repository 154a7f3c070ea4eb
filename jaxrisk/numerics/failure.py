"""How a calculation fails: an exception for concrete inputs, NaN and a status when traced."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int


class ParameterError(ValueError):
    """A parameter or an input lies outside its domain."""


class AccuracyError(ValueError, ArithmeticError):
    """A result could not be computed to its tolerance."""


class Status(enum.IntEnum):
    """Why a value can or cannot be trusted. `Status(int(code)).message` explains a code."""

    OK = 0
    DIVERGENT = 1
    INVALID_INPUT = 2
    TOLERANCE_MISSED = 3
    TAIL_UNRESOLVED = 4
    UNDEFINED = 5

    @property
    def message(self) -> str:
        """The cause, and the remedy where there is one."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the value meets its tolerance",
    Status.DIVERGENT: "the integral diverges, so the value is infinite",
    Status.INVALID_INPUT: (
        "a parameter or an outcome is NaN or outside its domain, or a function given as monotone "
        "is not"
    ),
    Status.TOLERANCE_MISSED: (
        "the error estimate exceeds the tolerance; pass a larger `tolerance`, or call "
        "`evaluate` for the best estimate and its error"
    ),
    Status.TAIL_UNRESOLVED: (
        "the distorted tail reaches further than the law can be resolved; lower the stress, cap "
        "the payoff, pass a larger `tolerance`, or give a characteristic function its `strip`"
    ),
    Status.UNDEFINED: (
        "both tails diverge, so the value is undefined; cap the payoff or use a distortion that "
        "ignores one tail"
    ),
}


class Evaluation(eqx.Module):
    """A value with its error estimate and status.

    Attributes:
        value: The result. It is NaN, and so is its gradient, unless `ok`.
        error: An estimate of the absolute error of `estimate`.
        status: A `Status` code for each element.
        estimate: The best figure found, kept even where it misses the tolerance.
    """

    value: Float[Array, "..."]
    error: Float[Array, "..."]
    status: Int[Array, "..."]
    estimate: Float[Array, "..."]

    @property
    def ok(self) -> Array:
        """Where the value can be trusted: within tolerance, or rightly infinite."""
        return self.status <= Status.DIVERGENT

    @property
    def message(self) -> str:
        """The worst status in words. It needs concrete values."""
        return Status(int(np.max(self.status, initial=0))).message

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        value, error = np.asarray(self.value), np.asarray(self.error)
        with np.printoptions(threshold=12, formatter={"float_kind": "{:.10g}".format}):
            shown = np.array2string(error, formatter={"float_kind": "{:.1e}".format})
            return f"Evaluation(value={np.array2string(value)}, error={shown}, status={names})"


def evaluation(estimate: Array, error: ArrayLike, status: ArrayLike) -> Evaluation:
    """Bundle a result, spoiling the value wherever the status says that it failed."""
    status = jnp.broadcast_to(jnp.asarray(status, jnp.int32), estimate.shape)
    error = jnp.broadcast_to(jnp.asarray(error, estimate.dtype), estimate.shape)
    invalid = status == Status.INVALID_INPUT
    return Evaluation(
        value=spoil(estimate, status > Status.DIVERGENT),
        error=jnp.where(invalid, jnp.nan, jax.lax.stop_gradient(error)),
        status=status,
        estimate=spoil(estimate, invalid | (status == Status.TAIL_UNRESOLVED)),
    )


def spoil(value: Array, failed: ArrayLike) -> Array:
    """NaN where `failed`. A product, because `where` would leave a gradient of zero."""
    return value * jnp.where(failed, jnp.nan, 1).astype(value.dtype)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed, so that nothing may raise on its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


def require_float64(what: str) -> None:
    """Raise, with the line that fixes it, unless JAX computes in double precision."""
    if jnp.result_type(float) != jnp.float64:
        raise AccuracyError(f"{what} needs float64; run `{ENABLE_X64}` first")

"""Standard options and insurance layers."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import POSITIVE, as_float, parameter
from ..numerics.failure import ParameterError, is_traced
from ..numerics.piecewise import Piecewise
from .base import Contract


def _flags(is_call: Any) -> Array:
    flags = jnp.asarray(is_call if is_traced(is_call) else np.asarray(is_call))
    if flags.dtype != bool:
        raise ParameterError(f"is_call must hold True or False, got {flags.dtype}")
    return flags


def _continuous(knots: list, values: list, slopes: list, sloped: tuple[int, ...]) -> Piecewise:
    knots_, values_, slopes_ = (jnp.array(x, float) for x in (knots, values, slopes))
    return Piecewise(knots_, values_, values_, slopes_, sloped)


class Vanilla(Contract):
    """Calls and puts, which are all priced from one pair of expansions."""

    strike: Float[Array, "..."] = parameter(ndim=None)
    if TYPE_CHECKING:  # which would take an `AbstractVar` for a field

        @property
        def is_call(self) -> Bool[Array, "..."] | bool: ...

    else:
        is_call: eqx.AbstractVar[Bool[Array, "..."] | bool]

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.maximum(jnp.where(self.is_call, 1, -1) * (as_float(x) - self.strike), 0)

    def _form(self) -> Piecewise:
        call = jnp.asarray(self.is_call, float)
        sloped = (int(self.is_call),) if isinstance(self.is_call, bool) else (0, 1)
        return _continuous([self.strike], [0], [call - 1, call], sloped)


class Call(Vanilla):
    """max(x - strike, 0)."""

    @property
    def is_call(self) -> bool:
        """True."""
        return True


class Put(Vanilla):
    """max(strike - x, 0)."""

    @property
    def is_call(self) -> bool:
        """False."""
        return False


class Option(Vanilla):
    """A `Call` where `is_call` and a `Put` elsewhere."""

    is_call: Bool[Array, "..."] = eqx.field(converter=_flags, kw_only=True)


class Digital(Contract):
    """1 where x > strike or, with `is_call=False`, where x <= strike."""

    strike: Float[Array, "..."] = parameter(ndim=None)
    is_call: Bool[Array, "..."] = eqx.field(converter=_flags, default=True, kw_only=True)

    def __call__(self, x: ArrayLike) -> Array:
        excess = as_float(x) - self.strike
        return jnp.where(jnp.isnan(excess), excess, (excess > 0) == self.is_call)

    def _form(self) -> Piecewise:
        after = self.is_call.astype(float)[None]
        return Piecewise(self.strike[None], 1 - after, after, jnp.zeros(2), ())


class Spread(Contract):
    """A call at `low` less one at `high`.

    With `is_call=False` it is a put at `high` less one at `low`.
    """

    low: Float[Array, "..."] = parameter(ndim=None)
    high: Float[Array, "..."] = parameter(ndim=None)
    is_call: Bool[Array, "..."] = eqx.field(converter=_flags, default=True, kw_only=True)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"low < high": self.low < self.high}

    def __call__(self, x: ArrayLike) -> Array:
        held = jnp.clip(as_float(x), self.low, self.high)
        return jnp.where(self.is_call, held - self.low, self.high - held)

    def _form(self) -> Piecewise:
        call, width = self.is_call.astype(float), self.high - self.low
        values = [(1 - call) * width, call * width]
        return _continuous([self.low, self.high], values, [0, 2 * call - 1, 0], (1,))


class Straddle(Contract):
    """|x - strike|."""

    strike: Float[Array, "..."] = parameter(ndim=None)

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.abs(as_float(x) - self.strike)

    def _form(self) -> Piecewise:
        return _continuous([self.strike], [0], [-1, 1], (0, 1))


class Butterfly(Contract):
    """Long calls at `low` and `high` and two short calls at `middle`.

    With unequal wings it pays 2 middle - low - high above `high`, as those four calls do.
    """

    low: Float[Array, "..."] = parameter(ndim=None)
    middle: Float[Array, "..."] = parameter(ndim=None)
    high: Float[Array, "..."] = parameter(ndim=None)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"low < middle < high": (self.low < self.middle) & (self.middle < self.high)}

    @property
    def _top(self) -> Array:
        """The amount above `high`; exactly zero if the wings differ only by rounding."""
        top = (self.middle - self.low) - (self.high - self.middle)
        rounding = 4 * jnp.finfo(top.dtype).eps * jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))
        return top - jnp.where(jnp.abs(top) <= rounding, jax.lax.stop_gradient(top), 0)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_float(x)
        falling = self._top + jnp.maximum(self.high - x, 0)
        return jnp.where(x <= self.middle, jnp.maximum(x - self.low, 0), falling)

    def _form(self) -> Piecewise:
        knots, values = [self.low, self.middle, self.high], [0, self.middle - self.low, self._top]
        return _continuous(knots, values, [0, 1, -1, 0], (1, 2))


class Layer(Contract):
    """min(max(x - attachment, 0), limit): the cover of `limit` in excess of `attachment`.

    For a layer with no limit, use `Call`.
    """

    attachment: Float[Array, "..."] = parameter(ndim=None)
    limit: Float[Array, "..."] = parameter(POSITIVE, ndim=None)

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.clip(as_float(x) - self.attachment, 0, self.limit)

    def _form(self) -> Piecewise:
        knots = [self.attachment, self.attachment + self.limit]
        return _continuous(knots, [0, self.limit], [0, 1, 0], (1,))

"""Any piecewise-linear payoff."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import as_float, parameter
from ..numerics.failure import ParameterError
from ..numerics.piecewise import Piecewise
from .base import Payoff


class PiecewisePayoff(Payoff):
    """The broken line through (knots, values), continued with the given slopes beyond its ends.

    A knot given twice makes a jump; at the knot itself the first of its values is paid.

    Examples:
        >>> strangle = jrk.PiecewisePayoff([90, 110], [0, 0], left_slope=-1, right_slope=1)
        >>> print(strangle(jnp.array([80.0, 100.0, 125.0])))
        [10.  0. 15.]
    """

    knots: Float[Array, " n"] = parameter(ndim=1)
    values: Float[Array, " n"] = parameter(ndim=1)
    left_slope: Float[Array, ""] = parameter(default=0.0, kw_only=True)
    right_slope: Float[Array, ""] = parameter(default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        if self.knots.size == 0 or self.knots.ndim == 0 or self.knots.shape != self.values.shape:
            raise ParameterError(
                "PiecewisePayoff needs as many values as knots, and at least one; got shapes "
                f"{self.knots.shape} and {self.values.shape}"
            )

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return {"knots in increasing order": jnp.diff(self.knots) >= 0}

    def __call__(self, x: ArrayLike) -> Array:
        return self._form()(as_float(x))

    def _form(self) -> Piecewise:
        run, rise = jnp.diff(self.knots), jnp.diff(self.values)
        inner = jnp.where(run > 0, rise / jnp.where(run > 0, run, 1), 0)
        slopes = jnp.concatenate([self.left_slope[None], inner, self.right_slope[None]])
        # At a jump the first copy of the knot already holds the value that follows it.
        after = jnp.where(jnp.append(run == 0, False), jnp.roll(self.values, -1), self.values)
        return Piecewise(self.knots, self.values, after, slopes, tuple(range(slopes.size)))

"""A law given by a user's density."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..numerics.domains import EXTENDED_REAL, as_float, parameter
from ..numerics.failure import is_traced
from ..numerics.transforms import frozen, widened
from .base import Law
from .density_table import LogDensity, tabulate
from .formulas import Formula, as_pair
from .profile import Profile


class DensityLaw(Law):
    """The law with density function(x, *parameters), which must integrate to 1.

    Args:
        function: A JAX function of one point x inside the support.
        *parameters: Its other arguments. It may close over them instead, but then each new function
            is compiled anew.
        support: The least and the greatest value.
        breaks: Points at which the density jumps, bends or has a narrow peak. A jump that moves
            with a parameter must be here or in `support`, or the derivative misses it.
        log: Whether the function gives the logarithm of the density, which reaches further into
            the tails.

    Examples:
        >>> weibull = jrk.DensityLaw(
        ...     lambda x, k: k * x ** (k - 1) * jnp.exp(-(x**k)), 1.5, support=(0, jnp.inf)
        ... )
    """

    formula: Formula
    support: Float[Array, " 2"] = parameter(EXTENDED_REAL, ndim=1)
    breaks: Float[Array, " breaks"] = parameter(ndim=1)
    log: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        function: Callable[..., Array],
        *parameters: Any,
        support: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
        breaks: Any = (),
        log: bool = False,
    ) -> None:
        self.formula = Formula.of(function, parameters, jnp.ones((), float))
        self.support = jnp.stack(as_pair("support", support))
        self.breaks, self.log = as_float(breaks).ravel(), bool(log)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        ordered = self.support[..., 0] < self.support[..., 1]
        conditions = {"a support (low, high) with low < high": ordered}
        if ordered.ndim > 0:  # a batch, whose rows are checked where they are used
            return conditions
        mass = _mass(self._density, self.support, self.breaks)
        found = "" if is_traced(mass) else f", not {mass:.8g}"
        wording = (
            f"a density that is nowhere negative or NaN and integrates to 1{found} (divide it by "
            "its integral, give its `support`, or list a narrow peak in `breaks`)"
        )
        return {**conditions, wording: jnp.abs(mass - 1) < jnp.finfo(mass.dtype).eps ** 0.38}

    @property
    def _density(self) -> LogDensity:
        return LogDensity(self.formula, self.log)

    def _profile(self) -> Profile:
        return Profile(tabulate(self._density, self.support, self.breaks))


@eqx.filter_jit
def _mass(density: LogDensity, support: Array, breaks: Array) -> Array:
    return frozen(jnp.exp(tabulate(*frozen(widened((density, support, breaks)))).table.log_mass))

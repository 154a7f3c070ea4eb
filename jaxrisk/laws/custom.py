"""Laws given by a user's characteristic function or cumulant generating function."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..fourier.cumulant import WIDEST_CONE, Cumulant, Regularity
from ..numerics.domains import EXTENDED_REAL, Domain, as_float, parameter
from ..numerics.failure import is_traced
from .base import FourierLaw
from .formulas import Formula, as_pair

_CONE = Domain(0.0, math.pi / 2, closed_low=True, closed_high=True)


class _TransformLaw(FourierLaw):
    formula: Formula
    strip: Float[Array, " 2"] = parameter(EXTENDED_REAL, ndim=1)
    cone: Float[Array, ""] = parameter(_CONE)
    pivot: Float[Array, ""] = parameter()
    support: Float[Array, " 2"] = parameter(EXTENDED_REAL, ndim=1)
    atom: bool = eqx.field(static=True, default=False)
    heavy: bool = eqx.field(static=True, repr=False, default=True)
    real: bool = eqx.field(static=True, repr=False, default=True)
    """Whether only real frequencies are ever asked for."""
    logarithmic: ClassVar[bool]

    def __init__(
        self,
        function: Callable[..., Array],
        *parameters: Any,
        strip: tuple[ArrayLike, ArrayLike] | None = None,
        cone: ArrayLike | None = None,
        pivot: ArrayLike = 0.0,
        support: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
        atom: bool = False,
    ) -> None:
        self.real = strip is None and cone is None and not self.logarithmic
        self.formula = Formula.of(
            function, parameters, jnp.ones((), float if self.real else complex)
        )
        strip = (0.0, 0.0) if strip is None else strip
        self.strip = jnp.stack(as_pair("strip", strip))
        self.heavy = any(not is_traced(end) and np.any(np.asarray(end) == 0) for end in strip)
        self.cone, self.pivot = as_float(0.0 if cone is None else cone), as_float(pivot)
        self.support, self.atom = jnp.stack(as_pair("support", support)), bool(atom)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        low, high = self.strip[..., 0], self.strip[..., 1]
        start = "a cumulant of 0" if self.logarithmic else "a characteristic function of 1"
        conditions = {
            "a strip (low, high) with low <= 0 <= high": (low <= 0) & (high >= 0),
            "any end of the strip that is 0 to be a plain 0": self.heavy | ((low < 0) & (high > 0)),
            "a support (low, high) with low < high": self.support[..., 0] < self.support[..., 1],
        }
        if self.cone.ndim > 0:  # a batch, whose rows are checked where they are used
            return conditions
        return {**conditions, f"no NaN parameter, and {start} at zero": _starts_right(self)}

    def _cumulant(self) -> Cumulant:
        regularity = Regularity(
            strip=(self.strip[0], self.strip[1]),
            cone=jnp.minimum(self.cone, WIDEST_CONE),
            pivot=self.pivot,
            support=(self.support[0], self.support[1]),
            singular=True,
            atom=self.atom,
            heavy=self.heavy,
            precise=False,
        )
        return _Given(self.formula, regularity, self.logarithmic, self.real)


class CharacteristicLaw(_TransformLaw):
    """The law with E[exp(i u X)] = function(u, *parameters).

    With no `strip`, probabilities are good to about 1e-16 absolutely, and a distorted expectation
    that needs more is refused. A strip makes them accurate far into the tails.

    Args:
        function: A JAX function of one frequency u, which is complex given a `strip` or a `cone`.
        *parameters: Its other arguments. It may close over them instead, but then each new function
            is compiled anew.
        strip: The interval (low, high) of real z on which E[exp(z X)] is finite. An end may be 0.
        cone: An angle such that the function is analytic and, but for exp(i u pivot), bounded in
            |arg u| < cone. Give it if the function decays slowly.
        pivot: The drift at high frequency, where the density may be singular.
        support: The least and the greatest value of X.
        atom: Whether the pivot carries mass.

    Examples:
        >>> laplace = jrk.CharacteristicLaw(
        ...     lambda u, b: 1 / (1 + (b * u) ** 2), 0.5, strip=(-2, 2), cone=0.7
        ... )
    """

    logarithmic = False


class CumulantLaw(_TransformLaw):
    """The law with log E[exp(z X)] = function(z, *parameters), for complex z.

    It takes the keywords of `CharacteristicLaw`, and does not overflow in the far tails.
    """

    logarithmic = True


class _Given(Cumulant):
    formula: Formula
    declared: Regularity
    logarithmic: bool = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    def __call__(self, z: Array) -> Array:
        # A formula may be 0 / 0 at zero, as in a sum in which this term has no weight.
        z = jnp.where(z == 0, z + 1j * jnp.finfo(z.dtype).tiny ** 0.25, z)
        if self.logarithmic:
            return self.formula(z).astype(z.dtype)
        value = self.formula(z.imag if self.real else -1j * z).astype(z.dtype)
        gone = jnp.abs(value) < jnp.finfo(z.dtype).tiny ** 0.9
        # On the real axis an underflow is no longer a bound on the tail, so it must not be used.
        lost = jnp.where(z.imag < 1e-3 * jnp.abs(z.real), jnp.nan, -(jnp.finfo(z.dtype).max ** 0.5))
        return jnp.where(gone, lost, jnp.log(jnp.where(gone, 1, value)))

    def regularity(self) -> Regularity:
        return self.declared


@eqx.filter_jit
def _starts_right(law: _TransformLaw) -> Array:
    start = law.formula(jnp.zeros((), float if law.real else complex))
    gap = jnp.abs(start - (0 if law.logarithmic else 1))
    return law.formula.is_sound() & ~(gap > jnp.finfo(gap.dtype).eps ** 0.5)

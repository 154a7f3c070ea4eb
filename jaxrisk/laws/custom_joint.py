"""A joint law given by a user's characteristic function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..numerics.domains import as_float, parameter
from ..numerics.failure import ParameterError
from ..numerics.panels import contract
from .base import Law
from .custom import CharacteristicLaw
from .formulas import Formula
from .joint import JointLaw
from .means import mean_of


class JointCharacteristicLaw(JointLaw):
    """The joint law with E[exp(i u . X)] = function(u, *parameters). It cannot be sampled.

    Args:
        function: A JAX function of one vector u, which is complex given a `strip` or a `cone`.
        *parameters: Its other arguments.
        dimension: The length of u.
        strip: A function of (weights, *parameters) that gives the strip of that portfolio, with
            neither end at 0. See `CharacteristicLaw`.
        cone: The cone of every portfolio.
        pivot: The drift of each asset at high frequency.
    """

    formula: Formula
    strip: Formula | None
    cone: Float[Array, ""] | None
    pivot: Float[Array, " assets"] = parameter(ndim=1)

    def __init__(
        self,
        function: Callable[..., Array],
        *parameters: Any,
        dimension: int,
        strip: Callable[..., Any] | None = None,
        cone: ArrayLike | None = None,
        pivot: ArrayLike = 0.0,
    ) -> None:
        if not hasattr(dimension, "__index__") or dimension < 1:
            raise ParameterError(f"dimension must be a positive integer, got {dimension!r}")
        if strip is not None and not callable(strip):
            raise TypeError("a joint law's strip is a function of the weights, giving (low, high)")
        real = strip is None and cone is None
        self.formula = Formula.of(
            function, parameters, jnp.ones(dimension, float if real else complex)
        )
        self.strip = None if strip is None else Formula.bound(strip, parameters)
        self.cone = None if cone is None else as_float(cone)
        self.pivot = jnp.broadcast_to(as_float(pivot), (dimension,))

    @property
    def dimension(self) -> int:
        return self.pivot.shape[-1]

    @property
    def mean(self) -> Array:
        """E[X], from the slope of the function at zero, which is taken to exist."""
        return _mean(self)

    def _portfolio(self, weights: Array) -> Law:
        strip = None if self.strip is None else self.strip.at(weights)
        pivot = contract(weights, self.pivot)
        options: dict[str, Any] = {"strip": strip, "cone": self.cone, "pivot": pivot}
        return CharacteristicLaw(_along, weights, self.formula, **options)  # type: ignore[arg-type]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        raise TypeError(
            "a joint characteristic function cannot be sampled; sample one of its portfolios"
        )


def _along(u: Array, weights: Array, formula: Formula) -> Array:
    return formula.at(u * weights)


@eqx.filter_jit
def _mean(law: JointCharacteristicLaw) -> Array:
    return jax.vmap(lambda unit: mean_of(law._portfolio(unit)))(jnp.eye(law.dimension))

"""Joint laws of several assets, which give the law of any portfolio of them."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..numerics.domains import (
    REAL,
    Parametric,
    as_float,
    check,
    check_argument,
    check_unbatched,
    is_valid,
)
from ..numerics.failure import ParameterError, spoil
from . import pointwise
from .base import Law


class JointLaw(Parametric):
    """The distribution of a random vector X.

    The portfolio w . X has the characteristic function u -> E[exp(i u w . X)] (formula 3.6 of Sun,
    Gan and Vanmaele), so it is a law like any other, with derivatives in w.

    Attributes:
        mean: E[X].
    """

    if TYPE_CHECKING:  # which would take an abstract variable for a field

        @property
        def mean(self) -> Float[Array, " assets"]: ...

    else:
        mean: eqx.AbstractVar[Float[Array, " assets"]]

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of assets."""

    @abc.abstractmethod
    def _portfolio(self, weights: Float[Array, " assets"]) -> Law:
        """The law of weights . X. It must be invalid if a weight is NaN."""

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "... assets"]:
        """Draws."""

    def portfolio(self, weights: ArrayLike) -> Law:
        """The law of weights . X. A weight may be of either sign, or zero."""
        check_unbatched(self)
        weights = as_float(weights)
        if weights.shape != (self.dimension,):
            raise ParameterError(
                f"a portfolio needs one weight for each of the {self.dimension} assets, got shape "
                f"{weights.shape}; use `jax.vmap` to map over several portfolios"
            )
        check_argument("a portfolio's weights", weights, REAL)
        check(self)
        return self._portfolio(_guarded(self, weights))

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> Float[Array, "... assets"]:
        """Independent draws, with the assets along a last axis."""
        return pointwise.sample(self, key, (shape,) if isinstance(shape, int) else tuple(shape))


@eqx.filter_jit
def _guarded(law: JointLaw, weights: Array) -> Array:
    return spoil(weights, ~(is_valid(law) & jnp.all(jnp.isfinite(weights))))

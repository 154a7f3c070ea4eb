"""What every payoff can do."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..numerics.domains import Parametric, as_float
from ..numerics.failure import ParameterError
from ..numerics.piecewise import Piecewise


class Payoff(Parametric):
    """A claim's amount as a function of the underlying.

    The terms of a standard contract may be arrays; they broadcast, and each element is one claim.
    """

    @abc.abstractmethod
    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        """The amount paid when the underlying is x."""

    @abc.abstractmethod
    def _form(self) -> Piecewise | bool:
        """The linear pieces of one claim or, for another monotone function, whether it falls."""

    def _integrand(self, x: Array) -> Array:
        """The amount under an integral, where a rough figure far out is better than none."""
        return self(x)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of claims."""
        return ()


class Contract(Payoff):
    """A piecewise-linear payoff all of whose fields are scalar terms."""

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(jnp.shape(term) for term in jax.tree.leaves(self)))

    def __check_init__(self) -> None:
        try:
            _ = self.shape
        except ValueError:
            shapes = {f.name: jnp.shape(getattr(self, f.name)) for f in dataclasses.fields(self)}
            raise ParameterError(
                f"{type(self).__name__}: shapes {shapes} do not broadcast"
            ) from None


class Monotone(Payoff):
    """function(x), for any elementwise JAX function that never falls, or never rises.

    Parameters are differentiable whether the function closes over them or is an Equinox module.
    """

    function: Callable[[Array], Array]
    decreasing: bool = eqx.field(static=True, default=False, kw_only=True)

    def __call__(self, x: ArrayLike) -> Array:
        return self.function(as_float(x))

    def _form(self) -> bool:
        return self.decreasing

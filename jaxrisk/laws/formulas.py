"""A user's formula, with its parameters as leaves of a pytree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..numerics.domains import as_float, describe
from ..numerics.failure import ParameterError, is_traced


class Formula(eqx.Module):
    """function(x, *parameters) for one point x, applied to each point of an array."""

    function: Callable[..., Array]
    parameters: tuple

    @classmethod
    def of(cls, function: Callable[..., Array], parameters: tuple, point: Array) -> "Formula":
        """Check the function on a point, and turn tracers that it closes over into leaves."""
        if not callable(function):
            raise TypeError(f"expected a function, got {function!r:.60}")
        formula = cls.bound(function, parameters)
        try:
            traced = jax.make_jaxpr(lambda x: jnp.asarray(formula.at(x)))(point)
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.ConcretizationTypeError,
        ) as error:
            raise TypeError(
                "the function must be written with `jax.numpy`, and with `jnp.where` in place of "
                "`if`, so that it can be compiled and differentiated"
            ) from error
        if traced.out_avals[0].shape != ():
            raise ParameterError(
                "the function must give one number for one point, got shape "
                f"{traced.out_avals[0].shape}; use `jax.vmap` to map over a batch of parameters"
            )
        leaves = {id(leaf) for leaf in jax.tree.leaves(formula)}
        if is_traced([const for const in traced.consts if id(const) not in leaves]):
            return cls(eqx.filter_closure_convert(lambda x: formula.at(x), point), ())
        return formula

    @classmethod
    def bound(cls, function: Callable[..., Any], parameters: tuple) -> "Formula":
        """With no checks. A plain function is kept out of the leaves, which `jax.jit` needs."""
        if jax.tree_util.all_leaves([function]):
            function = jax.tree_util.Partial(function)
        return cls(function, jax.tree.map(_as_parameter, parameters))

    def at(self, x: Array) -> Array:
        """The value at one point."""
        return self.function(x, *self.parameters)

    def __call__(self, x: Array) -> Array:
        return jax.vmap(lambda x: jnp.asarray(self.at(x)))(x.ravel()).reshape(x.shape)

    def is_sound(self) -> Bool[Array, ""]:
        """Whether no parameter is NaN."""
        leaves = filter(eqx.is_inexact_array, jax.tree.leaves(self))
        return ~jnp.any(jnp.array([False, *(jnp.isnan(leaf).any() for leaf in leaves)]))

    def __repr__(self) -> str:
        return describe(getattr(self.function, "func", self.function)) + describe(self.parameters)


def _as_parameter(leaf: Any) -> Any:
    """Numbers become float arrays, so that a value neither recompiles nor loses its gradient."""
    if isinstance(leaf, int | float) and not isinstance(leaf, bool):
        return as_float(leaf)
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf


def as_pair(name: str, pair: Any) -> tuple[Array, Array]:
    """The ends of an interval, kept apart so that a constant end is still known to be one."""
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ParameterError(f"{name} must be a pair (low, high), got {pair!r:.60}")
    return as_float(pair[0]), as_float(pair[1])

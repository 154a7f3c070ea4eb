"""Take a law apart into independent terms and a drift, and put regularities together."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..fourier.cumulant import Cumulant, Regularity
from ..numerics.failure import ParameterError
from .base import Law
from .transformed import AffineCumulant

T = TypeVar("T")


def as_laws(laws: Iterable[Law]) -> tuple[Law, ...]:
    """A tuple of at least one law."""
    if not isinstance(laws, Iterable):
        raise TypeError(f"expected a list of laws, got {laws!r:.60}")
    laws = tuple(laws)
    if not laws:
        raise ParameterError("expected at least one law, got none")
    for law in laws:
        require_law(law)
    return laws


def require_law(law: Law) -> Law:
    """The law itself, or an error that says how to get one."""
    if not isinstance(law, Law):
        raise TypeError(
            f"expected a law, got {law!r:.60}; a model gives laws through `log_return` and "
            "`increment`, and a sample through `Discrete`"
        )
    return law


def without_drift(cumulant: Cumulant) -> tuple[Array, AffineCumulant]:
    """The shift of a cumulant, and the rest. At high frequency their sum is all rounding."""
    shift, scale = jnp.zeros(()), jnp.ones(())
    while isinstance(cumulant, AffineCumulant):
        shift, scale = shift + scale * cumulant.shift, scale * cumulant.scale
        cumulant = cumulant.inner
    return shift, AffineCumulant(cumulant, 0.0, scale)


def in_batches(trees: Iterable[T]) -> list[T]:
    """Stack the pytrees that are alike, so that `vmap` traces each kind once."""
    groups: dict[Any, list[T]] = {}
    for tree in trees:
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple(leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)
        groups.setdefault((structure, kinds), []).append(tree)

    def stacked(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [jax.tree.map(stacked, *group) for group in groups.values()]


def has_plain_heavy_tail(law: Law) -> bool:
    """Whether a tail may be heavy and is known otherwise than from a user's formula."""
    regularity = law._cumulant().regularity()
    return regularity.heavy and regularity.precise


def jointly(parts: Sequence[Regularity], held: Array | bool = True) -> dict[str, Any]:
    """The fields of a `Regularity` that a sum and a mixture both take from their worst part."""

    def least(values: list, sign: float = 1.0) -> Array:
        stacked = sign * jnp.concatenate([jnp.asarray(v, float).ravel() for v in values])
        return sign * jnp.min(jnp.where(held, stacked, jnp.inf))

    def power(side: int) -> Array:
        return least([jnp.where(r.strip[side] == 0, r.powers[side], jnp.inf) for r in parts])

    return {
        "strip": (least([r.strip[0] for r in parts], -1), least([r.strip[1] for r in parts])),
        "cone": least([r.cone for r in parts]),
        "reach": least([r.reach for r in parts], -1),
        "powers": (power(0), power(1)),
        "singular": any(r.singular for r in parts),
        "atom": any(r.atom for r in parts),
        "heavy": any(r.heavy for r in parts),
        "precise": all(r.precise for r in parts),
    }

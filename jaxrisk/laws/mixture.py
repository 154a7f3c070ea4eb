"""Finite mixtures of laws."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Cumulant, Regularity
from ..fourier.tilts import tilt_ladder
from ..numerics.domains import NONNEGATIVE, parameter
from ..numerics.failure import ParameterError
from ..numerics.panels import contract
from ..numerics.scenarios import sums_to_one
from ..numerics.transforms import frozen
from .base import Law
from .blends import Blend, Component
from .exponents import exp_and_expm1, log_of
from .means import mean_of, times
from .profile import Profile
from .terms import as_laws, jointly


class Mixture(Law):
    """P(X <= x) = the sum of weights[i] P(laws[i] <= x).

    Args:
        laws: Any laws.
        weights: Their probabilities, which sum to 1. A law of weight zero has no effect.
    """

    laws: tuple[Law, ...] = eqx.field(converter=as_laws)
    weights: Float[Array, " laws"] = parameter(NONNEGATIVE, ndim=1)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        if self.weights.shape[-1:] != (len(self.laws),):
            raise ParameterError(
                f"Mixture needs one weight for each of its {len(self.laws)} laws, got shape "
                f"{self.weights.shape}"
            )
        wording = "weights that sum to 1 (to normalise, divide them by their sum)"
        return {wording: sums_to_one(self.weights.sum(axis=-1))}

    def _profile(self) -> Profile:
        pairs = zip(self.laws, self.weights[:, None], strict=True)
        return Profile(Blend.of(*(Component(law._profile(), weight) for law, weight in pairs)))

    def _cumulant(self) -> Cumulant:
        parts = tuple(law._cumulant() for law in self.laws)
        return _Average(parts, self.weights / jnp.sum(self.weights))

    def _mean(self) -> Array:
        return jnp.sum(times(self.weights, jnp.stack([mean_of(law) for law in self.laws])))

    def _atoms(self) -> tuple[Array, Array] | None:
        atoms: list[Any] = [law._atoms() for law in self.laws]
        if any(a is None for a in atoms):
            return None
        masses = [w * p for w, (_, p) in zip(self.weights, atoms, strict=True)]
        return jnp.concatenate([values for values, _ in atoms]), jnp.concatenate(masses)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        choosing, *keys = jax.random.split(key, len(self.laws) + 1)
        draws = jnp.stack([law._sample(k, shape) for law, k in zip(self.laws, keys, strict=True)])
        chosen = jax.random.choice(choosing, len(self.laws), shape, p=frozen(self.weights))
        return jnp.take_along_axis(draws, chosen[None], axis=0)[0]


class _Average(Cumulant):
    parts: tuple[Cumulant, ...]
    weights: Array

    def __call__(self, z: Array) -> Array:
        held = self.weights > 0
        values = jnp.stack([part(z) for part in self.parts], axis=-1)
        peak = frozen(jnp.max(jnp.where(held, values.real, -jnp.inf), axis=-1))
        peak = jnp.where(jnp.abs(peak) < 1, 0, peak)
        values -= peak[..., None]
        sizes, rests = exp_and_expm1(jnp.where(held | (values.real < 30), values, 0))
        return peak + log_of(contract(sizes, self.weights), contract(rests, self.weights))

    def regularity(self) -> Regularity:
        each = [part.regularity() for part in self.parts]
        weights = frozen(self.weights)
        held = weights > 0

        def ladders() -> Iterable[Array]:
            for part, regularity in frozen(tuple(zip(self.parts, each, strict=True))):
                tilts = tilt_ladder(part, regularity)
                yield jnp.stack([tilts.mean, tilts.spread])

        means, spreads = jnp.stack(list(ladders())).T
        pivots = jnp.array([r.pivot for r in each], float)
        pivot = pivots[jnp.argmax(weights)]
        supports = jnp.array([r.support for r in each], float)
        joint = jointly(each, held)
        return Regularity(
            **{**joint, "cone": jnp.where(jnp.all(~held | (pivots == pivot)), joint["cone"], 0)},
            pivot=pivot,
            spread=jnp.sqrt(weights @ (spreads**2 + (means - weights @ means) ** 2)),
            support=(
                jnp.min(jnp.where(held, supports[:, 0], math.inf)),
                jnp.max(jnp.where(held, supports[:, 1], -math.inf)),
            ),
        )

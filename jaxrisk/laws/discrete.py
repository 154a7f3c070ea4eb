"""The law with finitely many outcomes."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..distortions.quantiles import level_rounding
from ..fourier.cumulant import Cumulant, Regularity
from ..numerics.domains import (
    EXTENDED_REAL,
    NONNEGATIVE,
    UNIT,
    as_float,
    check,
    check_argument,
    check_side,
    check_unbatched,
    is_valid,
    parameter,
)
from ..numerics.failure import ParameterError, spoil
from ..numerics.probability import LogProbability
from ..numerics.scenarios import sums_to_one
from ..numerics.sorting import argsort, permute
from ..numerics.transforms import frozen
from .base import Law
from .profile import Extent, Latent, Profile, Tails


class Discrete(Law):
    """P(X = values[i]) = probabilities[i]. Its distorted expectations are exact sums.

    The values may be in any order and may repeat. The probabilities may be zero, must sum to 1,
    and are equal by default.

    Examples:
        >>> loss = jrk.Discrete([0, 10, 100], [0.9, 0.08, 0.02])
        >>> print(f"{jrk.premium(loss, jrk.ExpectedShortfall(confidence=0.95)):.1f}")
        46.0
    """

    values: Float[Array, " n"] = parameter(ndim=1)
    probabilities: Float[Array, " n"] = parameter(NONNEGATIVE, ndim=1)

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        self.values = as_float(values)
        if self.values.ndim == 0 or self.values.size == 0:
            raise ParameterError("Discrete needs a list of values that is not empty")
        if probabilities is None:
            probabilities = jnp.full_like(self.values, 1 / self.values.shape[-1])
        self.probabilities = as_float(probabilities)
        if self.probabilities.shape[-1:] != self.values.shape[-1:]:
            raise ParameterError(
                f"Discrete needs one probability for each value, got shapes "
                f"{self.probabilities.shape} and {self.values.shape}"
            )

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        wording = "probabilities that sum to 1 (to normalise, divide them by their sum)"
        return {wording: sums_to_one(self.probabilities.sum(axis=-1))}

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, self.probabilities

    def _profile(self) -> Profile:
        return Profile(Staircase.of(self.values, self.probabilities))

    def _cumulant(self) -> Cumulant:
        return _DiscreteCumulant(self.values, self.probabilities / jnp.sum(self.probabilities))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.choice(key, self.values, shape, p=self.probabilities)

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X <= x)."""
        return _probabilities(self, self._checked("x", x, EXTENDED_REAL))[0]

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X > x)."""
        return _probabilities(self, self._checked("x", x, EXTENDED_REAL))[1]

    def quantile(
        self, level: ArrayLike, *, side: Literal["lower", "upper"] = "lower"
    ) -> Float[Array, "..."]:
        """The least x with P(X <= x) >= level or, with `side="upper"`, > level.

        A level that differs from a cumulative probability only by rounding counts as equal to it.
        """
        check_side(side)
        return _quantile(self, self._checked("a quantile's level", level, UNIT), side == "upper")

    def _checked(self, name: str, x: ArrayLike, domain: Any) -> Array:
        check_unbatched(self)
        x = as_float(x)
        check_argument(name, x, domain)
        return x


def as_law(outcomes: Any) -> Law:
    """A law as it is, and a one-dimensional sample as its empirical law."""
    law = outcomes if isinstance(outcomes, Law) else Discrete(outcomes)
    if law is not outcomes and law.values.ndim != 1:  # type: ignore[attr-defined]
        raise ParameterError("expected a law or a one-dimensional sample; use `jax.vmap` for more")
    check_unbatched(law)
    check(law)
    return law


class Staircase(Latent):
    """Sorted atoms, with the probability below and above each gap between them."""

    values: Float[Array, " n"]
    masses: Float[Array, " n"]
    below: Float[Array, " n+1"]
    above: Float[Array, " n+1"]
    extent: Extent

    @classmethod
    def of(cls, values: Array, probabilities: Array) -> "Staircase":
        """From atoms in any order."""
        order = argsort(values)
        masses = permute(probabilities, order)
        below = jnp.pad(jnp.cumsum(masses), (1, 0))
        above = jnp.pad(jax.lax.cumsum(masses, reverse=True), (0, 1))
        total = below + above
        values, masses = permute(values, order), masses / total[0]
        mean, spread = _mean_and_spread(values, masses)
        scale, support = jnp.where(spread > 0, spread, 1), values[_ends(masses)]
        extent = Extent(mean, scale, support, breaks=values, atoms=True)
        below, above = below / total, above / total
        return cls(values=values, masses=masses, below=below, above=above, extent=extent)

    def inside(self, z: Array, rtol: Array) -> Tails:
        return Tails.rounded(LogProbability.of(*self.split(z)))

    def split(self, x: Array, strict: bool = False) -> tuple[Array, Array]:
        """P(X <= x), or P(X < x) if `strict`, and its complement."""
        count = jnp.searchsorted(self.values, x, side="left" if strict else "right")
        return self.below[count], self.above[count]

    def quantile(self, p: Array, q: Array, upper: bool) -> Array:
        """The quantile of the level p = 1 - q."""
        p, q = frozen((p, q))
        rounding = level_rounding(jnp.minimum(p, q), self.below.dtype) * (1 if upper else -1)
        side = "right" if upper else "left"
        from_below = jnp.searchsorted(self.below[1:], p + rounding, side=side)
        from_above = jnp.searchsorted(-self.above[1:], rounding - q, side=side)
        return self.values[jnp.clip(jnp.where(p < q, from_below, from_above), *_ends(self.masses))]

    def deficit(self, x: Array) -> Array:
        """E[max(x - X, 0)], as the integral of the distribution function."""
        areas = jnp.pad(jnp.cumsum(self.below[1:-1] * jnp.diff(self.values)), (2, 0))
        count = jnp.searchsorted(self.values, x, side="right")
        return areas[count] + self.below[count] * (x - self.values[jnp.maximum(count - 1, 0)])


def _ends(masses: Array) -> Array:
    """The first and the last atom that has any probability."""
    held = masses > 0
    return jnp.stack([jnp.argmax(held), held.size - 1 - jnp.argmax(held[::-1])])


def staircase(law: Law) -> Staircase | None:
    """The sorted atoms of a law that has finitely many outcomes."""
    atoms = law._atoms()
    return None if atoms is None else Staircase.of(*atoms)


def _mean_and_spread(values: Array, masses: Array) -> tuple[Array, Array]:
    values, masses = frozen((values, masses))
    mean = jnp.sum(masses * values)
    return mean, jnp.sqrt(jnp.sum(masses * (values - mean) ** 2))


class _DiscreteCumulant(Cumulant):
    """log of the sum of p exp(z x). It never decays, so it serves only as a term of a sum."""

    values: Array
    masses: Array

    def _support(self) -> tuple[Array, Array]:
        held = self.masses > 0
        low = jnp.min(jnp.where(held, self.values, jnp.inf))
        return low, jnp.max(jnp.where(held, self.values, -jnp.inf))

    def __call__(self, z: Complex[Array, "..."]) -> Complex[Array, "..."]:
        # Measured from the end that dominates, no term that has mass can overflow.
        anchor = jnp.where(z.real < 0, *frozen(self._support()))
        exponents = z[..., None] * (self.values - anchor[..., None])
        exponents -= jnp.maximum(exponents.real - 30, 0)
        return z * anchor + jnp.log(jnp.sum(self.masses * jnp.exp(exponents), axis=-1))

    def regularity(self) -> Regularity:
        mean, spread = _mean_and_spread(self.values, self.masses)
        low, high = self._support()
        # On a lattice the characteristic function revives at 2 pi over the spacing.
        spacing = frozen(jnp.where(high > low, high - low, jnp.inf)) / self.values.size
        return Regularity(
            (-math.inf, math.inf),
            pivot=mean,
            spread=spread,
            support=(low, high),
            reach=2 * math.pi / spacing,
            precise=False,
        )


@eqx.filter_jit
def _probabilities(law: Discrete, x: Array) -> tuple[Array, ...]:
    failed = jnp.isnan(x) | ~is_valid(law)
    return tuple(spoil(side, failed) for side in Staircase.of(*law._atoms()).split(x))


@eqx.filter_jit
def _quantile(law: Discrete, level: Array, upper: bool) -> Array:
    value = Staircase.of(*law._atoms()).quantile(level, 1 - level, upper)
    return spoil(value, ~(UNIT.contains(level) & is_valid(law)))

"""Sums of independent laws."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..fourier.cumulant import Cumulant, Regularity
from ..numerics.failure import ParameterError
from .base import Law
from .big_jump import BigJump, Jumps, finite_or_zero
from .blends import Blend, Component
from .compound import CompoundPoisson
from .convolution import Convolution
from .density import DensityLaw
from .discrete import Staircase
from .gamma import Exponential, Gamma
from .inversion import invert
from .lognormal import LogNormal
from .means import mean_of
from .mixture import Mixture
from .normal import Normal
from .pareto import Pareto
from .profile import Latent, Profile
from .student import StudentT
from .terms import as_laws, has_plain_heavy_tail, in_batches, jointly, without_drift
from .transformed import Affine, AffineCumulant
from .uniform import Uniform

_MOST_ATOMS = 10_000_000
_MOST_BRANCHES = 16
# Laws with a cheap density, in the order in which a convolution prefers to integrate over them.
_AWKWARD = (Uniform, Pareto, StudentT, LogNormal, DensityLaw)
_DENSE = (*_AWKWARD, Exponential, Normal, Gamma)


class Term(NamedTuple):
    """scale X, for a law that is neither a sum nor an affine image."""

    law: Law
    scale: Array | None

    @property
    def scaled(self) -> Law:
        """The term as a law."""
        return self.law if self.scale is None else self.law * self.scale


def terms_of(law: Law) -> tuple[Array, list[Term]]:
    """The constant and the independent terms that add up to a law."""
    shifts = [jnp.zeros(())]

    def walk(law: Law, scale: Array | None) -> Iterator[Term]:
        factor = 1.0 if scale is None else scale
        if isinstance(law, Affine):
            shifts.append(factor * law.shift)
            yield from walk(law.law, factor * law.scale)
        elif isinstance(law, IndependentSum):
            for part in law.laws:
                yield from walk(part, scale)
        else:
            yield Term(law, scale)

    terms = list(walk(law, None))
    return jnp.sum(jnp.stack(shifts)), terms


class IndependentSum(Law):
    """The law of the sum of independent variables; `x + y` builds it too.

    Each law needs a characteristic function or finitely many values, unless there are just two and
    the other is an elementary law or a `DensityLaw`.
    """

    laws: tuple[Law, ...] = eqx.field(converter=as_laws)

    def _profile(self) -> Profile:
        shift, terms = terms_of(self)
        return _profile(terms).affine(shift=shift)

    def _cumulant(self) -> Cumulant:
        shift, total = _total(list(self.laws))
        return AffineCumulant(total, shift, 1.0)

    def _mean(self) -> Array:
        return jnp.sum(jnp.stack([mean_of(law) for law in self.laws]))

    def _atoms(self) -> tuple[Array, Array] | None:
        atoms: list[Any] = [law._atoms() for law in self.laws]
        return None if any(a is None for a in atoms) else _all_sums(atoms)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        keys = jax.random.split(key, len(self.laws))
        draws = (law._sample(k, shape) for law, k in zip(self.laws, keys, strict=True))
        return sum(draws, jnp.zeros(shape))


def _profile(terms: list[Term]) -> Profile:
    """Choose how to add the terms: atoms and mixtures average shifted laws, which is exact."""
    atoms = [term.scaled._atoms() for term in terms]
    rest = [term for term, found in zip(terms, atoms, strict=True) if found is None]
    if len(rest) < len(terms):
        values, masses = _all_sums([found for found in atoms if found is not None])
        if not rest:
            return Profile(Staircase.of(values, masses))
        return Profile(Blend.of(Component(_profile(rest), masses, values)))
    if len(terms) == 1:
        return terms[0].scaled._profile()

    mixed = [i for i, term in enumerate(terms) if isinstance(term.law, Mixture)]
    branches = math.prod(len(t.law.laws) for t in terms if isinstance(t.law, Mixture))
    if mixed and branches <= _MOST_BRANCHES:
        mixture: Any = terms[mixed[0]].law
        others = [term.scaled for i, term in enumerate(terms) if i != mixed[0]]
        parts = (Term(law, terms[mixed[0]].scale).scaled for law in mixture.laws)
        sums = tuple(IndependentSum((part, *others)) for part in parts)
        return Mixture(sums, mixture.weights)._profile()

    if len(terms) == 2:
        outer, inner = sorted(terms, key=_preference)
        awkward = isinstance(outer.law, _AWKWARD) and isinstance(inner.law, _DENSE)
        forced = isinstance(outer.law, Uniform) or not all(map(_has_cumulant, terms))
        if awkward or (forced and isinstance(outer.law, _DENSE)):
            profiles = inner.scaled._profile(), outer.scaled._profile()
            return Profile(Convolution.of(*profiles, pointwise=isinstance(inner.law, _DENSE)))
    return _inverted(terms)


def _preference(term: Term) -> int:
    return next((i for i, kind in enumerate(_DENSE) if isinstance(term.law, kind)), len(_DENSE))


def _has_cumulant(term: Term) -> bool:
    try:
        term.law._cumulant()
    except TypeError:
        return False
    return True


def _all_sums(atoms: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    values, masses = atoms[0]
    for more, chances in atoms[1:]:
        if values.size * more.size > _MOST_ATOMS:
            raise ParameterError(
                f"the sum of these discrete laws has over {_MOST_ATOMS:,} outcomes; draw from each "
                "with `sample` and add the draws"
            )
        values, masses = (values[:, None] + more).ravel(), (masses[:, None] * chances).ravel()
    return values, masses


def _total(laws: list[Law]) -> tuple[Array, Cumulant]:
    """The drift of a sum, and the rest of its cumulant."""
    shifts, parts = zip(*(without_drift(law._cumulant()) for law in laws), strict=True)
    return jnp.sum(jnp.stack(shifts)), _Total(tuple(in_batches(parts)))


def _inverted(terms: list[Term]) -> Profile:
    shift, total = _total([term.scaled for term in terms])
    latent: Latent = invert(total)
    heavy = [term for term in terms if has_plain_heavy_tail(term.law)]
    if heavy:
        means = (eqx.filter_vmap(mean_of)(batch) for batch in in_batches(t.scaled for t in terms))
        typical = jnp.sum(finite_or_zero(jnp.concatenate(list(means)))) - shift
        latent = BigJump.of(latent, tuple(in_batches(_jumps(term, typical) for term in heavy)))
    return Profile(latent).affine(shift=shift)


def _jumps(term: Term, typical: Array) -> Jumps:
    if isinstance(term.law, CompoundPoisson):
        return Jumps(Term(term.law.severity, term.scale).scaled, term.law.intensity, typical)
    return Jumps(term.scaled, jnp.ones(()), typical - finite_or_zero(mean_of(term.scaled)))


class _Total(Cumulant):
    batches: tuple[Cumulant, ...]

    def __call__(self, z: Array) -> Array:
        each = (eqx.filter_vmap(lambda part: part(z))(batch) for batch in self.batches)
        return sum((jnp.sum(values, axis=0) for values in each), jnp.zeros_like(z))

    def regularity(self) -> Regularity:
        def as_arrays(part: Cumulant) -> Regularity:
            return jax.tree.map(lambda x: jnp.asarray(x, float), part.regularity())

        each = [eqx.filter_vmap(as_arrays)(batch) for batch in self.batches]

        def total(values: Iterator[Any]) -> Array:
            return jnp.sum(jnp.concatenate(list(values)))

        known = all(r.spread is not None for r in each)
        return Regularity(
            **jointly(each),
            pivot=total(r.pivot for r in each),
            spread=jnp.sqrt(total(r.spread**2 for r in each)) if known else None,
            support=(total(r.support[0] for r in each), total(r.support[1] for r in each)),
        )

"""Laws made from another by a function or a distortion."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..distortions import Distortion
from ..distortions.weights import mass_weights
from ..fourier.cumulant import Cumulant, Regularity
from ..numerics.domains import parameter
from ..numerics.failure import ParameterError
from ..numerics.piecewise import Piecewise
from ..numerics.transforms import frozen
from . import charts
from .base import Law
from .distorted import DistortedLatent
from .piecewise import payoff_profile
from .profile import Profile


class _FunctionOf(Law):
    """The law of f(X). Draws and atoms pass through f."""

    law: Law

    @abc.abstractmethod
    def _function(self, x: Array) -> Array: ...

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._function(self.law._sample(key, shape))

    def _atoms(self) -> tuple[Array, Array] | None:
        atoms = self.law._atoms()
        return None if atoms is None else (self._function(atoms[0]), atoms[1])


class Affine(_FunctionOf):
    """shift + scale X, for a scale of either sign."""

    shift: Float[Array, ""] = parameter()
    scale: Float[Array, ""] = parameter()

    def _function(self, x: Array) -> Array:
        return self.shift + self.scale * x

    def _profile(self) -> Profile:
        sign = jnp.where(self.scale < 0, -1.0, 1.0)
        return self.law._profile().mirrored(sign).affine(self.shift, sign * self.scale)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(self.law._cumulant(), self.shift, self.scale)


class AffineCumulant(Cumulant):
    """shift z + K(scale z)."""

    inner: Cumulant
    shift: Array | float
    scale: Array | float

    def __call__(self, z: Array) -> Array:
        if self._only_shifts:
            return self.shift * z + self.inner(z)
        # K is given on the upper half plane, and K(conj z) = conj K(z).
        negative = self.scale < 0
        value = self.inner(self.scale * jnp.where(negative, jnp.conj(z), z))
        return self.shift * z + jnp.where(negative, jnp.conj(value), value)

    @property
    def _only_shifts(self) -> bool:
        return isinstance(self.scale, float) and self.scale == 1

    def regularity(self) -> Regularity:
        inner = self.inner.regularity()
        if self._only_shifts:
            low, high = (jnp.where(jnp.isinf(end), end, end + self.shift) for end in inner.support)
            return dataclasses.replace(inner, pivot=self.shift + inner.pivot, support=(low, high))
        sign = jnp.where(self.scale < 0, -1.0, 1.0)
        size, zero = sign * self.scale, jnp.asarray(self.scale) == 0

        def turned(pair: tuple) -> Array:
            return charts.oriented(jnp.array(pair, float), sign)

        line = charts.Affine(charts.Same(), self.shift, size)
        strip = sign * turned(inner.strip) / jnp.where(zero, 1, size)
        return dataclasses.replace(
            inner,
            strip=_ends(jnp.where(zero, jnp.array([-jnp.inf, jnp.inf]), strip)),
            pivot=self.shift + self.scale * inner.pivot,
            spread=None if inner.spread is None else size * inner.spread,
            support=_ends(line.value(sign * turned(inner.support))),
            reach=jnp.where(zero, 0, inner.reach / jnp.where(zero, 1, size)),
            powers=_ends(turned(inner.powers)),
        )


def _ends(pair: Array) -> tuple[Array, Array]:
    return pair[0], pair[1]


class Exponentiated(_FunctionOf):
    """exp(X)."""

    def _function(self, x: Array) -> Array:
        return jnp.exp(x)

    def _profile(self) -> Profile:
        return self.law._profile().exp()


class Mapped(_FunctionOf):
    """function(X), for a monotone function."""

    function: Callable[[Array], Array]
    decreasing: bool = eqx.field(static=True, default=False)

    def _function(self, x: Array) -> Array:
        return self.function(x)

    def _profile(self) -> Profile:
        return _mapped(self.law._profile(), self.function, self.decreasing)


class _OfNegative(eqx.Module):
    function: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.function(-x)


def _mapped(profile: Profile, function: Callable[[Array], Array], decreasing: bool) -> Profile:
    if decreasing:
        profile, function = profile.mirrored(), _OfNegative(function)
    chart = charts.Function(profile.chart, function, profile.latent.extent.support)
    return Profile(profile.latent, chart)


class PayoffLike(Protocol):
    """What `Law.apply` needs of a payoff."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, x: Array) -> Array: ...

    def _integrand(self, x: Array) -> Array: ...

    def _form(self) -> Piecewise | bool:
        """Its linear pieces or, for any other monotone function, whether that is decreasing."""


class Paid(_FunctionOf):
    """payoff(X)."""

    payoff: PayoffLike

    def _function(self, x: Array) -> Array:
        self._check_single()
        return self.payoff(x)

    def _check_single(self) -> None:
        if self.payoff.shape:
            raise ParameterError(
                f"a law takes one claim, got an array of shape {self.payoff.shape}; pass the "
                "payoff to the measure instead, or use `jax.vmap`"
            )

    def _profile(self) -> Profile:
        self._check_single()
        form = self.payoff._form()
        if isinstance(form, Piecewise):
            return payoff_profile(self.law._profile(), form)
        return _mapped(self.law._profile(), self.payoff._integrand, form)


class Distorted(Law):
    """The law whose distribution function is psi(F)."""

    law: Law
    distortion: Distortion

    def _profile(self) -> Profile:
        profile = self.law._profile()
        return Profile(DistortedLatent.of(profile.latent, self.distortion), profile.chart)

    def _atoms(self) -> tuple[Array, Array] | None:
        atoms = self.law._atoms()
        if atoms is None:
            return None
        order = jnp.argsort(atoms[0])
        weights = mass_weights(self.distortion, atoms[1][order])
        # Rounding must not leave a probability below zero.
        return atoms[0][order], weights - frozen(jnp.minimum(weights, 0))

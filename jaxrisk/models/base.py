"""Price processes, and the laws that they yield at a maturity."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from ..fourier.cumulant import Cumulant, Regularity
from ..laws.base import FourierLaw, Law
from ..laws.profile import Profile
from ..laws.transformed import AffineCumulant
from ..numerics.domains import NONNEGATIVE, POSITIVE, Parametric, as_float, parameter
from ..numerics.failure import spoil


class Model(Parametric):
    """A process X that drives the logarithm of a price.

    A subclass declares its fields with `parameter` and defines `cumulant` and `regularity`. The
    drift that makes the price grow at the right rate is added here.
    """

    @abc.abstractmethod
    def cumulant(self, z: Complex[Array, "..."], maturity: Array) -> Complex[Array, "..."]:
        """log E[exp(z X)] at the maturity, elementwise, for Im z >= 0."""

    @abc.abstractmethod
    def regularity(self, maturity: Array) -> Regularity:
        """Where the cumulant generating function is finite and tame."""

    def _simulate(self, key: PRNGKeyArray, maturity: Array, shape: tuple[int, ...]) -> Array:
        """Draws of X, by inverse transform on its tabulated law unless a subclass knows better."""
        return Law._sample(self.increment(maturity).prepare(), key, shape)

    def _log_growth(self, maturity: Array) -> Array:
        """log E[exp(X)]; NaN if that is not finite."""
        growth = self.cumulant(jnp.ones((), complex), maturity).real
        return spoil(growth, self.regularity(maturity).strip[1] <= 1)

    def increment(self, maturity: ArrayLike) -> Law:
        """The law of X itself, with no drift added."""
        return Increment(self, maturity)  # type: ignore[arg-type]

    def log_return(
        self,
        maturity: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        *,
        drift: ArrayLike | None = None,
    ) -> Law:
        """The law of log(S_T / S_0), where E[S_T] = S_0 exp((rate - dividend) T).

        Args:
            maturity: T, in years.
            rate: The continuously compounded interest rate.
            dividend: The continuous dividend yield.
            drift: The real-world expected total return, which then takes the place of `rate`.
        """
        return LogReturn(self, maturity, rate if drift is None else drift, dividend)  # type: ignore[arg-type]

    def asset_price(
        self,
        spot: ArrayLike,
        maturity: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        *,
        drift: ArrayLike | None = None,
    ) -> Law:
        """The law of S_T for S_0 = spot; see `log_return`."""
        return AssetPrice(self.log_return(maturity, rate, dividend, drift=drift), as_float(spot))


class _AtMaturity(Cumulant):
    model: Model
    maturity: Array

    def __call__(self, z: Array) -> Array:
        return self.model.cumulant(z, self.maturity)

    def regularity(self) -> Regularity:
        return self.model.regularity(self.maturity)


class Increment(FourierLaw):
    """The law of a model's driving process at a maturity."""

    model: Model
    maturity: Float[Array, ""] = parameter(NONNEGATIVE)

    def _cumulant(self) -> Cumulant:
        return _AtMaturity(self.model, self.maturity)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.model._simulate(key, self.maturity, shape)


@eqx.filter_jit
def _has_growth(model: Model, maturity: Array) -> Array:
    return jnp.isfinite(model._log_growth(maturity))


class LogReturn(Law):
    """The law of log(S_T / S_0)."""

    model: Model
    maturity: Float[Array, ""] = parameter(NONNEGATIVE)
    rate: Float[Array, ""] = parameter()
    dividend: Float[Array, ""] = parameter()

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        wording = (
            "a finite E[exp(X)], or the price has no mean; thin the model's upper tail, or use "
            "`increment` for the law of X alone"
        )
        return {wording: _has_growth(self.model, self.maturity)}

    @property
    def _increment(self) -> Law:
        return self.model.increment(self.maturity)

    @property
    def _shift(self) -> Array:
        return (self.rate - self.dividend) * self.maturity - self.model._log_growth(self.maturity)

    def _profile(self) -> Profile:
        # The drift stays outside the latent variable, whose singular point is then exactly zero.
        return self._increment._profile().affine(shift=self._shift)

    def _cumulant(self) -> Cumulant:
        return AffineCumulant(self._increment._cumulant(), self._shift, 1.0)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._shift + self._increment._sample(key, shape)


class AssetPrice(Law):
    """The law of S_T."""

    log_return: Law
    spot: Float[Array, ""] = parameter(POSITIVE)

    def _profile(self) -> Profile:
        return self.log_return._profile().exp().affine(scale=self.spot)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.spot * jnp.exp(self.log_return._sample(key, shape))

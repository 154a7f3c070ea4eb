"""The multivariate normal law, and its mixtures over a gamma or an inverse Gaussian clock."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Cumulant, Regularity
from ..numerics.domains import NONNEGATIVE, parameter
from ..numerics.failure import ParameterError
from ..numerics.panels import contract
from ..numerics.transforms import frozen
from . import draws
from .base import FourierLaw, Law
from .exponents import clocked_regularity, gamma_clock, root
from .joint import JointLaw
from .normal import Normal


class MultivariateNormal(JointLaw):
    """A normal vector. The covariance may be singular.

    Examples:
        >>> returns = jrk.MultivariateNormal([0.05, 0.02], [[0.04, 0.0], [0.0, 0.09]])
        >>> returns.portfolio([2.0, -1.0])
        Normal(mean=0.08, std=0.5)
    """

    mean: Float[Array, " assets"] = parameter(ndim=1)
    covariance: Float[Array, "assets assets"] = parameter(ndim=2)

    @property
    def dimension(self) -> int:
        return self.mean.shape[-1]

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return _conformable(self, "covariance", "mean")

    def _portfolio(self, weights: Array) -> Law:
        return Normal(contract(weights, self.mean), root(_variance(self.covariance, weights)))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.mean + _normal(key, self.covariance, shape)


class _Clocked(JointLaw):
    location: Float[Array, " assets"] = parameter(ndim=1)
    dispersion: Float[Array, "assets assets"] = parameter(ndim=2)
    theta: Float[Array, " assets"] = parameter(ndim=1)
    nu: Float[Array, ""] = parameter(NONNEGATIVE)
    _gamma: ClassVar[bool]

    @property
    def dimension(self) -> int:
        return self.location.shape[-1]

    @property
    def mean(self) -> Array:
        """location + theta."""
        return self.location + self.theta

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        return _conformable(self, "dispersion", "location", "theta")

    def _portfolio(self, weights: Array) -> Law:
        theta, variance = contract(weights, self.theta), _variance(self.dispersion, weights)
        law = ClockedNormal(theta, variance, self.nu, self._gamma)
        return law + contract(weights, self.location)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        time = _time(first, self.nu, shape, self._gamma)[..., None]
        noise = _normal(second, self.dispersion, shape)
        return self.location + self.theta * time + root(time) * noise


class MultivariateVarianceGamma(_Clocked):
    """X = location + theta G + sqrt(G) N(0, dispersion), for a gamma G of mean 1 and variance nu.

    The covariance is dispersion + nu theta theta'.
    """

    _gamma = True


class MultivariateNormalInverseGaussian(_Clocked):
    """As `MultivariateVarianceGamma`, with G inverse Gaussian.

    In one dimension, with gamma = sqrt(alpha^2 - beta^2), the usual parameters give
    dispersion = delta / gamma, theta = beta delta / gamma and nu = 1 / (delta gamma).
    """

    _gamma = False


class ClockedNormal(FourierLaw):
    """theta G + sqrt(variance G) Z, for a gamma or inverse Gaussian G of mean 1 and variance nu."""

    theta: Float[Array, ""] = parameter()
    variance: Float[Array, ""] = parameter(NONNEGATIVE)
    nu: Float[Array, ""] = parameter(NONNEGATIVE)
    gamma: bool = eqx.field(static=True, default=True)

    def _cumulant(self) -> Cumulant:
        return _ClockedCumulant(self.theta, self.variance, self.nu, self.gamma)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        time = _time(first, self.nu, shape, self.gamma)
        return self.theta * time + root(self.variance * time) * jax.random.normal(second, shape)


class _ClockedCumulant(Cumulant):
    theta: Array
    variance: Array
    nu: Array
    gamma: bool = eqx.field(static=True)

    def __call__(self, z: Array) -> Array:
        q = z * (self.theta + 0.5 * self.variance * z)
        if self.gamma:
            return gamma_clock(q, self.nu)
        return q / (0.5 + 0.5 * jnp.sqrt(1 - 2 * self.nu * q))

    def regularity(self) -> Regularity:
        limit = self.nu if self.gamma else 2 * self.nu
        return clocked_regularity(self.theta, self.variance, self.nu, 1.0, limit)


def _time(key: PRNGKeyArray, nu: Array, shape: tuple[int, ...], gamma: bool) -> Array:
    return (draws.gamma_time if gamma else draws.inverse_gaussian_time)(key, nu, shape)


def _variance(matrix: Array, weights: Array) -> Array:
    variance = contract(contract(weights, matrix), weights)
    return jnp.where(variance < 0, 0, variance)  # a perfect hedge can round to below zero


def _factor(matrix: Array) -> Array:
    """Cholesky's factor, with room for a singular matrix; NaN if it is indefinite."""
    info = jnp.finfo(matrix.dtype)
    room = info.eps**0.75 * matrix + info.tiny**0.5
    return jnp.linalg.cholesky(matrix + jnp.eye(matrix.shape[-1], dtype=matrix.dtype) * room)


def _normal(key: PRNGKeyArray, covariance: Array, shape: tuple[int, ...]) -> Array:
    return contract(jax.random.normal(key, (*shape, len(covariance))), _factor(covariance).T)


def _conformable(law: JointLaw, matrix: str, *vectors: str) -> dict[str, Bool[Array, "..."]]:
    shapes = {name: getattr(law, name).shape for name in (*vectors, matrix)}
    size = shapes[vectors[0]][-1:]
    if size in ((), (0,)) or shapes[matrix][-2:] != 2 * size or shapes[vectors[-1]][-1:] != size:
        raise ParameterError(
            f"{type(law).__name__} needs vectors of one length n and an n by n {matrix}, got "
            f"shapes {shapes}"
        )
    return {f"a symmetric, positive semidefinite {matrix}": _is_covariance(getattr(law, matrix))}


@jax.jit
def _is_covariance(matrix: Array) -> Array:
    matrix = frozen(matrix)
    sizes = jnp.sqrt(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    # Loose enough for a finite difference in one entry; only the symmetric part is ever used.
    slack = 1e-3 * sizes[..., None] * sizes[..., None, :]
    return (jnp.abs(matrix - matrix.mT) <= slack) & jnp.isfinite(_factor(matrix))

"""A law recovered from its characteristic function as a cosine series."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..fourier import cosine
from ..numerics.domains import parameter
from ..numerics.failure import ParameterError
from ..numerics.panels import contract
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen
from .base import Law
from .profile import Extent, Latent, Profile, Tails


class CosineSeries(Law):
    """The COS approximation of a law on an interval, as the T-COS paper recovers its laws.

    Probabilities are good to about 1e-16 absolutely, not relatively, and only if `interval` holds
    the law. Use it to reproduce published figures, or for `grid`.

    Args:
        law: A law with a characteristic function, such as a model's log return.
        terms: The number of cosines.
        interval: The range (a, b).
    """

    law: Law
    terms: int = eqx.field(static=True)
    interval: Float[Array, " 2"] = parameter(ndim=1)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        if self.interval.shape[-1:] != (2,) or self.terms < 2:
            raise ParameterError("CosineSeries needs at least 2 terms and an interval (a, b)")
        return {"an interval (a, b) with a < b": self.interval[..., 0] < self.interval[..., 1]}

    def _coefficients(self) -> Array:
        return cosine.from_cumulant(self.law._cumulant(), self.terms, self.interval)

    @eqx.filter_jit
    def grid(self) -> tuple[Array, Array, Array, Array]:
        """x, the density, P(X <= x) and P(X > x) at `terms` + 1 even points, by one FFT."""
        density, below = cosine.to_values(self._coefficients(), self.interval)
        return (
            jnp.linspace(self.interval[0], self.interval[1], self.terms + 1),
            density,
            below,
            1 - below,
        )

    def _profile(self) -> Profile:
        x, density, _, _ = frozen(self.grid())
        mean = jnp.average(x, weights=density)
        spread = jnp.sqrt(jnp.abs(jnp.average((x - mean) ** 2, weights=density)))
        extent = Extent(mean, spread, support=self.interval, heavy=True)
        return Profile(_Series(self._coefficients(), extent))


class _Series(Latent):
    coefficients: Float[Array, " terms"]
    extent: Extent

    def inside(self, z: Array, rtol: Array) -> Tails:
        (low, high), terms = self.extent.support, self.coefficients.size
        omega = cosine.frequencies(terms, self.extent.support)[1:]
        sines = self.coefficients[1:] / omega
        waves = contract(jnp.sin(omega * (z - low)[..., None]), sines)
        below, above = (z - low) / (high - low) + waves, (high - z) / (high - low) - waves
        eps = jnp.finfo(z.dtype).eps
        error = frozen(8 * eps + jnp.sum(jnp.abs(sines[-max(1, terms // 8) :])))
        floor = 0.01 * eps
        probability = LogProbability.of(jnp.maximum(below, floor), jnp.maximum(above, floor))
        return Tails(probability, jnp.full_like(z, jnp.log(error)))

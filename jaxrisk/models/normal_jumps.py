"""Normal jumps at Poisson times, as Merton's and Bates's models have them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..fourier.cumulant import Regularity
from ..laws import draws
from ..laws.exponents import exp_and_expm1, support_of
from ..numerics.transforms import frozen


class NormalJumps(NamedTuple):
    """The sum of a Poisson number of normal jumps."""

    count: Array  # type: ignore[assignment]
    """The expected number."""
    mean: Array
    std: Array

    def cumulant(self, z: Array) -> Array:
        """count (exp(mean z + std^2 z^2 / 2) - 1)."""
        exponent = z * (self.mean + 0.5 * self.std**2 * z)
        # With no jumps, an overflow here must not spoil the tilts that the diffusion needs.
        unused = (self.count == 0) & (exponent.real > -math.log(jnp.finfo(z.dtype).eps))
        return self.count * exp_and_expm1(jnp.where(unused, 0, exponent))[1]

    def off_lattice(self, diffusing: Array) -> dict[str, Array]:
        """The constraint that keeps the law from being infinitely many atoms."""
        smooth = diffusing | (self.std > 0) | (self.count == 0) | (self.mean == 0)
        return {"a diffusion or a positive jump_std, or its values lie on a lattice": smooth}

    def added_to(self, diffusion: Regularity, silence: Array) -> Regularity:
        """The regularity of the sum with a diffusion that damps all frequencies past `silence`."""
        count, mean, std = frozen(self)
        jumping, diffusing = count > 0, diffusion.spread > 0  # type: ignore[operator]
        # Jumps of nearly one size make exp(K) nearly periodic, and K explode off the vertical.
        cone = jnp.where(jumping & (mean != 0), jnp.arctan2(std, jnp.abs(mean)), math.pi)
        falls, rises = (diffusing | (jumping & ((std > 0) | (s * mean > 0))) for s in (-1, 1))
        return dataclasses.replace(
            diffusion,
            one_scale=False,
            cone=jnp.minimum(diffusion.cone, cone),
            spread=jnp.sqrt(diffusion.spread**2 + count * (mean**2 + std**2)),  # type: ignore[operator]
            support=support_of(falls, rises),
            reach=jnp.where(jumping, jnp.minimum(3 / std, silence), 0),
            atom=True,
        )

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draws of the sum."""
        first, second = jax.random.split(key)
        number = draws.poisson(first, self.count, shape)
        return number * self.mean + self.std * jnp.sqrt(number) * jax.random.normal(second, shape)

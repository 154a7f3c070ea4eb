"""Assets that are linear in independent factors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..numerics.domains import as_float, is_valid, parameter
from ..numerics.failure import ParameterError, spoil
from ..numerics.panels import contract
from ..numerics.transforms import common_dtype, widened
from .base import Law
from .joint import JointLaw
from .means import mean_of, times
from .sums import IndependentSum
from .terms import as_laws


class FactorModel(JointLaw):
    """X = location + loadings @ F, for independent factors F.

    Args:
        factors: The law of each factor. An asset's own noise is a factor that only it loads on.
        loadings: Assets by factors. The default makes each factor an asset.
        location: A constant for each asset, or one for all.
    """

    factors: tuple[Law, ...]
    loadings: Float[Array, "assets factors"] = parameter(ndim=2)
    location: Float[Array, " assets"] = parameter(ndim=1)

    def __init__(
        self, factors: Any, loadings: ArrayLike | None = None, location: ArrayLike = 0.0
    ) -> None:
        self.factors = as_laws(factors)
        identity = jnp.eye(len(self.factors), dtype=common_dtype(self.factors))
        self.loadings = identity if loadings is None else as_float(loadings)
        location = as_float(location)
        self.location = location if location.ndim else jnp.full(self.loadings.shape[:-1], location)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        if self.loadings.shape[-2:] != (*self.location.shape[-1:], len(self.factors)) or (
            self.loadings.ndim < 2
        ):
            raise ParameterError(
                f"FactorModel needs loadings of assets by {len(self.factors)} factors and a "
                f"location for each asset, got shapes {self.loadings.shape} and "
                f"{self.location.shape}"
            )
        return {}

    @property
    def dimension(self) -> int:
        return self.loadings.shape[-2]

    @property
    def mean(self) -> Array:
        """E[X]: infinite or NaN for an asset that loads on a factor with no mean."""
        return _mean(self)

    def _portfolio(self, weights: Array) -> Law:
        exposures = contract(weights, self.loadings)
        terms = [factor * exposures[i] for i, factor in enumerate(self.factors)]
        return IndependentSum(terms) + contract(weights, self.location)  # type: ignore[arg-type]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        keys = jax.random.split(key, len(self.factors))
        draws = [law._sample(k, shape) for law, k in zip(self.factors, keys, strict=True)]
        return self.location + contract(jnp.stack(draws, axis=-1), self.loadings.T)


@eqx.filter_jit
def _mean(model: FactorModel) -> Array:
    means = jnp.stack([mean_of(factor) for factor in widened(model.factors)])
    mean = model.location + jnp.sum(times(model.loadings, means), axis=1)
    return spoil(mean, ~is_valid(model)).astype(common_dtype(model))

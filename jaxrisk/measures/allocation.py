"""Euler's allocation of a portfolio's risk or premium to its parts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..distortions.base import Distortion, check_distortion
from ..numerics.domains import REAL, as_float, check_argument, is_valid
from ..numerics.failure import ParameterError, is_traced, spoil
from ..numerics.scenarios import Scenarios, scenarios
from .expectation import distorted_expectation
from .samples import each_sample, scenario_weights


def allocate_risk(
    pnl: Any,
    distortion: Distortion,
    *,
    weights: ArrayLike | None = None,
    probabilities: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, " parts"]:
    """w_j d risk / d w_j for each part j. These contributions add up to the portfolio's risk.

    Each is the part's mean loss under the distorted probabilities of the total. Scenarios with the
    same total share their weight, so the order of the rows does not matter.

    Args:
        pnl: Gains, as scenarios by parts, or a joint law that has a `portfolio` method.
        distortion: The distortion psi.
        weights: The holding of each part; 1 by default. A joint law needs them.
        probabilities: One for each scenario; equal by default.
        mask: True for the scenarios to keep.
        omit_nan: Whether to leave out scenarios in which any part is NaN.

    Examples:
        >>> pnl = [[-4.0, 1.0], [1.0, -2.0], [2.0, 2.0], [3.0, 0.0]]
        >>> print(jrk.allocate_risk(pnl, jrk.ExpectedShortfall(tail=0.5)))
        [1.5 0.5]
    """
    check_distortion(distortion)
    return -_allocate(pnl, distortion, weights, probabilities, mask, omit_nan)


def allocate_premium(
    loss: Any,
    distortion: Distortion,
    *,
    weights: ArrayLike | None = None,
    probabilities: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    omit_nan: bool = False,
) -> Float[Array, " parts"]:
    """`allocate_risk(-loss, psi)`: each part's share of the premium for the total loss."""
    check_distortion(distortion)
    return _allocate(loss, distortion.dual, weights, probabilities, mask, omit_nan)


def _allocate(
    parts: Any, distortion: Distortion, weights: Any, probabilities: Any, mask: Any, omit_nan: bool
) -> Array:
    if weights is not None:
        weights = as_float(weights)
        check_argument("weights", weights, REAL)
    if isinstance(parts, eqx.Module):
        if not hasattr(parts, "portfolio"):
            raise ParameterError(f"expected scenarios or a joint law, got {type(parts).__name__}")
        if weights is None or probabilities is not None or mask is not None or omit_nan:
            raise ParameterError("a joint law needs `weights`, and takes no other option")
        shares = _of_joint_law(parts, distortion, weights)
        if not is_traced(shares) and jnp.isnan(shares).any():
            distorted_expectation(parts.portfolio(weights), distortion)  # raises with the cause
        return shares

    table = as_float(parts)
    if table.ndim != 2 or (weights is not None and weights.shape != table.shape[1:]):
        raise ParameterError(
            f"expected a table of scenarios by parts and one weight for each part, got shapes "
            f"{table.shape} and {None if weights is None else weights.shape}"
        )
    if weights is not None:
        table = table * weights
    totals = scenarios(table.sum(axis=1), probabilities, 0, mask, omit_nan)
    return _of_scenarios(table, totals, distortion)


@eqx.filter_jit
def _of_scenarios(table: Array, totals: Scenarios, distortion: Distortion) -> Array:
    weights, valid = each_sample(lambda x, m: scenario_weights(x, m, distortion), totals)
    counted = jnp.where((weights[:, None] == 0) & ~jnp.isfinite(table), 0, table)
    shares = jnp.matmul(weights, counted, precision="highest").astype(table.dtype)
    return spoil(shares, ~(valid & is_valid(distortion)))


@eqx.filter_jit
def _of_joint_law(law: Any, distortion: Distortion, weights: Array) -> Array:
    value, gradient = jax.value_and_grad(
        lambda weights: distorted_expectation(law.portfolio(weights), distortion)
    )(weights)
    shares = weights * gradient
    # Quadrature leaves a residual within its tolerance, which is spread so that the sum is exact.
    size = jnp.sum(jnp.abs(shares))
    return shares + (value - jnp.sum(shares)) * jnp.abs(shares) / jnp.where(size > 0, size, 1)

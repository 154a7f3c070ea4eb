"""Robust losses, as residuals whose squares they are, so that least squares minimises them."""

from typing import Literal, NamedTuple

from .staging import Values, namespace

Loss = Literal["squared", "huber", "cauchy"]


class Softened(NamedTuple):
    """For a loss rho(r) that is r^2 next to zero."""

    residual: Values
    """sign(r) sqrt(rho(r))."""
    slope: Values
    """Its derivative in r."""
    curvature: Values
    """rho''(r) / 2 where that is positive: how much the point says about the parameters."""


def soften(r: Values, loss: Loss, scale: Values) -> Softened:
    """Apply a loss that departs from the square at about |r| = scale."""
    xp = namespace(r, scale)
    if loss == "squared":
        return Softened(r, xp.ones_like(r), xp.ones_like(r))
    z = (r / scale) ** 2
    if loss == "huber":
        size = xp.sqrt(xp.where(z > 1, z, 1))
        factor = xp.sqrt(2 * size - 1) / size
        return Softened(r * factor, 1 / (size * factor), 1.0 * (z <= 1))
    safe = xp.where(z > 1e-8, z, 1)
    factor = xp.sqrt(xp.where(z > 1e-8, xp.log1p(safe) / safe, 1 - z / 2))
    return Softened(r * factor, 1 / ((1 + z) * factor), xp.maximum(1 - z, 0) / (1 + z) ** 2)

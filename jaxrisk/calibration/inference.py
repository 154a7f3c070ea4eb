"""Standard errors, and whether the data pin the parameters down at all."""

import math
from typing import Literal

import numpy as np

from ..numerics.failure import ParameterError
from .box import Box
from .staging import Values, constant, namespace

Lags = int | Literal["auto"]


def invert_information(jacobian: Values, box: Box, x: Values) -> tuple[Values, Values]:
    """The pseudo-inverse of J'J over the parameters off their bounds, and which are identified.

    A parameter is not identified if some move that includes it leaves every residual in place.
    """
    xp, inside = namespace(jacobian, x), ~box.touches(x)
    jacobian = xp.where(inside & xp.isfinite(jacobian), jacobian, 0)
    lengths = xp.sqrt((constant(jacobian) ** 2).sum(axis=0))
    # Next to an end a parameter's logarithm has no effect although the parameter has.
    effect = lengths * xp.where(box.is_warped, xp.maximum(box.slope(constant(x)), 1e-4), 0)
    alive = (lengths > 0) & (~box.is_warped | (effect > 1e-10 * effect.max()))
    unit = xp.where(alive, 1 / xp.where(alive, lengths, 1), 0)
    information = (jacobian * unit).T @ (jacobian * unit)
    sizes, directions = xp.linalg.eigh(constant(information))
    null = (directions * (sizes < 1e-11)) @ directions.T
    inverse = (xp.linalg.inv(information + null) - null) * xp.outer(unit, unit)
    return inverse, ~inside | (xp.diagonal(null) < 1e-4)


def count_lags(lags: Lags, observations: int) -> int:
    """The Newey-West lags: as given, or by their rule of thumb 4 (n / 100)^(2/9)."""
    if isinstance(lags, str) and lags == "auto":
        return min(math.floor(4 * (observations / 100) ** (2 / 9)), observations - 1)
    if not isinstance(lags, int | np.integer) or not 0 <= lags < observations:
        raise ParameterError(
            f'lags must be "auto" or a whole number from 0 to {observations - 1}, got {lags!r}'
        )
    return int(lags)


def long_run_covariance(terms: Values, lags: int) -> Values:
    """n times the covariance of the mean of n rows, with Newey and West's Bartlett weights."""
    xp, count = namespace(terms), len(terms)
    if lags:
        # Bartlett's kernel is a moving sum applied twice, so the cost does not grow with the lags.
        totals = xp.cumsum(xp.pad(terms, ((lags + 1, lags), (0, 0))), axis=0)
        terms = totals[lags + 1 :] - totals[: -lags - 1]
    return terms.T @ terms / (count * (lags + 1))

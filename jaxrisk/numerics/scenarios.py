"""Outcomes and their probabilities: conversion, validation and a common layout."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .domains import as_float
from .failure import ParameterError, is_traced


class Scenarios(NamedTuple):
    """Samples along the last axis. Probabilities and mask have that axis alone, or every axis."""

    outcomes: Float[Array, "*batch n"]
    probabilities: Float[Array, "... n"] | None
    mask: Bool[Array, "... n"] | None

    def masses(self) -> tuple[Array | None, Array]:
        """Each scenario's mass, or None if all are equal; and which samples are valid."""
        return _masses(jnp, self.probabilities, self.mask)


def scenarios(
    outcomes: Any,
    probabilities: Any = None,
    axis: int | None = 0,
    mask: Any = None,
    omit_nan: bool | None = None,
) -> Scenarios:
    """Lay out samples, raising a `ParameterError` for whatever is concrete and bad.

    `omit_nan` is None where the caller has no such option to suggest.
    """
    values = unmasked(outcomes)
    shape = values.shape
    if axis is not None and not -len(shape) <= axis < len(shape):
        raise ParameterError(
            f"a sample of shape {shape} has no axis {axis}; pass an array of outcomes"
        )

    def last(x: Array) -> Array:
        if x.ndim == 1:
            return x
        return x.ravel() if axis is None else jnp.moveaxis(x, axis, -1)

    size = values.size if axis is None else shape[axis]
    if size == 0:
        raise ParameterError("the sample is empty; it needs at least one outcome")

    def aligned(name: str, x: Array) -> Array:
        if x.shape == (size,):
            return x
        fits = x.ndim == len(shape) and all(
            a in (1, b) for a, b in zip(x.shape, shape, strict=True)
        )
        if not fits or (x.size if axis is None else x.shape[axis]) != size:
            raise ParameterError(
                f"{name} must have one entry for each of the {size} scenarios, or the outcomes' "
                f"shape {shape}; got shape {x.shape}"
            )
        return last(jnp.broadcast_to(x, shape))

    if probabilities is not None:
        probabilities = aligned("probabilities", as_float(probabilities))
    if mask is not None:
        mask = jnp.asarray(mask if is_traced(mask) else np.asarray(mask))
        if mask.dtype != bool:
            raise ParameterError(f"mask must be boolean, true to keep; got {mask.dtype}")
        mask = aligned("mask", mask)
    values = last(values)
    if np.ma.is_masked(outcomes):
        shown = last(jnp.asarray(~outcomes.mask))
        mask = shown if mask is None else mask & shown
    if omit_nan:
        mask = ~jnp.isnan(values) if mask is None else mask & ~jnp.isnan(values)
    sample = Scenarios(values, probabilities, mask)
    _check(sample, "" if omit_nan is None else ", or pass `omit_nan=True` to leave them out")
    return sample


def unmasked(outcomes: Any) -> Array:
    """The outcomes as floats, those that a NumPy masked array hides included."""
    return as_float(outcomes.data if isinstance(outcomes, np.ma.MaskedArray) else outcomes)


def sums_to_one(total: Any) -> Any:
    """Whether a sum of probabilities is 1, to half of its digits."""
    return abs(total - 1) <= float(jnp.finfo(total.dtype).eps) ** 0.5


def _masses(xp: Any, probabilities: Any, mask: Any) -> tuple[Any, Any]:
    if probabilities is None:
        return (None, xp.asarray(True)) if mask is None else (mask * 1.0, mask.any(axis=-1))
    kept = probabilities if mask is None else xp.where(mask, probabilities, 0)
    total = kept.sum(axis=-1)
    # Leaving scenarios out conditions on the rest, so either sum may be the one that is 1.
    normalised = sums_to_one(total) | sums_to_one(probabilities.sum(axis=-1))
    return kept, (kept >= 0).all(axis=-1) & (total > 0) & normalised


def _check(sample: Scenarios, nan_remedy: str) -> None:
    if is_traced(sample.mask):
        return
    mask = None if sample.mask is None else np.asarray(sample.mask)
    if mask is not None and not mask.any(axis=-1).all():
        raise ParameterError("a sample is empty once masked or NaN outcomes are left out")
    if not is_traced(sample.outcomes):
        missing = np.isnan(np.asarray(sample.outcomes))
        count = np.count_nonzero(missing if mask is None else missing & mask)
        if count:
            raise ParameterError(f"the sample holds {count} NaN; remove them{nan_remedy}")
    if sample.probabilities is None or is_traced(sample.probabilities):
        return
    kept, valid = _masses(np, np.asarray(sample.probabilities), mask)
    if not (kept >= 0).all():
        raise ParameterError(
            f"probabilities must not be negative or NaN, got {kept[~(kept >= 0)][0]:g}"
        )
    if not valid.all():
        total = np.atleast_1d(kept.sum(axis=-1))[~np.atleast_1d(valid)][0]
        raise ParameterError(
            f"probabilities must sum to 1, got {total:.10g}; to normalise, divide them by their sum"
        )

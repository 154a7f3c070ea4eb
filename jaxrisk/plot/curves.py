"""Distortions, and what they do to a law."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from ..distortions import Distortion, MinMaxVar
from ..distortions.base import check_distortion
from ..laws import Discrete, Law
from ..measures.expectation import Outcomes, evaluate_sides
from ..numerics.domains import domains
from ..numerics.failure import ParameterError
from ..numerics.scenarios import scenarios
from ..payoffs import Payoff
from .canvas import GUIDE, axes_or_new, check_concrete, legend, literal

Distortions = Distortion | Iterable[Distortion]

# Close to both ends, where a distortion is steepest.
_LEVELS = np.unique([np.linspace(0, 1, 801), 1 / (1 + np.exp(np.linspace(-14, 14, 801)))])
_UNSEEN = 0.004
"""The probability that a density may leave outside the picture, on each side."""
_STRESSES = {"tail": (0.5, 0.01), "gamma": (1, 2), "nu": (1, 3), "aversion": (0, 4)}


def distortion(distortions: Distortions, *, ax: Axes | None = None) -> Axes:
    """psi(u) against u, for one distortion or several, over the diagonal."""
    listed = _listed(distortions)
    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], **GUIDE)
    for psi in listed:
        ax.plot(_LEVELS, np.asarray(psi(_LEVELS)), label=literal(repr(psi)))
    ax.set(xlabel="probability u", ylabel="distorted probability ψ(u)")
    legend(ax, loc="lower right")
    return ax


def spectrum(distortions: Distortions, *, ax: Axes | None = None) -> Axes:
    """psi'(u), the weight on each quantile. A jump in psi is an arrow marked with its weight."""
    listed = _listed(distortions)
    ax = axes_or_new(ax)
    ax.axhline(1, **GUIDE)
    top = 1.5
    for psi in listed:
        slope = np.asarray(psi.spectrum(_LEVELS))
        (line,) = ax.plot(_LEVELS, slope, label=literal(repr(psi)))
        body = slope[(_LEVELS >= 0.005) & (_LEVELS <= 0.995)]
        # A spectrum that is infinite at an end is cut off; one that is bounded is shown whole.
        top = max(top, np.max(slope if np.isfinite(slope).all() else body))
        for level, size in _jumps(psi):
            ax.annotate(
                f"{size:.3g}",
                xy=(level, 0),
                xytext=(level, 0.9),
                xycoords=ax.get_xaxis_transform(),
                color=line.get_color(),
                ha="center",
                arrowprops={"arrowstyle": "<-", "color": line.get_color()},
            )
    ax.set(xlabel="level u, from the worst outcome to the best", ylabel="weight dψ/du")
    ax.set_ylim(0, 1.1 * top)
    legend(ax, loc="upper right")
    return ax


def density(
    law: Outcomes,
    distortions: Distortions = (),
    *,
    interval: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of a gain, beside the density of psi(F) for each distortion.

    A sample or a `Discrete` law is drawn as a histogram. An atom shows as a spike.

    Args:
        law: A law, or a one-dimensional sample.
        distortions: One or several. Pass `psi.dual` for the law behind the ask.
        interval: The range of outcomes. By default it holds 99% of every curve.
        ax: Where to draw.
    """
    check_concrete(law)
    listed = _listed(distortions)
    cdf, quantile, bins = _distribution(law)
    if interval is None:
        ends = np.array([_UNSEEN, 1 - _UNSEEN])
        levels = np.array([ends, *(psi.inverse(ends) for psi in listed)])
        interval = quantile(np.clip([levels.min(), levels.max()], 1e-12, 1 - 1e-12))
        margin = 0.03 * (np.ptp(interval) or abs(interval[0]) or 1)
        interval = interval[0] - margin, interval[1] + margin
    if np.shape(interval) != (2,) or not -np.inf < interval[0] < interval[1] < np.inf:
        raise ParameterError(f"interval must be two finite numbers, low and high, got {interval}")
    edges = np.linspace(*interval, bins + 1)
    below = np.clip(cdf(edges), 0, 1)

    ax, top = axes_or_new(ax), 0.0
    for psi in (None, *listed):
        # Differences of psi(F) keep the weight that a jump in psi or in F puts on one point.
        heights = np.diff(below if psi is None else psi(below)) / np.diff(edges)
        if bins < 100:
            x, y = np.repeat(edges, 2)[1:-1], np.repeat(heights, 2)
        else:
            x, y = 0.5 * (edges[1:] + edges[:-1]), heights
        if psi is None:
            ax.fill_between(x, y, color="0.82", linewidth=0, label="undistorted")
        else:
            ax.plot(x, y, label=literal(repr(psi)))
        # A spike may leave the picture, so that it does not flatten the rest.
        spiked = psi is not None or bins >= 100
        top = max(top, min(heights.max(), 2 * np.sort(heights)[-3]) if spiked else heights.max())
    ax.set(xlabel="outcome", ylabel="density", xlim=interval, ylim=(0, 1.3 * top or None))
    legend(ax, loc="upper left")
    return ax


def value_against_stress(
    law: Outcomes,
    family: type[Distortion] | Callable[[float], Distortion] = MinMaxVar,
    payoff: Payoff | None = None,
    *,
    stresses: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The bid and the ask as the stress grows. A value that is infinite or unsure leaves a gap.

    Args:
        law: The law of a gain, or a one-dimensional sample.
        family: The class of a distortion with one parameter, or a function from a number to a
            distortion.
        payoff: One claim to value in place of the gain.
        stresses: The values of the family's parameter.
        label: A name for the pair of curves, to tell several on the same axes apart.
        ax: Where to draw.
    """
    check_concrete(law, payoff, stresses)
    member, name = _family(family)
    grid = np.linspace(*_STRESSES.get(name, (0, 1)), 21) if stresses is None else stresses
    grid = np.asarray(grid, float)
    if grid.ndim != 1 or grid.size < 2:
        raise ParameterError("stresses must be a list of at least two numbers")
    sides = [evaluate_sides(law, member(stress), payoff) for stress in grid]
    values = np.array([[side.value for side in pair] for pair in sides])
    if values.size != 2 * grid.size:
        raise ParameterError("draw one gain or one claim at a time, passing the same `ax`")
    values = values.reshape(-1, 2)
    if (gaps := ~np.isfinite(values)).any():
        warnings.warn(
            f"{gaps.sum()} of the {gaps.size} values are infinite or miss their tolerance, first "
            f"at {name} {grid[gaps.any(axis=1)][0]:g}, and are not drawn",
            stacklevel=2,
        )
    bid, ask = np.where(gaps, np.nan, values).T

    ax = axes_or_new(ax)
    (line,) = ax.plot(grid, bid, label="bid" if label is None else literal(label))
    ax.plot(grid, ask, "--", color=line.get_color(), label="ask" if label is None else None)
    if label is None:
        ax.fill_between(grid, bid, ask, color=line.get_color(), alpha=0.12, linewidth=0)
    ax.set_xlabel(f"{family.__name__} {name}" if isinstance(family, type) else name)
    ax.set_ylabel("value" if label is None else "bid (solid) and ask (dashed)")
    legend(ax)
    return ax


def _listed(distortions: Distortions) -> list[Distortion]:
    listed = list(distortions) if isinstance(distortions, Iterable) else [distortions]
    check_concrete(listed)
    for psi in listed:
        check_distortion(psi)
    return listed


def _jumps(psi: Distortion) -> list[tuple[float, float]]:
    """The level and the size of each jump."""
    found = [(0.0, float(psi.mass_at_zero))]
    kinks = np.unique(np.exp(np.asarray(psi.kinks.log_p, float)))
    if (kinks := kinks[kinks > 0]).size:
        step = np.finfo(psi.kinks.log_p.dtype).eps ** 0.7 * kinks
        before, after = np.asarray(psi(np.clip([kinks - step, kinks + step], 0, 1)))
        found += zip(kinks, after - before, strict=True)
    return [(level, size) for level, size in found if size > 1e-4]


def _distribution(law: Outcomes) -> tuple[Callable, Callable, int]:
    """The distribution function, the quantile function, and the number of bins that suits them."""
    if isinstance(law, Law):
        bins = 60 if isinstance(law, Discrete) else 400
        return lambda x: np.asarray(law.cdf(x)), lambda u: np.asarray(law.quantile(u)), bins
    sample = np.sort(np.asarray(scenarios(law).outcomes))
    if sample.size != sample.shape[-1]:
        raise ParameterError("draw one sample at a time: this one has several columns")
    sample = sample.ravel()
    return (
        lambda x: np.searchsorted(sample, x, side="right") / sample.size,
        lambda u: np.quantile(sample, u, method="inverted_cdf"),
        int(np.clip(sample.size**0.5, 10, 80)),
    )


def _family(family: Any) -> tuple[Callable[[float], Distortion], str]:
    """The function from a stress to a distortion, and what that stress is called."""
    if isinstance(family, type):
        names = list(domains(family)) if issubclass(family, Distortion) else []
        if len(names) == 1:
            return lambda stress: family(**{names[0]: stress}), names[0]
    elif callable(family) and not isinstance(family, Distortion):
        return family, "stress"
    raise ParameterError(
        "the family must be a class with one parameter, such as `MinMaxVar`, or a function from "
        f"one number to a distortion; got {family!r:.60}"
    )

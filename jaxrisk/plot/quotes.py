"""Option quotes, and what was fitted to them."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap

from ..calibration import Fit, Quotes
from ..calibration.black import black_deviation
from ..calibration.quotes import check_quotes
from ..calibration.staging import on_host
from ..numerics.failure import ParameterError
from .canvas import axes_or_new, check_concrete, legend, new_axes, percentage, ramp


def bands(
    fit: Fit,
    *,
    maturities: ArrayLike | None = None,
    units: Literal["volatility", "price"] = "volatility",
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Any:
    """The fitted band from bid to ask behind the quoted ones, against the strike, by expiry.

    Args:
        fit: A fit to quotes.
        maturities: Draw only the expiries nearest to these, in years.
        units: "volatility" for Black's implied volatility, or "price" on a logarithmic scale.
        ax: One axes for each expiry, or a single one for them all.

    Returns:
        `ax`, or else an array of new axes with one for each expiry.
    """
    if not isinstance(fit, Fit) or fit.quotes is None:
        raise ParameterError("expected a fit to quotes, as `calibrate` returns")
    if units not in ("volatility", "price"):
        raise ParameterError(f'units must be "volatility" or "price", got {units!r}')
    check_concrete(fit)
    quotes = fit.quotes
    check_quotes(quotes)
    expiries = _expiries(quotes, maturities)
    overlaid = isinstance(ax, Axes)
    ax = np.array(new_axes(len(expiries))) if ax is None else ax
    panels: Any = [ax] * len(expiries) if overlaid else np.ravel(np.array(ax, object))
    if len(panels) < len(expiries):
        raise ParameterError(
            f"{len(expiries)} expiries need as many axes, or a single one; got {len(panels)}"
        )
    prices = np.array([quotes.bid, quotes.ask, fit.bid, fit.ask])
    heights = _implied_volatility(prices, quotes) if units == "volatility" else prices
    colours = ramp(len(expiries)) if overlaid else ["C0"] * len(expiries)

    for (days, here), panel, colour in zip(expiries, panels, colours, strict=False):
        strike, (bid, ask, *fitted) = np.asarray(quotes.strike)[here], heights[:, here]
        name = f"{days:.4g} days"
        style = {"color": colour, "label": name if overlaid else "fitted"}
        panel.fill_between(strike, *fitted, alpha=0.4, linewidth=0.8, **style)
        style = {"color": colour} if overlaid else {"color": "black", "label": "quoted"}
        panel.vlines(strike, bid, ask, linewidth=1.2 if here.size < 80 else 0.5, **style)
        panel.plot(strike, 0.5 * (bid + ask), ".", color=style["color"], markersize=1.5)
        panel.set_xlabel("strike")
        if units == "price":
            panel.set(ylabel="price", yscale="log")
        else:
            panel.set_ylabel("implied volatility")
            panel.yaxis.set_major_formatter(percentage)
        if not overlaid:
            panel.set_title(name, fontsize="medium")
    legend(panels[0])
    return ax


def implied_stress(quotes: Quotes, stress: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Each quote's stress against strike over forward, with one line for each expiry.

    Args:
        quotes: The quotes.
        stress: One number for each, as `jaxrisk.implied_stress` returns. NaN leaves a gap.
        ax: Where to draw.
    """
    check_concrete(quotes, stress)
    check_quotes(quotes)
    values = np.asarray(stress, float)
    if values.shape != (len(quotes),):
        raise ParameterError(f"{len(quotes)} quotes need a stress each, got shape {values.shape}")
    ax, expiries = axes_or_new(ax), _expiries(quotes, None)
    moneyness, colours = np.asarray(quotes.strike / quotes.forward), ramp(len(expiries))
    for (days, here), colour in zip(expiries, colours, strict=True):
        style = {"color": colour, "linewidth": 0.9, "markersize": 4}
        ax.plot(moneyness[here], values[here], ".-", label=f"{days:.4g} days", **style)
    ax.set(xlabel="strike / forward", ylabel="implied stress")
    if len(expiries) <= 10:
        legend(ax)
    else:
        steps = BoundaryNorm(np.arange(len(expiries) + 1) - 0.5, len(expiries))
        bar = ax.figure.colorbar(ScalarMappable(steps, ListedColormap(colours)), ax=ax)
        marked = range(0, len(expiries), 1 + len(expiries) // 10)
        bar.set_ticks(marked, labels=[f"{expiries[i][0]:.4g}" for i in marked])
        bar.set_label("days to expiry")
    return ax


def _expiries(quotes: Quotes, wanted: ArrayLike | None) -> list[tuple[float, np.ndarray]]:
    """The days to each expiry, and the places of its quotes in order of strike."""
    order = np.argsort(np.asarray(quotes.strike), kind="stable")
    order = order[np.asarray(quotes.weight)[order] > 0]
    maturity = np.asarray(quotes.maturity)[order]
    shown = np.unique(maturity)
    if wanted is not None:
        targets = np.ravel(np.asarray(wanted, float))
        if not targets.size or not np.all(targets > 0):
            raise ParameterError(f"maturities must be positive numbers of years, got {wanted}")
        shown = shown[np.unique(np.abs(shown - targets[:, None]).argmin(axis=1))]
    return [(365 * years, order[maturity == years]) for years in shown]


def _implied_volatility(prices: np.ndarray, quotes: Quotes) -> np.ndarray:
    """Black's volatility; NaN for a price outside the bounds of arbitrage."""
    ratio = np.asarray(quotes.strike / quotes.forward)
    sign = np.where(quotes.is_call, 1, -1)
    target = prices / np.asarray(quotes.forward * quotes.discount)
    deviation = black_deviation(on_host(quotes), prices, halvings=32)
    inside = (target > np.maximum(sign * (1 - ratio), 0)) & (target < np.where(sign > 0, 1, ratio))
    return np.where(inside, deviation / np.sqrt(np.asarray(quotes.maturity)), np.nan)

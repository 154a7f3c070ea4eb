"""Portfolios and consumption plans."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ..numerics.failure import ParameterError
from ..portfolio import ConsumptionPlan, OptimalPortfolio
from .canvas import GUIDE, axes_or_new, check_concrete, legend, literal, palette, percentage

_MOST_ASSETS = 15
_NEGLIGIBLE = 1e-6
_MOST_LABELLED_NODES = 13


def frontier(portfolios: OptimalPortfolio, *, ax: Axes | None = None) -> Axes:
    """Mean return against risk: a line for an `efficient_frontier`, a star for one portfolio."""
    _check_portfolio(portfolios)
    ax = axes_or_new(ax)
    risk, mean = np.asarray(portfolios.risk), np.asarray(portfolios.mean)
    ax.plot(risk, mean, "o-" if risk.ndim else "*", markersize=3.5 if risk.ndim else 13)
    ax.set(xlabel="risk", ylabel="mean return")
    ax.locator_params(axis="x", nbins=5)
    return ax


def weights(portfolios: OptimalPortfolio, *, ax: Axes | None = None) -> Axes:
    """Bars for one portfolio's weights, or stacked weights against risk along a frontier.

    Assets that are not held are left out, and beyond fifteen the smallest are pooled.
    """
    _check_portfolio(portfolios)
    ax = axes_or_new(ax)
    names, table = _held(portfolios)
    if np.ndim(portfolios.risk) == 0:
        places = np.arange(len(names))
        bars = ax.barh(places, table[0], color=np.where(table[0] < 0, "C3", "C0").tolist())
        ax.bar_label(bars, [f"{w:.1%}" for w in table[0]], padding=3, fontsize="small")
        ax.axvline(0, **GUIDE)
        ax.set_yticks(places, names)
        ax.set(xlabel="weight", xmargin=0.15, ylim=(len(names) - 0.4, -0.6))
        ax.xaxis.set_major_formatter(percentage)
        return ax
    order = np.argsort(np.asarray(portfolios.risk))
    risk, table, colours = np.asarray(portfolios.risk)[order], table[order], palette(len(names))
    if names:
        ax.stackplot(risk, np.maximum(table, 0).T, labels=names, colors=colours)
        if table.min() < -_NEGLIGIBLE:
            ax.stackplot(risk, np.minimum(table, 0).T, colors=colours)
            ax.axhline(0, color="black", linewidth=0.8)
        legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    ax.set(xlabel="risk", ylabel="weight", xmargin=0, ymargin=0)
    ax.locator_params(axis="x", nbins=5)
    ax.yaxis.set_major_formatter(percentage)
    return ax


def plan(
    plan: ConsumptionPlan,
    *,
    show: Literal["consumption", "wealth", "bond", "risky"] = "consumption",
    ax: Axes | None = None,
) -> Axes:
    """A plan on its lattice. A node's area is its sum of money, and a red one is negative.

    Args:
        plan: What `optimal_consumption` returns.
        show: Which sum to draw; "risky" is the total over the risky assets.
        ax: Where to draw.
    """
    if not isinstance(plan, ConsumptionPlan):
        raise ParameterError(f"expected what `optimal_consumption` returns, got {plan!r:.60}")
    if show not in ("consumption", "wealth", "bond", "risky"):
        raise ParameterError(f'show must be "consumption", "wealth", "bond" or "risky": {show!r}')
    sums = [np.reshape(nodes, (len(nodes), -1)).sum(axis=1) for nodes in getattr(plan, show)]
    branches, widest = len(sums[1]), len(sums[-1])
    heights = [np.linspace(-date, date, len(nodes)) for date, nodes in enumerate(sums)]
    edges = [
        [(date, height), (date + 1, ahead)]
        for date, level in enumerate(heights[:-1])
        for node, height in enumerate(level)
        for ahead in heights[date + 1][node : node + branches]
    ]
    ax = axes_or_new(ax)
    ax.add_collection(LineCollection(edges, colors="0.85", linewidths=0.7, zorder=1))
    dates = np.concatenate([np.full(len(nodes), date) for date, nodes in enumerate(sums)])
    height, money = np.concatenate(heights), np.concatenate(sums)
    share = np.abs(money) / (np.abs(money).max() or 1)
    some = share > 1e-12
    area = np.clip(12000 / widest**2, 40, 400) * share + 6
    colours = np.where(money < 0, "C3", "C0")[some].tolist()
    ax.scatter(dates[some], height[some], area[some], colours, zorder=2, linewidths=0)
    if widest <= _MOST_LABELLED_NODES:
        for x, y, value, size in np.column_stack([dates, height, money, area])[some]:
            place: Any = {"xytext": (0, size**0.5 / 2 + 2), "textcoords": "offset points"}
            ax.annotate(f"{value:.4g}", (x, y), ha="center", fontsize="small", **place)
    else:
        ax.set_title(f"the largest is {money[share.argmax()]:.4g}", loc="right", fontsize="small")
    ax.set(xlabel="date", ylabel="net moves up", title=show)
    ax.margins(0.08, 0.16)
    ax.autoscale_view()
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _check_portfolio(portfolios: OptimalPortfolio) -> None:
    check_concrete(portfolios)
    if not isinstance(portfolios, OptimalPortfolio) or np.ndim(portfolios.risk) > 1:
        raise ParameterError(
            "expected what `optimal_portfolio` or `efficient_frontier` returns, got "
            f"{portfolios!r:.60}"
        )


def _held(portfolios: OptimalPortfolio) -> tuple[list[str], np.ndarray]:
    """The labels of the assets that are held, largest first, and the points by those assets."""
    table = np.atleast_2d(np.asarray(portfolios.weights, float))
    labels = portfolios.assets or [f"asset {index}" for index in range(table.shape[1])]
    size = np.nan_to_num(np.abs(table)).max(axis=0)
    order = np.argsort(-size, kind="stable")[: np.sum(size > _NEGLIGIBLE)]
    if order.size <= _MOST_ASSETS:
        return [literal(labels[i], 24) for i in order], table[:, order]
    shown, rest = np.split(order, [_MOST_ASSETS - 1])
    names = [*(literal(labels[i], 24) for i in shown), f"{rest.size} others"]
    return names, np.column_stack([table[:, shown], table[:, rest].sum(axis=1)])

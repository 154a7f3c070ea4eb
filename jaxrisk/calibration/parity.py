"""An expiry's forward and discount factor from put-call parity."""

import numpy as np

from .staging import Values

_NEAREST = 24
_TUKEY = 4.685


def fit_parity(
    strike: Values,
    call: Values,
    put: Values,
    widths: Values,
    *,
    discount: float | None = None,
    american: bool = False,
) -> tuple[float, float]:
    """F and D in call - put = D (F - strike), from the mids and joint spreads of each strike.

    Quotes deep in the money are often stale, at times most of them. So the line starts as the
    repeated median of the pairs nearest the money, and Tukey's biweight then admits the others
    only as far as they agree with it. D may be given. The result may be NaN or make no sense.
    """
    gap, straddle = call - put, call + put
    money = np.median(strike[np.argsort(straddle)[:5]])
    order = np.argsort(np.abs(strike - money), kind="stable")
    if american:  # early exercise bends the line, more so further from the money
        close = np.abs(strike - money) <= straddle[order[0]]
        order = order[: max(5, close.sum())]
    x, gap, spread = strike[order] - money, gap[order], widths[order]
    near = slice(_NEAREST)

    slope = -discount if discount is not None else _repeated_median(x[near], gap[near])
    level = np.median(gap[near] - slope * x[near])
    for _ in range(30):
        misses = (gap - level - slope * x) / spread
        # A pair whose bids and asks admit the line is never an outlier.
        scale = max(1.4826 * np.median(np.abs(misses[near])), 0.15)
        root = np.maximum(1 - (misses / (_TUKEY * scale)) ** 2, 0) / spread
        if discount is None and np.count_nonzero(root) > 1:
            slope = np.linalg.lstsq(np.stack([root * x, root], axis=1), root * gap)[0][0]
        level = np.average(gap - slope * x, weights=root**2)
    if american and discount is None and slope < -1:  # that bend, and not a negative rate
        return fit_parity(strike, call, put, widths, discount=1.0, american=True)
    return (money - level / slope if slope < 0 else np.nan), -slope


def _repeated_median(x: Values, y: Values) -> float:
    """Siegel's slope, which survives up to half of the points being wrong."""
    others = ~np.eye(x.size, dtype=bool)
    slopes = (y[:, None] - y)[others] / (x[:, None] - x)[others]
    return float(np.median(np.median(slopes.reshape(x.size, -1), axis=1)))

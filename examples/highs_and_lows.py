"""Fit a bilateral gamma law to returns, and a distortion to five-day highs and lows.

The low of the next five days is what a seller may have to take, and the high what a buyer may have
to pay. So the lows are matched to psi(F) and the highs to the dual, where F is the law of the
five-day return: by digital moments, by GMM, and then for rolling windows in one batched call.
Expect the J test to reject: no low is above zero, which no distortion of F can reproduce.

It takes a file of daily open, high, low and close, and makes up a history without one.
"""

import argparse

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jaxrisk as jrk

DAYS = 5
WINDOW, STRIDE = 750, 250


def synthetic_history(days=2500, ticks=26):
    """The logarithms of highs, lows and closes, from a bilateral gamma path seen 26 times a day."""
    random = np.random.default_rng(0)
    up, down = (
        random.gamma(k / ticks, 1 / rate, days * ticks) for k, rate in ((1.3, 160), (1, 128))
    )
    path = np.cumsum(up - down).reshape(days, ticks)
    return path.max(axis=1), path.min(axis=1), path[:, -1]


def extremes(high, low, close):
    """From each close, the log returns to the lowest and to the highest of the next five days."""
    lows = np.minimum(sliding_window_view(low[1:], DAYS).min(axis=1) - close[:-DAYS], 0)
    highs = np.maximum(sliding_window_view(high[1:], DAYS).max(axis=1) - close[:-DAYS], 0)
    return lows, highs


def draw(path, law, psi, lows, highs, rolling):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    x = np.linspace(np.quantile(lows, 0.005), np.quantile(highs, 0.995), 99)
    plain = law.cdf(x)
    left.plot(100 * x, plain, color="0.5", label="five-day return")
    for name, series, side, color in ("lows", lows, psi, "C3"), ("highs", highs, psi.dual, "C0"):
        left.plot(100 * x, side(plain), color=color, label=f"{name}, fitted")
        left.plot(100 * x[::2], (series < x[::2, None]).mean(axis=1), ".", color=color, label=name)
    left.set(xlabel="log return, %", ylabel="probability", title="Distribution functions")
    left.legend()
    if rolling is not None:
        stress, error = rolling.distortion.stress, rolling.standard_errors["stress"]
        right.errorbar(WINDOW + STRIDE * np.arange(stress.size), stress, 1.96 * error, fmt="o-")
    right.set(xlabel="last day of the window", ylabel="stress", title="Windows, with 95% intervals")
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily open, high, low and close")
    parser.add_argument("--asset", help="which one, if the file has several")
    parser.add_argument("--quick", action="store_true", help="only the first two fits")
    parser.add_argument("--plot", metavar="FILE", help="draw the fit and the rolling stress")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    if options.file:
        prices = jrk.read_history(options.file, to="ohlc", assets=options.asset)
        high, low, close = np.log(prices[["high", "low", "close"]].to_numpy().T)
    else:
        print("A synthetic history")
        high, low, close = synthetic_history()
    returns, (lows, highs) = np.diff(close), extremes(high, low, close)

    # Time is in days, so the shapes are those of one day's return.
    rate = 1.4 / returns.std()
    start = jrk.BilateralGamma(1.0, rate, 1.0, rate)
    daily = jrk.digital_moments(start.increment(1.0), returns, lags="auto")
    print(f"\nDaily returns. {daily}")

    # The windows overlap and volatility clusters, so the standard errors need lags.
    def fit_distortion(model, lows, highs):
        series = {"lower": lows, "upper": highs, "lags": 4 * DAYS}
        law, psi = model.increment(DAYS), jrk.MinMaxVar(0.5)
        return jrk.digital_moments(law, distortion=psi, fixed="law", **series)

    digital = fit_distortion(daily.model, lows, highs)
    print(f"\nLows and highs. {digital}")

    rolling = None
    if not options.quick:
        start = {"law": digital.law, "distortion": jrk.MinMaxVar(0.5)}
        fit = jrk.gmm(jrk.PowerMoments([1, 2]), start, (lows, highs), fixed="law", lags=4 * DAYS)
        print(f"\nLows and highs. {fit}")

    if not options.quick and lows.size >= WINDOW:

        def fit_window(returns, lows, highs):
            return fit_distortion(jrk.digital_moments(daily.law, returns).model, lows, highs)

        windows = (
            sliding_window_view(x[: lows.size], WINDOW)[::STRIDE] for x in (returns, lows, highs)
        )
        rolling = jax.jit(jax.vmap(fit_window))(*windows)
        print(f"\nWindows of {WINDOW} days, each with its own law. {rolling}")
        print("stress    ", np.round(rolling.distortion.stress, 2))
        print("std. error", np.round(rolling.standard_errors["stress"], 2))
    if options.plot:
        draw(options.plot, digital.law, digital.distortion, lows, highs, rolling)


if __name__ == "__main__":
    main()

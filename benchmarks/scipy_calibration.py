"""The peer of `calibration.py`: SciPy's least squares, by finite differences, over an FFT pricer.

It fits Heston and MinMaxVar to the quotes in an .npz file, and imports nothing from jaxrisk.
"""

import argparse
import json

import numpy as np
from scipy.optimize import least_squares

BOUNDS = [1e-6, 1e-6, 1e-6, 1e-3, -0.999, 0], [np.inf, np.inf, np.inf, np.inf, 0.999, np.inf]


def heston_cumulant(z, maturity, v0, kappa, theta, sigma, rho):
    b = kappa - rho * sigma * z
    d = np.sqrt(b * b - sigma**2 * z * (z - 1))
    g, decay = (b - d) / (b + d), np.exp(-d * maturity)
    level = (b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g))
    return (kappa * theta * level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / sigma**2


def price_expiry(parameters, maturity, log_strike, is_call, points):
    """Bids and asks on a forward of 1, as integrals of the distorted distribution function."""
    *model, stress = parameters
    width = 7.5 * maturity**0.4  # suits index options
    x = width * (np.arange(points) / points - 0.8)
    z = 2j * np.pi * np.arange(1, points // 2 + 1) / width
    terms = np.exp(heston_cumulant(z, maturity, *model) - z * x[0]) / -z
    waves = np.fft.irfft(np.conj(np.append(0, terms))) * points / width
    below = np.clip(np.arange(points) / points + waves - waves[0], 0, 1)

    def psi(u):
        return 1 - (1 - u ** (1 / (1 + stress))) ** (1 + stress)

    step, place = width / points, (log_strike - x[0]) * points / width
    cell = place.astype(int)
    t = place - cell

    def integral_to_strikes(f):
        """From the left end: the trapezoid rule with its end correction, then a cubic."""
        total = step * (np.cumsum(f) - f / 2 - np.gradient(f) / 12)
        rise = total[cell + 1] - total[cell]
        bend = (1 - t) * (step * f[cell] - rise) - t * (step * f[cell + 1] - rise)
        return total[cell] + t * rise + t * (1 - t) * bend, total[-1]

    sides, asset = [], np.exp(x)
    for distorted in psi(below), 1 - psi(1 - below):
        put, _ = integral_to_strikes(distorted * asset)
        part, whole = integral_to_strikes((1 - distorted) * asset)
        sides.append((whole - part, put))
    (call_bid, put_ask), (call_ask, put_bid) = sides
    return np.where(is_call, [call_bid, call_ask], [put_bid, put_ask])


def errors_in_spreads(quotes, points):
    """The function from parameters to the errors in all bids, then all asks."""
    expiries = [np.flatnonzero(quotes["maturity"] == t) for t in np.unique(quotes["maturity"])]
    log_strike = np.log(quotes["strike"] / quotes["forward"])
    quoted, scale = np.array([quotes["bid"], quotes["ask"]]), quotes["forward"] * quotes["discount"]

    def errors(parameters):
        prices = np.empty_like(quoted)
        for rows in expiries:
            contracts = quotes["maturity"][rows[0]], log_strike[rows], quotes["is_call"][rows]
            prices[:, rows] = price_expiry(parameters, *contracts, points)
        return ((scale * prices - quoted) / (quoted[1] - quoted[0])).ravel()

    return errors


def fit(quotes, start, points):
    return least_squares(errors_in_spreads(quotes, points), start, bounds=BOUNDS, x_scale="jac")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the columns of the quotes, and `start`")
    parser.add_argument("--points", type=int, default=2048, help="the length of the FFT")
    options = parser.parse_args()
    quotes = dict(np.load(options.file))
    result = fit(quotes, quotes["start"], options.points)
    rms = np.mean(result.fun**2) ** 0.5
    print(json.dumps({"parameters": result.x.tolist(), "rms_error_in_spreads": rms}))


if __name__ == "__main__":
    main()

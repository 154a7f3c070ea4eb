"""A made-up option chain, for demonstrations."""

import numpy as np

from .staging import Values

_SPOT, _RATE, _DIVIDEND = 4000.0, 0.04, 0.015
_DAYS = (30, 60, 91, 182, 365)
_V0, _KAPPA, _THETA, _SIGMA, _RHO = 0.03, 3.0, 0.05, 0.8, -0.7
_STRESS = 0.012


def synthetic_chain() -> dict[str, Values]:
    """The columns of a synthetic chain of index options, for `Quotes.from_chain`.

    The prices are those of Heston(v0=0.03, kappa=3, theta=0.05, sigma=0.8, rho=-0.7) under
    MinMaxVar(stress=0.012), on a spot of 4000 with a rate of 4% and a dividend yield of 1.5%. Each
    is moved by a little seeded noise and rounded outward to the tick: 0.05 under 3, else 0.10.

    Examples:
        >>> jrk.Quotes.from_chain(jrk.synthetic_chain(), min_days=45).maturities * 365
        array([ 60.,  91., 182., 365.])
    """
    random, parts = np.random.default_rng(0), []
    for days in _DAYS:
        maturity = days / 365
        forward = _SPOT * np.exp((_RATE - _DIVIDEND) * maturity)
        strike = 25 * np.round(forward / 25 * np.exp(np.linspace(-0.9, 0.45, 28) * maturity**0.5))
        scale = forward * np.exp(-_RATE * maturity)
        for kind, (bid, ask) in _conic_prices(strike / forward, maturity).items():
            noise = 0.1 * (ask - bid) * random.normal(size=strike.size)
            bid, ask = scale * (bid + noise), scale * (ask + noise)
            ticks = np.where(bid < 3, 20, 10)
            bid, ask = np.floor(bid * ticks) / ticks, np.ceil(ask * ticks) / ticks
            parts.append(np.broadcast_arrays(maturity, strike, kind, bid, np.maximum(ask, 0.05)))
    columns = map(np.concatenate, zip(*parts, strict=True))
    return dict(zip(("maturity", "strike", "kind", "bid", "ask"), columns, strict=True))


def _conic_prices(strike: Values, maturity: float) -> dict[str, tuple[Values, Values]]:
    """To well within a tick, and in NumPy so that a demonstration compiles only its fit."""
    points, width = 8192, 8.0
    x = width * (np.arange(points) / points - 0.75)
    z = 2j * np.pi * np.arange(1, points // 2 + 1) / width
    b = _KAPPA - _RHO * _SIGMA * z
    root = np.sqrt(b**2 - _SIGMA**2 * z * (z - 1))
    ratio, decay = (b - root) / (b + root), np.exp(-root * maturity)
    level = (b - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio))
    slope = (b - root) * (1 - decay) / (1 - ratio * decay)
    transform = np.exp((_KAPPA * _THETA * level + _V0 * slope) / _SIGMA**2 - z * x[0])
    mass = np.maximum(np.fft.irfft(np.conj(np.append(1, transform))), 0)
    below = np.cumsum(mass) / mass.sum()

    def expectations(payoff: Values, u: Values) -> Values:
        return payoff @ np.diff(u, prepend=0)

    def psi(u: Values) -> Values:
        return 1 - (1 - np.clip(u, 0, 1) ** (1 / (1 + _STRESS))) ** (1 + _STRESS)

    low, high = psi(below), 1 - psi(1 - below)
    call, put = (np.maximum(sign * (np.exp(x) - strike[:, None]), 0) for sign in (1, -1))
    return {
        "call": (expectations(call, low), expectations(call, high)),
        "put": (expectations(put, high), expectations(put, low)),
    }

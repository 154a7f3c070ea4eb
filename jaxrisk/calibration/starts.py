"""Starting points read from the quotes: the level of volatility, its skew and the spreads."""

# The constructors convert plain numbers, which their signatures do not show.
# mypy: disable-error-code=arg-type

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import distortions as d
from .. import models as m
from ..numerics.failure import ParameterError, is_traced
from .black import black_deviation
from .quotes import Quotes


class _Market(NamedTuple):
    """What the quotes nearest the money say."""

    near: float
    middle: float
    far: float
    """The variance a year, for the first, a typical and the last expiry."""
    skew: float
    """-1 if low strikes have the higher volatility, else 1."""
    shift: float
    """The Wang shift that gives about the quoted spreads."""


def _heston(q: _Market, share: float = 1.0) -> dict[str, float]:
    levels = {"v0": share * q.near, "theta": share * q.far}
    return {**levels, "kappa": 3.0, "sigma": 4 * min(q.middle, 0.25) ** 0.5, "rho": 0.6 * q.skew}


def _jumps(q: _Market, share: float) -> dict[str, float]:
    size = (share * q.middle) ** 0.5
    return {"intensity": 0.5, "jump_mean": q.skew * size, "jump_std": size}


def _rates(q: _Market) -> tuple[float, float]:
    """Rates for the upper and the lower tail, with room for the asks to stay finite."""
    heavy = max(1.5 / q.middle**0.5, 3.0)
    return (2.5 * heavy, heavy) if q.skew < 0 else (heavy + 1, 1.5 * heavy)


def _two_tails(q: _Market, power: float = 0.0) -> tuple[float, float, float]:
    """Those rates, and the C of a CGMY process with them that has the market's variance."""
    up, down = _rates(q)
    return up, down, q.middle / (math.gamma(2 - power) * (up ** (power - 2) + down ** (power - 2)))


def _kou(q: _Market) -> m.Model:
    up, down, activity = _two_tails(q)
    return m.Kou((q.middle / 2) ** 0.5, activity / 2, 0.5, up, down)


def _normal_inverse_gaussian(q: _Market) -> m.Model:
    up, down = _rates(q)
    alpha, beta = (up + down) / 2, (down - up) / 2
    return m.NormalInverseGaussian(alpha, beta, q.middle * (up * down) ** 1.5 / alpha**2)


def _variance_gamma(q: _Market) -> m.Model:
    up, down, activity = _two_tails(q)
    sigma = (2 * activity / (up * down)) ** 0.5
    return m.VarianceGamma(sigma, 1 / activity, activity * (1 / up - 1 / down))


def _bilateral_gamma(q: _Market) -> m.Model:
    up, down, activity = _two_tails(q)
    return m.BilateralGamma(activity, up, activity, down)


def _cgmy(q: _Market) -> m.Model:
    up, down, activity = _two_tails(q, 0.6)
    return m.CGMY(activity, down, up, 0.6)


_MODELS: dict[type, Callable[[_Market], m.Model]] = {
    m.BlackScholes: lambda q: m.BlackScholes(q.middle**0.5),
    m.Heston: lambda q: m.Heston(**_heston(q)),
    m.Bates: lambda q: m.Bates(**_heston(q, 0.8), **_jumps(q, 0.2)),
    m.Merton: lambda q: m.Merton((q.middle / 2) ** 0.5, **_jumps(q, 0.5)),
    m.Kou: _kou,
    m.VarianceGamma: _variance_gamma,
    m.NormalInverseGaussian: _normal_inverse_gaussian,
    m.BilateralGamma: _bilateral_gamma,
    m.CGMY: _cgmy,
}

# Each lifts psi(1/2) about as much as a small Wang shift s does.
_DISTORTIONS: dict[type, Callable[[Any], d.Distortion]] = {
    d.Identity: lambda s: d.Identity(),
    d.Wang: d.Wang,
    d.MinVar: d.MinVar,
    d.MaxVar: d.MaxVar,
    d.MinMaxVar: lambda s: d.MinMaxVar(0.6 * s),
    d.MaxMinVar: lambda s: d.MaxMinVar(0.6 * s),
    d.MinMaxVar2: lambda s: d.MinMaxVar2(0.6 * s, 0.6 * s),
    d.ProportionalHazard: lambda s: d.ProportionalHazard(1 + s),
    d.DualPower: lambda s: d.DualPower(1 + s),
    d.ExponentialSpectrum: lambda s: d.ExponentialSpectrum(3.2 * s),
    d.BetaDistortion: lambda s: d.BetaDistortion(1 / (1 + 0.6 * s), 1 + 0.6 * s),
    d.ExpectedShortfall: lambda s: d.ExpectedShortfall(tail=1 / (1 + 0.8 * s)),
    d.ValueAtRisk: lambda s: d.ValueAtRisk(tail=0.5 / (1 + 0.8 * s)),
    d.RangeValueAtRisk: lambda s: d.RangeValueAtRisk(0.0, 1 / (1 + 0.8 * s)),
    d.TwoShortfalls: lambda s: d.TwoShortfalls(0.25, 1.0, 0.8 * s / (1 + s)),
    d.ConstantCostOfCapital: lambda s: d.ConstantCostOfCapital(0.8 * s),
}


def starting_model(kind: type, quotes: Quotes) -> m.Model:
    """A model of this class with about the quotes' variance and skew."""
    return _recipe(_MODELS, kind)(_read_market(quotes))


def starting_distortion(kind: type, quotes: Quotes) -> d.Distortion:
    """A distortion of this class that gives about the quoted spreads."""
    return distortion_like_wang(kind, _read_market(quotes).shift)


def distortion_like_wang(kind: type, shift: float) -> d.Distortion:
    """A distortion of this class that is about as strong as a Wang shift."""
    return _recipe(_DISTORTIONS, kind)(shift)


def mild_distortion(distortion: d.Distortion) -> d.Distortion:
    """One of the same class next to the identity, if there is a known one; else the same."""
    known = type(distortion) in _DISTORTIONS
    return distortion_like_wang(type(distortion), 0.01) if known else distortion


def _recipe(table: dict[type, Any], kind: type) -> Any:
    if kind not in table:
        name = getattr(kind, "__name__", kind)
        known = ", ".join(k.__name__ for k in table)
        raise ParameterError(f"{name} has no default start, so pass an instance; these do: {known}")
    return table[kind]


def _read_market(quotes: Quotes) -> _Market:
    if is_traced(quotes):
        raise ParameterError("under a transformation, pass instances to start from, not classes")
    quotes = quotes.select(np.asarray(quotes.weight) > 0)
    deviation = black_deviation(quotes, quotes.mid)
    moneyness = np.log(quotes.strike / quotes.forward) / deviation
    variances, shifts, tilt = [], [], 0.0
    for maturity in quotes.maturities:
        here = np.flatnonzero(quotes.maturity == maturity)
        nearest = here[np.argsort(np.abs(moneyness[here]))[:3]]
        level = np.median(deviation[nearest])
        variances.append(level**2 / maturity)
        shifts.append(
            np.median((quotes.spread / quotes.forward / quotes.discount)[nearest]) / level
        )
        tilt += np.sum(np.sign(moneyness[here]) * np.sign(deviation[here] - level))
    near, middle, far = np.clip([variances[0], np.median(variances), variances[-1]], 1e-5, 10)
    return _Market(near, middle, far, 1 if tilt > 0 else -1, np.clip(np.median(shifts), 1e-4, 0.3))

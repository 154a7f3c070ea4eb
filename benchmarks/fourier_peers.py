"""The peers of the Fourier benchmarks, each at its quickest setting that is accurate enough."""

import itertools

import numpy as np
from measuring import best_times

from tests.support.slow_route import heston

LOG_RANGE, RANGE, TERMS, K = (-10.0, 5.0), (0.01, 40.0), 1024, 64
SPOT, MATURITY, RATE = 10.0, 1.0, 0.04


def minmaxvar(u, stress):
    return 1 - (1 - u ** (1 / (1 + stress))) ** (1 + stress)


def cosine_tables():
    """The terms of the density and of the distribution function of S on the T-COS grid."""
    omega = np.arange(TERMS) * np.pi / (LOG_RANGE[1] - LOG_RANGE[0])
    s = np.linspace(*RANGE, K + 1)
    offset = np.log(s) - LOG_RANGE[0]
    phase = omega[:, None] * offset
    return omega, np.cos(phase) / s, np.vstack([offset, np.sin(phase[1:]) / omega[1:, None]])


def paper_recipe(scenarios, tables=None):
    """The paper's COS recovery and T-COS sum, for rows of Heston's parameters and the stress."""
    omega, for_density, for_distribution = tables or cosine_tables()
    *parameters, stress = scenarios.T[..., None]
    z = 1j * omega
    shift = np.log(SPOT) + RATE * MATURITY - LOG_RANGE[0]
    series = np.exp(heston(z, MATURITY, *parameters) + z * shift).real * 2 / np.diff(LOG_RANGE)
    series[:, 0] /= 2
    u = np.clip(series @ for_distribution, 1e-16, 1)
    root = u ** (1 / (1 + stress))
    distorted = (1 - root) ** stress * root / u * (series @ for_density)
    expansion = np.fft.rfft(np.hstack([distorted, distorted[:, -2:0:-1]])).real / K
    expansion[:, [0, -1]] /= 2
    k, (a, b) = np.arange(1, K + 1), RANGE
    return expansion @ np.append(
        (b * b - a * a) / 2, ((b - a) / (k * np.pi)) ** 2 * ((-1) ** k - 1)
    )


def call_pricers(parameters, spot, strikes):
    """(name, function) for every engine and setting; each returns undiscounted calls."""
    import pyfeng
    import QuantLib as ql

    v0, kappa, theta, sigma, rho = parameters
    growth = np.exp(RATE * MATURITY)

    def feng(family, **settings):
        def price():
            # A new model each time, or PyFENG would return its cached transform.
            model = family(v0, vov=sigma, mr=kappa, theta=theta, rho=rho, intr=RATE)
            for name, value in settings.items():
                setattr(model, name, value)
            return growth * model.price(strikes, spot, MATURITY)

        return f"PyFENG {family.__name__}", price

    for terms, width, formula in itertools.product(
        (96, 128, 160, 192, 256, 384, 512), (8, 10, 12, 16, 20), ("fang-oosterlee", "lefloch")
    ):
        yield feng(pyfeng.HestonCos, n_cos=terms, L=width, pricing_formula=formula)
    for power, limit in itertools.product((13, 14, 15, 16), (400, 800, 1600)):
        yield feng(pyfeng.HestonFft, n_x=2**power, x_lim=limit)

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2021)

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(ql.HestonProcess(curve(RATE), curve(0.0), quote, *parameters))
    engines = [ql.AnalyticHestonEngine(model, order) for order in (24, 32, 48, 64, 96, 144)]
    engines += [ql.COSHestonEngine(model, w, n) for w in (12, 16, 20) for n in (128, 200, 300)]
    for engine in [*engines, ql.ExponentialFittingHestonEngine(model)]:
        exercise = ql.EuropeanExercise(today + 365)
        calls = [
            ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), exercise) for k in strikes
        ]

        def price(calls=calls, engine=engine):
            for call in calls:
                call.setPricingEngine(engine)  # which discards the cached price
            return growth * np.array([call.NPV() for call in calls])

        yield f"QuantLib {type(engine).__name__}", price


def quickest(candidates, error, limit):
    """The fastest (name, function) whose error is within the limit."""
    accurate = [(name, function) for name, function in candidates if error(function()) <= limit]
    # Not in turns: whichever followed a large FFT would find the cache cold.
    return min(accurate, key=lambda candidate: best_times([candidate[1]], 40)[0])


def aggregate_pricer(law, spot, buckets, top, shifts):
    """Wang bids by `aggregate`, on the law rounded to even buckets from exact probabilities."""
    import pandas as pd
    from aggregate import Distortion
    from scipy.special import expit

    x = np.linspace(0, top, buckets, endpoint=False)
    below = expit(law.log_odds(np.log((x + x[1] / 2) / spot)))
    masses = pd.Series(np.diff(below, prepend=0), index=x)
    return lambda: [Distortion("wang", shift).price(masses, kind="bid")[0] for shift in shifts]

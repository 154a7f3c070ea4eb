"""Check the fits that are too slow for the tests, and print the tables in docs/calibration.md.

    python benchmarks/calibration_fits.py recovery
    python benchmarks/calibration_fits.py derivatives
    python benchmarks/calibration_fits.py chains FOLDER

`recovery` fits every model to its own noise-free quotes, from the default start and a distant one.
`derivatives` sets the derivative of a Heston fit in its asks beside central differences.
`chains` fits each SPX chain in FOLDER with Heston and Bates from the default start, and then sets
the free-form distortion beside the parametric ones. The exit status is 1 if any check fails.
"""

import argparse
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxrisk as jrk

# The true parameters, and a distant start.
MODELS = {
    jrk.BlackScholes: ([0.2], [1.2]),
    jrk.Heston: ([0.04, 1.5, 0.06, 0.6, -0.7], [0.24, 3.0, 0.03, 0.3, 0.7]),
    jrk.Bates: ([0.03, 2, 0.04, 0.5, -0.7, 0.3, -0.1, 0.15], [0.1, 1, 0.1, 0.3, 0.2, 1, 0, 0.05]),
    jrk.Merton: ([0.12, 0.4, -0.12, 0.18], [0.4, 1.5, 0.05, 0.05]),
    jrk.Kou: ([0.15, 3, 0.2, 25, 10], [0.4, 1, 0.6, 12, 25]),
    jrk.VarianceGamma: ([0.12, 0.2, -0.14], [0.4, 0.05, 0.1]),
    jrk.NormalInverseGaussian: ([15, -5, 0.5], [30, 5, 3]),
    jrk.CGMY: ([0.5, 5, 12, 0.6], [3, 15, 8, 0.2]),
    jrk.BilateralGamma: ([8, 40, 3, 12], [3, 12, 10, 30]),
}
STRESS = 0.05
CHAINS = {
    "cboe_spx_2011-01-24.csv": None,
    "cboe_spx_2020-03-20_quotedata.dat": "2020-03-20",
    "yfinance_spx_2026-01-30.csv": "2026-01-30",
}
FAMILIES = jrk.MinMaxVar, jrk.Wang, jrk.MinVar, jrk.MaxVar, jrk.MinMaxVar2


def exact_quotes(model, psi):
    maturity = np.array([[0.1], [0.3], [1.0], [2.0]])
    strike = 100 * np.exp(np.linspace(-0.4, 0.25, 13) * maturity**0.5)
    prices = [
        jrk.bid_ask(model.asset_price(100.0, t), psi, jrk.Option(k, is_call=k > 100))
        for (t,), k in zip(maturity, strike, strict=True)
    ]
    bid, ask = np.stack(prices, axis=1)
    return jrk.Quotes(
        strike=strike, maturity=maturity, is_call=strike > 100, bid=bid, ask=ask, forward=100
    )


def recovery():
    print("| Model | Default start: steps, worst relative error | Distant start |\n|---|---|---|")
    for kind, (truth, distant) in MODELS.items():
        quotes, cells = exact_quotes(kind(*truth), jrk.MinMaxVar(STRESS)), []
        for start in (kind, jrk.MinMaxVar), (kind(*distant), jrk.MinMaxVar(20 * STRESS)):
            fit = jrk.calibrate(*start, quotes)
            error = np.abs(fit.estimate / [*truth, STRESS] - 1).max()
            cells.append(f"{fit.steps}, {error:.0e}")
            yield fit.converged and error < 1e-4
        print(f"| {kind.__name__} | {' | '.join(cells)} |", flush=True)


def derivatives():
    quotes = jrk.Quotes.from_chain(jrk.synthetic_chain())
    start = jrk.Heston(*MODELS[jrk.Heston][0]), jrk.MinMaxVar(STRESS)
    direction = np.random.default_rng(0).normal(size=len(quotes)) * quotes.spread

    def fitted(step):
        moved = eqx.tree_at(lambda q: q.ask, quotes, quotes.ask + step * direction)
        return jrk.calibrate(*start, moved, tolerance=1e-13).estimate

    slopes = jax.jit(jax.jacfwd(fitted))(0.0)
    error = np.abs((fitted(1e-3) - fitted(-1e-3)) / 2e-3 / slopes - 1).max()
    print(f"worst relative difference: {error:.0e}")
    yield error < 1e-4


def spread_errors(fit):
    return fit.residuals[1] - fit.residuals[0]


def rms(x):
    return np.mean(np.square(x)) ** 0.5


def chains(folder):
    for name, date in CHAINS.items():
        chain = jrk.read_option_chain(Path(folder) / name, quote_date=date)
        print(f"\n## {name}")
        for days in {}, {"min_days": 15, "max_days": 401}:
            quotes = jrk.Quotes.from_chain(chain, **days)
            print(f"\n{days or 'all expiries'}: {quotes}")
            for kind in jrk.Heston, jrk.Bates:
                fit = jrk.calibrate(kind, jrk.MinMaxVar, quotes)
                figures = f"{fit.steps} steps, rms {fit.rms_error_in_spreads:.3f}"
                print(f"{figures}: {fit.model}, {fit.distortion}", flush=True)
                yield fit.converged

        print("\nrms of fitted / quoted spread - 1, with Heston fitted to the mids:")
        fits = {
            f.__name__: jrk.calibrate(jrk.Heston, f, quotes, method="two-stage") for f in FAMILIES
        }
        best = min(rms(spread_errors(fit)) for fit in fits.values())
        model = fits["MinMaxVar"].model
        fits["free form"] = free = jrk.calibrate_free_form(model, quotes, match="spreads")
        fits["MinMaxVar by expiry"] = jrk.calibrate(
            model, jrk.MinMaxVar, quotes, method="two-stage", per_expiry=True, fixed="model"
        )
        print(", ".join(f"{label} {rms(spread_errors(fit)):.3f}" for label, fit in fits.items()))
        yield rms(spread_errors(free)) <= best

        print("median fitted / quoted spread by mid price, MinMaxVar and free form:")
        for low, high in (0, 0.5), (0.5, 3), (3, 20), (20, np.inf):
            band = (low <= quotes.mid) & (quotes.mid < high)
            if band.any():
                ratios = (
                    1 + np.median(spread_errors(fit)[band]) for fit in (fits["MinMaxVar"], free)
                )
                print(f"  {low} to {high}, {band.sum()} quotes:", "{:.2f}, {:.2f}".format(*ratios))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    for part in recovery, derivatives:
        parts.add_parser(part.__name__)
    parts.add_parser("chains").add_argument("folder")
    options = vars(parser.parse_args())
    part = {f.__name__: f for f in (recovery, derivatives, chains)}[options.pop("part")]
    jax.config.update("jax_enable_x64", True)
    passed = list(part(**options))
    print(f"\n{sum(passed)} of {len(passed)} checks passed")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()

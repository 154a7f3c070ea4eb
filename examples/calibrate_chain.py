"""Fit Heston and MinMaxVar to an option chain, then ask what each quote says about liquidity.

Without a file it runs on the project's synthetic chain.
"""

import argparse

import jax
import numpy as np

import jaxrisk as jrk


def draw(path, fit, stress):
    import matplotlib.pyplot as plt

    quotes = fit.quotes
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    moneyness, days = quotes.strike / quotes.forward, 365 * quotes.maturity
    style = {"c": days, "s": 10, "norm": "log"}
    left.scatter(moneyness, fit.residuals.mean(axis=0), **style)
    left.axhspan(-0.5, 0.5, color="0.9", zorder=0, label="between the quoted bid and ask")
    left.set(xlabel="strike / forward", ylabel="fitted - quoted mid, in spreads", title="Errors")
    points = right.scatter(moneyness, stress, **style)
    right.axhline(fit.distortion.stress, color="black", lw=1, label="one stress for all")
    right.set(xlabel="strike / forward", ylabel="stress", yscale="log", title="Implied stress")
    left.legend(loc="lower right")
    right.legend(loc="lower left")
    figure.colorbar(
        points, label="days to expiry", format="%g", ticks=[30, 90, 180, 360]
    ).minorticks_off()
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an option chain")
    parser.add_argument("--quote-date", help="if the file does not give it")
    parser.add_argument("--quick", action="store_true", help="skip the free-form distortion")
    parser.add_argument("--plot", metavar="FILE", help="draw the errors and the implied stress")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    if options.file:
        chain = jrk.read_option_chain(options.file, quote_date=options.quote_date)
    else:
        print("A synthetic chain")
        chain = jrk.synthetic_chain()
    quotes = jrk.Quotes.from_chain(chain, min_days=15, max_days=401)
    fit = jrk.calibrate(jrk.Heston, jrk.MinMaxVar, quotes)
    print(quotes, fit, sep="\n")

    each = jrk.calibrate(fit.model, fit.distortion, quotes, per_expiry=True)
    print("\ndays  quotes  rms error  with its own stress  that stress")
    for one, own, stress in zip(
        fit.by_expiry(), each.by_expiry(), each.distortion.stress, strict=True
    ):
        errors = f"{one.rms_error_in_spreads:9.2f}  {own.rms_error_in_spreads:19.2f}"
        print(f"{365 * one.maturity:4.0f}  {one.quotes:6}  {errors}  {stress:11.4f}")

    stress = jrk.implied_stress(fit.model, fit.distortion, quotes)
    print(
        "\nquartiles of the stress implied by each spread:",
        np.nanpercentile(stress, [25, 50, 75]).round(4),
    )
    if not options.quick:
        free = jrk.calibrate_free_form(fit.model, quotes)
        print(f"the best concave distortion has an rms error of {free.rms_error_in_spreads:.3f}")
    if options.plot:
        draw(options.plot, fit, stress)


if __name__ == "__main__":
    main()

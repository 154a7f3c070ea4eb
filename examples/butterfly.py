"""A butterfly spread and its increasing rearrangement, which has the same law.

The stock is lognormal over one week, with a volatility of 20%. The rearranged payoff rises with the
stock, so it is the cheapest with that law if the stock is expected to beat the risk-free rate.
"""

import argparse

import jax
import numpy as np

import jaxrisk as jrk

LOG_STD = 0.2 / np.sqrt(52)


def draw(path, prices, payoff, rearranged, draws, sorted_payoffs):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(prices, payoff, color="tab:blue", label="butterfly")
    axes.plot(prices, rearranged, color="tab:red", label="increasing rearrangement")
    every = slice(draws.size // 80, None, draws.size // 40)
    axes.plot(draws[every], sorted_payoffs[every], "k.", label="sorted Monte Carlo payoffs")
    axes.set(xlabel="stock price in one week", ylabel="payoff", title="Two payoffs with one law")
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip the exact expectations")
    parser.add_argument("--plot", metavar="FILE", help="draw the two payoffs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    stock, butterfly = jrk.LogNormal(0.0, LOG_STD), jrk.Butterfly(0.95, 1.0, 1.05)
    law = stock.apply(butterfly)
    g = jrk.increasing_rearrangement(law, stock)
    prices = np.linspace(0.9, 1.1, 201)
    rearranged = g(prices)

    # In a simulation, the rearrangement is just a sort.
    draws = np.sort(np.random.default_rng(0).lognormal(0, LOG_STD, 200_000))
    payoffs = np.sort(butterfly(draws))
    gap = np.abs(np.interp(prices, draws, payoffs) - rearranged).max()
    print(f"the rearranged payoff at a price of 1, which is the median: {rearranged[100]:.11f}")
    print(f"greatest gap between it and the sorted payoffs: {gap:.1e}")

    if not options.quick:
        print(f"probability of no payoff: {law.cdf(0.0):.11f}")
        for name, tail in (("mean", 1.0), ("mean of the worst 10%", 0.1)):
            psi = jrk.ExpectedShortfall(tail=tail)
            exact, simulated = (jrk.distorted_expectation(x, psi) for x in (law, payoffs))
            error = jrk.standard_error(payoffs, psi)
            print(f"{name}: {exact:.11f}; simulated {simulated:.6f} +- {error:.6f}")
    if options.plot:
        draw(options.plot, prices, butterfly(prices), rearranged, draws, payoffs)


if __name__ == "__main__":
    main()

"""The efficient frontier of six assets under MinMaxVar, on simulated or real daily returns."""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxrisk as jrk


def simulated_returns(days):
    """Assets that share a fat-tailed market factor. Two of them also crash now and then."""
    rng = np.random.default_rng(0)
    beta, noise = np.array([[0.1, 0.3, 0.7, 1.0, 1.3, 0.4], [0.3, 0.5, 0.6, 0.7, 1.1, 0.3]])
    shocks = rng.standard_t(4, (days, 1)) * beta + rng.standard_t(4, (days, 6)) * noise
    shocks -= (rng.random((days, 1)) < 0.01) * np.array([0, 0, 0, 0, 4, 7])
    means = np.array([1.0, 2.0, 3.5, 4.5, 6.0, 4.0]) * 1e-4
    names = ["bonds", "gold", "utilities", "banks", "technology", "carry"]
    return pd.DataFrame(0.007 * (shocks - shocks.mean(axis=0)) + means, columns=names)


def draw(returns, psi, frontier, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    left.plot(100 * frontier.risk, 100 * frontier.mean, ".-", color="black")
    for name, column in returns.items():
        point = 100 * jrk.risk(column, psi), 100 * column.mean()
        left.scatter(*point)
        left.annotate(name, point, xytext=(-4, 6), textcoords="offset points", ha="center")
    left.margins(0.1)
    left.set(xlabel="risk, % a day", ylabel="mean, % a day", title=f"Frontier under {psi}")
    right.stackplot(100 * frontier.mean, frontier.weights.T, labels=returns.columns)
    right.set(xlabel="mean, % a day", ylabel="weight", title="Weights along it")
    right.margins(0)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", nargs="?", help="a file of prices or returns to use instead")
    parser.add_argument("--quick", action="store_true", help="fewer days and points")
    parser.add_argument("--plot", metavar="FILE", help="draw the frontier and its weights")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    if options.history:
        returns = jrk.read_history(options.history).dropna()
    else:
        returns = simulated_returns(250 if options.quick else 5000)
    psi = jrk.MinMaxVar(stress=0.75)
    frontier = jrk.efficient_frontier(returns, psi, points=5 if options.quick else 25)
    table = frontier.weights.round(3).assign(mean=frontier.mean, risk=frontier.risk)
    print(table.to_string(index=False))
    print(f"No point's risk is more than {frontier.gap.max():.1e} above the least possible.")
    if options.plot:
        draw(returns, psi, frontier, options.plot)


if __name__ == "__main__":
    main()

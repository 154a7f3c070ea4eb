"""Table 2 and Figure 1 of the T-COS paper by Sun, Gan and Vanmaele."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk as jrk

V0, KAPPA, THETA, SIGMA, RHO = 0.0348, 1.15, 0.0348, 0.39, -0.5
SPOT, MATURITY, RATE = 10.0, 1.0, 0.04
PUBLISHED = {
    jrk.MaxMinVar: {32: 8.104594, 64: 8.105569, 256: 8.105569},
    jrk.MinMaxVar: {32: 7.587122, 64: 7.588247, 256: 7.588247},
}


def simulate_prices(paths, steps=100):
    """S_T on Heston paths: the variance by its exact transition, its integral by trapezoids."""
    rng, step = np.random.default_rng(0), MATURITY / steps
    scale = SIGMA**2 * -np.expm1(-KAPPA * step) / (4 * KAPPA)
    variance, integral = np.full(paths, V0), np.zeros(paths)
    for _ in range(steps):
        kept = variance * np.exp(-KAPPA * step) / scale
        following = scale * rng.noncentral_chisquare(4 * KAPPA * THETA / SIGMA**2, kept)
        variance, integral = following, integral + step * (variance + following) / 2
    shared = RHO / SIGMA * (variance - V0 - KAPPA * THETA * MATURITY + KAPPA * integral)
    own = np.sqrt((1 - RHO**2) * integral) * rng.standard_normal(paths)
    return SPOT * np.exp(RATE * MATURITY - integral / 2 + shared + own)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer paths and terms")
    parser.add_argument("--plot", metavar="FILE", default="paper_figure_1.png")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    model = jrk.Heston(V0, KAPPA, THETA, SIGMA, RHO)
    law = model.asset_price(SPOT, MATURITY, RATE)
    # The paper first recovers the law of log S from 1024 cosines on [-10, 5].
    log_price = model.log_return(MATURITY, RATE) + np.log(SPOT)
    recovered = jrk.CosineSeries(log_price, terms=1024, interval=(-10, 5)).exp()
    prices = simulate_prices(20_000 if options.quick else 1_000_000)
    stresses = np.linspace(0, 5, 51)
    _, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")

    for family, published in PUBLISHED.items():
        psi = family(stress=1.0)
        print(psi)
        for terms in [64] if options.quick else published:
            method = jrk.TCOS(terms=terms, interval=(0.01, 40.0))
            value = jrk.distorted_expectation(recovered, psi, method=method)
            print(f"  T-COS, K = {terms:<5}{value:.7f}   published {published[terms]:.6f}")
        estimate, error = jrk.distorted_expectation(prices, psi), jrk.standard_error(prices, psi)
        print(f"  Monte Carlo     {estimate:.4f}      standard error {error:.4f}")
        curve = jax.vmap(jrk.distorted_expectation, (None, 0))(law, family(stresses))
        print(f"  default method  {curve[10]:.12f}")
        ax.plot(stresses, curve, label=family.__name__)

    ax.set(xlabel="stress", ylabel="distorted expectation of $S_1$", xlim=(0, 5))
    ax.legend()
    plt.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()

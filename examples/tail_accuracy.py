"""The error of the paper's method and of the default, against stress, on the paper's Heston law."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate

import jaxrisk as jrk


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer stress levels")
    parser.add_argument("--plot", metavar="FILE", default="tail_accuracy.png")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    model = jrk.Heston(v0=0.0348, kappa=1.15, theta=0.0348, sigma=0.39, rho=-0.5)
    log_price = model.log_return(maturity=1.0, rate=0.04) + np.log(10)
    stresses = np.linspace(0, 5, 3 if options.quick else 41)
    psi = jrk.MinMaxVar(stresses)

    # The reference: each tail probability on its own contour, and Simpson's rule on a dense grid.
    x = np.linspace(-8, 32, 2001 if options.quick else 16_001)
    root = np.exp(np.asarray(log_price.log_sf(x)) / (1 + stresses[:, None]))
    with np.errstate(divide="ignore"):
        above = -np.expm1((1 + stresses[:, None]) * np.log1p(-root))
    reference = np.exp(x[0]) + integrate.simpson(above * np.exp(x), x=x)

    recovered = jrk.CosineSeries(log_price, terms=1024, interval=(-10, 5)).exp()

    def by_paper(psi, top):
        method = jrk.TCOS(terms=1024, interval=(0.01, top))
        return jrk.evaluate(recovered, psi.dual, method=method).estimate

    asks = {
        f"paper's method on [0.01, {top}]": jax.vmap(by_paper, (0, None))(psi, float(top))
        for top in (40, 140)
    }
    asks["default method"] = jax.vmap(jrk.premium, (None, 0))(log_price.exp(), psi)

    _, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for label, ask in asks.items():
        errors = np.abs(ask / reference - 1)
        print(f"{label:30} largest relative error {errors.max():.1e}")
        ax.semilogy(stresses, np.maximum(errors, 1e-16), label=label)
    ax.axhline(1e-8, color="grey", linestyle=":", label="default tolerance")
    ax.set(xlabel="MinMaxVar stress", ylabel="relative error of the ask of $S_1$", xlim=(0, 5))
    ax.legend()
    plt.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()

"""Draw every kind of plot. `--folder docs/images` remakes the pictures of the manual."""

import argparse
import io
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxrisk as jrk
from jaxrisk import plot

HESTON = jrk.Heston(v0=0.0348, kappa=1.15, theta=0.0348, sigma=0.39, rho=-0.5)


def distortions(left, right):
    several = [jrk.MinMaxVar(0.5), jrk.Wang(0.3), jrk.ExpectedShortfall(tail=0.25)]
    plot.distortion(several, ax=left)
    plot.spectrum([*several, jrk.ValueAtRisk(tail=0.1)], ax=right)


def densities(left, right):
    several = [jrk.MinMaxVar(0.25), jrk.MinMaxVar(0.75), jrk.MinMaxVar(0.25).dual]
    plot.density(HESTON.log_return(1.0, 0.04), several, ax=left).set_title("Heston log return")
    price = HESTON.asset_price(100.0, 1.0, 0.04)
    plot.value_against_stress(price, jrk.MinMaxVar, jrk.Put(100.0), ax=right)
    right.set_title("a put at the money")


def quotes(left, right):
    quoted = jrk.Quotes.from_chain(jrk.synthetic_chain())
    fit = jrk.calibrate(jrk.Heston, jrk.MinMaxVar, quoted)
    plot.bands(fit, maturities=[0.25], ax=[left])
    plot.implied_stress(quoted, jrk.implied_stress(fit.model, fit.distortion, quoted), ax=right)
    left.figure.suptitle("a synthetic chain", fontsize="medium")


def portfolios(left, right):
    import pandas as pd

    random = np.random.default_rng(0)
    shocks = random.standard_t(5, (2000, 4)) + 0.6 * random.standard_t(4, (2000, 1))
    shocks -= shocks.mean(axis=0)
    returns = [0.002, 0.004, 0.007, 0.009] + shocks * [0.008, 0.016, 0.025, 0.04]
    returns = pd.DataFrame(returns, columns=["bonds", "credit", "stocks", "small caps"])
    psi = jrk.ExpectedShortfall(tail=0.05)
    frontier = jrk.efficient_frontier(returns, psi, points=12)
    plot.frontier(frontier, ax=left)
    plot.frontier(jrk.optimal_portfolio(returns, psi, objective=jrk.MostReturn(0.05)), ax=left)
    plot.weights(frontier, ax=right)
    left.figure.suptitle("simulated returns", fontsize="medium")


def plans(left, right):
    lattice = jrk.Lattice([-0.1, 0.2], [0.4, 0.6], rate=0.05, periods=4)
    found = jrk.optimal_consumption(
        lattice, jrk.Wang(0.05), wealth=10, time_preference=0.95, utility=jax.numpy.log
    )
    plot.plan(found, ax=left)
    plot.plan(found, show="bond", ax=right)


def save_small(figure, path):
    """With a palette, a PNG takes a third of the space."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the distortions")
    parser.add_argument("--plot", metavar="FILE", help="put all the plots in one file")
    parser.add_argument("--folder", type=Path, help="write each pair of plots to a PNG there")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rows = [distortions] if options.quick else [distortions, densities, quotes, portfolios, plans]
    if options.folder:
        options.folder.mkdir(parents=True, exist_ok=True)
        for draw in rows:
            figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
            draw(*axes)
            save_small(figure, options.folder / f"{draw.__name__}.png")
    if options.plot or not options.folder:
        figure = plt.figure(figsize=(10, 3.6 * len(rows)), layout="constrained")
        for draw, strip in zip(rows, figure.subfigures(len(rows), squeeze=False).flat, strict=True):
            draw(*strip.subplots(1, 2))
        figure.savefig(options.plot or io.BytesIO())
    print(f"drew {', '.join(draw.__name__ for draw in rows)}")


if __name__ == "__main__":
    main()

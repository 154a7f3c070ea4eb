"""How the bid for a Heston asset falls with the market's stress and the volatility of variance.

One value of that volatility is invalid on purpose: its rows fail and the others are unharmed. Give
`--folder`, interrupt the run and repeat it to see a sweep resume.
"""

import argparse

import jax
import numpy as np

import jaxrisk as jrk


def bid(sigma, stress):
    model = jrk.Heston(v0=0.0348, kappa=1.15, theta=0.0348, sigma=sigma, rho=-0.5)
    law = model.asset_price(spot=10.0, maturity=1.0, rate=0.04)
    return jrk.evaluate(law, jrk.MinMaxVar(stress))


def draw(path, table):
    import matplotlib.pyplot as plt

    titles = {"value": "bid", "d(value)/d(sigma)": "its derivative in sigma"}
    titles = {column: title for column, title in titles.items() if column in table}
    figure, panels = plt.subplots(
        1, len(titles), figsize=(5 * len(titles), 4), layout="constrained", squeeze=False
    )
    for axes, (column, title) in zip(panels[0], titles.items(), strict=True):
        surface = table.pivot(index="sigma", columns="stress", values=column)
        figure.colorbar(axes.contourf(surface.columns, surface.index, surface, levels=14))
        axes.set(xlabel="MinMaxVar stress", ylabel="sigma, the volatility of variance", title=title)
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small grid and no gradient")
    parser.add_argument("--folder", help="keep finished chunks here, and resume from them")
    parser.add_argument("--plot", metavar="FILE", help="draw the results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    points = 5 if options.quick else 81
    grid = {"sigma": [-0.1, *np.linspace(0.1, 0.9, points)], "stress": np.linspace(0, 2, points)}
    gradient = [] if options.quick else ["sigma"]
    table = jrk.sweep(bid, grid=grid, gradient=gradient, folder=options.folder, chunk_size=512)

    print(f"{len(table)} scenarios, {table.attrs['resumed']} of them from the folder")
    for status, rows in table.groupby("status", observed=True):
        print(f"  {status}: {len(rows)}")
    sound = table[table["status"] == "OK"]
    every = (points - 1) // 4
    bids = sound.pivot(index="sigma", columns="stress", values="value")
    print(bids.iloc[::every, ::every].round(4))
    print(f"greatest error estimate: {sound['error'].max():.1e}")
    if options.plot:
        draw(options.plot, sound)


if __name__ == "__main__":
    main()

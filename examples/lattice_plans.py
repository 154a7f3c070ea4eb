"""The consumption plans of Hamada, Sherris and van der Hoek, and their sweep over alpha."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as jrk

INVESTOR = {"wealth": 10.0, "time_preference": 0.9}


def trinomial(risk_neutral, periods, correlation):
    return jrk.Lattice.from_risk_neutral(
        risk_neutral,
        [1 / 3] * 3,
        rate=0.1,
        periods=periods,
        volatility=[0.0707, 0.1061],
        correlation=correlation,
    )


def draw_plan(axes, title, plan):
    last = len(plan.consumption) - 1
    for date, consumption in enumerate(plan.consumption):
        for node, amount in enumerate(consumption):
            height = node - date
            lines = [f"C {amount:.2f}", f"W {plan.wealth[date][node]:.2f}"]
            if date < last:
                for move in (-1, 0, 1):
                    axes.plot([date, date + 1], [height, height + move], color="0.8", zorder=0)
                first, second = plan.risky[date][node].round(1) + 0.0
                lines += [f"bond {plan.bond[date][node]:.1f}", f"risky {first}, {second}"]
            colour = "moccasin" if amount > 0 else "white"
            box = {"boxstyle": "round", "facecolor": colour, "edgecolor": "0.5"}
            axes.text(date, height, "\n".join(lines), ha="center", va="center", size=8, bbox=box)
    axes.set(title=f"{title}\nobjective {plan.objective:.4f}", xlabel="date", yticks=[])
    axes.set(xticks=range(last + 1), xlim=(-0.5, last + 0.4), ylim=(-last - 0.5, last + 0.5))


def draw(plans, alphas, sweep, path):
    import matplotlib.pyplot as plt

    figure, grid = plt.subplot_mosaic("abc;dde", figsize=(14, 9), layout="constrained")
    for key, (title, plan) in zip("abc", plans.items(), strict=True):
        draw_plan(grid[key], title, plan)
    consumption = np.array([np.concatenate(plan.consumption) for plan in sweep])
    grid["d"].plot(alphas, consumption[:, 0], label="date 0")
    grid["d"].plot(alphas, consumption[:, -1], label="top node of date 2")
    grid["d"].plot(alphas, consumption[:, 1:-1].max(axis=1), "--", label="every other node")
    grid["d"].set(title="The Wang investor's consumption", xlabel="alpha", ylim=(-0.3, 1500))
    grid["d"].set_yscale("symlog")
    grid["d"].legend()
    grid["e"].semilogy(alphas, [plan.objective for plan in sweep])
    grid["e"].set(title="Its objective", xlabel="alpha")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse sweep")
    parser.add_argument("--plot", metavar="FILE", help="draw the plans and the sweep")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    lattice = trinomial([8 / 15, 1 / 3, 2 / 15], periods=2, correlation=0.75)
    plans = {
        # The paper distorts the survival function, so its alpha is minus the shift.
        "Wang, alpha = 0.5": jrk.optimal_consumption(lattice, jrk.Wang(-0.5), **INVESTOR),
        "Two distortions about a benchmark of 5": jrk.optimal_consumption(
            trinomial([0.4, 0.35, 0.25], periods=1, correlation=0.9),
            jrk.ProportionalHazard(1 / 0.2),
            benchmark=5.0,
            upside=jrk.ProportionalHazard(1 / 0.9),
            **INVESTOR,
        ),
        "Wang, alpha = -0.2, with log utility": jrk.optimal_consumption(
            lattice, jrk.Wang(0.2), utility=jnp.log, **INVESTOR
        ),
    }
    for title, plan in plans.items():
        print(f"{title}: {plan}")
        for date, consumption in enumerate(plan.consumption):
            print(f"  date {date}: {consumption.round(3)}")

    alphas = np.linspace(-1.5, 1.0, 26 if options.quick else 501)
    sweep = [jrk.optimal_consumption(lattice, jrk.Wang(-alpha), **INVESTOR) for alpha in alphas]
    switch = sum(plan.consumption[0][0] > 0 for plan in sweep)
    low, high = alphas[switch - 1 : switch + 1]
    print(f"The investor stops consuming at once between alpha = {low:.3f} and {high:.3f}.")
    if options.plot:
        draw(plans, alphas, sweep, options.plot)


if __name__ == "__main__":
    main()

"""The Fourier rows of the speed table. Errors are against the tests' independent slow route."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as jrk
from jaxrisk.fourier.contour import BLOCK
from jaxrisk.numerics.panels import ROUND

sys.path.append(str(Path(__file__).parents[1]))

import fourier_peers as peers
from fourier_peers import MATURITY, RATE, SPOT
from measuring import Row, compiled_side, print_table, python_side, relative_error

from tests.support import slow_route

NAMES = ("v0", "kappa", "theta", "sigma", "rho")
PAPER = np.array([0.0348, 1.15, 0.0348, 0.39, -0.5, 1.0])
GROWTH = np.exp(RATE * MATURITY)


def slow_law(parameters):
    return slow_route.SlowLaw("Heston", MATURITY, dict(zip(NAMES, parameters, strict=False)), 0.25)


def slow_bid(law, family, stress):
    return SPOT * GROWTH * slow_route.bid_ask(law, family, stress, "asset")[0]


def bid(row):
    law = jrk.Heston(*row[:5]).asset_price(SPOT, MATURITY, RATE)
    return jrk.distorted_expectation(law, jrk.MinMaxVar(row[5]))


def scenario_rows(count=4096):
    """Every parameter of the paper's example, and the stress, moved by up to 20%."""
    scenarios = PAPER * np.random.default_rng(0).uniform(0.8, 1.2, (count, 6))
    checked = relative_error([slow_bid(slow_law(r), "MinMaxVar", r[5]) for r in scenarios[:16]])

    def error(bids):
        return checked(bids[:16])

    def one_by_one():
        return np.concatenate([peers.paper_recipe(row[None]) for row in scenarios])

    def with_shared_tables():
        tables = peers.cosine_tables()
        return np.concatenate(
            [peers.paper_recipe(x, tables) for x in np.split(scenarios, count // 16)]
        )

    def cumulants_alone(rows):
        z = jnp.linspace(-3 + 1j, -40 + 100j, ROUND * BLOCK)
        return jax.lax.map(
            lambda row: jnp.exp(jrk.Heston(*row[:5]).cumulant(z, MATURITY).real) @ z.real,
            rows,
            batch_size=32,
        )

    work = f"{count} Heston scenarios, MinMaxVar bid"
    ours = compiled_side(jax.vmap(bid), (scenarios,), error, 10)
    yield Row(work, ours, python_side("the paper's recipe in NumPy", one_by_one, error, 2), 40)
    name = "that recipe, sines and cosines shared by all"
    yield Row(work, ours, python_side(name, with_shared_tables, error, 3))
    name = f"its own {ROUND * BLOCK} cumulants a scenario"
    floor = compiled_side(cumulants_alone, (scenarios,), lambda _: None, 10, name)
    yield Row(work, ours, floor, at_most=True)

    for label, wrap, inputs, repeats in (
        ("one scenario", lambda f: f, PAPER, 2000),
        (f"{count} scenarios", jax.vmap, scenarios, 10),
    ):
        value = compiled_side(wrap(bid), (inputs,), lambda _: None, repeats, "the value alone")
        both = compiled_side(wrap(jax.value_and_grad(bid)), (inputs,), lambda _: None, repeats)
        yield Row(f"Value and gradient in six parameters, {label}", both, value, 3, at_most=True)


def strike_rows():
    strikes, law = np.linspace(60, 150, 100), slow_law(PAPER)

    def reference(stress):
        forward = 100 * GROWTH
        prices = [
            slow_route.bid_ask(law, "MinMaxVar", stress, "call", (k / forward,)) for k in strikes
        ]
        return forward * np.transpose(prices)

    def quotes(row, strikes):
        law = jrk.Heston(*row[:5]).asset_price(100.0, MATURITY, RATE)
        return jrk.bid_ask(law, jrk.MinMaxVar(row[5]), jrk.Call(strikes))

    plain = relative_error(reference(0.0)[0], 1)
    name, price = peers.quickest(peers.call_pricers(PAPER[:5], 100.0, strikes), plain, 1e-8)
    peer = python_side(f"{name}, 100 plain calls", price, plain, 200)
    for stress in (0.25, 1.0):
        arguments = np.append(PAPER[:5], stress), strikes
        ours = compiled_side(quotes, arguments, relative_error(reference(stress), 1), 2000)
        yield Row(f"Bids and asks of 100 strikes, stress {stress:g}", ours, peer, 5)


def prepared_rows(count=1000, draws=10**7):
    law, exact = jrk.Heston(*PAPER[:5]).asset_price(SPOT, MATURITY, RATE), slow_law(PAPER)
    levels, prepared = np.linspace(0, 1.5, count), law.prepare()
    some = np.s_[:: count // 8]

    def ours_and_error(family):
        error = relative_error([slow_bid(exact, family, level) for level in levels[some]])

        def bids(law, levels):
            return jax.vmap(lambda k: jrk.distorted_expectation(law, getattr(jrk, family)(k)))(
                levels
            )

        return compiled_side(bids, (prepared, levels), lambda x: error(x[some]), 20), error

    # `aggregate` has no MinMaxVar.
    ours, error = ours_and_error("Wang")
    grids = [(2**power, top) for power in range(10, 21) for top in (30, 40)]
    grid = next(
        grid
        for grid in grids
        if error(peers.aggregate_pricer(exact, SPOT * GROWTH, *grid, levels[some])()) <= 1e-8
    )
    price = peers.aggregate_pricer(exact, SPOT * GROWTH, *grid, levels)
    peer = python_side(f"`aggregate`, {grid[0]} buckets", price, lambda x: error(x[some]), 2)
    yield Row(f"{count} Wang shifts on a prepared law", ours, peer, 20)

    ours, error = ours_and_error("MinMaxVar")
    x = np.linspace(-6, 2, 400_001)
    log_odds = np.random.default_rng(0).logistic(size=draws)
    ranked = SPOT * GROWTH * np.exp(np.interp(np.sort(log_odds), exact.log_odds(x), x))
    ranks = np.arange(draws + 1) / draws

    def estimator():
        return [ranked @ np.diff(peers.minmaxvar(ranks, stress)) for stress in levels[some]]

    name = f"the paper's estimator on {draws:,} sorted draws (8 levels timed)"
    peer = python_side(name, estimator, error, 2)
    peer.seconds *= count / 8
    yield Row(f"{count} MinMaxVar levels on a prepared law", ours, peer, 10_000)


def rows():
    with np.errstate(all="ignore"):
        for group in (scenario_rows, strike_rows, prepared_rows):
            yield from group()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(rows())

"""A million Heston scenarios through `sweep`: peak memory, and time against their number.

Each scenario is the MinMaxVar bid of the asset at the default tolerance of 1e-8, with all five
Heston parameters and the stress drawn at random. Each size runs in a process of its own, saving to
a folder, so its peak memory is that of the whole process, compilation included. Time is that of
the whole call once compiled: hashing, computing, saving and building the table. The last column
is the same rows under a bare `jit(vmap(...))`, which does none of the rest.
"""

import argparse
import json
import tempfile
import time

import jax
import numpy as np
from measuring import measured_apart, peak_bytes, show

import jaxrisk as jrk

CHUNK = 4096
MOST_BYTES, MOST_SLOWING = 2e9, 1.25
RANGES = {
    "v0": (0.02, 0.08),
    "kappa": (0.5, 3.0),
    "theta": (0.02, 0.08),
    "sigma": (0.2, 0.5),
    "rho": (-0.8, -0.2),
    "stress": (0.1, 1.5),
}


def bid(stress, **parameters):
    law = jrk.Heston(**parameters).asset_price(spot=10.0, maturity=1.0, rate=0.04)
    return jrk.evaluate(law, jrk.MinMaxVar(stress))


def draw(size):
    random = np.random.default_rng(0)
    return {name: random.uniform(*limits, size) for name, limits in RANGES.items()}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def bare_seconds():
    """For each scenario, in the best of four calls on one chunk."""
    chunk, function = draw(CHUNK), jax.jit(jax.vmap(bid))
    return min(timed(lambda: jax.block_until_ready(function(**chunk)))[1] for _ in range(4)) / CHUNK


def measure(size):
    first, second = (timed(jrk.sweep, bid, draw(CHUNK), chunk_size=CHUNK)[1] for _ in range(2))
    scenarios = draw(size)
    with tempfile.TemporaryDirectory() as folder:
        table, seconds = timed(jrk.sweep, bid, scenarios, folder=folder, chunk_size=CHUNK)
        peak, failed = peak_bytes(), int((table["status"] != "OK").sum())
        _, reading = timed(jrk.sweep, bid, scenarios, folder=folder)
    return {
        "scenarios": size,
        "failed": failed,
        "s": seconds,
        "us each": 1e6 * seconds / size,
        "peak MB": round(peak / 1e6),
        "compile s": first - second,
        "resume s": reading,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--only", type=int, metavar="SIZE", help="one row of the table")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only:
        print(json.dumps(measure(options.only)))
        return
    sizes = [2 * CHUNK] if options.quick else [60_000, 250_000, 1_000_000]
    rows = [measured_apart(__file__, size) for size in sizes]
    bare = 1e6 * bare_seconds()
    show(row | {"bare us each": bare} for row in rows)
    peak, slowing = rows[-1]["peak MB"] * 1e6, rows[-1]["us each"] / rows[0]["us each"]
    if not options.quick:
        print(f"peak memory: {peak / 1e9:.2f} GB, {'met' if peak < MOST_BYTES else 'MISSED'}")
        verdict = "linear" if slowing < MOST_SLOWING else "NOT LINEAR"
        print(f"time for each scenario, longest sweep over shortest: {slowing:.2f}, {verdict}")


if __name__ == "__main__":
    main()

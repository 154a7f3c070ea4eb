"""Time the Heston and MinMaxVar fit to SPX quotes beside SciPy, compiled and as a whole process.

    python benchmarks/calibration.py cboe_spx_2011-01-24.csv

Both sides start from the same point. The peer gets the shortest FFT whose prices are within
0.001 spreads of the reference, which is `bid_ask` at its default tolerance, and its process is
handed quotes that are already screened. Without a file the synthetic chain is used.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import scipy_calibration as peer
from measuring import best_times

import jaxrisk as jrk
from jaxrisk.calibration.starts import starting_distortion, starting_model

ACCURACY = 1e-3
COLUMNS = ("strike", "maturity", "is_call", "bid", "ask", "forward", "discount")
DAYS = {"min_days": 15, "max_days": 401}
# A child's peak memory starts at its parent's, so a small process stands in between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def reference_errors(fit):
    """The errors in spreads at the fitted parameters, from prices that are right to 1e-8."""
    q = fit.quotes
    prices = np.empty((2, len(q)))
    for maturity in q.maturities:
        here = q.maturity == maturity
        law, options = (
            fit.model.asset_price(1.0, maturity),
            jrk.Option(q.strike / q.forward, is_call=q.is_call),
        )
        prices[:, here] = np.array(jrk.bid_ask(law, fit.distortion, options))[:, here]
    return (prices * q.forward * q.discount - [q.bid, q.ask]) / q.spread


def whole_process(command, cache):
    """Seconds, peak megabytes and the rms error of a process that prints JSON."""
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
    launched = [sys.executable, "-S", "-c", LAUNCHER, *command]
    start = time.perf_counter()
    output = subprocess.check_output(launched, env=environment, text=True)
    seconds = time.perf_counter() - start
    result, kilobytes = output.strip().rsplit("\n", 1)
    return seconds, int(kilobytes) / 1024, json.loads(result)["rms_error_in_spreads"]


def measure(path, repeats=5, processes=True):
    """The figures of both comparisons, by name."""
    chain = jrk.read_option_chain(path) if path else jrk.synthetic_chain()
    quotes = jrk.Quotes.from_chain(chain, **DAYS)
    start = starting_model(jrk.Heston, quotes), starting_distortion(jrk.MinMaxVar, quotes)
    (first,) = best_times([lambda: jrk.calibrate(*start, quotes)], 1)
    fit = jrk.calibrate(*start, quotes)

    reference = reference_errors(fit)
    columns = {name: getattr(quotes, name) for name in COLUMNS}
    vector = np.array(jax.tree.leaves(start))
    for points in (256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 8192, 16384):
        peer_error = np.abs(
            peer.errors_in_spreads(columns, points)(fit.estimate) - reference.ravel()
        ).max()
        if peer_error <= ACCURACY:
            break
    result = peer.fit(columns, vector, points)
    both = [lambda: jrk.calibrate(*start, quotes), lambda: peer.fit(columns, vector, points)]
    ours, theirs = best_times(both, 2 * repeats)
    figures = {
        "quotes": len(quotes),
        "points": points,
        "compile": first - ours,
        "compiled": (ours, theirs),
        "price error": (np.abs(fit.residuals - reference).max(), peer_error),
        "rms": (fit.rms_error_in_spreads, np.mean(result.fun**2) ** 0.5),
    }
    if processes:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(f"{folder}/quotes.npz", start=vector, **columns)
            script = [sys.executable, peer.__file__, f"{folder}/quotes.npz", f"--points={points}"]
            command = [str(Path(sys.executable).with_name("jaxrisk")), "calibrate", "--json", "-q"]
            command += [f"--{k.replace('_', '-')}={v}" for k, v in DAYS.items()]
            command += [str(path)] if path else []
            runs = [
                [whole_process(c, f"{folder}/cache{turn}") for c in (script, command, command)]
                for turn in range(repeats)
            ]
            figures["script"], figures["cold"], figures["again"] = map(min, zip(*runs, strict=True))
    return figures


def chain_path(given=None):
    folder = os.environ.get("JAXRISK_MARKET_DATA")
    return given or (folder and Path(folder) / "chains/cboe_spx_2011-01-24.csv")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "file", nargs="?", help="by default the 2011 chain under JAXRISK_MARKET_DATA"
    )
    parser.add_argument("--quick", action="store_true", help="one run, and no whole processes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    path = chain_path(options.file)
    f = measure(path, 1 if options.quick else 5, not options.quick)

    print(f"{f['quotes']} quotes of {Path(path).name if path else 'the synthetic chain'}")
    print(f"{'':34}{'jaxrisk':>10}{'SciPy':>10}")
    print("{:34}{:10.5f}{:10.5f}".format("rms error, spreads", *f["rms"]))
    print("{:34}{:10.1e}{:10.1e}".format("largest price error, spreads", *f["price error"]), end="")
    ours, theirs = f["compiled"]
    print(f"  ({f['points']} points)\n{'compilation, s':34}{f['compile']:10.2f}")
    print(f"{'fit, s':34}{ours:10.3f}{theirs:10.3f}  {theirs / ours:.2f}x as fast; target 5x")
    if not options.quick:
        script = f["script"][0]
        for label, key, target in ("cold", "cold", "; target 5x"), ("cached", "again", ""):
            seconds = f[key][0]
            ratio = f"{seconds / script:.1f}x as long{target}"
            print(f"{f'whole process, {label}, s':34}{seconds:10.2f}{script:10.2f}  {ratio}")
        print(f"{'peak memory, MB':34}{f['cold'][1]:10.0f}{f['script'][1]:10.0f}")


if __name__ == "__main__":
    main()

"""A sample's risk and its gradient in the outcomes, beside NumPy; then growth to ten million.

Both sides start from unsorted float64 outcomes and the distortion's parameter, and return the risk
and each outcome's derivative. Errors are against a sum in extended precision. Only jaxrisk shares
weight among ties and checks for NaN and infinity. Each size of the growth table runs in a process
of its own, so that the rise in peak memory is its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import jax
import numpy as np
from scipy.special import ndtr, ndtri

import jaxrisk as jrk

TAIL, STRESS, SHIFT = 0.05, 0.75, 0.3


def minmaxvar(u):
    return 1 - (1 - u ** (1 / (1 + STRESS))) ** (1 + STRESS)


def wang(u):
    return ndtr(ndtri(u.astype(float)) + SHIFT)


def shortfall(u):
    return np.minimum(u / TAIL, 1)


def by_argsort(x, psi):
    order = np.argsort(x)
    gradient = np.empty_like(x)
    gradient[order] = -np.diff(psi(np.arange(x.size + 1) / x.size))
    return gradient @ x, gradient


def tail_by(rank):
    """The shortfall needs only the worst outcomes, and here the tail is a whole number of them."""

    def peer(x, _):
        count = round(TAIL * x.size)
        worst = rank(x, count)[:count]
        gradient = np.zeros_like(x)
        gradient[worst] = -1 / count
        return -x[worst].mean(), gradient

    return peer


def cases():
    """The work, the distortion, its formula, the peer and the peer's name."""
    es = jrk.ExpectedShortfall(tail=TAIL)
    return [
        ("MinMaxVar", jrk.MinMaxVar(STRESS), minmaxvar, by_argsort, "argsort"),
        ("Wang", jrk.Wang(SHIFT), wang, by_argsort, "argsort"),
        ("shortfall", es, shortfall, tail_by(lambda x, _: np.argsort(x)), "argsort"),
        ("shortfall", es, shortfall, tail_by(np.argpartition), "argpartition"),
    ]


def best_times(functions, repeats):
    """The least wall time of each, taking turns so that all meet the same machine."""
    times = np.empty((repeats, len(functions)))
    for row in times:
        for column, function in enumerate(functions):
            start = time.perf_counter()
            jax.block_until_ready(function())
            row[column] = time.perf_counter() - start
    return times.min(axis=0)


def compiled(x, psi, argnums=0):
    start = time.perf_counter()
    function = jax.jit(jax.value_and_grad(jrk.risk, argnums)).lower(x, psi).compile()
    return function, time.perf_counter() - start


def compare(size=1_000_000, repeats=15):
    """One row of figures for each case."""
    x = np.random.default_rng(0).standard_t(4, size)
    on_device, levels = jax.device_put(x), np.arange(size + 1, dtype=np.longdouble) / size
    for work, psi, formula, peer, peer_name in cases():
        ours, compile_seconds = compiled(on_device, psi)
        with_parameter, _ = compiled(on_device, psi, (0, 1))
        calls = [
            lambda f=ours, psi=psi: f(on_device, psi),
            lambda peer=peer, formula=formula: peer(x, formula),
            lambda f=with_parameter, psi=psi: f(on_device, psi),
        ]
        seconds, peer_seconds, parameter_seconds = best_times(calls, repeats)
        (value, gradient), (peer_value, peer_gradient) = calls[0](), calls[1]()
        reference = -np.diff(formula(levels)) @ np.sort(x).astype(np.longdouble)
        yield {
            "work": work,
            "peer": peer_name,
            "ms": 1e3 * seconds,
            "peer ms": 1e3 * peer_seconds,
            "ratio": peer_seconds / seconds,
            "error": float(abs(float(value) / reference - 1)),
            "peer error": float(abs(peer_value / reference - 1)),
            "gradient gap": float(np.abs(gradient - peer_gradient).max()),
            "compile s": compile_seconds,
            "ms with parameter": 1e3 * parameter_seconds,
        }


def peak_bytes():
    scale = 1 if sys.platform == "darwin" else 1024
    return scale * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def grow(size):
    """The time and the memory of MinMaxVar's risk and gradient, in this process."""
    psi = jrk.MinMaxVar(STRESS)
    function, _ = compiled(jax.ShapeDtypeStruct((size,), "float64"), psi)
    before = peak_bytes()
    x = jax.device_put(np.random.default_rng(0).standard_t(4, size))
    (seconds,) = best_times([lambda: function(x, psi)], 5)
    return {
        "outcomes": size,
        "ms": 1e3 * seconds,
        "ns / (n log2 n)": 1e9 * seconds / (size * np.log2(size)),
        "peak MB": (peak_bytes() - before) / 1e6,
        "bytes / outcome": (peak_bytes() - before) / size,
    }


def grow_apart(size):
    command = [sys.executable, __file__, "--only", str(size)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def show(rows):
    for number, row in enumerate(rows):
        if number == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        cells = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--only", type=int, metavar="SIZE", help="one row of the growth table")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only:
        print(json.dumps(grow(options.only)))
        return
    # A child inherits its parent's peak memory, so the children run while that is small.
    show(map(grow_apart, [100_000] if options.quick else [10**5, 10**6, 3 * 10**6, 10**7]))
    show(compare(100_000, 2) if options.quick else compare())


if __name__ == "__main__":
    main()

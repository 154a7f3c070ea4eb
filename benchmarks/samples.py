"""A sample's risk and its gradient in the outcomes, beside NumPy; then growth to ten million.

Both sides start from unsorted float64 outcomes and the distortion's parameter, and return the risk
and each outcome's derivative. Errors are against a sum in extended precision. Only jaxrisk shares
weight among ties and checks for NaN and infinity. Each size of the growth table runs in a process
of its own, so that the rise in peak memory is its own.
"""

import argparse
import functools
import json

import jax
import numpy as np
from measuring import (
    Row,
    best_times,
    compiled_side,
    measured_apart,
    peak_bytes,
    print_table,
    python_side,
    relative_error,
    show,
)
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
    """The work, the distortion, its formula, the peer, the peer's name and the target."""
    es = jrk.ExpectedShortfall(tail=TAIL)
    return [
        ("MinMaxVar", jrk.MinMaxVar(STRESS), minmaxvar, by_argsort, "argsort", 1),
        ("Wang", jrk.Wang(SHIFT), wang, by_argsort, "argsort", 1),
        ("shortfall", es, shortfall, tail_by(lambda x, _: np.argsort(x)), "argsort", 2),
        ("shortfall", es, shortfall, tail_by(np.argpartition), "argpartition", None),
    ]


def rows(size=1_000_000, repeats=15):
    """A row of the speed table for each case."""
    x = np.random.default_rng(0).standard_t(4, size)
    levels = np.arange(size + 1, dtype=np.longdouble) / size
    for work, psi, formula, peer, peer_name, target in cases():
        checked = relative_error(-np.diff(formula(levels)) @ np.sort(x).astype(np.longdouble))

        def error(result, checked=checked):
            return checked(result[0])

        ours = compiled_side(jax.value_and_grad(jrk.risk), (x, psi), error, repeats)
        call = functools.partial(peer, x, formula)
        theirs = python_side(f"NumPy with `{peer_name}`", call, error, repeats)
        yield Row(f"Risk and its gradient, {size:,} samples, {work}", ours, theirs, target)


def grow(size):
    """The time and the memory of MinMaxVar's risk and gradient, in this process."""
    psi = jrk.MinMaxVar(STRESS)
    shape = jax.ShapeDtypeStruct((size,), "float64")
    function = jax.jit(jax.value_and_grad(jrk.risk)).lower(shape, psi).compile()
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
    sizes = [100_000] if options.quick else [10**5, 10**6, 3 * 10**6, 10**7]
    show(measured_apart(__file__, size) for size in sizes)
    print_table(rows(100_000, 2) if options.quick else rows())


if __name__ == "__main__":
    main()

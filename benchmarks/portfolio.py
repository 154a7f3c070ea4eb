"""Static portfolios against Riskfolio-Lib and skfolio, and their growth with the scenarios.

Each peer solves the same problem in the same run, and one NumPy formula scores all the weights.
The first call, which compiles, is timed apart. Needs the `bench` extra.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxrisk as jrk

jax.config.update("jax_enable_x64", True)


def timed(solve, repeats):
    """The result, the seconds of the first call, and the median of `repeats` more."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], statistics.median(seconds[1:] or seconds)


def rank_weights(psi, size):
    return np.diff(psi(np.arange(size + 1) / size))


def score(returns, weights, psi):
    weights = np.ravel(weights) / np.sum(np.ravel(weights))
    return -np.sort(returns.to_numpy() @ weights) @ rank_weights(psi, len(returns))


def compare(title, returns, distortion, psi, reference, peer_name, peer, peer_repeats, target):
    best, first, ours = timed(lambda: jrk.optimal_portfolio(returns, distortion), repeats=9)
    weights, _, theirs = timed(peer, peer_repeats)
    our_risk, their_risk = score(returns, best.weights, psi), score(returns, weights, psi)
    print(f"{title}, {len(returns)} days of {returns.shape[1]} stocks")
    print(f"  jaxrisk        {ours:8.4f} s  risk {our_risk:.10f}  gap {best.gap:.0e}")
    print(f"  {peer_name:14} {theirs:8.4f} s  risk {their_risk:.10f}")
    print(f"  {theirs / ours:.1f} times as fast (target {target}); first call {first:.1f} s")
    if abs(our_risk - reference) > 5e-9 or our_risk > their_risk * (1 + 1e-6):
        sys.exit(f"the risk misses the reference figure {reference} or the peer's")


def against_peers():
    import riskfolio
    from skfolio import RiskMeasure
    from skfolio.datasets import load_sp500_dataset
    from skfolio.optimization import MeanRisk

    returns = load_sp500_dataset().pct_change().dropna()
    recent = returns.iloc[-250:]

    def dual_power(u):
        return 1 - (1 - u) ** 3

    def riskfolio_spectral():
        portfolio = riskfolio.Portfolio(returns=recent)
        portfolio.assets_stats(method_mu="hist", method_cov="hist")
        owa = -rank_weights(dual_power, len(recent))[:, None]
        return portfolio.owa_optimization(obj="MinRisk", owa_w=owa).to_numpy()

    def skfolio_shortfall():
        return MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=0.95).fit(returns).weights_

    compare(
        "DualPower(3)", recent, jrk.DualPower(3), dual_power, 0.00686328,
        "Riskfolio-Lib", riskfolio_spectral, peer_repeats=0, target=100,
    )  # fmt: skip
    compare(
        "Shortfall of the worst 5%", returns, jrk.ExpectedShortfall(tail=0.05),
        lambda u: np.minimum(u / 0.05, 1), 0.02253433,
        "skfolio", skfolio_shortfall, peer_repeats=3, target=3,
    )  # fmt: skip


def one_size(scenarios, assets):
    """Seconds and gap for each distortion, and the peak memory of the process in GB."""
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(0.5, 0.4, (3, assets)), rng.uniform(0.5, 2, assets)
    returns = rng.standard_t(4, (scenarios, assets))
    returns *= 0.01 * noise
    returns += 0.01 * rng.standard_t(4, (scenarios, 3)) @ loadings + 5e-4
    cells = []
    for psi in (jrk.ExpectedShortfall(tail=0.05), jrk.MinMaxVar(1.0)):
        best, _, seconds = timed(lambda psi=psi: jrk.optimal_portfolio(returns, psi), repeats=1)
        cells.append(f"{type(psi).__name__} {seconds:6.2f} s (gap {best.gap:.0e})")
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return cells, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def growth(sizes, assets):
    print(f"Simulated returns of {assets} assets, each size in a process of its own")
    for scenarios in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cells, memory = pool.submit(one_size, scenarios, assets).result()
        print(f"  {scenarios:7} scenarios  {'  '.join(cells)}  peak {memory:.2f} GB", flush=True)


def lattices():
    lattice = jrk.Lattice.from_risk_neutral(
        [8 / 15, 1 / 3, 2 / 15], [1 / 3] * 3, rate=0.1, periods=50
    )
    plan, first, seconds = timed(
        lambda: jrk.optimal_consumption(lattice, jrk.Wang(-0.5), wealth=10, time_preference=0.9), 3
    )
    print(f"The Wang investor: {plan} in {seconds:.3f} s; first call {first:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["peers", "growth", "lattices"])
    parser.add_argument("--quick", action="store_true", help="one small size, and no peers")
    options = parser.parse_args()
    # A new process inherits its parent's peak memory, so growth comes while that is small.
    if options.only in (None, "growth"):
        growth(*(([2000], 20) if options.quick else ([12_500, 25_000, 50_000, 100_000], 200)))
    if options.only in (None, "peers") and not options.quick:
        against_peers()
    if options.only in (None, "lattices"):
        lattices()


if __name__ == "__main__":
    main()

"""Random laws against the slow route: `python -m tests.support.random_sweep [LAWS] [MODEL ...]`.

It fails if a result is reported good and misses its tolerance, and counts the refusals.
"""

import collections
import sys
import zlib

import jax
import numpy as np

import jaxrisk as jrk
from jaxrisk.measures.expectation import evaluate_sides
from tests.support import slow_route
from tests.support.one_of import one_of

HESTON = {
    "v0": (0.005, 0.25),
    "kappa": (0.1, 8),
    "theta": (0.01, 0.25),
    "sigma": (0.05, 2),
    "rho": (-0.95, 0.5),
}
JUMPS = {"intensity": (0.05, 3), "jump_mean": (-0.3, 0.1), "jump_std": (0.03, 0.3)}
RANGES = {
    "BlackScholes": {"sigma": (0.05, 1)},
    "Heston": HESTON,
    "Bates": HESTON | JUMPS,
    "Merton": {"sigma": (0.05, 0.5)} | JUMPS,
    "Kou": {
        "sigma": (0.05, 0.4),
        "intensity": (0.1, 10),
        "p_up": (0.1, 0.7),
        "eta_up": (4, 50),
        "eta_down": (3, 30),
    },
    "VarianceGamma": {"sigma": (0.05, 0.5), "nu": (0.02, 1), "theta": (-0.4, 0.1)},
    "NormalInverseGaussian": {"alpha": (8, 50), "beta": (-7, 3), "delta": (0.1, 2)},
    "CGMY": {"C": (0.02, 2), "G": (2, 20), "M": (3, 30), "Y": (0, 1.8)},
    "BilateralGamma": {
        "shape_up": (0.5, 50),
        "rate_up": (8, 120),
        "shape_down": (0.5, 50),
        "rate_down": (8, 120),
    },
}
TOLERANCE = 1e-8


def draw(rng, low, high):
    return float(np.exp(rng.uniform(*np.log([low, high]))) if low > 0 else rng.uniform(low, high))


def cases(rng, slow, kinked):
    """Distortions and claims for one law."""
    stress = {name: rng.uniform(0, 5) for name in ("MinMaxVar", "MaxMinVar", "MaxVar", "MinVar")}
    levels = {name: draw(rng, 1e-4, 0.3) for name in ("ExpectedShortfall", "ValueAtRisk")}
    families = [*stress.items(), ("MinMaxVar", draw(rng, 0.01, 1)), ("Wang", rng.uniform(0, 2))]
    strikes = np.exp(min(slow.std, 1) * rng.uniform(-3, 3, 4))
    wing = strikes[0] * rng.uniform(0.1, 0.9) * min(2 * slow.std, 1)
    for name, k in families + (list(levels.items()) if kinked else []):
        yield name, k, "asset", ()
        for strike, kind in zip(strikes, ["call", "put"] * 2, strict=True):
            yield name, k, kind, (strike,)
        if name not in levels:
            yield name, k, "log_return", ()
            yield name, k, "butterfly", (strikes[0] - wing, strikes[0], strikes[0] + wing)


def ours(model, maturity, name, k, claim, terms):
    law = model.log_return(maturity) if claim == "log_return" else model.asset_price(1.0, maturity)
    family = getattr(jrk, name)
    distortion = family(tail=k) if name in ("ExpectedShortfall", "ValueAtRisk") else family(k)
    terms, payoff = [float(term) for term in terms], None
    if terms:
        payoff = jrk.Butterfly(*terms) if terms[1:] else jrk.Option(*terms, is_call=claim == "call")
    return evaluate_sides(law, one_of(distortion), payoff)


def sweep_model(name, laws, claims=None, kinked=True):
    """Counts of outcomes, and the worst error of a good result as a share of its tolerance."""
    rng, counts, worst = np.random.default_rng(zlib.crc32(name.encode())), collections.Counter(), 0
    for _ in range(laws):
        parameters = {key: draw(rng, *ends) for key, ends in RANGES[name].items()}
        maturity, model = draw(rng, 1 / 365, 30), getattr(jrk, name)(**parameters)
        with np.errstate(all="ignore"):
            routes = [slow_route.SlowLaw(name, maturity, parameters, a) for a in (0.25, 0.17)]
        for case in cases(rng, routes[0], kinked):
            if claims and case[2] not in claims:
                continue
            with np.errstate(all="ignore"):
                references = np.array([slow_route.bid_ask(route, *case) for route in routes])
            # The scale of the reference table: the std of a log return, or 1% of the spot.
            unit = routes[0].std if case[2] == "log_return" else 0.01
            for result, (truth, other) in zip(
                ours(model, maturity, *case), references.T, strict=True
            ):
                value, allowed = float(result.value), TOLERANCE * max(abs(truth), unit)
                if not result.ok:
                    outcome = "refused"
                elif np.isinf(truth) or np.isinf(value):
                    outcome = "infinite" if value == truth else "wrong"
                elif not abs(truth - other) <= 0.1 * allowed:
                    outcome = "no reference"
                else:
                    worst = max(worst, abs(value - truth) / allowed)
                    outcome = "right" if abs(value - truth) <= allowed else "wrong"
                if outcome in ("wrong", "refused") and (outcome == "wrong" or counts[outcome] < 4):
                    found = f"{result.estimate:.12g} +- {result.error:.1e} for {truth:.12g}"
                    print(f"  {outcome}: {model}, T = {maturity:.4g}, {case}: {found}")
                counts[outcome] += 1
    return counts, worst


def main(laws="40", *models):
    jax.config.update("jax_enable_x64", True)
    total = collections.Counter()
    for name in models or RANGES:
        counts, worst = sweep_model(name, int(laws))
        print(f"{name}: {dict(counts)}; worst error {worst:.1e} of the tolerance", flush=True)
        total += counts
    print(dict(total))
    return 1 if total["wrong"] else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

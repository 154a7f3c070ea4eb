"""The reference table of 1850 bids and asks. `python -m tests.support.reference_table` runs all.

The figures come from saddle-point contour integrals and layer-cake quadrature, whose probabilities
were checked against 330-bit Fourier sums.
"""

import json
import sys
from pathlib import Path

import jax

import jaxrisk as jrk
from tests.support.one_of import one_of

LAWS = json.loads((Path(__file__).parents[1] / "data" / "reference_table.json").read_text())
LIMITS = {"ordinary": 1e-8, "hard": 1e-6}


def errors(entry, row, share_programs=True):
    """The scaled error of each side that the row gives, at default settings."""
    model = getattr(jrk, entry["model"])(**entry["parameters"])
    market = {key: entry[key] for key in ("maturity", "rate", "dividend")}
    claim, terms = row["claim"], row["terms"]
    if claim == "log_return":
        law, unit = model.log_return(**market), entry["std"]
    else:
        law, unit = model.asset_price(entry["spot"], **market), 1
    payoff = None
    if claim == "butterfly":
        payoff = jrk.Butterfly(**terms)
    elif terms:
        payoff = jrk.Option(terms["strike"], is_call=claim == "call")
    distortion = getattr(jrk, row["distortion"])(**row["parameters"])
    prices = jrk.bid_ask(law, one_of(distortion) if share_programs else distortion, payoff)
    return [
        abs(float(price) - row[side]) / max(abs(row[side]), unit)
        for side, price in zip(("bid", "ask"), prices, strict=True)
        if side in row
    ]


def main(models):
    jax.config.update("jax_enable_x64", True)
    count = failures = 0
    for entry in LAWS:
        if models and entry["model"] not in models:
            continue
        worst = 0.0
        for row in entry["rows"]:
            try:
                found = errors(entry, row)
            except jrk.AccuracyError as refusal:
                found = [float("inf")]
                print(refusal)
            if not max(found) <= LIMITS[entry["grade"]]:
                failures += 1
                print("missed:", row, found)
            count, worst = count + len(found), max(worst, *found)
        label = f"{entry['model']}, T = {entry['maturity']:.3g}, {entry['grade']}"
        print(f"{label:50} worst error {worst:.1e}", flush=True)
    print(f"{count} values, {failures} rows missed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

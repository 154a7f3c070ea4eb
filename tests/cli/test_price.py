import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxrisk as jrk

FIXTURE = Path(__file__).parents[1] / "data/fit_version_1.json"
MARKET = "--model bs:0.2 --spot 100 --rate 0.03 --dividend 0.01"


def wang_price(row, side, sigma, shift):
    """Under Wang's distortion Black's formula holds with a moved forward."""
    sign, deviation = (1 if row["kind"] == "call" else -1), sigma * row["maturity"] ** 0.5
    forward = row["forward"] * np.exp(sign * shift * deviation * (1 if side == "ask" else -1))
    d1 = np.log(forward / row["strike"]) / deviation + deviation / 2
    legs = forward * norm.cdf(sign * d1) - row["strike"] * norm.cdf(sign * (d1 - deviation))
    return row["discount"] * sign * legs


def test_prices_from_a_model_match_the_closed_form(jaxrisk):
    line = f"price {MARKET} --distortion 'Wang(shift=0.1)' --maturity 0.5 2 --strike 80:120:2 150"
    rows = jaxrisk(f"{line} --json --csv prices.csv").json["prices"]
    assert len(rows) == 2 * 22 * 2 == len(pd.read_csv("prices.csv"))
    for row in rows:
        assert row["forward"] == pytest.approx(100 * np.exp(0.02 * row["maturity"]))
        assert row["discount"] == pytest.approx(np.exp(-0.03 * row["maturity"]))
        for side in ("bid", "ask"):
            assert row[side] == pytest.approx(wang_price(row, side, 0.2, 0.1), rel=1e-7, abs=1e-8)


def test_the_table_has_strikes_about_the_forward(jaxrisk):
    run = jaxrisk(f"price {MARKET} --distortion wang:0.1 --days 365 --kind put --plot p.png")
    heading, _, columns, _, *lines = run.out.splitlines()
    assert heading == "BlackScholes(sigma=0.2) under Wang(shift=0.1)"
    assert columns.split() == ["days", "forward", "strike", "put", "bid", "put", "ask"]
    assert [float(line.split()[2]) for line in lines] == list(range(80, 121, 5))
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_fit_gives_back_its_fitted_prices(jaxrisk):
    fit = jrk.load_fit(FIXTURE)
    run = jaxrisk(f"price '{FIXTURE}' --strike 90,95,105,110 --json -q")
    prices = {(r["maturity"], r["strike"], r["kind"] == "call"): r for r in run.json["prices"]}
    quotes = fit.quotes
    rows = [prices[key] for key in zip(quotes.maturity, quotes.strike, quotes.is_call, strict=True)]
    np.testing.assert_allclose([row["bid"] for row in rows], fit.bid, rtol=1e-5)
    np.testing.assert_allclose([row["ask"] for row in rows], fit.ask, rtol=1e-5)
    assert run.err == ""


def test_between_and_beyond_the_expiries_of_a_fit(jaxrisk):
    fit = jrk.load_fit(FIXTURE)
    run = jaxrisk(f"price '{FIXTURE}' --maturity 0.1 0.625 2 --strike 100 --kind call --json")
    near, far = np.asarray(fit.distortion.shift)
    shifts = [near, (near + far) / 2, far]
    assert run.json["distortion"]["shift"] == pytest.approx(shifts)
    for row, shift in zip(run.json["prices"], shifts, strict=True):
        assert row["forward"] == pytest.approx(100 * np.exp(0.02 * row["maturity"]))
        assert row["discount"] == pytest.approx(np.exp(-0.03 * row["maturity"]))
        assert row["ask"] == pytest.approx(wang_price(row, "ask", float(fit.model.sigma), shift))
    assert "extrapolated" in run.err


def test_options_replace_parts_of_a_fit_and_a_failed_fit_is_flagged(jaxrisk):
    Path("fit.json").write_text(
        json.dumps(json.loads(FIXTURE.read_text()) | {"outcome": "stalled"})
    )
    run = jaxrisk("price fit.json --spot 50 --distortion wang:0 --maturity 1 --strike 50 --json")
    call = run.json["prices"][0]
    assert call["forward"] == pytest.approx(50 * np.exp(0.03))
    assert call["bid"] == pytest.approx(call["ask"])
    assert "did not converge" in run.err


def test_an_infinite_ask_is_still_strict_json(jaxrisk):
    line = f"price {MARKET} --distortion ConstantCostOfCapital:0.1 --maturity 1 --strike 100"
    run = jaxrisk(f"{line} --json")
    call, put = run.json["prices"]
    assert (call["ask"], call["status"], put["status"]) == ("inf", "divergent", "ok")
    assert "diverges" in run.err


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("", 2, "--model, --distortion, --spot, --maturity"),
        ("fit.json", 1, "no such file"),
        (f"{MARKET} --distortion wang --days 1", 2, "wang:shift="),
        (f"{MARKET} --distortion wang:1 --days 1 --maturity 1", 2, "not allowed"),
        (f"{MARKET} --distortion wang:1 --days 0", 2, "--days"),
        (f"'{FIXTURE}' --strike 4,000", 2, "thousands"),
        (f"'{FIXTURE}' --strike 110:90:5", 2, "LOW:HIGH:STEP"),
        (f"'{FIXTURE}' --rate 4", 2, "(-1, 1)"),
        (f"'{FIXTURE}' --spot 1e308 --rate 0.9 --maturity 9", 1, "forward"),
        (f"'{FIXTURE}' --dividend 0.01", 2, "--spot"),
        (f"'{FIXTURE}' --model heston:v0=0.04", 2, "kappa, theta, sigma, rho"),
        (f"'{FIXTURE}' --model kou:0.2,1,0.5,0.5,5", 1, "eta_up"),
    ],
)
def test_mistakes(jaxrisk, arguments, status, text):
    jaxrisk(f"price {arguments}").fails_with(status, text)

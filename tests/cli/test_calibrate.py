import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrisk as jrk


def write_chain(path="chain.csv", **options):
    chain = pd.DataFrame(jrk.synthetic_chain())
    days = pd.to_timedelta((365 * chain.pop("maturity")).round(), "D")
    chain = chain.assign(expiry=pd.Timestamp("2024-01-05") + days, root="SPX")
    chain.rename(columns=options.pop("names", {})).to_csv(path, index=False, **options)


def test_with_no_file_it_recovers_the_synthetic_market_and_says_it_is_synthetic(jaxrisk):
    run = jaxrisk("calibrate --json --csv quotes.csv --save fit.json")
    found = run.json
    assert (run.status, found["converged"], found["synthetic"]) == (0, True, True)
    truth = {"v0": 0.03, "kappa": 3, "theta": 0.05, "sigma": 0.8, "rho": -0.7}
    assert (found["model"].pop("name"), found["distortion"].pop("name")) == ("Heston", "MinMaxVar")
    assert found["model"] == pytest.approx(truth, rel=0.02)
    assert found["distortion"] == pytest.approx({"stress": 0.012}, rel=0.15)
    assert found["quotes_used"] + sum(found["quotes_left_out"].values()) == found["quotes_read"]
    assert sum(row["quotes"] for row in found["by_expiry"]) == found["quotes_used"]
    for text in ("synthetic", "step 1:", "140 in the money"):
        assert text in run.err

    quotes = pd.read_csv("quotes.csv")
    misses = quotes[["fitted_bid", "fitted_ask"]].to_numpy() - quotes[["bid", "ask"]].to_numpy()
    in_spreads = misses / (quotes.ask - quotes.bid).to_numpy()[:, None]
    assert found["rms_error_in_spreads"] == pytest.approx(np.mean(in_spreads**2) ** 0.5)
    assert jrk.load_fit("fit.json").model.kappa == found["model"]["kappa"]


def test_tables_and_plot(jaxrisk):
    write_chain()
    run = jaxrisk(
        "calibrate chain.csv --quote-date 2024-01-05 --max-days 70 --per-expiry --plot fit.svg "
        "--model Heston:kappa=2 --fixed theta=0.05 --bounds rho=-0.5: -q"
    )
    lines = {line.split("  ")[0]: line for line in run.out.splitlines()}
    assert (run.status, run.err) == (0, "")
    assert "Heston and MinMaxVar fitted to SPX on 2024-01-05" in lines
    assert lines["theta"].split() == ["theta", "0.05", "held"]
    assert lines["rho"].endswith("at a bound")
    assert {"stress, 30 days", "stress, 60 days", "2024-02-04", "2024-03-05"} <= set(lines)
    assert "60 days" in Path("fit.svg").read_text()


def test_reading_options_and_standard_input(jaxrisk, monkeypatch):
    write_chain(sep=";", decimal=",", encoding="cp1251", names={"bid": "Спрос", "ask": "x"})
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("chain.csv").read_bytes())))
    found = jaxrisk(
        "calibrate - --json --quote-date 05/01/2024 --dayfirst --decimal , --encoding cp1251 "
        "--columns bid=Спрос,ask=3 --spot 4000 --rate 4% --dividend 0.015 --underlying ABC "
        "--expiry 2024-04-05 --fixed kappa=3,theta=0.05"
    ).json
    (row,) = found["by_expiry"]
    assert (found["underlying"], found["spot"], row["days"]) == ("ABC", 4000, 91)
    assert row["forward"] == pytest.approx(4000 * np.exp(0.025 * 91 / 365))
    assert found["rows_skipped"]


def test_a_free_form_fit_is_saved_with_its_knots(jaxrisk):
    run = jaxrisk("calibrate --distortion free-form --save fit.json")
    fit = jrk.load_fit("fit.json")
    (line,) = (line for line in run.out.splitlines() if line.startswith("psi(0.5) "))
    halfway = np.interp(0.5, fit.distortion.levels, fit.distortion.values)
    assert float(line.split()[1]) == pytest.approx(halfway, abs=1e-6)
    assert halfway == pytest.approx(1 - (1 - 0.5 ** (1 / 1.012)) ** 1.012, abs=2e-3)


@pytest.mark.parametrize("steps", [1, 2])
def test_a_fit_that_does_not_converge_says_so(jaxrisk, steps):
    run = jaxrisk(f"calibrate --max-steps {steps} --json -q")
    assert (run.status, run.json["converged"]) == (3, False)
    assert set(run.json["standard_errors"].values()) == {None}
    assert run.err == f"warning: {run.json['warnings'][0]}\n"
    assert "--max-steps" in run.err
    assert "DID NOT CONVERGE" in jaxrisk(f"calibrate --max-steps {steps}").out


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"", "empty"), (b"a,b\n1,2\n", "unrecognisable"), (b"%PDF", "PDF")],
)
def test_a_bad_file_gets_one_line(jaxrisk, content, cause):
    if content is not None:
        Path("chain.csv").write_bytes(content)
    run = jaxrisk("calibrate chain.csv --json")
    run.fails_with(1, cause)
    assert len(run.err.splitlines()) == 1


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("chain.csv", 1, "pass --quote-date YYYY-MM-DD"),
        ("chain.csv --quote-date soon", 1, "--quote-date 'soon'"),
        ("--min-days 900", 1, "30 to 365 days"),
        ("--min-days 9 --max-days 2", 1, "--max-days"),
        ("--min-days nan", 2, "expected a number"),
        ("--model heston:rho=2", 1, "rho must lie in"),
        ("--model hesten", 2, "Heston"),
        ("--fixed kapa=1", 1, "no parameter is named 'kapa'"),
        ("--bounds kappa=1", 2, "LOW:HIGH"),
        ("--spot 100", 2, "none is given"),
        ("--distortion piecewiselinear", 2, "needs levels, values"),
        ("--distortion free-form --per-expiry", 2, "drop --per-expiry"),
        ("chain.csv --csv ./chain.csv", 2, "would overwrite the input"),
        ("--save a.json --csv a.json", 2, "would overwrite"),
        ("--save nowhere/fit.json", 2, "no folder"),
        ("--save .", 2, "name of a file"),
        ("--plot fit.doc", 2, ".png"),
    ],
)
def test_mistakes(jaxrisk, arguments, status, text):
    write_chain()
    jaxrisk(f"calibrate {arguments}").fails_with(status, text)


def test_the_spx_chain_of_2011_agrees_with_an_independent_fit(jaxrisk, market_data):
    path = market_data / "chains/cboe_spx_2011-01-24.csv"
    found = jaxrisk(f"calibrate '{path}' --min-days 15 --max-days 401 --json").json
    assert found["converged"]
    assert found["quotes_used"] >= 600
    assert found["rms_error_in_spreads"] <= 0.75
    peer = {"v0": 0.018, "kappa": 7.6, "theta": 0.058, "sigma": 2, "rho": -0.68}
    assert {name: found["model"][name] for name in peer} == pytest.approx(peer, rel=0.03)
    assert found["distortion"]["stress"] == pytest.approx(0.021, rel=0.03)


def test_the_crash_week_runs_to_a_result(jaxrisk, market_data):
    run = jaxrisk(f"calibrate '{market_data}/chains/cboe_spx_2020-03-20_quotedata.dat' --json")
    assert (run.status, run.json["quotes_read"]) == (0, 19000)
    assert run.json["model"]["v0"] > 0.25
    assert "Sunday" in run.err

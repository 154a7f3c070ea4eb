"""The commands that read a history: risk and portfolio."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

ES = "ExpectedShortfall(tail=0.05)"


def test_risk_of_prices_agrees_with_sorting(jaxrisk, returns):
    prices = pd.concat([returns[:1].shift(-1, "D") * 0, returns]).add(1).cumprod() * 100
    prices.to_csv("prices.csv")
    run = jaxrisk("risk prices.csv --json --csv table.csv")
    assert "took as prices" in run.err
    assert run.json["rows_skipped"] == {"first price": 1}
    assert (run.json["first_date"], run.json["kinds"]["A"]) == ("2020-01-01", "prices")
    levels = np.arange(201) / 200
    for name, found in run.json["assets"].items():
        ordered = np.sort(returns[name])
        assert found["risk"][ES] == pytest.approx(-ordered[:10].mean())
        assert found["risk"]["ValueAtRisk(tail=0.05)"] == pytest.approx(-ordered[10])
        wang = -ordered @ np.diff(norm.cdf(norm.ppf(levels) + 0.5))
        assert found["risk"]["Wang(shift=0.5)"] == pytest.approx(wang)
        power = 1 + found["acceptability_index"]
        at_index = ordered @ np.diff(1 - (1 - levels ** (1 / power)) ** power)
        assert at_index == pytest.approx(0, abs=1e-9)
        assert found["worst_loss"] == pytest.approx(-ordered[0])
        assert pd.read_csv("table.csv", index_col=0)[ES][name] == pytest.approx(found["risk"][ES])


def test_losses_and_percentages(jaxrisk, returns):
    (100 * returns.abs()).to_csv("losses.csv")
    found = jaxrisk("risk losses.csv --kind losses --distortion es:confidence=0.9 --json").json
    (premium,) = found["assets"]["B"]["risk"].values()
    assert premium == pytest.approx(100 * returns.B.abs().nlargest(20).mean())
    (100 * returns).to_csv("percent.csv")
    jaxrisk("risk percent.csv").fails_with(1, "--percent to divide by 100, or --no-percent")
    found = jaxrisk("risk percent.csv --percent --assets C,A --assets B --json").json
    assert list(found["assets"]) == ["C", "A", "B"]
    assert found["assets"]["A"]["mean"] == pytest.approx(returns.A.mean())
    returns.rename(columns={"A": "A, Inc"}).to_csv("comma.csv")
    found = jaxrisk("""risk comma.csv --assets 'B, "A, Inc",C' --json""").json
    assert list(found["assets"]) == ["B", "A, Inc", "C"]


def test_a_late_starter_costs_the_others_nothing(jaxrisk, returns):
    returns.iloc[:100, 0] = np.nan
    returns.to_csv("late.csv")
    run = jaxrisk("risk late.csv --distortion es:tail=0.005 --standard-errors --json")
    assets = run.json["assets"]
    assert [x["observations"] for x in assets.values()] == [100, 200, 200]
    assert list(assets["A"]["risk"].values()) == pytest.approx([-returns.A.min()])
    assert assets["B"]["standard_errors"].keys() == assets["B"]["risk"].keys()
    assert "less than one of 100" in run.err
    jaxrisk("portfolio late.csv --no-complete").fails_with(1, "--no-complete")


def test_names_from_a_file_stay_text(jaxrisk, returns):
    returns.columns = ["[red]x[/blue]:smile:", "=1+1\x1b[2J", r"_$\oops$"]
    returns.to_csv("odd.csv")
    for command in ("risk", "portfolio"):
        run = jaxrisk(f"{command} odd.csv --csv out.csv --plot out.svg")
        assert run.status == 0
        assert "[red]x[/blue]:smile:" in run.out
        assert "\x1b" not in run.out + run.err + Path("out.svg").read_text()
        assert pd.read_csv("out.csv").asset[1].startswith("'=")


def least_shortfall(values, upper):
    """Rockafellar and Uryasev's linear programme."""
    count, size = values.shape
    return linprog(
        np.r_[np.zeros(size), 1, np.full(count, 1 / (0.05 * count))],
        A_ub=-np.c_[values, np.ones(count), np.eye(count)],
        b_ub=np.zeros(count),
        A_eq=[np.r_[np.ones(size), np.zeros(count + 1)]],
        b_eq=[1],
        bounds=[(0, upper)] * size + [(None, None)] + [(0, None)] * count,
    )


def test_portfolio_agrees_with_a_linear_programme(jaxrisk, returns):
    found = jaxrisk("portfolio returns.csv --max-weight 50% --json").json
    peer = least_shortfall(returns.to_numpy(), 0.5)
    assert found["risk"] == pytest.approx(peer.fun, rel=1e-6)
    assert list(found["weights"].values()) == pytest.approx(peer.x[:3], abs=1e-5)
    assert (found["is_global"], found["frontier"]) == (True, None)


def test_a_risk_cap_and_the_frontier(jaxrisk, returns):
    line = "portfolio returns.csv --risk-cap 0.02 --frontier 3"
    found = jaxrisk(f"{line} --json --csv points.csv --plot frontier.pdf").json
    assert (found["objective"], found["risk"]) == ("most-return", pytest.approx(0.02))
    first, _, last = found["frontier"]
    assert first["risk"] == pytest.approx(least_shortfall(returns.to_numpy(), 1).fun, rel=1e-5)
    assert last["mean"] == pytest.approx(returns.mean().max())
    assert pd.read_csv("points.csv").shape == (3, 5)
    assert Path("frontier.pdf").read_bytes().startswith(b"%PDF")
    assert f"{last['mean']:#.4g}" in jaxrisk(line).out.splitlines()[-1]


@pytest.mark.parametrize(
    ("command", "arguments", "status", "text"),
    [
        ("risk", "--tail 0.95", 2, "--confidence"),
        ("risk", "--confidence 0.05", 2, "--tail"),
        ("risk", "--confidence 95", 2, "(0, 1)"),
        ("risk", "--distortion es:0.05", 2, "tail=0.05"),
        ("risk", "--assets Z", 1, "Z"),
        ("portfolio", "--max-weight 0.2", 1, "infeasible"),
        ("portfolio", "--objective mean-risk", 2, "--risk-aversion"),
        ("portfolio", "--risk-cap 1 --risk-aversion 1", 2, "belongs to"),
        ("portfolio", "--objective risk-parity --min-weight -1e-1", 2, "no constraints"),
        ("portfolio", "--objective most-acceptable --distortion wang:1", 2, "give no value"),
        ("portfolio", "--frontier 1", 2, "whole number"),
    ],
)
def test_mistakes(jaxrisk, returns, command, arguments, status, text):
    jaxrisk(f"{command} returns.csv {arguments}").fails_with(status, text)

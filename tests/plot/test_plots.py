"""Each plot is checked by the numbers that it draws."""

import dataclasses
import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxrisk as jrk
from jaxrisk import plot
from jaxrisk.plot.canvas import literal
from jaxrisk.portfolio import OptimalPortfolio

SAMPLE = np.random.default_rng(0).normal(size=200)


@pytest.fixture
def ax():
    """Axes that must also survive being rendered."""
    figure = Figure(figsize=(4, 3))
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="raw", dpi=30)


@pytest.fixture(scope="module")
def fit():
    return jrk.load_fit(Path(__file__).parents[1] / "data/fit_version_1.json")


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_data()


def portfolio(weights, assets=None):
    weights = np.asarray(weights, float)
    risk = weights @ np.arange(weights.shape[-1])
    return OptimalPortfolio(weights, risk, risk / 2, 0, weights, 0, True, True, assets=assets)


def test_a_distortion_on_new_axes():
    ax = plot.distortion(jrk.Wang(0.5))
    plt.close(ax.figure)
    u, value = curve(ax, "Wang(shift=0.5)")
    np.testing.assert_allclose(value, norm.cdf(norm.ppf(u) + 0.5), atol=1e-12)


def test_a_spectrum_shows_its_jumps(ax):
    knots = jrk.PiecewiseLinear([0.5], [0.8], mass_at_zero=0.2)
    assert plot.spectrum([knots, jrk.ValueAtRisk(tail=0.1)], ax=ax) is ax
    u, slope = ax.lines[1].get_data()
    assert np.interp([0.25, 0.75], u, slope) == pytest.approx([1.2, 0.4])
    arrows = {text.get_text(): text.xy[0] for text in ax.texts}
    assert arrows == pytest.approx({"0.2": 0, "1": 0.1})


def test_wang_shifts_a_normal_density(ax):
    assert plot.density(jrk.Normal(0.0, 1.0), jrk.Wang(2.0), ax=ax) is ax
    x, height = curve(ax, "Wang(shift=2)")
    np.testing.assert_allclose(height, norm.pdf(x + 2), atol=1e-5)
    assert np.trapezoid(height, x) > 0.99


def test_a_distorted_histogram_keeps_its_mass_and_its_mean(ax):
    plot.density(SAMPLE, jrk.ExpectedShortfall(tail=0.25), ax=ax)
    x, height = ax.lines[0].get_data()
    assert np.trapezoid(height, x) == pytest.approx(1)
    assert np.trapezoid(x * height, x) == pytest.approx(np.sort(SAMPLE)[:50].mean(), abs=0.1)


def test_value_against_stress(ax):
    plot.value_against_stress(SAMPLE, jrk.ExpectedShortfall, stresses=[0.5, 0.1], ax=ax)
    ordered = np.sort(SAMPLE)
    assert curve(ax, "bid")[1] == pytest.approx([ordered[:100].mean(), ordered[:20].mean()])
    assert curve(ax, "ask")[1] == pytest.approx([ordered[100:].mean(), ordered[180:].mean()])
    assert ax.get_xlabel() == "ExpectedShortfall tail"


def test_an_infinite_value_is_a_gap_and_a_warning(ax):
    with pytest.warns(UserWarning, match="1 of the 4 values"):
        plot.value_against_stress(
            np.append(SAMPLE[1:], np.inf),
            lambda tail: jrk.RangeValueAtRisk(tail, 0.5),
            stresses=[0, 0.1],
            ax=ax,
        )
    assert np.isnan(curve(ax, "ask")[1]).tolist() == [True, False]


def test_bands_of_an_undistorted_black_scholes_market_are_flat(fit, ax):
    q = fit.quotes
    sign, deviation = np.where(q.is_call, 1, -1), np.array([[0.19], [0.23]]) * q.maturity**0.5
    d1 = np.log(q.forward / q.strike) / deviation + deviation / 2
    legs = q.forward * norm.cdf(sign * d1) - q.strike * norm.cdf(sign * (d1 - deviation))
    residuals = (q.discount * sign * legs - [q.bid, q.ask]) / q.spread
    assert plot.bands(dataclasses.replace(fit, residuals=residuals), ax=ax) is ax
    for band in ax.collections[::2]:
        assert set(band.get_paths()[0].vertices[:, 1].round(6)) == {0.19, 0.23}


def test_bands_make_a_panel_for_each_expiry(fit, ax):
    panels = plot.bands(fit)
    plt.close(panels[0].figure)
    assert [panel.get_title() for panel in panels] == ["91.25 days", "365 days"]
    plot.bands(fit, maturities=0.9, units="price", ax=[ax])
    quoted = np.array(ax.collections[1].get_segments())[..., 1].T
    far = fit.quotes.maturity == 1
    np.testing.assert_array_equal(quoted, [fit.quotes.bid[far], fit.quotes.ask[far]])


@pytest.mark.parametrize("expiries", [2, 30])
def test_implied_stress_is_in_order_of_strike(ax, expiries):
    maturity = np.arange(1, expiries + 1)[:, None] / 12
    terms = {"is_call": True, "bid": 1, "ask": 2, "forward": 100}
    quotes = jrk.Quotes(strike=[110, 90, 100], maturity=maturity, **terms)
    plot.implied_stress(quotes, np.arange(len(quotes)), ax=ax)
    assert len(ax.lines) == expiries
    np.testing.assert_allclose(ax.lines[1].get_data(), [[0.9, 1, 1.1], [4, 5, 3]])


def test_weights_leave_out_the_unheld_and_pool_the_smallest(ax):
    plot.weights(portfolio([0, *np.arange(1, 21) / 210]), ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert (names[0], names[-1], len(names)) == ("asset 20", "6 others", 15)
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)


def test_a_frontier_with_short_sales(ax):
    points = portfolio([[1, 0], [0.5, 0.5], [-0.5, 1.5]], ("_a", "$\\b$"))
    plot.weights(points, ax=ax)
    assert ax.get_ylim() == pytest.approx((-0.5, 1.5))
    assert len(ax.get_legend().get_texts()) == 2
    line = plot.frontier(points, ax=Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_data(), [[0, 0.5, 1.5], [0, 0.25, 0.75]])


@pytest.mark.parametrize(("branches", "periods"), [(2, 2), (3, 2), (2, 20)])
def test_a_plan(ax, branches, periods):
    sums = tuple(np.arange((branches - 1) * date + 1.0) for date in range(periods + 1))
    plan = jrk.ConsumptionPlan(sums, sums, sums, tuple(-x[:, None] for x in sums), 0, 0, True)
    plot.plan(plan, show="risky", ax=ax)
    edges, nodes = ax.collections
    assert len(edges.get_segments()) == branches * sum(map(len, sums[:-1]))
    assert tuple(nodes.get_offsets()[nodes.get_sizes().argmax()]) == (periods, periods)
    assert ("-1" in [text.get_text() for text in ax.texts]) == (periods == 2)


@given(st.text("$\\_^{a\n\x1b", max_size=8))
def test_a_label_is_never_mathematics(text):
    from matplotlib.cbook import is_math_text

    label = literal(text)
    assert label.isprintable()
    assert not is_math_text(label)
    assert label.count("$") == text.count("$")


def test_mistakes_open_no_figure(fit):
    cases = {
        "expected a distortion": lambda: plot.distortion(jrk.Wang),
        "several columns": lambda: plot.density(np.ones((5, 2))),
        "NaN": lambda: plot.density([1.0, np.nan]),
        "interval": lambda: plot.density(SAMPLE, interval=(1, 0)),
        "one parameter": lambda: plot.value_against_stress(SAMPLE, jrk.MinMaxVar2),
        "fit to quotes": lambda: plot.bands(fit.quotes),
        "as many axes": lambda: plot.bands(fit, ax=[]),
        "a stress each": lambda: plot.implied_stress(fit.quotes, [1.0]),
        "optimal_portfolio": lambda: plot.weights([0.5, 0.5]),
    }
    before = plt.get_fignums()
    for text, draw in cases.items():
        with pytest.raises(jrk.ParameterError, match=text):
            draw()
    assert plt.get_fignums() == before

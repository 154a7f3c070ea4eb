import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import optimize

import jaxrisk as jrk
from jaxrisk.calibration import starts

START = jrk.BlackScholes(0.6), jrk.Wang(0.3)
TRUTH = [0.04, 1.5, 0.06, 0.6, -0.7, 0.05]


def errors(quotes, prices):
    return (np.array(prices) - [quotes.bid, quotes.ask]) / quotes.spread


def scipy_fit(residuals, start, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return optimize.least_squares(lambda x: residuals(x).ravel(), start, **tight, **options).x


@pytest.fixture(scope="module")
def heston_quotes(contracts):
    model, psi = jrk.Heston(*TRUTH[:5]), jrk.MinMaxVar(TRUTH[5])
    rows = {name: column.reshape(3, -1) for name, column in contracts.items()}
    prices = [
        jrk.bid_ask(
            model.asset_price(forward[0], maturity[0]),
            psi,
            jrk.Option(strike, is_call=calls),
            discount=discount[0],
        )
        for strike, maturity, calls, forward, discount in zip(*rows.values(), strict=True)
    ]
    bid, ask = np.concatenate(prices, axis=1)
    return jrk.Quotes(**contracts, bid=bid, ask=ask)


@pytest.mark.parametrize(
    "start",
    [
        [0.24, 1.5, 0.06, 0.6, 0.7, 1.0],
        [0.04 / 6, 4.0, 0.02, 0.2, 0.5, 1.0],
        [0.24, 0.3, 0.2, 1.5, 0.9, 1.0],  # the asks of its calls are infinite
        [0.04, 1.0, 0.04, 0.3, 0.0, 0.0],
    ],
)
def test_heston_comes_back_from_a_distant_start(heston_quotes, start):
    fit = jrk.calibrate(jrk.Heston(*start[:5]), jrk.MinMaxVar(start[5]), heston_quotes)
    assert fit.converged and fit.rms_error_in_spreads < 1e-5
    np.testing.assert_allclose(jax.tree.leaves((fit.model, fit.distortion)), TRUTH, rtol=1e-5)


def test_the_fit_agrees_with_scipy_on_the_closed_form(wang_quotes, wang_prices):
    quotes, seen = wang_quotes(noise=0.3), []
    fit = jrk.calibrate(*START, quotes, tolerance=1e-12, progress=lambda *a: seen.append(a))
    expected = scipy_fit(lambda x: errors(quotes, wang_prices(*x)), [0.3, 0.1])
    np.testing.assert_allclose(fit.estimate, expected, rtol=1e-6)
    np.testing.assert_allclose([fit.bid, fit.ask], wang_prices(*expected), rtol=1e-5)
    squares = errors(quotes, wang_prices(*expected)) ** 2
    np.testing.assert_allclose(fit.rms_error_in_spreads, squares.mean() ** 0.5, rtol=1e-6)
    by_expiry = [(row.quotes, row.rms_error_in_spreads**2) for row in fit.by_expiry()]
    np.testing.assert_allclose(
        by_expiry, [(9, s) for s in squares.reshape(2, 3, 9).mean((0, 2))], 1e-4
    )
    assert seen[-1] == (fit.steps, fit.rms_error_in_spreads) and len(seen) == fit.steps
    assert "BlackScholes and Wang" in str(fit) and "on 27 quotes" in str(fit)


def test_two_stages_fit_the_mids_and_then_the_spreads(wang_quotes, wang_prices):
    quotes = wang_quotes(noise=0.3)
    fit = jrk.calibrate(*START, quotes, method="two-stage", tolerance=1e-12)
    (sigma,) = scipy_fit(lambda x: errors(quotes, wang_prices(x[0], 0)).mean(0), [0.3])
    (shift,) = scipy_fit(lambda x: np.diff(errors(quotes, wang_prices(sigma, x[0])), axis=0), [0.1])
    np.testing.assert_allclose(fit.estimate, [sigma, shift], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"method": "two-stage"}, {"loss": "huber", "loss_scale": 0.2}]
)
def test_standard_errors_match_the_scatter_of_fits(wang_quotes, options):
    near = jrk.BlackScholes(0.25), jrk.Wang(0.05)
    fits = [
        jrk.calibrate(*near, wang_quotes(noise=0.2, seed=seed), tolerance=1e-4, **options)
        for seed in range(60)
    ]
    claimed = np.sqrt(np.mean([np.diag(fit.covariance) for fit in fits], axis=0))
    # The deviation of 60 draws is itself uncertain by 9%.
    np.testing.assert_allclose(np.std([fit.estimate for fit in fits], axis=0), claimed, rtol=0.25)


def test_each_expiry_can_have_its_own_stress(wang_quotes):
    shifts = [0.09, 0.05, 0.02]
    quotes = wang_quotes(shift=np.repeat(shifts, 9)).select(
        np.random.default_rng(0).permutation(27)
    )
    fit = jrk.calibrate(*START, quotes, per_expiry=True)
    assert fit.names == ("sigma", "shift[0]", "shift[1]", "shift[2]")
    np.testing.assert_allclose(fit.distortion.shift, shifts, rtol=1e-6)
    held = jrk.calibrate(*START, quotes, per_expiry=True, fixed={"shift[1]": 0.07})
    assert held.distortion.shift[1] == 0.07 and "shift[1]" not in held.names


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_resists_stale_quotes(wang_quotes, wang_prices, loss):
    stale = np.isin(np.arange(27), [4, 13, 22])
    quotes = wang_quotes(sigma=np.where(stale, 0.5, 0.25))
    fit = jrk.calibrate(*START, quotes, loss=loss, loss_scale=0.3, tolerance=1e-13)
    expected = scipy_fit(
        lambda x: errors(quotes, wang_prices(*x)), [0.25, 0.05], loss=loss, f_scale=0.3
    )
    np.testing.assert_allclose(fit.estimate, expected, rtol=1e-5)
    plain = jrk.calibrate(*START, quotes)
    assert abs(fit.model.sigma - 0.25) < abs(plain.model.sigma - 0.25) / 5


def test_a_weight_counts_like_a_repeated_quote(wang_quotes):
    counts = np.arange(27) % 3
    weighted = jrk.calibrate(*START, wang_quotes(noise=0.3, weight=counts))
    repeated = jrk.calibrate(
        *START, wang_quotes(noise=0.3).select(np.repeat(np.arange(27), counts))
    )
    np.testing.assert_allclose(weighted.estimate, repeated.estimate, rtol=1e-6)


def test_new_sizes_and_options_compile_nothing(wang_quotes, caplog):
    quotes = wang_quotes(noise=0.3)
    jrk.calibrate(*START, quotes)
    with jax.log_compiles():
        jrk.calibrate(*START, quotes.select(np.arange(600) % 17), loss="huber", fixed="shift")
        jrk.calibrate(*START, quotes.select(np.arange(20)), method="two-stage", starts=2)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_fits_map_over_days_and_a_bad_day_fails_alone(wang_quotes):
    days = [wang_quotes(noise=0.3), wang_quotes(0.4, 0.1, noise=0.2).select(np.arange(5, 18))]
    stack = jrk.Quotes.stack([*days, days[0]])
    stack.bid[2, 3] = np.nan
    fits = jax.vmap(lambda quotes: jrk.calibrate(*START, quotes, method="two-stage"))(stack)
    np.testing.assert_array_equal(fits.converged, [True, True, False])
    assert np.isnan(fits.model.sigma[2]) and "2 of 3" in str(fits)
    for i, quotes in enumerate(days):
        alone = jrk.calibrate(*START, quotes, method="two-stage")
        np.testing.assert_allclose(fits.estimate[i], alone.estimate, rtol=1e-7)
        np.testing.assert_allclose(fits.covariance[i], alone.covariance, rtol=1e-5)
        np.testing.assert_allclose(fits.rms_error_in_spreads[i], alone.rms_error_in_spreads, 1e-7)


def test_the_fit_is_differentiable_in_the_quotes(wang_quotes, lattice):
    quotes = wang_quotes(noise=0.5)
    direction = np.random.default_rng(1).normal(size=27) * quotes.spread

    def outputs(ask):
        moved = eqx.tree_at(lambda q: q.ask, quotes, ask)
        fit = jrk.calibrate(lattice, jrk.MaxVar(0.1), moved, tolerance=1e-15)
        return fit.distortion.stress + fit.model.sigma + 0.01 * fit.rms_error_in_spreads

    slope = jax.jit(jax.grad(outputs))(quotes.ask) @ direction
    up, down = (outputs(quotes.ask + step * direction) for step in (1e-3, -1e-3))
    np.testing.assert_allclose(slope, (up - down) / 2e-3, rtol=1e-4)


def test_warnings(wang_quotes, heston_quotes):
    with pytest.warns(jrk.CalibrationWarning, match="American"):
        jrk.calibrate(*START, wang_quotes(american=True))
    model = jrk.Heston(0.04, 1.0, 0.04, 0.0, -0.5)
    with pytest.warns(jrk.CalibrationWarning, match="other values of rho fit as well"):
        jrk.calibrate(model, jrk.MinMaxVar, heston_quotes, fixed=["sigma", "kappa"])


def test_bad_arguments_are_named(wang_quotes):
    quotes = wang_quotes()
    with pytest.raises(TypeError, match="from_chain"):
        jrk.calibrate(*START, jrk.synthetic_chain())
    with pytest.raises(TypeError, match="expected a model"):
        jrk.calibrate(*START[::-1], quotes)
    with pytest.raises(jrk.ParameterError, match="'joint', 'two-stage'"):
        jrk.calibrate(*START, quotes, method="both")
    with pytest.raises(jrk.ParameterError, match="vmap"):
        jrk.calibrate(*START, jrk.Quotes.stack([quotes, quotes]))
    with pytest.raises(jrk.ParameterError, match="no default start"):
        jrk.calibrate(START[0], jrk.PiecewiseLinear, quotes)
    with jax.enable_x64(False), pytest.raises(jrk.AccuracyError, match="jax_enable_x64"):
        jrk.calibrate(*START, quotes)


@pytest.mark.parametrize("sigma", [0.12, 0.3, 1.0])
def test_default_starts_have_the_variance_of_the_quotes(wang_quotes, sigma):
    quotes = wang_quotes(sigma)
    for kind in set(jrk.Model.__subclasses__()) & set(map(vars(jrk).get, jrk.models.__all__)):
        spread = starts.starting_model(kind, quotes).regularity(np.asarray(0.5)).spread
        assert 0.8 < spread / (sigma * 0.5**0.5) < 1.25, kind
    assert 0.03 < starts.starting_distortion(jrk.Wang, quotes).shift < 0.07


def test_the_synthetic_chain_is_on_ticks_and_gives_back_its_model():
    quotes = jrk.Quotes.from_chain(jrk.synthetic_chain())
    np.testing.assert_allclose(quotes.ask * 20, np.round(quotes.ask * 20), rtol=1e-12)
    fit = jrk.calibrate(jrk.Heston, jrk.MinMaxVar, quotes)
    np.testing.assert_allclose(jax.tree.leaves(fit.model), [0.03, 3, 0.05, 0.8, -0.7], rtol=0.01)
    assert 0.012 < fit.distortion.stress < 0.014  # rounding outward widens the spreads


def test_spx_in_2011(market_data):
    chain = jrk.read_option_chain(market_data / "chains/cboe_spx_2011-01-24.csv")
    quotes = jrk.Quotes.from_chain(chain, min_days=15, max_days=401)
    fit = jrk.calibrate(jrk.Heston, jrk.MinMaxVar, quotes)
    assert fit.converged and len(quotes) == 631 and fit.rms_error_in_spreads < 0.72
    np.testing.assert_allclose(fit.estimate, [0.018, 7.6, 0.058, 2.0, -0.68, 0.021], rtol=0.01)


def test_spx_in_the_crash_week(market_data):
    chain = jrk.read_option_chain(market_data / "chains/cboe_spx_2020-03-20_quotedata.dat")
    quotes = jrk.Quotes.from_chain(chain, min_days=15, max_days=401)
    fit = jrk.calibrate(jrk.Heston, jrk.MinMaxVar, quotes)
    assert fit.converged and fit.model.v0 > 0.4 and fit.model.rho < -0.7

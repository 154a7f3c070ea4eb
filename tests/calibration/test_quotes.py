import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk
from jaxrisk.calibration.pricing import Layout
from jaxrisk.calibration.quotes import ROW_WIDTH

GOOD = {
    "strike": [90, 110],
    "maturity": 1,
    "is_call": [False, True],
    "bid": 1,
    "ask": 2,
    "forward": 100,
}


def chain_of(forward=101.0, discount=0.97, days=73, strikes=range(70, 131, 2), root="A"):
    strike = np.array(strikes, float)
    put = discount * 4 * np.logaddexp(0, (strike - forward) / 4) + 0.2
    mid = np.concatenate([put + discount * (forward - strike), put])
    kind = np.repeat(["call", "put"], strike.size)
    columns = {"strike": np.tile(strike, 2), "kind": kind, "bid": mid - 0.1, "ask": mid + 0.1}
    return pd.DataFrame({"maturity": days / 365, **columns, "root": root})


def test_parity_gives_the_forward_and_the_discount():
    quotes = jrk.Quotes.from_chain(pd.concat([chain_of(), chain_of(103, 0.9, days=365)]))
    for maturity, terms in (0.2, (101, 0.97)), (1.0, (103, 0.9)):
        one = quotes.select(quotes.maturity == maturity)
        np.testing.assert_allclose(np.c_[one.forward, one.discount], [terms] * 31, rtol=1e-12)
    np.testing.assert_array_equal(quotes.is_call, quotes.strike >= quotes.forward)


@given(st.integers(0, 1000))
def test_parity_ignores_stale_quotes_in_the_money(seed):
    chain, random = chain_of(), np.random.default_rng(seed)
    stale = random.choice(np.flatnonzero(chain.bid > 6), 10, replace=False)
    for side in "bid", "ask":
        chain.loc[stale, side] += np.random.default_rng(seed).uniform(1, 5, 10)
    quotes = jrk.Quotes.from_chain(chain)
    np.testing.assert_allclose([quotes.forward[0], quotes.discount[0]], [101, 0.97], rtol=1e-9)


def test_every_quote_left_out_has_a_reason():
    main = chain_of()
    main.loc[29, "bid"] = 0
    main.loc[28, ["bid", "ask"]] = 0.4, 0.3
    main.loc[27, ["bid", "ask"]] = 0.3
    main.loc[26, "ask"] = np.nan
    main.loc[25, ["bid", "ask"]] = 200, 201
    others = [
        chain_of(days=0, strikes=[100]),
        chain_of(days=900, strikes=[90, 100]),
        chain_of(days=30, strikes=[100, 102]),
        chain_of(forward=102, strikes=[80, 82, 84], root="B"),
        chain_of(days=50, discount=3.0, strikes=[96, 98, 100, 102]),
    ]
    chain = pd.concat([*others, main])
    quotes = jrk.Quotes.from_chain(chain, max_days=400)
    assert quotes.left_out == {
        "expired": 2,
        "outside the days asked for": 4,
        "missing value": 1,
        "zero bid": 1,
        "crossed": 1,
        "zero spread": 1,
        "duplicate": 6,
        "too few strikes": 4,
        "no sensible forward": 8,
        "in the money": 31,
        "above its upper bound": 1,
    }
    assert len(quotes) + sum(quotes.left_out.values()) == len(chain)
    assert (
        quotes.bid[quotes.strike == 80]
        == main.bid[(main.strike == 80) & (main.kind == "put")].item()
    )
    assert "1 crossed" in repr(quotes)


def test_the_limits_on_days_are_inclusive():
    chain = pd.concat([chain_of(days=days, discount=1.0) for days in (14, 15, 401, 402)])
    quotes = jrk.Quotes.from_chain(chain, min_days=15, max_days=401)
    np.testing.assert_allclose(365 * quotes.maturities, [15, 401])


def test_a_chain_of_calls_needs_a_rate_and_a_dividend():
    calls = chain_of().query("kind == 'call'")
    with pytest.raises(jrk.ParameterError, match=r"31 too few strikes.*`rate` and `dividend`"):
        jrk.Quotes.from_chain(calls)
    calls.attrs["spot"] = 100.0
    quotes = jrk.Quotes.from_chain(calls, rate=0.05, dividend=0.01)
    np.testing.assert_allclose(
        [quotes.forward[0], quotes.discount[0]], [100 * np.exp(0.008), np.exp(-0.01)]
    )
    one_pair = jrk.Quotes.from_chain(chain_of(strikes=[100]), rate=-np.log(0.97) / 0.2)
    np.testing.assert_allclose(one_pair.forward, 101)


@pytest.mark.parametrize(
    ("chain", "options", "message"),
    [
        (chain_of().drop(columns="ask"), {}, "has no ask"),
        (chain_of().assign(kind="c"), {}, 'must be "call" or "put"'),
        (chain_of().iloc[:0], {}, "it is empty"),
        (chain_of(days=-3), {}, "check the quote date"),
        (chain_of(), {"min_days": 100}, "73 to 73 days away"),
        (chain_of(), {"min_days": 9, "max_days": 3}, "must not exceed"),
        (chain_of(), {"dividend": 0.01}, "only with `rate`"),
        ("chain.csv", {}, "read_option_chain"),
    ],
)
def test_an_unusable_chain_says_why(chain, options, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.Quotes.from_chain(chain, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ask": [2, 1]}, "quote 1 has bid 1 and ask 1"),
        ({"bid": np.nan}, "bid must lie in"),
        ({"maturity": 0}, "maturity must lie in"),
        ({"is_call": ["put", "call"]}, "True or False"),
        ({"forward": [1, 2, 3]}, "do not broadcast"),
        ({"strike": [], "is_call": True}, "at least one"),
        ({"weight": 0}, "every weight"),
    ],
)
def test_bad_quotes_are_refused(change, message):
    with pytest.raises(jrk.ParameterError, match=message):
        jrk.Quotes(**{**GOOD, **change})


def test_a_stack_pads_with_quotes_that_do_not_count():
    one = jrk.Quotes(**GOOD)
    stack = jrk.Quotes.stack([one, one.select([1])])
    np.testing.assert_array_equal(stack.weight, [[1, 1], [1, 0]])
    np.testing.assert_array_equal(jax.vmap(lambda q: q.strike @ q.weight)(stack), [200, 110])


@given(st.integers(0, 1000))
def test_the_layout_puts_each_quote_in_a_row_of_its_own_maturity(seed):
    random = np.random.default_rng(seed)
    maturity = random.choice([0.1, 0.2, 0.7, 2.0], 400, p=[0.7, 0.2, 0.09, 0.01])
    weight = random.random(400) > 0.1
    quotes = jrk.Quotes(
        **{**GOOD, "strike": 100, "is_call": True, "maturity": maturity}, weight=weight
    )
    fewest = sum(-(-np.sum(weight & (maturity == t)) // ROW_WIDTH) for t in quotes.maturities)
    for build in Layout.by_expiry, eqx.filter_jit(Layout.by_expiry):
        members, active, row, place = map(np.asarray, build(quotes))
        np.testing.assert_array_equal(members[row, place][weight], np.flatnonzero(weight))
        assert np.ptp(maturity[members], axis=1).max() == 0
        assert weight[members].all() and active[row].all() and active.sum() == fewest


@pytest.mark.parametrize(
    ("name", "date", "forward"),
    [
        ("cboe_spx_2011-01-24.csv", None, 1290.59),
        ("cboe_spx_2020-03-20_quotedata.dat", None, 2304.92),
        ("cboe_spy_2025-09-25_quotedata.csv", None, 658.05),
        ("yfinance_spx_2026-01-30.csv", "2026-01-30", 6938),
    ],
)
def test_real_chains_give_smooth_forwards_and_a_full_account(market_data, name, date, forward):
    chain = jrk.read_option_chain(market_data / "chains" / name, quote_date=date)
    quotes = jrk.Quotes.from_chain(chain)
    assert len(quotes) + sum(quotes.left_out.values()) == len(chain)
    assert np.all(np.abs(np.log(quotes.forward / forward)) < 0.003 + 0.04 * quotes.maturity)
    assert np.all(np.abs(np.log(quotes.discount)) < 0.006 + 0.04 * quotes.maturity)
    assert quotes.american == ("spy" in name)


def test_an_adjusted_series_is_not_mixed_with_the_standard_one():
    adjusted = chain_of(forward=60.0, strikes=range(41, 140, 2), root="A1")
    quotes = jrk.Quotes.from_chain(pd.concat([chain_of(), adjusted]))
    assert quotes.left_out == {"adjusted contract": len(adjusted), "in the money": 31}
    np.testing.assert_allclose(quotes.forward, 101)
    np.testing.assert_allclose(jrk.Quotes.from_chain(adjusted).forward, 60)

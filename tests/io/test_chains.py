"""The same four invented quotes in the layouts that users have, and the real files."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

from jaxrisk import ReadError, read_option_chain

QUOTES = [
    (4700.0, "call", 61.5, 62.5),
    (4700.0, "put", 40.1, 41.2),
    (4750.0, "call", 35.0, 36.0),
    (4750.0, "put", 63.4, 64.6),
]
DAY = {"quote_date": "2024-01-05"}
DAYS = {**DAY, "expiry": "2024-01-19"}


def long(header, row, above=""):
    rows = [
        row.format(k=k, kind=kind, C=kind[0].upper(), b=b, a=a, osi=f"{k * 1000:08.0f}")
        for k, kind, b, a in QUOTES
    ]
    return above + "\n".join([header, *rows]) + "\n"


def wide(header, row, above=""):
    rows = [
        row.format(k=k, cb=cb, ca=ca, pb=pb, pa=pa, osi=f"{k * 1000:08.0f}")
        for (k, _, cb, ca), (_, _, pb, pa) in zip(QUOTES[::2], QUOTES[1::2], strict=True)
    ]
    return above + "\n".join([header, *rows]) + "\n"


def read(text, **options):
    return read_option_chain(StringIO(text), **options)


def assert_quotes(chain):
    assert sorted(chain[["strike", "kind", "bid", "ask"]].itertuples(index=False)) == QUOTES
    assert (chain["expiry"] == "2024-01-19").all()
    assert (chain["maturity"] == 14 / 365).all()
    assert chain.attrs["quote_date"] == "2024-01-05"


PLAIN = long("date,expiry,strike,type,bid,ask", "2024-01-05,2024-01-19,{k},{kind},{b},{a}")
SPX = {"spot": 4712.5, "underlying": "SPX", "american": False}
LAYOUTS = {
    "plain": (PLAIN, {}, {"spot": None, "underlying": None, "american": None, "skipped": {}}),
    "cboe 2011": (
        wide(
            "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,",
            "24 Jan {k} (SPX2419A{k:.0f}-E),0,0,{cb},{ca},0,0,"
            "24 Jan {k} (SPX2419M{k:.0f}-E),0,0,{pb},{pa},0,0,",
            "SPX (S&P 500 INDEX),4712.5,+7.24,\nJan 05 2024 @ 14:03 ET,\n",
        ),
        {},
        SPX,
    ),
    "cboe 2020": (
        wide(
            "Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask",
            "01/19/2024,SPXW240119C{osi},{cb},{ca},{k},SPXW240119P{osi},{pb},{pa}",
            "^SPX (Standard & Poors 500 Index),4712.5,-1.5\nJan 05 2024 @ 18:24 ET,Bid,1,Ask,2\n",
        ),
        {},
        SPX,
    ),
    "cboe 2025": (
        wide(
            "Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask",
            "Fri Jan 19 2024,BKNG240119C{osi},{cb},{ca},{k},BKNG240119P{osi},{pb},{pa}",
            '\nBkng,"Last: 4,712.50",Change: -3\n"Date: January 5, 2024 at 9:05 PM EST",Bid: 1\n',
        ),
        {},
        {"spot": 4712.5, "underlying": "BKNG", "american": True},
    ),
    "optionmetrics": (
        long(
            "secid,date,exdate,last_date,cp_flag,strike_price,best_bid,best_offer,ticker,exercise_style",
            "108105,20240105,19JAN2024,,{C},{k:.0f}000,{b},{a},SPX,E",
        ),
        {},
        {"underlying": "SPX", "american": False},
    ),
    "optionmetrics, rescaled by its user": (
        long(
            "date,exdate,cp_flag,strike_price,best_bid,best_offer",
            "2024-01-05,2024-01-19,{C},{k},{b},{a}",
        ),
        {},
        {"notes": []},
    ),
    "optionmetrics with symbols": (
        long(
            "date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer",
            "01/05/2024,SPX 240119{C}{k:.0f}000,01/19/2024,{C},{k:.0f}000,{b},{a}",
        ),
        {},
        {"underlying": "SPX"},
    ),
    "datashop": (
        long(
            "underlying_symbol,quote_date,root,expiration,strike,option_type,close,bid_size_1545,"
            "bid_1545,ask_1545,underlying_bid_1545,underlying_ask_1545,bid_eod,ask_eod",
            "^SPX,2024-01-05,SPXW,2024-01-19,{k},{C},0,9,{b},{a},4712,4713,1,2",
        ),
        {},
        SPX,
    ),
    "optionsdx": (
        wide(
            "[QUOTE_UNIXTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_SIZE], "
            "[C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [STRIKE_DISTANCE]",
            "1704488400, 2024-01-05, 4712.5, 2024-01-19, 14.0, 1 x 2, {cb}, {ca}, {k}, {pb}, {pa},",
        ),
        {},
        {"spot": 4712.5},
    ),
    "orats": (
        wide(
            "ticker,stkPx,expirDate,yte,strike,cVolu,cBidPx,cAskPx,pBidPx,pAskPx,cBidIv,trade_date",
            "SPX,4712.5,1/19/2024,0.038,{k},1,{cb},{ca},{pb},{pa},0.2,1/5/2024",
        ),
        {},
        SPX,
    ),
    "nasdaq": (
        wide(
            'Exp. Date,Last,Bid,Ask,Open Int.,Strike,Last,Bid,Ask,Open Int.\n"January 19, 2024"',
            'Jan 19,--,{cb},{ca},--,"{k:,.2f}",--,{pb},{pa},5',
            ",Calls,,,,,Puts,,,\n",
        ),
        DAY,
        {"skipped": {"text": 1}},
    ),
    "interactive brokers": (
        long(
            "symbol,secType,lastTradeDateOrContractMonth,strike,right,tradingClass,bid,ask,undPrice",
            "SPX,OPT,20240119,{k},{C},SPXW,{b},{a},4712.5",
        ),
        DAY,
        SPX,
    ),
    "trader workstation": (
        long(
            "Financial Instrument,Bid,Ask,Last", "SPX (SPXW) Jan19'24 {k:.0f} {kind},{b},{a},C1.5"
        ),
        DAY,
        {"underlying": "SPX"},
    ),
    "nse": (
        wide(
            ",OI,CHNG IN OI,LTP,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,LTP,OI,",
            ',"1,25,400",-,-,50,{cb},{ca},50,"{k:,.2f}",50,{pb},{pa},50,-,-,',
            "CALLS,,PUTS\n",
        ),
        DAYS,
        {},
    ),
    "mirrored, puts first, unlabelled": (
        wide("Ask,Bid,Strike,Bid,Ask", "{pa},{pb},{k},{cb},{ca}"),
        DAYS,
        {},
    ),
    "puts first, labelled": (
        wide("Bid,Ask,Strike,Bid,Ask", "{pb},{pa},{k},{cb},{ca}", "Puts,,,Calls,\n"),
        DAYS,
        {"notes": []},
    ),
    "sides in brackets": (
        wide("Strike ($),Bid (Put),Ask (Put),Bid (Call),Ask (Call)", "{k},{pb},{pa},{cb},{ca}"),
        DAYS,
        {},
    ),
    "thinkorswim": (
        wide(
            ",,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,,",
            ",,{cb},C,{ca},C,19 JAN 24,{k},{pb},P,{pa},C,,",
            "Stock quote and option quote for SPX on 1/5/24 10:00:00\n\nUNDERLYING\n"
            "LAST,LX,BID,ASK\n4712.5,C,4712,4713\n\n19 JAN 24  (14)  100\n",
        ),
        {"dayfirst": False},
        SPX,
    ),
    "barchart": (long("Strike,Bid,Ask,Time", "{k:.2f}{C},{b},{a},13:05 CT"), DAYS, {}),
    "the date in a footer": (
        long("Strike,Bid,Ask", "{k:.2f}{C},{b},{a}") + "Downloaded as of 01-05-2024 02:05pm CST",
        {"expiry": "2024-01-19", "dayfirst": False},
        {"skipped": {"text": 1}},
    ),
    "schwab": (long("Symbol,Bid,Ask", "SPXW 01/19/2024 {k:.2f} {C},${b},${a}"), DAY, {}),
    "fidelity": (long("Symbol,Bid,Ask", "-SPXW240119{C}{k:.0f},{b},{a}"), DAY, {}),
    "bloomberg": (
        long("Security\tPX_BID\tPX_ASK", "SPX US 01/19/24 {C}{k:.0f} Index\t{b}\t{a}"),
        DAY,
        {},
    ),
    "padded symbol in an unnamed column": (
        long(",bid,ask", "SPXW  240119{C}{osi},{b},{a}"),
        DAY,
        {},
    ),
    "days to expiry": (long("K,cp,dte,bid,ask", "{k},{C},14,{b},{a}"), DAY, {}),
    "expiry and days settle the date": (
        long("K,cp,maturity,dte,bid,ask", "{k},{C},2024-01-19,14,{b},{a}"),
        {},
        {},
    ),
    "facts in titles": (
        long(
            "strike,type,bid,ask",
            "{k},{kind},{b},{a}",
            'Symbol,SPX\nExpiry Date,19-Jan-2024\nAs of,05-Jan-2024\nUnderlying Value,"4,712.50"\n',
        ),
        {},
        SPX,
    ),
    "a table of calls over a table of puts": (
        "Calls\nStrike,Bid,Ask\n4700,61.5,62.5\n4750,35,36\n\n"
        "Puts\nStrike,Bid,Ask\n4700,40.1,41.2\n4750,63.4,64.6\n",
        DAYS,
        {"skipped": {"title": 1, "blank": 1, "text": 1, "repeated header": 1}},
    ),
    "the user's names": (
        long("x,y,z,w", "{k},{kind},{b},{a}"),
        {**DAYS, "columns": {"strike": "X", "bid": "z", "ask": "w"}},
        {},
    ),
    "the user's positions": (
        long("x,y,z,w", "{k},{kind},{b},{a}", "A title\n"),
        {**DAYS, "columns": {"strike": 0, "bid": 2, "ask": 3}},
        {"skipped": {"title": 1}},
    ),
}


@pytest.mark.parametrize(("text", "options", "attrs"), LAYOUTS.values(), ids=LAYOUTS)
def test_layout(text, options, attrs):
    chain = read(text, **options)
    assert_quotes(chain)
    assert {name: chain.attrs[name] for name in attrs} == attrs


def test_frames():
    frame = pd.read_csv(StringIO(PLAIN), parse_dates=["date", "expiry"])
    assert_quotes(read_option_chain(frame))
    assert_quotes(read_option_chain(frame.set_index(["expiry", "strike"])))
    pivot = frame.pivot(index="strike", columns="type", values=["bid", "ask"])
    for table in (pivot, pivot.swaplevel(axis=1), pivot.sort_index(axis=1, level=1)):
        assert_quotes(read_option_chain(table, **DAYS))
    assert_quotes(read_option_chain(pivot.iloc[:, [1, 0, 2, 3]], **DAYS))
    repeated_names = pd.read_csv(StringIO(LAYOUTS["cboe 2020"][0]), skiprows=2)
    assert_quotes(read_option_chain(repeated_names, **DAY))


def test_a_chain_reads_back_as_itself():
    chain = read(LAYOUTS["cboe 2011"][0])
    again = read_option_chain(chain)
    pd.testing.assert_frame_equal(again, chain)
    assert {name: again.attrs[name] for name in SPX} == SPX
    pd.testing.assert_frame_equal(read(chain.to_csv()), chain)


def test_prices_in_coin_become_dollars():
    text = "instrument_name,bid_price,ask_price\nBTC-19JAN24-45000-C,0.02,0.025\n"
    with pytest.raises(ReadError, match=r"in coin.*--spot"):
        read(text, **DAY)
    chain = read(text, spot=44000, **DAY)
    assert chain.loc[0, ["strike", "bid", "ask"]].tolist() == [45000, 880, 1100]
    assert chain.attrs["american"] is False
    assert read(text.replace("0.0", "90"), **DAY).loc[0, "bid"] == 902


def test_thousandths_by_parity_or_spot():
    text = "strike,type,bid,ask\n100000,c,5,5.1\n100000,p,2,2.1\n105000,c,2,2.1\n105000,p,4,4.1\n"
    for options in ({}, {"spot": 103}):
        assert read(text, **DAYS, **options)["strike"].tolist() == [100, 100, 105, 105]
    assert read(text, **DAYS, spot=103_000)["strike"].min() == 100_000


def test_bad_quotes_stay_and_other_rows_are_counted():
    extra = [
        "2024-01-05,2024-01-19,4700,call,61.5,62.5",
        "2024-01-05,2024-01-19,4800,call,0,0.1",
        "2024-01-05,2024-01-19,4810,call,3,2",
        "2024-01-05,2024-01-02,4820,put,N/A,-1",
        "2024-01-05,2024-01-19,,put,1,2",
        ",,,,,",
        "Total,,99999,,200,204",
        "Quotes are delayed",
    ]
    chain = read(PLAIN + "\n".join(extra))
    assert len(chain) == 8
    assert chain.loc[7, "maturity"] == -3 / 365 and np.isnan(chain.loc[7, "ask"])
    assert chain.attrs["skipped"] == {"no strike": 1, "blank": 1, "total": 1, "text": 1}


@pytest.mark.parametrize(
    ("old", "new", "name", "value"),
    [
        ("SPX,2024-01-05", "SPX,2024-01-08", "quote_date", "2024-01-05"),
        ("SPX,2024-01-05", "NDX,2024-01-05", "underlying", "spx"),
        ("2024-01-19", "2024-02-16", "expiry", "2024-01-19"),
    ],
)
def test_options_pick_among_several(old, new, name, value):
    text = long(
        "ticker,date,expiry,strike,type,bid,ask", "SPX,2024-01-05,2024-01-19,{k},{C},{b},{a}"
    )
    text += text.partition("\n")[2].replace(old, new)
    if name != "expiry":
        with pytest.raises(ReadError, match=f"ambiguous.*{name}="):
            read(text)
    chain = read(text, **{name: value})
    assert_quotes(chain)
    assert chain.attrs["skipped"] == {f"other {name.replace('_', ' ')}": 4}


def test_options_override_the_file():
    chain = read(LAYOUTS["cboe 2020"][0], quote_date="2024-01-04", spot=4000)
    assert (chain.attrs["spot"], chain.loc[0, "maturity"]) == (4000, 15 / 365)


def test_last_trades_settle_the_date_only_if_they_reach_the_first_expiry():
    text = long("contractSymbol,lastTradeDate,bid,ask", "SPY240119{C}{osi},DAY 15:00:00Z,{b},{a}")
    assert read(text.replace("DAY", "2024-01-19")).attrs["quote_date"] == "2024-01-19"
    with pytest.raises(ReadError, match=r"quote_date=.*--quote-date"):
        read(text.replace("DAY", "2024-01-18"))


def test_symbols_settle_day_or_month_first():
    for date, expiry in (("01/02/2024", "02/03/2024"), ("02/01/2024", "03/02/2024")):
        chain = read(f"date,expiry,symbol,bid,ask\n{date},{expiry},SPY240203C00470000,1,2")
        assert chain.loc[0, "maturity"] == 32 / 365


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("strike,type,bid,ask\n1,c,1,2", {}, "no quote date and no expiry.*--quote-date.*--expiry"),
        ("strike,bid,ask\n1,1,2", DAYS, "which quotes are calls"),
        ("strike,type,last\n1,c,2", DAYS, "unrecognisable.*no bid or ask column among strike"),
        ("strike,type,bid,ask", DAYS, "empty"),
        ("strike,type,bid,ask,bid\n1,c,1,2,3", DAYS, "ambiguous: 2 columns"),
        (PLAIN.replace("61.5", "about 61"), {}, "line 2: 'about 61' in column 'bid'"),
        (PLAIN.replace("4750.0", "x4750"), {}, "line 4: 'x4750'"),
        (PLAIN.replace("4750.0", "4,750.0"), {}, "line 4 has more cells"),
        (PLAIN.replace("put", "future", 1), {}, "line 3 is neither"),
        (PLAIN.replace("2024-01-19", "soon", 1), {}, "line 2: 'soon'.*not a date"),
        (PLAIN.replace("2024-01-19", "", 1), {}, "line 2 has no expiry"),
        (PLAIN, {"quote_date": "01/02/2024"}, "ambiguous"),
        (PLAIN, {"expiry": "2024-03-01"}, "only 2024-01-19"),
        (wide("Bid,Ask,K,Bid,Ask", "{pb},{pa},{k},{cb},{ca}", "Calls,,Puts\n"), DAYS, "which side"),
        (PLAIN, {"spot": -1}, "positive"),
        (PLAIN, {"columns": {"bid": "Geld"}}, "no column 'Geld'"),
        (PLAIN, {"columns": {"bad": "worse"}}, "unknown meaning 'bad'"),
    ],
)
def test_refusal(text, options, message):
    with pytest.raises(ReadError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("name", "counts", "facts"),
    [
        ("cboe_spx_2011-01-24.csv", (1920, 16, 158), (1290.59, "2011-01-24", False)),
        ("cboe_spx_2020-03-20_quotedata.dat", (19000, 37, 1688), (2304.92, "2020-03-22", False)),
        ("cboe_spy_2025-09-25_quotedata.csv", (3716, 11, 121), (658.05, "2025-09-25", True)),
        ("yfinance_spx_2026-01-30.csv", (6739, 20, 903), (None, "2026-01-30", False)),
        ("barchart_wti_2025-09-08.csv", (284, 1, 22), (None, "2025-09-08", None)),
    ],
)
def test_real_file(market_data, name, counts, facts):
    options = {"quote_date": "2025-09-08", "expiry": "2025-12-16"} if "wti" in name else {}
    chain = read_option_chain(market_data / "chains" / name, **options)
    assert (len(chain), chain["expiry"].nunique(), (chain["bid"] == 0).sum()) == counts
    assert tuple(chain.attrs[fact] for fact in ("spot", "quote_date", "american")) == facts
    assert chain.duplicated(["expiry", "strike", "kind"]).sum() == 2604 * ("2020" in name)


def test_an_underlying_named_like_a_total_keeps_its_last_quotes():
    rows = [f"SUM,2024-01-19,{strike},call,1,2" for strike in range(30, 38)]
    text = "\n".join(["Underlying,Expiry,Strike,Type,Bid,Ask", *rows, "Total,,268,,8,16"])
    chain = read_option_chain(StringIO(text), quote_date="2024-01-05")
    assert list(chain["strike"]) == list(range(30, 38))
    assert chain.attrs["skipped"] == {"total": 1}

from io import StringIO

import numpy as np
import pandas as pd
import pytest

from jaxrisk import ReadError, read_history

DATES = ["2024-01-12", "2024-01-15", "2024-01-16"]
A, B = [100.0, 110.0, 99.0], [50.0, 51.0, 51.0]
RETURNS = np.array([[0.1, 0.02], [-0.1, 0.0]])


def table(header, row, order=1):
    rows = [row.format(d=pd.Timestamp(d), a=a, b=b) for d, a, b in zip(DATES, A, B, strict=True)]
    return "\n".join([header, *rows[::order]]).lstrip("\n") + "\n"


def read(text, **options):
    return read_history(StringIO(text), **options)


WIDE = table("Date,A,B", "{d:%F},{a},{b}")
ONE_ASSET = {
    "yahoo": table("Date,Open,High,Low,Close,Adj Close,Volume", "{d:%F},1,2,1,2,{a},5"),
    "yfinance": table(
        "Price,Close,High,Low,Open,Volume\nTicker,A,A,A,A,A\nDate,,,,,", "{d:%F},{a},2,1,2,5"
    ),
    "yfinance with offsets": table(
        "Date,Open,Close,Dividends,Stock Splits", "{d:%F} 00:00:00-05:00,1,{a},0,0"
    ),
    "nasdaq": table("Date,Close/Last,Volume,Open,High,Low", "{d:%m/%d/%Y},${a},5,$1,$2,$1", -1),
    "investing": table("Date,Price,Open,Vol.,Change %", '"{d:%b %d, %Y}",{a},1,1.2M,0.5%', -1),
    "fred": table("observation_date,SP500", "{d:%F},{a}") + "2024-01-17,.\n",
    "stooq": table("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>", "A.US,D,{d:%Y%m%d},000000,1,{a}"),
    "unix times": table("unix,close", "{d.value},{a}"),
    "no header": table("", "{d:%F},{a}"),
    "r row names": table('"A"', '"{d:%F}",{a}'),
    "spaces": table("date   close", "{d:%F}   {a}"),
    "export details": table("Report\nExported,2024-02-01\nRows,3\n\nDate,Close", "{d:%F},{a}"),
    "units": table("Date,Fund\n,USD", "{d:%F},{a}"),
    "a date as the title": table("2024-02-01\nDate,Close", "{d:%F},{a}"),
    "dates and times": table("Date,Time,Close", "{d:%F},16:00,{a}"),
    "ticker and volume": table("Date,A,Volume\n,-,-", "{d:%F},{a},5"),
    "numbered rows": table(",Date,A", "{b:.0f},{d:%F},{a}"),
}
TWO_ASSETS = {
    "wide": WIDE,
    "fields over tickers": table(
        "Price,Close,Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,", "{d:%F},{a},{b},5,5"
    ),
    "tickers over fields": table(",A,,B,\nDate,Open,Close,Open,Close", "{d:%F},1,{a},1,{b}"),
    "one field": table("Price,Close,Close\nTicker,A,B\nDate,,", "{d:%F},{a},{b}"),
    "joined names": table("Index,A.Close,A.Adjusted,B.Close,B.Adjusted", "{d:%F},1,{a},1,{b}"),
    "field first": table("Date,Adj Close_A,Adj Close_B,Open_A,Open_B", "{d:%F},{a},{b},1,1"),
    "long": table("date,ticker,open,close", "{d:%F},A,1,{a}\n{d:%F},B,1,{b}", -1),
    "second table": WIDE + "\nYearly\nDate,A,B\n2023,1,2\n2024,3,4\n",
    "second table with other names": WIDE + "Date,C,D\n2024-02-01,1,2\n",
    "second table of another shape": WIDE + "\nName,Weight\n" + "x,1\n" * 5,
    "gap in the header": table("Price,Close,Close\n\nTicker,A,B\n\nDate,,", "{d:%F},{a},{b}"),
    "overlapping downloads": WIDE + WIDE,
    "page break": WIDE.replace("2024-01-16", "\nPage 2\nDate,A,B\n2024-01-16"),
    "footer": WIDE + "Total,309,152\nSource: a bank\n",
}


@pytest.mark.parametrize(
    "text", [*ONE_ASSET.values(), *TWO_ASSETS.values()], ids=[*ONE_ASSET, *TWO_ASSETS]
)
def test_layout(text):
    width = 1 + (text in TWO_ASSETS.values())
    prices, returns = read(text), read(text, to="returns")
    assert prices.index.strftime("%F").tolist() == DATES
    assert prices.to_numpy().T.tolist() == [A, B][:width]
    assert set(prices.attrs["kinds"].values()) == {"prices"}
    assert width == 1 or list(prices) == ["A", "B"]
    np.testing.assert_allclose(returns, RETURNS[:, :width], atol=1e-15)


@pytest.mark.parametrize("name", ["second table", "overlapping downloads", "page break", "footer"])
def test_every_row_is_counted(name):
    returns = read(TWO_ASSETS[name], to="returns")
    assert 1 + len(returns) + sum(returns.attrs["skipped"].values()) == TWO_ASSETS[name].count("\n")


@pytest.mark.parametrize(
    ("text", "kind", "returns"),
    [
        ("0.01\n-0.02\n0.03", "returns", [0.01, -0.02, 0.03]),
        ("r\n0,01\n-0,02\n0,03", "returns", [0.01, -0.02, 0.03]),
        ("A\n1%\n2%\n0\n3%", "returns", [0.01, 0.02, 0, 0.03]),
        ("Return (%)\n1\n-2", "returns", [0.01, -0.02]),
        ("Return (%)\n1%\n-2%", "returns", [0.01, -0.02]),
        ("Close\n0.01\n-0.02\n0.005", "returns", [0.01, -0.02, 0.005]),
        ("log_return\n0.1\n-0.2", "log_returns", [np.e**0.1 - 1, np.e**-0.2 - 1]),
        ("PnL\n1200.5\n(300)", "returns", [1200.5, -300]),
        ("claim id,Loss\n17,5.5\n12,900", "losses", [-5.5, -900]),
        ("Date,Loss\n2024-01-02,5\n2024-01-02,5", "losses", [-5, -5]),
        ("Total Return Index\n1000\n1010", "prices", [0.01]),
        ("Price\n2000\n2020\n2020", "prices", [0.01, 0]),
    ],
)
def test_kind(text, kind, returns):
    history = read(text, to="returns")
    assert list(history.attrs["kinds"].values()) == [kind]
    np.testing.assert_allclose(history.iloc[:, 0], returns, rtol=1e-14)


def test_factor_file_in_percent_with_a_yearly_table():
    text = (
        "This file was created using the 202401 database.\nRates, in part, are from a bank.\n\n"
        ",Mkt-RF,SMB,RF\n202310,  -3.19,  -99.99,  0.47\n202311,   8.84,  -0.02,  0.44\n"
        "202312,   4.87,   6.34,  0.43\n\n Annual Factors: January-December\n,Mkt-RF,SMB,RF\n"
        "  2023,  21.69,  -3.24,  4.95\n\nCopyright 2024\n"
    )
    with pytest.raises(ReadError, match=r"ambiguous.*--percent"):
        read(text, to="returns")
    assert read(text)["Mkt-RF"].tolist() == [-3.19, 8.84, 4.87]
    history = read(text, percent=True)
    assert history.index.strftime("%F").tolist() == ["2023-10-01", "2023-11-01", "2023-12-01"]
    assert set(history.attrs["kinds"].values()) == {"returns"}
    np.testing.assert_allclose(history.iloc[0], [-0.0319, np.nan, 0.0047])
    assert history.attrs["skipped"] == {"blank": 3, "title": 2, "second table": 4}


def test_late_start_and_gap():
    text = "Date,A,B\n2024-01-01,1,\n2024-01-02,2,10\n2024-01-03,3,N/A\n2024-01-04,4,15\n"
    assert read(text)["B"].isna().tolist() == [True, False, True, False]
    common = read(text, to="returns")
    assert common.to_numpy().tolist() == [[1.0, 0.5]]
    assert common.attrs["skipped"] == {"incomplete": 2, "first price": 1}
    every = read(text, to="returns", complete=False)
    np.testing.assert_allclose(every, [[1, np.nan], [0.5, np.nan], [1 / 3, 0.5]])
    assert len(read(text, to="returns", assets="a")) == 3


def test_returns_beside_prices_span_the_same_dates():
    prices = np.array([100, 110, 99, 120, 90, 108.0])
    simple = np.append(np.nan, prices[1:] / prices[:-1] - 1)
    frame = pd.DataFrame({"A close": prices, "B return": simple, "C log return": np.log1p(simple)})
    frame.iloc[0, 1:], frame.iloc[2:4, 0] = 0.0, np.nan
    text = frame.set_index(pd.date_range("2024-01-01", periods=6, name="Date")).to_csv()
    expected = np.array([110 / 100, 90 / 110, 108 / 90]) - 1
    np.testing.assert_allclose(read(text, to="returns").T, [expected] * 3)


def test_an_asset_that_starts_far_down():
    days = pd.date_range("2020-01-01", periods=1000)
    frame = pd.DataFrame({"A": np.linspace(1, 2, 1000), "B": np.nan}, index=days)
    frame.iloc[-2:, 1] = [5.5, 6.5]
    assert read(frame.to_csv())["B"].dropna().tolist() == [5.5, 6.5]


def test_tickers_that_are_also_field_names():
    assert list(read(table("Date,LOW,OPEN", "{d:%F},{a},{b}"))) == ["LOW", "OPEN"]
    assert list(read(table("Date,7203,6758", "{d:%F},{a},{b}"))) == ["7203", "6758"]
    assert list(read(table("Date,Stock,Bond", "{d:%F},{a},{b}"))) == ["Stock", "Bond"]


def test_ohlc_is_unadjusted_and_of_one_asset():
    assert read(ONE_ASSET["yahoo"], to="ohlc").iloc[0].to_dict() == {
        "open": 1,
        "high": 2,
        "low": 1,
        "close": 2,
    }
    text = table("date,symbol,open,high,low,close", "{d:%F},A,1,2,1,{a}\n{d:%F},B,1,2,1,{b}")
    assert read(text, to="ohlc", assets="B")["close"].tolist() == B
    with pytest.raises(ReadError, match=r"ambiguous.*--assets"):
        read(text, to="ohlc")


def test_options_name_the_columns_and_the_kind():
    assert read(ONE_ASSET["yahoo"], columns={"value": "close"})["Close"].tolist() == [2, 2, 2]
    assert read(WIDE, kind="losses", to="returns", assets=["B"])["B"].tolist() == [-50, -51, -51]
    text = table("when,what,x", "{d:%Y%m%d},1,{a}\n{d:%Y%m%d},2,{b}")
    assert read(text, columns={"date": "when", "asset": 1})["2"].tolist() == B


def test_a_named_value_is_read_for_every_asset():
    history = read(TWO_ASSETS["fields over tickers"], columns={"value": "Volume"})
    assert history.iloc[0].to_dict() == {"A": 5, "B": 5}


def test_frames():
    frame = pd.DataFrame({"A": A, "B": B}, index=pd.to_datetime(DATES).tz_localize("Asia/Tokyo"))
    nested = pd.concat({"Open": frame * 2, "Close": frame}, axis=1)
    for source in (
        frame,
        nested,
        frame.reset_index(),
        frame.pct_change(),
        pd.DataFrame(frame.values),
    ):
        np.testing.assert_allclose(read_history(source, to="returns"), RETURNS, atol=1e-15)
    assert read_history(frame["A"]).index.strftime("%F").tolist() == DATES


def test_unnamed_positive_columns_are_not_guessed():
    random = np.random.default_rng(0)
    for values in (random.pareto(2, 100), 1 + 0.01 * random.normal(size=100)):
        with pytest.raises(ReadError, match=r"ambiguous.*--kind"):
            read_history(pd.Series(values))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Date,Close", {}, "empty"),
        ("Dear reader,\nthis is a letter.", {}, "unrecognisable"),
        (WIDE.replace("110.0", "oops"), {}, "line 3: 'oops' in column 'A'"),
        (WIDE.replace("100.0", "oops"), {}, "line 2: 'oops' in column 'A'"),
        (WIDE.replace("110.0", "inf"), {}, "line 3: 'inf'"),
        (WIDE.replace("01-15", "01-45"), {}, "line 3: '2024-01-45'.*not a date"),
        (WIDE.replace("01-12", "01-45"), {}, "line 2: '2024-01-45'.*not a date"),
        (WIDE.replace("01-16", "01-45"), {}, "line 4: '2024-01-45'.*not a date"),
        (WIDE.replace("01-15", "01-12"), {}, "2024-01-12 has rows with different values"),
        (WIDE.replace("110.0", "0"), {"to": "returns"}, "price 0 at 2024-01-15"),
        (WIDE.replace("110.0", "1,110.0"), {}, "line 3 has more cells"),
        ("r\n1%\n2\n-3%", {}, "line 3: '2' is ambiguous"),
        ("r\n0.1\n0.2x\n-0.3", {}, "line 3: '0.2x'"),
        ("Date,Close\n2024-01-02,inf\n2024-01-03,1\n2024-01-04,2", {}, "line 2: 'inf'"),
        ("r\nabout 0.1\n0.2\n-0.3", {}, "line 2: 'about 0.1'"),
        ("r\n0.1\noops\n-0.3", {}, "line 3: 'oops'"),
        ("Cumulative return\n0.1\n0.2", {}, "running totals"),
        (WIDE, {"assets": "C"}, "no asset 'C', only A, B"),
        (WIDE, {"to": "ohlc"}, "no open, high, low, close column"),
        (WIDE, {"to": "prices"}, "takes returns, ohlc"),
    ],
)
def test_refusal(text, options, message):
    with pytest.raises(ReadError, match=message):
        read(text, **options)


def test_real_files(market_data):
    path = market_data / "history" / "arch_sp500.csv"
    peer = pd.read_csv(path, index_col=0, parse_dates=True)
    bars = read_history(path, to="ohlc")
    assert len(bars) == 5031 and (bars.index == peer.index).all()
    np.testing.assert_allclose(bars, peer.iloc[:, :4], rtol=1e-15)

    path = market_data / "history" / "yfinance_multiticker_ohlc.csv"
    closes = pd.read_csv(path, header=[0, 1], index_col=0).xs("Adj Close", axis=1, level=1)
    returns = read_history(path, to="returns")
    assert returns.shape == (4094, 5) and list(returns) == list(closes)
    np.testing.assert_allclose(returns, closes.pct_change()[1:], atol=1e-15)


@pytest.mark.parametrize("order", [1, -1])
def test_two_digit_years_before_1969_stay_in_order(order):
    def history(first):
        rows = [f"1/31/{year % 100:02},{year}" for year in range(first, 2025)]
        return read("\n".join(["Date,Close", *rows[::order]]))

    prices = history(1950)
    assert list(prices.index.year) == list(prices["Close"]) == list(range(1950, 2025))
    with pytest.raises(ReadError, match="four digits"):
        history(1920)


def test_an_asset_named_like_a_total_keeps_its_last_rows():
    text = table("Date,Ticker,Close", "{d:%F},MAX,{a}\n{d:%F},Total Bond,{b}") + "Total,,461\n"
    returns = read(text, to="returns")
    np.testing.assert_allclose(returns[["MAX", "Total Bond"]], RETURNS)
    assert returns.attrs["skipped"]["total"] == 1

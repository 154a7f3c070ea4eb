"""Time the readers from ten thousand to a million rows, beside `pandas.read_csv`.

`read_csv` is told the layout and checks nothing, so it is a floor rather than a rival. Times are
CPU seconds; the cost of a row should not grow with the file.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxrisk as jrk


def option_chain(rows):
    """Invented quotes, each with its own symbol: the reader's slowest case."""
    number = np.arange(rows)
    expiry = pd.Timestamp("2024-01-19") + pd.to_timedelta(7 * (number // 10_000), "D")
    strike = 1000 + number % 10_000 // 2
    letter = np.where(number % 2, "P", "C")
    bid = np.random.default_rng(0).uniform(0, 500, rows).round(2)
    terms = zip(expiry.strftime("%y%m%d"), letter, strike, strict=True)
    return pd.DataFrame(
        {
            "symbol": [f"SPXW{day}{kind}{1000 * k:08}" for day, kind, k in terms],
            "date": "2024-01-05",
            "expiration": expiry,
            "strike": strike,
            "type": letter,
            "bid": bid,
            "ask": (bid + 0.5).round(2),
        }
    )


def price_history(rows):
    """Three invented assets, minute by minute."""
    steps = np.random.default_rng(0).normal(0, 1e-4, (rows, 3))
    frame = pd.DataFrame((100 * np.exp(steps.cumsum(axis=0))).round(6), columns=["A", "B", "C"])
    frame.insert(0, "date", pd.date_range("2020-01-01", periods=rows, freq="min"))
    return frame


EUROPEAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
CASES = {
    "option chain": (option_chain, jrk.read_option_chain, {}, "bid"),
    "price history": (price_history, jrk.read_history, {}, "A"),
    "price history, European": (price_history, jrk.read_history, EUROPEAN, "A"),
}


def timed(function):
    start = time.process_time()
    result = function()
    return result, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at ten thousand rows")
    sizes = (1_000, 10_000) if parser.parse_args().quick else (10_000, 100_000, 1_000_000)
    print(f"{'file':<24}{'rows':>10}{'seconds':>9}{'us a row':>10}{'x read_csv':>12}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (make, reader, style, checked) in CASES.items():
            make(100).to_csv(path, index=False, **style)
            reader(path)  # so that importing is not timed
            for rows in sizes:
                make(rows).to_csv(path, index=False, **style)
                ours, seconds = timed(partial(reader, path))
                peer, floor = timed(partial(pd.read_csv, path, parse_dates=["date"], **style))
                np.testing.assert_allclose(ours[checked], peer[checked], rtol=1e-14)
                cost = f"{seconds:>9.2f}{1e6 * seconds / rows:>10.1f}{seconds / floor:>12.1f}"
                print(f"{name:<24}{rows:>10,}{cost}", flush=True)


if __name__ == "__main__":
    main()

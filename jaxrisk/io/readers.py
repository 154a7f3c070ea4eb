"""The public readers. What they run on is imported on first use, because it loads pandas."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial
from typing import IO, TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import pandas as pd


def read_option_chain(
    source: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    *,
    quote_date: str | date | None = None,
    expiry: str | date | None = None,
    spot: float | None = None,
    underlying: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read one underlying's option quotes on one day, long or with calls beside puts.

    Zero bids and crossed, expired and duplicate quotes all stay; a missing bid or ask is NaN.

    Args:
        source: A path or open file (delimited text, compressed or not, or xlsx), or a DataFrame.
        quote_date: The day of the quotes. Overrides the file's, or picks one of several.
        expiry: The expiry if the file has none; otherwise picks one.
        spot: The underlying's price. Overrides the file's.
        underlying: The ticker. Picks one if the file has several.
        columns: Meaning to column name or position, such as `{"bid": "Geld", "put_ask": 7}`.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the file does not show it.
        decimal: The decimal mark, "." or ",". Needed only if the file does not show it.
        encoding: For text that is neither Unicode nor Windows-1252.
        sheet: A worksheet's name, or its position from 0.

    Returns:
        One row a quote: `expiry`, `maturity` (calendar days / 365), `strike`, `kind` ("call" or
        "put"), `bid`, `ask`, `root` ("" if unknown), and `volume`, `open_interest` and `last` if
        the file has them. Its `attrs` hold `quote_date` (ISO), `spot`, `underlying` and `american`
        (each None if unknown), `skipped` (the number of rows left out, by reason) and `notes`
        (what was inferred or converted, as sentences).

    Raises:
        ReadError: If the source is missing, empty, unrecognisable or ambiguous.

    Example:
        >>> from io import StringIO
        >>> file = StringIO("Contract;Bid;Ask\\nSPXW240119P04700000;12,5;13,1")
        >>> jrk.read_option_chain(file, quote_date="2024-01-05")
              expiry  maturity  strike kind   bid   ask  root
        0 2024-01-19  0.038356  4700.0  put  12.5  13.1  SPXW
    """
    from .chains import to_chain
    from .tables import read_table

    interpret = partial(
        to_chain,
        quote_date=quote_date,
        expiry=expiry,
        spot=spot,
        underlying=underlying,
        columns=columns or {},
        known=getattr(source, "attrs", {}),
    )
    return read_table(
        source, interpret, dayfirst=dayfirst, decimal=decimal, encoding=encoding, sheet=sheet
    )


def read_history(
    source: str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series,
    *,
    to: Literal["returns", "ohlc"] | None = None,
    assets: str | Sequence[str] | None = None,
    kind: Literal["prices", "returns", "log_returns", "losses"] | None = None,
    percent: bool | None = None,
    complete: bool | None = None,
    columns: Mapping[str, str | int] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read the prices, returns or losses of one asset or many.

    Of an asset's several columns it takes the adjusted close, else the close.

    Args:
        source: A path or open file (delimited text, compressed or not, or xlsx), or a DataFrame.
        to: None for the file's own values. "returns" for simple returns: p[t] / p[t-1] - 1 of
            prices, exp(r) - 1 of log returns, and losses with their sign changed. "ohlc" for one
            asset's `open`, `high`, `low` and `close`.
        assets: Which to read, in this order; all by default.
        kind: What the file holds, in place of a judgement from each column's name and values.
        percent: Whether returns written without a percent sign are to be divided by 100.
        complete: Keep only the dates on which every column has a value. On by default if `to` is
            given, so that the result has no NaN and each row's returns span the same period.
        columns: "date", "asset", "value", "open", "high", "low" or "close" to a column's name or
            position.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the file does not show it.
        decimal: The decimal mark, "." or ",". Needed only if the file does not show it.
        encoding: For text that is neither Unicode nor Windows-1252.
        sheet: A worksheet's name, or its position from 0.

    Returns:
        One column of floats an asset, oldest row first, indexed by `date` if the file has dates.
        Its `attrs` hold `kinds` (what each column was taken as in the file), `skipped` (the number
        of rows left out, by reason) and `notes` (what was inferred or converted, as sentences).

    Raises:
        ReadError: If the source is missing, empty, unrecognisable or ambiguous.

    Example:
        >>> from io import StringIO
        >>> file = StringIO("Date,A,B\\n2024-01-03,102,9.5\\n2024-01-02,100,10")
        >>> returns = jrk.read_history(file, to="returns")
        >>> returns.to_numpy(), returns.attrs["kinds"]
        (array([[ 0.02, -0.05]]), {'A': 'prices', 'B': 'prices'})
    """
    from .histories import to_history
    from .tables import read_table

    interpret = partial(
        to_history,
        to=to,
        assets=assets,
        kind=kind,
        percent=percent,
        complete=complete,
        columns=columns or {},
    )
    return read_table(
        source, interpret, dayfirst=dayfirst, decimal=decimal, encoding=encoding, sheet=sheet
    )

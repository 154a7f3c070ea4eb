"""The options that go to the file readers, and the account of what was read."""

import csv
import sys
from argparse import BooleanOptionalAction, Namespace
from typing import Any

from ..io import read_history, read_option_chain
from .arguments import Parser, UsageError, pairs, positive
from .screen import Screen
from .wording import counted

_TABLE_OPTIONS = ("dayfirst", "decimal", "encoding", "sheet")


def add_chain_options(parser: Parser) -> None:
    """For what a chain's file leaves unsaid."""
    add = parser.add_argument_group("reading the file, where it does not say").add_argument
    add("--quote-date", metavar="DATE", help="the day of the quotes, such as 2024-01-31")
    add("--expiry", metavar="DATE", help="the expiry; or picks one of several")
    add("--spot", type=positive, metavar="PRICE", help="the underlying's price")
    add("--underlying", metavar="TICKER", help="picks one of several")
    _add_table_options(add, "bid=Geld,ask=7")


def add_history_options(parser: Parser, *, complete: bool) -> None:
    """The file of a history, and what it leaves unsaid."""
    parser.add_argument("file", metavar="FILE", help="prices, returns or losses; - for stdin")
    add = parser.add_argument_group("reading the file").add_argument
    which = """which to read (default: all); write a name with a comma as '"A, Inc"'"""
    add("--assets", type=_names, action="extend", metavar="A,B", help=which)
    add(
        "--kind",
        type=lambda text: text.replace("-", "_"),
        choices=("prices", "returns", "log_returns", "losses"),
        help="what the columns hold (default: judged from each one)",
    )
    add("--percent", action=BooleanOptionalAction, help="whether returns are to be divided by 100")
    add(
        "--complete",
        action=BooleanOptionalAction,
        default=complete,
        help=f"keep only dates on which every asset has a value ({'on' if complete else 'off'})",
    )
    _add_table_options(add, "date=Tag,value=2")


def read_chain(options: Namespace, screen: Screen) -> Any:
    """The chain in the file, or None if there is no file."""
    names = ("quote_date", "expiry", "spot", "underlying", *_TABLE_OPTIONS)
    given = {name: getattr(options, name) for name in names}
    if options.file is None:
        for name, value in (*given.items(), ("columns", options.columns)):
            if value is not None:
                raise UsageError(f"--{name.replace('_', '-')} applies to a FILE, and none is given")
        return None
    chain = read_option_chain(_source(options), columns=dict(options.columns or ()), **given)
    _account(chain, screen)
    return chain


def read_returns(options: Namespace, screen: Screen) -> Any:
    """The simple returns in the file, one column an asset."""
    given = {name: getattr(options, name) for name in ("assets", "kind", "percent", "complete")}
    given |= {name: getattr(options, name) for name in _TABLE_OPTIONS}
    columns = dict(options.columns or ())
    returns = read_history(_source(options), to="returns", columns=columns, **given)
    _account(returns, screen)
    return returns


def history_account(returns: Any) -> dict[str, Any]:
    """What a history was taken as, for the JSON."""
    dated = returns.index.dtype.kind == "M"
    first, last = (str(x).removesuffix(" 00:00:00") for x in returns.index[[0, -1]])
    return {
        "first_date": first if dated else None,
        "last_date": last if dated else None,
        "kinds": returns.attrs["kinds"],
        "rows_skipped": returns.attrs["skipped"],
    }


def period(account: dict[str, Any]) -> str:
    """The dates of a history, to follow a heading."""
    return f", {account['first_date']} to {account['last_date']}" if account["first_date"] else ""


def _add_table_options(add: Any, example: str) -> None:
    add(
        "--columns",
        type=pairs(_name_or_position, example),
        action="extend",
        metavar="MEANING=COLUMN",
        help=f"columns by name or by position from 0, such as {example}",
    )
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="for text that is neither Unicode nor Windows-1252")
    add("--sheet", type=_name_or_position, help="a worksheet's name, or its position from 0")


def _names(text: str) -> list[str]:
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row] or [text]


def _name_or_position(text: str) -> str | int:
    """A longer number, such as a year, is a name."""
    return int(text) if text.isdecimal() and len(text) <= 3 else text


def _source(options: Namespace) -> Any:
    return getattr(sys.stdin, "buffer", sys.stdin) if options.file == "-" else options.file


def _account(frame: Any, screen: Screen) -> None:
    for note in frame.attrs["notes"]:
        screen.note(note)
    if frame.attrs["skipped"]:
        screen.note(f"rows skipped: {counted(frame.attrs['skipped'])}")

"""The one error that the readers raise, and the wording its messages share."""

from collections.abc import Iterable

from .safe_text import printable


class ReadError(ValueError):
    """A file or table that cannot be read; the message is one line with the cause and remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def option(name: str, example: str = "") -> str:
    """An option in both its spellings, since a message serves Python and the command line."""
    return f"{name}={example} (--{name.replace('_', '-')})"


def quoted(value: object) -> str:
    """A cell or a name, short enough for a message."""
    return f"'{printable(value, width=40)}'"


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few of some names, for a message."""
    names = [printable(value, width=24) for value in values]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

"""The parser, the types of its values, and the options that every command has."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from ..numerics.domains import POSITIVE, REAL, Domain


class UsageError(Exception):
    """The arguments do not make sense."""


class Parser(argparse.ArgumentParser):
    """A parser whose complaints take one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when another option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e-3 and -5% are values too

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")

    @property
    def flags(self) -> set[str]:
        """Every option's spellings."""
        return {flag for action in self._actions for flag in action.option_strings}


def number_in(domain: Domain) -> Callable[[str], float]:
    """The type of a number in a domain. It may be written as a percentage."""

    def read(text: str) -> float:
        try:
            value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        except ValueError:
            value = math.nan
        if not domain.contains(value):
            wanted = "a number" if domain == REAL else f"a number in {domain}"
            raise argparse.ArgumentTypeError(f"expected {wanted}, got '{text}'")
        return value

    return read


number, positive, rate = number_in(REAL), number_in(POSITIVE), number_in(Domain(-1.0, 1.0))


def whole(least: int, most: int) -> Callable[[str], int]:
    """The type of a count."""

    def read(text: str) -> int:
        if not (re.fullmatch(r"[0-9]{1,9}", text) and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least} to {most}, got '{text}'"
            )
        return int(text)

    return read


def numbers_in(domain: Domain) -> Callable[[str], list[float]]:
    """The type of `90`, of `90,100,110`, or of the range `90:110:5`."""
    one = number_in(domain)

    def read(text: str) -> list[float]:
        if text.count(":") != 2:
            if re.search(r"\d,0\d", text):
                raise argparse.ArgumentTypeError(f"write '{text}' with no thousands separator")
            return [one(part) for part in text.split(",")]
        first, last, step = text.split(":")
        start, stride = one(first), positive(step)
        steps = (one(last) - start) / stride
        if not 0 <= steps < 10_000:
            raise argparse.ArgumentTypeError(
                f"expected LOW:HIGH:STEP with at most 10000 values, got '{text}'"
            )
        return [float(f"{start + i * stride:.12g}") for i in range(int(steps + 1e-9) + 1)]

    return read


def pairs(value: Callable[[str], Any], example: str) -> Callable[[str], list[tuple[str, Any]]]:
    """The type of `a=1,b=2`. A comma that no `name=` follows is part of a value."""

    def read(text: str) -> list[tuple[str, Any]]:
        parts = [part.partition("=") for part in re.split(r",(?=\s*[\w.\[\]]+\s*=)", text)]
        if not all(name.strip() and rest.strip() for name, _, rest in parts):
            raise argparse.ArgumentTypeError(f"expected the form {example}, got '{text}'")
        return [(name.strip(), value(rest.strip())) for name, _, rest in parts]

    return read


def flattened(groups: list[list[Any]] | None) -> list[Any]:
    """The values of an option that takes several words, each of which may hold several."""
    return [value for group in groups or () for value in group]


def add_output_options(parser: Parser, plot: str, csv: str) -> None:
    """What every command can write."""
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the tables")
    add("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg or .pdf)")
    add("--csv", metavar="FILE", help=f"write {csv}")
    add("-q", "--quiet", action="store_true", help="show no progress or notes, only warnings")
    add("--no-cache", action="store_true", help="neither use nor keep compiled programs")

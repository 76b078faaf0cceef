"""Arguments that several commands share."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from ..formats.units import parse_quantity

Subparsers: TypeAlias = "argparse._SubParsersAction[Parser]"
INPUT_HELP = "a file, a folder or a quoted glob"
LONGEST_BARE_TIME = 0.1


class Parser(argparse.ArgumentParser):
    """A parser that fails in one line, and takes -1.5mV for a value."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bluesky-tes: error: {message} (see {self.prog} --help)\n")


def quantity(unit: str) -> Callable[[str], float]:
    """Return an argument type that takes `unit` with any SI prefix, or a bare number."""

    def parse(text: str) -> float:
        try:
            return parse_quantity(text, unit)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def quantities(unit: str) -> Callable[[str], list[float]]:
    """Return an argument type for quantities with commas between them."""
    return lambda text: [quantity(unit)(part) for part in text.split(",")]


def seconds(text: str) -> float:
    """Parse a time. Whoever gives a bare 25 means nanoseconds or microseconds, not seconds."""
    time = quantity("s")(text)
    if time >= LONGEST_BARE_TIME and not text.strip().lower().endswith("s"):
        raise argparse.ArgumentTypeError(f"{text} would be seconds: add a unit, as in {text}ns")
    return time


volts = quantity("V")

READING_OPTIONS: dict[str, dict[str, Any]] = {
    "sample_interval": {"type": seconds, "metavar": "TIME", "help": "such as 2ns; replaces the file's"},
    "volts_per_count": {"type": volts, "metavar": "VOLTS", "help": "what a stored 1 is, such as 50uV"},
    "channel": {"help": "a channel's name, or its number from 1 (default: the first)"},
    "dataset": {"metavar": "NAME", "help": "the array in an HDF5 or .npz file"},
    "layout": {"choices": ["rows", "columns"], "help": "whether a table has one trace a row or a column"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark in text: . or ,"},
    "dtype": {"metavar": "TYPE", "help": "read raw binary of this type, such as int16 or '>i2'"},
    "samples": {"type": int, "metavar": "N", "help": "samples in one trace of raw binary"},
    "skip_bad": {"action": "store_true", "help": "list bad files and go on without them"},
}


def flag(name: str) -> str:
    """Spell a keyword as the command line does."""
    return f"--{name.replace('_', '-')}"


def add_options(parser: argparse.ArgumentParser, title: str, options: dict[str, dict[str, Any]]) -> None:
    """Add a group of options, given by their names in Python and the keywords of `add_argument`."""
    group = parser.add_argument_group(title)
    for name, keywords in options.items():
        group.add_argument(flag(name), **keywords)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_traces`."""
    add_options(parser, "reading traces", READING_OPTIONS)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `read_traces` that `add_reading_options` collected."""
    return {name: getattr(arguments, name) for name in READING_OPTIONS}

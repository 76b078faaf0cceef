"""Arguments that several commands share."""

import argparse
import re
import sys
from collections.abc import Callable, Container
from typing import Any, NoReturn, Protocol

from ..formats.units import parse_quantity

INPUT_HELP = "a file, a folder or a quoted glob"
METHODS = ("weighted", "flashes", "paper")  # Listed here too, so that --help need not import NumPy.
LONGEST_BARE_TIME = 0.1  # Seconds.
NEGATIVE_QUANTITY = re.compile(r"-\.?\d")
KEYWORD = re.compile(r"`(\w+)(?:=(['\"]?)([^`]*)\2)?`")


class Parser(argparse.ArgumentParser):
    """A parser that fails in one line, and takes -1.5mV for a value."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Join "--v-low -1.5mV" into "--v-low=-1.5mV", since argparse would take -1.5mV for an option."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            # argparse itself knows a plain negative number, also as one of several values.
            is_quantity = NEGATIVE_QUANTITY.match(word) and not re.fullmatch(r"-\d*\.?\d+", word)
            if is_quantity and words and re.fullmatch(r"--[\w-]+", words[-1]):
                words[-1] += f"={word}"
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bluesky-tes: error: {message} (see {self.prog} --help)\n")


class Subparsers(Protocol):
    """What `add_subparsers` returns."""

    def add_parser(self, name: str, **keywords: Any) -> Parser: ...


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
    """Parse a time. A bare 25 is refused, since it was meant as nanoseconds or microseconds."""
    time = quantity("s")(text)
    if time >= LONGEST_BARE_TIME and not text.strip().lower().endswith("s"):
        raise argparse.ArgumentTypeError(f"{text} would be seconds: add a unit, as in {text}ns")
    return time


volts = quantity("V")

READING_OPTIONS: dict[str, dict[str, Any]] = {
    "sample_interval": {"type": seconds, "metavar": "TIME", "help": "such as 2ns; replaces the file's"},
    "volts_per_count": {"type": volts, "metavar": "VOLTS", "help": "what a stored 1 is, such as 50uV"},
    "offset": {"type": volts, "metavar": "VOLTS", "help": "what a stored 0 is; replaces the file's"},
    "channel": {"help": "a channel's name, or its number from 1 (default: the first)"},
    "dataset": {"metavar": "NAME", "help": "the array or the sheet; 'trace_#' reads a numbered series"},
    "layout": {"choices": ["rows", "columns"], "help": "whether each row is a trace, or each column"},
    "samples": {"type": int, "metavar": "N", "help": "samples in one trace; longer series are cut"},
    "skip_samples": {"type": int, "metavar": "N", "help": "values before each trace (after it, if negative)"},
    "format": {"metavar": "NAME", "help": "such as text or hdf5 (default: found out from the file)"},
    "skip_bad": {"action": "store_true", "help": "list bad files and go on without them"},
}
TABLE_OPTIONS: dict[str, dict[str, Any]] = {
    "skip_rows": {"type": int, "metavar": "N", "help": "lines above the table"},
    "columns": {"metavar": "LIST", "help": "those with samples: names, or numbers such as 2,4 or 7- or 2-/2"},
    "time_column": {"metavar": "COLUMN", "help": "the one with the times, by name or number; 0 for none"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: . or ,"},
}
RAW_OPTIONS: dict[str, dict[str, Any]] = {
    "dtype": {"metavar": "TYPE", "help": "read raw binary of this type, such as int16 or '>i2'"},
    "header_bytes": {"type": int, "metavar": "N", "help": "bytes to skip at the start of the file"},
    "record_header_bytes": {"type": int, "metavar": "N", "help": "bytes to skip before each trace"},
    "interleaved": {"type": int, "metavar": "N", "help": "channels whose samples take turns"},
}


def flag(name: str) -> str:
    """Spell a keyword as the command line does."""
    return f"--{name.replace('_', '-')}"


def with_flags(message: str, names: Container[str]) -> str:
    """Turn each `name` or `name=value` of a library's message into a flag, if the command has it."""

    def respell(match: re.Match[str]) -> str:
        name, _, value = match.groups()
        if name not in names:
            return match[0]
        if value in (None, "True"):
            return flag(name)
        return f"{flag(name)} {value}" if re.fullmatch(r"[\w.,/-]+", value) else f'{flag(name)} "{value}"'

    return KEYWORD.sub(respell, message)


def add_options(parser: argparse.ArgumentParser, title: str, options: dict[str, dict[str, Any]]) -> None:
    """Add a group of options, given by their names in Python and the keywords of `add_argument`."""
    group = parser.add_argument_group(title)
    for name, keywords in options.items():
        group.add_argument(flag(name), **keywords)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_traces`."""
    add_options(parser, "reading traces", READING_OPTIONS)
    add_options(parser, "describing a table", TABLE_OPTIONS)
    add_options(parser, "describing raw binary", RAW_OPTIONS)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `read_traces` that `add_reading_options` collected."""
    return {name: getattr(arguments, name) for name in READING_OPTIONS | TABLE_OPTIONS | RAW_OPTIONS}

"""The trace formats: ours, and those that other packages add through an entry point."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from operator import attrgetter
from typing import Protocol

from ...analysis.traces import Traces
from ..errors import warn
from ..records import OpenFile
from .source import Source

ENTRY_POINT_GROUP = "bluesky_tes.formats"
# The modules of this package, in the order in which they are asked. Those with the surest marks come first.
BUILT_IN = (
    *("trc", "npy", "spreadsheet", "parquet", "ljh", "keysight_bin", "compressed", "unread", "npz"),
    *("run", "keysight_hdf5", "hdf5", "matlab", "labview", "instek", "scope", "text", "raw"),
)


class TraceFormat(Protocol):
    """What a format's module defines. The first line of its docstring names the format for the user."""

    @property
    def SUFFIXES(self) -> tuple[str, ...]:
        """The endings by which its files are found in a folder."""

    def recognize(self, source: Source) -> bool:
        """Tell whether a file is in this format."""

    def read(self, source: Source) -> OpenFile | Traces | Mapping[str, Traces]:
        """Return a file's traces, or those of each channel by name. Raise ValueError if the file is bad."""


@cache
def trace_formats() -> dict[str, TraceFormat]:
    """Return each format by name. Those of other packages come first, so that a lab's own wins."""
    formats = {}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            module = entry.load()
            attrgetter("SUFFIXES", "recognize", "read")(module)
        except Exception as error:  # One broken package must not stop all reading.
            warn(f"the trace format {entry.name!r} ({entry.value}) fails to load, and is left out: {error}")
        else:
            formats[entry.name] = module
    return formats | {
        name: import_module(f"{__package__}.{name}") for name in BUILT_IN if name not in formats
    }


def find_format(source: Source) -> tuple[str, TraceFormat]:
    """Return the format that the options ask for, or else the first that recognises the file."""
    formats = trace_formats()
    name = source.options.format or ("raw" if source.options.dtype is not None else None)
    if name is None:
        return next((name, module) for name, module in formats.items() if module.recognize(source))
    if name not in formats:
        raise ValueError(f"`format` is one of {', '.join(sorted(set(formats) - {'unread'}))}, not {name!r}")
    return name, formats[name]


def known_suffixes() -> set[str]:
    """Return the endings of all formats."""
    return {suffix.lower() for module in trace_formats().values() for suffix in module.SUFFIXES}

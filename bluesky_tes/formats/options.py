"""What a user may say about files. An option always wins over what a reader would find out."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import DTypeLike

COLUMN_RANGE = re.compile(r"(\d+)(?:(-)(\d*)(?:/([1-9]\d*))?)?")
CHANNEL_NAME = re.compile(r"(?:channel|chan|ch|c)[ _]?(\d+|[a-h])(?:[ _]?m?v|[ _].*)?", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read_traces`, which describes them."""

    format: str | None = None
    sample_interval: float | None = None
    volts_per_count: float | None = None
    offset: float | None = None
    channel: str | int | None = None
    dataset: str | None = None
    layout: Literal["rows", "columns"] | None = None
    samples: int | None = None
    skip_samples: int | None = None
    skip_rows: int | None = None
    columns: str | int | Sequence[str | int] | None = None
    time_column: str | int | None = None
    decimal: Literal[".", ","] | None = None
    dtype: DTypeLike | None = None
    header_bytes: int | None = None
    record_header_bytes: int | None = None
    interleaved: int | None = None
    skip_bad: bool = False

    def __post_init__(self) -> None:
        for name in ("sample_interval", "volts_per_count", "samples", "interleaved"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"`{name}` must be positive, not {value}")
        for name in ("skip_rows", "header_bytes", "record_header_bytes"):
            if (getattr(self, name) or 0) < 0:
                raise ValueError(f"`{name}` cannot be negative")
        if not math.isfinite(self.offset or 0):
            raise ValueError(f"`offset` must be a finite number of volts, not {self.offset}")
        if self.layout not in (None, "rows", "columns"):
            raise ValueError(f"`layout` is 'rows' or 'columns', not {self.layout!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` is '.' or ',', not {self.decimal!r}")
        if self.dtype is not None and self.samples is None:
            raise ValueError("raw binary needs both `dtype` and `samples`")

    def choose_channel(self, names: Sequence[str]) -> int:
        """Return the index of the wanted channel: by name, else by number from 1, else the first."""
        if self.channel is None:
            return 0
        wanted = bare_channel(str(self.channel))
        bare = [bare_channel(name) for name in names]
        if wanted in bare:
            return bare.index(wanted)
        # Where channels carry numbers of their own, 2 never means "the second".
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names) and not any(map(str.isdecimal, bare)):
            return int(wanted) - 1
        raise ValueError(f"has no channel {self.channel!r}, only {', '.join(names[:10])}")


def find_columns(wanted: str | int | Sequence[str | int], names: Sequence[str], width: int) -> list[int]:
    """Return the positions, from 0, of the columns that an option lists.

    An entry is a name, a number from 1, or a range such as "3-8", "3-" or "2-/2" (every second column).
    """
    entries = str(wanted).split(",") if isinstance(wanted, str | int) else map(str, wanted)
    known = [name.lower() for name in names]
    positions: list[int] = []
    for entry in map(str.strip, entries):
        if match := COLUMN_RANGE.fullmatch(entry):
            first, dash, last, step = match.groups()
            stop = int(last or width) if dash else int(first)
            if not 1 <= int(first) <= stop <= width:
                raise ValueError(f"has no column {entry}: its columns are numbered from 1 to {width}")
            positions += range(int(first) - 1, stop, int(step or 1))
        elif entry.lower() in known:
            positions.append(known.index(entry.lower()))
        else:
            listing = ", ".join(filter(None, names[:10])) or f"the numbers 1 to {width}"
            raise ValueError(f"has no column {entry!r}, only {listing}")
    return positions


def describe_channel(names: Sequence[str], chosen: int) -> str:
    """Say which channel was read, and which others there are."""
    return names[chosen] + (f" (of {', '.join(names[:10])})" if len(names) > 1 else "")


def bare_channel(name: str) -> str:
    """Reduce "CH2", "C2", "CH2_Voltage" and "Channel 2" to "2"."""
    match = CHANNEL_NAME.fullmatch(name.strip())
    return (match[1] if match else name).lower().replace(" ", "")

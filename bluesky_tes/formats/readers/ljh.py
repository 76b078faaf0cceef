"""NIST's LJH pulse records."""

import re

import numpy as np

from ...analysis.arrays import Ints
from ..arrays.stored import FileArray
from ..errors import warn
from ..records import CLOCK_SPAN, LazyRows, Records
from .source import Source

SUFFIXES = (".ljh",)
LONGEST_HEADER = 1 << 20
# What stands before each record's samples: from version 2.2 on, and before.
TIME_MARKS = [("subframe", "<i8"), ("microseconds", "<i8")]
OLD_TIME_MARKS = [("four_microseconds", "u1"), ("unused", "u1"), ("milliseconds", "<u4")]


def recognize(source: Source) -> bool:
    return source.head.startswith(b"#LJH")


def read(source: Source) -> Records:
    settings, start = _header(source)
    channel = settings.get("channel")
    if channel is None:
        source.refuse_channel()
    else:
        source.options.choose_channel([channel])
    version = tuple(map(int, re.findall(r"\d+", settings["save file format version"])))
    marks = TIME_MARKS if version >= (2, 2) else OLD_TIME_MARKS
    samples, word = int(settings["total samples"]), int(settings.get("digitized word size in bytes", 2))
    if word not in (1, 2, 4) or samples < 1:
        raise ValueError(f"has a header that claims records of {samples} samples of {word} bytes")
    record = np.dtype([*marks, ("samples", f"<u{word}", (samples,))])
    count, rest = divmod(source.path.stat().st_size - start, record.itemsize)
    if not count:
        raise ValueError("holds a header but no whole record")
    if rest:  # The header has no count, and a file grows while it is recorded.
        warn(f"{source.path}: is truncated within its last record, which is left out")
    records = FileArray(source.path, start, record, (count,))
    dtype = _sample_type(records[:16]["samples"])
    interval = float(settings["timebase"]) * int(settings.get("number of samples per point", 1))

    def microseconds(first: int, stop: int) -> Ints:
        part = records[first:stop]
        if marks is TIME_MARKS:
            return part["microseconds"].astype(np.int64)
        return part["milliseconds"].astype(np.int64) * 1000 + 4 * part["four_microseconds"].astype(np.int64)

    # The channels of one recording share the header's zero, so their start times can be compared.
    earliest, latest = int(microseconds(0, 1)[0]), int(microseconds(count - 1, count)[0])
    zero = round(float(settings.get("timestamp offset (s)", 0)) * 1e6) if marks is TIME_MARKS else 0
    zero = zero if abs(latest - zero) < CLOCK_SPAN * 1e6 else earliest
    before_trigger = round(int(settings.get("presamples", 0)) * interval * 1e12)
    starts = LazyRows(
        (count,), np.dtype(np.int64), lambda *rows: (microseconds(*rows) - zero) * 10**6 - before_trigger
    )
    return Records(
        LazyRows((count, samples), dtype, lambda first, stop: records[first:stop]["samples"].view(dtype)),
        interval,
        start_times_ps=starts if 0 <= latest - earliest < CLOCK_SPAN * 1e6 and latest else None,
        clock_zero_ps=zero * 10**6,
        explanation={"samples as": dtype.name, **({"channel": channel} if channel else {})},
        sole_channel=channel,
    )


def _header(source: Source) -> tuple[dict[str, str], int]:
    """Return the settings by their names in small letters, and the position of the first record."""
    with source.path.open("rb") as file:
        text = file.read(LONGEST_HEADER).decode("latin-1")
    # The first byte of a record may look like a line end, so only the header's own kind counts.
    line_end = re.search(r"\r\n?|\n", text)
    header, mark, _ = text.partition(f"#End of Header{line_end[0] if line_end else ''}")
    if not mark:
        raise ValueError("is truncated within its header")
    pairs = (line.partition(":") for line in reversed(header.splitlines()))
    settings = {name.strip().lower(): value.strip() for name, _, value in pairs}
    for name in "save file format version", "total samples", "timebase":
        if name not in settings:
            raise ValueError(f"has an LJH header without the line '{name.title()}'")
    return settings, len(header) + len(mark)


def _sample_type(unsigned: np.ndarray) -> np.dtype:
    """The header does not say if samples have a sign. The wrong choice makes them leap by the full range."""
    signed = unsigned.view(unsigned.dtype.str.replace("u", "i"))
    return min(unsigned, signed, key=lambda samples: np.abs(np.diff(samples.astype(float))).sum()).dtype

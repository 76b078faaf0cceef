"""Where one trace ends and the next begins in a column of samples."""

import re

import numpy as np

from ...analysis.arrays import Floats, Ints
from .. import time_axis
from ..errors import warn
from ..options import ReadOptions
from ..records import SHORTEST_TRACE
from ..settings import SAMPLES, SEGMENTS, TRACES, Settings
from .header import Header
from .parsing import Table
from .roles import TRACE_WORDS, run_lengths

SPARE_ROWS = 2  # Scopes write up to this many rows more than they state.


def trace_length(
    table: Table,
    rows: Ints,
    header: Header,
    options: ReadOptions,
    axis: Floats | None,
    labels: list[Floats],
    signals: int,
) -> tuple[int, str]:
    """Return the rows of one trace, and what says so. All the evidence must agree."""
    if options.samples:
        return options.samples + abs(options.skip_samples or 0), "the option"
    total = len(rows)
    found: dict[str, int] = {}
    for label in labels:
        lengths = run_lengths(label)
        if np.ptp(lengths):
            raise ValueError(
                f"numbers its traces, and they have {lengths.min():,} to {lengths.max():,} samples: "
                "all traces must have one length"
            )
        found["their numbers"] = min(int(lengths[0]), found.get("their numbers", total))
    if axis is not None:
        found["the times"] = time_axis.trace_length(axis)
    found = {source: length for source, length in found.items() if length < total}
    if not found and table.gaps:
        block = np.searchsorted(list(table.gaps), rows, "right")
        titles = " ".join(line for gap in list(table.gaps.values())[:3] for line in gap)
        lengths = run_lengths(block)
        is_stated = header.settings.count(SAMPLES) == lengths[0]
        if length := _block_length(lengths, titles, axis is not None and not is_stated):
            found["the lines between them"] = length
    if len(set(found.values())) > 1:
        lengths_found = " and ".join(f"{length:,} by {source}" for source, length in found.items())
        raise ValueError(f"its traces have {lengths_found} samples: give `samples`")
    source, length = next(iter(found.items()), ("", total))
    skipped = abs(options.skip_samples or 0)
    shape = signals * total // length, length - skipped
    stated = stated_length(shape, header.settings, table.empty_rows, axis is not None) + skipped
    return (length, source) if stated == length else (stated, "the header")


def _block_length(lengths: Ints, titles: str, has_times: bool) -> int | None:
    """Return the samples of a trace if blank rows, comments or repeated headers divide the rows into traces.

    `titles` is the text between the blocks. `has_times` says that the times run on evenly through them.
    """
    if len(lengths) < 2 or lengths.max() <= 2:  # Some programs leave a blank line after each row.
        return None
    total = int(lengths.sum())
    if not np.ptp(lengths) and lengths[0] >= SHORTEST_TRACE:
        if has_times and not re.search(TRACE_WORDS, titles, re.IGNORECASE):
            raise ValueError(
                f"has {len(lengths):,} blocks of {lengths[0]:,} rows, but its times run on through them: "
                f"give `samples={lengths[0]}` if each block is a trace, or `samples={total}` if all are one"
            )
        return int(lengths[0])
    if has_times:
        return None
    if len(lengths) == 2 and lengths.min() >= SHORTEST_TRACE:
        warn("a blank row or a comment stands among the samples of a file; they are read as one trace")
        return None
    sizes = ", ".join(f"{length:,}" for length in lengths[:4]) + (", ..." if len(lengths) > 4 else "")
    advice = f"if all rows are the samples of one trace, give `samples={total}`"
    if lengths[0] < SHORTEST_TRACE <= lengths[1] and len(set(lengths[::2])) == len(set(lengths[1::2])) == 1:
        advice = (
            f"if each short block is a time stamp or the like, give `samples={lengths[1]}` and "
            f"`skip_samples={lengths[0]}`; {advice}"
        )
    raise ValueError(f"blank rows or comments divide it into blocks of {sizes} rows: {advice}")


def stated_length(shape: tuple[int, int], settings: Settings, empty_rows: int, has_times: bool) -> int:
    """Check (traces, samples) against the numbers in the header, and return the samples of a trace.

    That is fewer than found if the header says that several traces follow one another.
    """
    traces, samples = shape
    length, segments = settings.count(SAMPLES), settings.count(SEGMENTS)
    count = segments or settings.count(TRACES)
    if length and length < SHORTEST_TRACE:
        length = None
    way_out = f"; to read it as it is, give `samples={samples}`"
    if length and length != traces * samples and not -SPARE_ROWS <= length - samples <= empty_rows:
        if length > samples:
            raise ValueError(
                f"is truncated: its header claims {length * (count or 1):,} rows, "
                f"and {samples:,} follow{way_out}"
            )
        if samples % length:
            raise ValueError(
                f"its header states traces of {length:,} samples, but {samples:,} follow{way_out}"
            )
        traces, samples = traces * samples // length, length
    elif count and not length and traces == 1 and not samples % count and (segments or not has_times):
        traces, samples = count, samples // count
    if count and count > 1 and traces % count:
        cause = "is truncated: " if traces < count and length else ""
        raise ValueError(
            f"{cause}its header claims {count:,} traces, and it holds {traces:,}; "
            f"to read it as it is, give `samples={samples}`"
        )
    return samples

"""Tags as a plain table, one row a photon.

There are no comment lines, which most CSV readers would take for the header. What is true of the
whole file, its format version included, is repeated in the last columns.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

from ..analysis.tags import Tags, absolute_times_ps

VERSION = 1
HEADER = (
    "trace,time_s,time_error_s,amplitude,photon_number,flags,live,absolute_time_ps,"
    "method,calibration_id,format_version\n"
)


def write_csv(batches: Iterable[Tags], path: Path) -> None:
    with path.open("w", encoding="ascii", newline="") as file:
        file.writelines(csv_lines(batches))


def csv_lines(batches: Iterable[Tags]) -> Iterator[str]:
    """Take consecutive batches, one at a time, numbering their traces on."""
    yield HEADER
    first_trace = 0
    for tags in batches:
        yield from _rows(tags, first_trace)
        first_trace += tags.trace_count


def _rows(tags: Tags, first_trace: int) -> Iterable[str]:
    source = f"{tags.method},{tags.calibration.id if tags.calibration else ''},{VERSION}"
    row = "{},{!r},{:.6g},{:.6g},{},{},{:d},{}," + source + "\n"
    trace = tags.trace + first_trace
    columns = trace, tags.time, tags.time_error, tags.amplitude, tags.photon_number, tags.flags, tags.is_live
    absolute = absolute_times_ps(tags)
    clock = [""] * len(tags) if absolute is None else absolute.tolist()
    return map(row.format, *(column.tolist() for column in columns), clock)

"""What happens to every file: find its format, read its header, apply the options, and check the result."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...analysis.traces import Traces
from ..options import ReadOptions, describe_channel
from ..plausibility import check_for_wild_values
from ..records import LONGEST_TRACE, SHORTEST_TRACE, LazyRows, OpenFile, Records
from .registry import find_format
from .source import HEAD_BYTES, SMALL_FILE, Source

TABLE_OPTIONS = ("skip_rows", "columns", "time_column")
RAW_OPTIONS = ("header_bytes", "record_header_bytes", "interleaved")


def open_file(path: Path, options: ReadOptions, closing: ExitStack) -> OpenFile:
    """Read a file's header, and leave to `closing` what must stay open for loading its traces.

    The first bytes choose the format, since endings such as .dat and .bin say little.
    """
    with path.open("rb", buffering=SMALL_FILE) as file:
        start = file.read(SMALL_FILE)
    if not start:
        raise ValueError("is empty")
    content = start if len(start) < SMALL_FILE else None
    source = Source(path, start[:HEAD_BYTES], path.suffix.lower(), options, closing, content)
    name, trace_format = find_format(source)
    opened = trace_format.read(source)
    if isinstance(opened, Traces | Mapping):
        opened = _as_records(opened, source)
    if not isinstance(opened, Records) or "format" in opened.explanation:
        return opened  # It is complete: a run's own file, or the content of a packed one.
    title = (trace_format.__doc__ or name).partition("\n")[0].rstrip(".")
    opened.explanation["format"] = f"{title} ({name})"
    return _complete(opened, options)


def _as_records(read: Traces | Mapping[str, Traces], source: Source) -> Records:
    explanation = {}
    if isinstance(read, Traces):
        source.refuse_channel()
    else:
        names = list(read)
        chosen = source.options.choose_channel(names)
        read, explanation = read[names[chosen]], {"channel": describe_channel(names, chosen)}
    scale = read.volts_per_count, read.offset
    return Records(
        read.counts, read.sample_interval, *scale, read.start_times_ps, read.clip_levels, 0, explanation
    )


def _complete(records: Records, options: ReadOptions) -> Records:
    """Apply the options that hold for all formats, and check that nothing is missing."""
    _refuse_idle_options(records, options)
    if not all(records.shape):
        raise ValueError("holds no samples")
    if records.start_times_ps is not None and records.start_times_ps.shape != records.shape[:1]:
        raise ValueError(f"holds {records.start_times_ps.shape[0]} start times for {records.shape[0]} traces")
    if options.samples or options.skip_samples:
        records = _cut(records, options.samples, options.skip_samples or 0)
    traces, samples = records.shape
    if samples < SHORTEST_TRACE:
        hint = "; if each column is a trace, give `layout='columns'`" if traces >= SHORTEST_TRACE else ""
        raise ValueError(f"holds traces of only {samples} samples{hint}")
    if samples > LONGEST_TRACE:
        raise ValueError(f"holds traces of {samples:,} samples, and the limit is {LONGEST_TRACE:,}")
    if not records.is_self_described and options.skip_samples is None:
        check_for_wild_values(records.counts)
    if options.sample_interval or options.volts_per_count or options.offset is not None:
        records = _with_options(records, options)
    if records.sample_interval is None:
        raise ValueError("does not state its sample interval in a known unit: give `sample_interval`")
    if records.volts_per_count is None and records.counts.dtype.kind in "iu":
        raise ValueError("holds integer counts but no scale: give `volts_per_count`")
    if records.volts_per_count is None:
        records.explanation["scale from"] = "nowhere: the numbers are taken as volts"
    return records


def _refuse_idle_options(records: Records, options: ReadOptions) -> None:
    """An option that changed nothing would leave the user believing that it did."""
    is_table = "signal" in records.explanation
    for name in (*(() if is_table else TABLE_OPTIONS), *(RAW_OPTIONS if options.dtype is None else ())):
        if getattr(options, name) is not None:
            meant = "a table" if name in TABLE_OPTIONS else "raw binary, which needs `dtype` and `samples`"
            raise ValueError(f"is read as {records.explanation['format']}, but `{name}` is for {meant}")


def _with_options(records: Records, options: ReadOptions) -> Records:
    explanation = dict(records.explanation)
    explanation |= {"interval from": "the option"} if options.sample_interval else {}
    explanation |= {"scale from": "the option"} if options.volts_per_count else {}
    return replace(
        records,
        sample_interval=options.sample_interval or records.sample_interval,
        volts_per_count=options.volts_per_count or records.volts_per_count,
        offset=records.offset if options.offset is None else options.offset,
        explanation=explanation,
    )


def _cut(records: Records, samples: int | None, skip: int) -> Records:
    """Cut each series into traces of `samples`, each after `skip` other values, or before -`skip` others."""
    whole = records.counts
    series, size = whole.shape
    length = samples + abs(skip) if samples else size
    if size % length or abs(skip) >= length:
        raise ValueError(f"its {size:,} samples cannot be cut into whole traces of {length:,} samples")
    pieces = size // length
    if pieces == 1 and not skip:
        return records

    def load(first: int, stop: int) -> NDArray[Any]:
        part = whole[first // pieces : -(-stop // pieces)].reshape(-1, length)
        return part[first % pieces :][: stop - first, slice(skip, None) if skip >= 0 else slice(skip)]

    explanation = dict(records.explanation)
    if skip:
        explanation["left out"] = f"the {'first' if skip > 0 else 'last'} {abs(skip)} of each trace's values"
    counts = LazyRows((series * pieces, length - abs(skip)), whole.dtype, load)
    starts = records.start_times_ps if pieces == 1 else None
    return replace(records, counts=counts, start_times_ps=starts, explanation=explanation)

"""Traces among the named arrays of an .npz, HDF5 or MATLAB file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...analysis.traces import same_interval
from ..options import ReadOptions
from ..records import LazyRows, Records
from .axes import array_records, check_rows_are_traces, lies_in_columns, without_times
from .choice import choose_arrays, is_fact, leaf
from .facts import Facts
from .stored import Array

Attributes = Mapping[str, NDArray[Any]]


class Container(Protocol):
    """A file of arrays, whose names are paths such as "scope/volts"."""

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each array of numbers, single numbers included."""

    def array(self, name: str) -> tuple[Array, bool]:
        """Return an array, and whether its axes are stored in reverse order."""

    def attributes(self, path: str) -> Attributes:
        """Return what else is known about an array or a group, such as its unit. The top group is ""."""


def read_named_arrays(container: Container, options: ReadOptions) -> Records:
    """Return the traces of one array, or of a numbered series of arrays."""
    names, channel = choose_arrays(container.shapes, options)
    options = replace(options, channel=None) if channel else options
    small: dict[str, list[str]] = {}
    for name, shape in container.shapes.items():
        if is_fact(name) or (math.prod(shape) == 1 and not name[-1].isdigit()):
            small.setdefault(name.rpartition("/")[0], []).append(name)

    @cache
    def group_values(path: str) -> Attributes:
        """Nearer values win over those of the groups above."""
        values = dict(group_values(path.rpartition("/")[0])) if path else {}
        for name in small.get(path, ()):
            values[leaf(name)] = np.asarray(container.array(name)[0][()])
            units = (
                value for key, value in container.attributes(name).items() if key.lower() in ("unit", "units")
            )
            values |= {f"{leaf(name)}_units": unit for unit in units}
        return values | dict(container.attributes(path))

    @cache
    def group_facts(path: str) -> Facts:
        return Facts(group_values(path))

    def read(name: str) -> Records:
        group, own = name.rpartition("/")[0], container.attributes(name)
        facts = Facts({**group_values(group), **own}) if own else group_facts(group)
        return _read_array(container, name, facts, options)

    records = join([read(name) for name in names], names) if len(names) > 1 else read(names[0])
    arrays = f"{len(names):,} arrays, from {names[0]} to {names[-1]}" if len(names) > 1 else names[0]
    explanation = {"array": arrays, **({"channel": channel} if channel else {}), **records.explanation}
    return replace(records, explanation=explanation)


def join(parts: Sequence[Records], names: Sequence[str]) -> Records:
    """Return the traces of several arrays one after another, all in the scale of the first."""
    first = parts[0]
    for part, name in zip(parts, names, strict=True):
        if part.shape[1] != first.shape[1]:
            raise ValueError(
                f"{name} has {part.shape[1]:,} samples, but {names[0]} has {first.shape[1]:,}: "
                "all traces must have one length"
            )
        if not same_interval(part.sample_interval or 0, first.sample_interval or 0):
            raise ValueError(f"{name} and {names[0]} have different sample intervals")
    is_alike = len({(part.volts_per_count, part.offset, part.counts.dtype) for part in parts}) == 1
    if not is_alike and any(part.volts_per_count is None and part.counts.dtype.kind != "f" for part in parts):
        raise ValueError("some of its arrays hold integer counts but no scale: give `volts_per_count`")
    ends = np.cumsum([0, *(part.shape[0] for part in parts)])

    def load(begin: int, stop: int) -> NDArray[Any]:
        pieces = []
        for index in range(np.searchsorted(ends, begin, "right") - 1, np.searchsorted(ends, stop)):
            part = parts[index]
            counts = part.counts[max(0, begin - ends[index]) : stop - ends[index]]
            if not is_alike:
                volts = counts * np.float64(part.volts_per_count or 1) + part.offset
                counts = (volts - first.offset) / (first.volts_per_count or 1)
            pieces.append(counts)
        return np.concatenate(pieces)

    dtype = first.counts.dtype if is_alike else np.dtype(float)
    joined = replace(first, counts=LazyRows((int(ends[-1]), first.shape[1]), dtype, load))
    # Either each array has its own start times, or one array beside them has those of all.
    starts = [part.start_times_ps[:] for part in parts if part.start_times_ps is not None]
    if len(starts) == len(parts) and len(starts[0]) == first.shape[0]:
        joined = replace(joined, start_times_ps=np.concatenate(starts))
    return joined if is_alike else replace(joined, clip_levels=None)


def _read_array(container: Container, name: str, facts: Facts, options: ReadOptions) -> Records:
    array, is_reversed = container.array(name)
    records = array_records(array, options, is_reversed=is_reversed)
    if not options.layout:
        # Times for each row are those of its samples, unless the rows are traces and they are their triggers.
        lengths = set(map(len, facts.times.values()))
        rows, columns = records.shape
        if rows in lengths and columns not in lengths and lies_in_columns(records.counts) is not False:
            records = array_records(array, replace(options, layout="columns"), is_reversed=is_reversed)
        else:
            check_rows_are_traces(records.counts)
    records = without_times(
        facts.describe(records, leaf(name), options.volts_per_count), options, facts.settings
    )
    if records.sample_interval or options.sample_interval:
        return records
    interval, source = facts.interval(records.shape)
    return replace(
        records, sample_interval=interval, explanation={**records.explanation, "interval from": source}
    )

"""Traces among the named arrays of an .npz, HDF5 or MATLAB file, and the facts stored beside them."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...analysis.traces import same_interval
from .. import time_axis
from ..options import ReadOptions
from ..records import LazyRows, Records
from ..settings import Settings
from ..tables.header import mentioned_units
from .axes import array_records, check_rows_are_traces, without_times
from .choice import TIME_NAME, choose_arrays, leaf
from .stored import Array

Facts = Mapping[str, NDArray[Any]]
UNIT_NAME = re.compile(r"((y|vertical|signal|volts?|voltage|data)[ _]?)?units?", re.IGNORECASE)


class Container(Protocol):
    """A file of arrays, whose names are paths such as "scope/volts"."""

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each array of real numbers, single numbers included."""

    def array(self, name: str) -> tuple[Array, bool]:
        """Return an array, and whether its axes are stored in reverse order."""

    def attributes(self, path: str) -> Facts:
        """Return what else is known about an array or a group, such as its unit. The top group is ""."""


def read_named_arrays(container: Container, options: ReadOptions) -> Records:
    """Return the traces of one array, or of a numbered series of arrays."""
    names, channel = choose_arrays(container.shapes, options)
    options = replace(options, channel=None) if channel else options
    members: dict[str, list[str]] = {}
    for name in container.shapes:
        members.setdefault(name.rpartition("/")[0], []).append(name)

    def value(name: str) -> NDArray[Any]:
        return np.asarray(container.array(name)[0][()])

    @cache
    def facts_of(path: str) -> Facts:
        """Nearer facts win: those of the array itself, then those of each group above it."""
        wanted = (
            name
            for name in members.get(path, ())
            if math.prod(container.shapes[name]) <= 2
            or leaf(name) == "start_times_ps"
            or TIME_NAME.fullmatch(leaf(name))
        )
        above = facts_of(path.rpartition("/")[0]) if path else {}
        return {**above, **{leaf(name): value(name) for name in wanted}, **container.attributes(path)}

    first = _described(container, names[0], facts_of(names[0]), options)
    explanation = {"array": names[0], **({"channel": channel} if channel else {}), **first.explanation}
    if len(names) == 1:
        return replace(first, explanation=explanation)
    parts = [first, *(_described(container, name, facts_of(name), options) for name in names[1:])]
    explanation["array"] = f"{len(names):,} arrays, from {names[0]} to {names[-1]}"
    return replace(join(parts, names.__getitem__), explanation=explanation)


def join(parts: list[Records], name: Callable[[int], str]) -> Records:
    """Return the traces of several arrays one after another; in volts if their scales differ."""
    first = parts[0]
    for index, part in enumerate(parts):
        if part.shape[1] != first.shape[1]:
            raise ValueError(
                f"{name(index)} has {part.shape[1]:,} samples, but {name(0)} has {first.shape[1]:,}: "
                "all traces must have one length"
            )
        if not same_interval(part.sample_interval or 0, first.sample_interval or 0):
            raise ValueError(f"{name(index)} and {name(0)} have different sample intervals")
    is_alike = len({(part.volts_per_count, part.offset, part.counts.dtype) for part in parts}) == 1
    if not is_alike and any(part.volts_per_count is None and part.counts.dtype.kind != "f" for part in parts):
        raise ValueError(
            "its arrays differ in type or scale, and some state no scale: give `volts_per_count`"
        )
    ends = np.cumsum([0, *(part.shape[0] for part in parts)])

    def load(begin: int, stop: int) -> NDArray[Any]:
        pieces = []
        for index in range(np.searchsorted(ends, begin, "right") - 1, np.searchsorted(ends, stop)):
            part = parts[index]
            counts = part.counts[max(0, begin - ends[index]) : stop - ends[index]]
            pieces.append(
                counts if is_alike else counts * np.float64(part.volts_per_count or 1) + part.offset
            )
        return np.concatenate(pieces)

    counts = LazyRows(
        (int(ends[-1]), first.shape[1]), first.counts.dtype if is_alike else np.dtype(float), load
    )
    starts = [part.start_times_ps[:] for part in parts if part.start_times_ps is not None]
    # Either each array has its own start times, or one array beside them has those of all.
    joined = replace(first, counts=counts)
    if len(starts) == len(parts) and len(starts[0]) == first.shape[0]:
        joined = replace(joined, start_times_ps=np.concatenate(starts))
    return joined if is_alike else replace(joined, volts_per_count=1.0, offset=0.0, clip_levels=None)


def _described(container: Container, name: str, facts: Facts, options: ReadOptions) -> Records:
    array, is_reversed = container.array(name)
    shape = [size for size in container.shapes[name] if size > 1]
    times = {
        key: value.ravel()
        for key, value in facts.items()
        if TIME_NAME.fullmatch(key) and value.dtype.kind in "iuf"
    }
    times = {key: value for key, value in times.items() if time_axis.is_axis(value.astype(float))}
    arranged = array_records(array, options, is_reversed=is_reversed)
    lengths = set(map(len, times.values()))
    if not options.layout and len(shape) == 2 and shape[0] in lengths and shape[1] not in lengths:
        # Times down the rows belong to samples, unless they are those of the triggers.
        as_columns = array_records(array, replace(options, layout="columns"), is_reversed=is_reversed)
        try:
            check_rows_are_traces(arranged.counts)
        except ValueError:
            arranged = as_columns
    elif not options.layout:
        check_rows_are_traces(arranged.counts)
    settings = Settings(f"{key}: {_spelled(value)}" for key, value in facts.items() if value.size == 1)
    records = _with_scale(arranged, leaf(name), facts, settings, options)
    timed = without_times(records, options, settings)
    if timed.sample_interval or options.sample_interval:
        return timed
    own = _number(facts, "sample_interval")
    stated = None if own is not None else settings.interval() or settings.interval_from_rate()
    interval, source = (stated.value, stated.words) if stated else (own, "sample_interval")
    for key, value in times.items():
        if len(value) == timed.shape[1] and own is None:
            unit = min(mentioned_units(f"{key} {_text(facts, f'{key}_units?')}", "s"), default=None)
            interval, source = time_axis.interval(value[None].astype(float), unit, settings)
    return replace(
        timed, sample_interval=interval, explanation={**timed.explanation, "interval from": source}
    )


def _with_scale(
    records: Records, name: str, facts: Facts, settings: Settings, options: ReadOptions
) -> Records:
    start_times, levels = facts.get("start_times_ps"), facts.get("clip_levels")
    if start_times is not None and start_times.dtype.kind not in "iu":
        raise ValueError("its start_times_ps are not whole picoseconds")
    if levels is not None and levels.size != 2:
        raise ValueError("its clip_levels are not two numbers")
    scale, offset = _number(facts, "volts_per_count"), _number(facts, "offset") or 0.0
    unit = min(mentioned_units(_text(facts, UNIT_NAME.pattern) or name, "V"), default=None)
    if name == "volts":
        scale, offset = unit or 1.0, 0.0
    elif scale is None:
        if facts and (stated := settings.vertical_scale(records.counts[:1])):
            scale, offset = stated[0] and stated[0] * (unit or 1), stated[1] * (unit or 1) or offset
            if scale is None and options.volts_per_count is None:
                raise ValueError("holds whole numbers and no clear scale for them: give `volts_per_count`")
        elif records.counts.dtype.kind == "f":
            scale = unit
    return replace(
        records,
        volts_per_count=scale,
        offset=offset,
        start_times_ps=None if start_times is None else start_times.astype(np.int64).ravel(),
        clip_levels=None if levels is None else (float(levels.flat[0]), float(levels.flat[1])),
    )


def _number(facts: Facts, name: str) -> float | None:
    value = facts.get(name)
    if value is not None and (
        value.size != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value).all()
    ):
        raise ValueError(f"its {name} is not one finite number")
    return None if value is None else float(value.item())


def _text(facts: Facts, pattern: str) -> str:
    values = (value for key, value in facts.items() if re.fullmatch(pattern, key, re.IGNORECASE))
    return next((_spelled(value) for value in values if value.size == 1), "")


def _spelled(value: NDArray[Any]) -> str:
    item = value.flat[0]
    return item.decode("utf-8", "replace") if isinstance(item, bytes) else str(item)

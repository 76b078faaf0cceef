"""What the attributes and small arrays beside an array of traces say about it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...analysis.arrays import Floats
from .. import time_axis
from ..records import Records
from ..settings import INTERVAL, Settings, is_named
from ..tables.header import mentioned_units
from .choice import TIME_NAME

SIGNAL_UNIT = r"((y|vertical|signal|volts?|voltage|data)[ _]?)?units?"
TIME_UNIT = r"(x|t|time|horizontal)[ _]?units?"


class Facts:
    """Values by name. The unit of the value "dt" is the text "dt_units"."""

    def __init__(self, values: Mapping[str, NDArray[Any]]) -> None:
        self._values = values

    @cached_property
    def settings(self) -> Settings:
        """The single values, for the names that other programs give them."""
        single = {name: value for name, value in self._values.items() if value.size == 1}
        return Settings(f"{name}: {_spelled(value)} {self._unit_of(name)}" for name, value in single.items())

    @cached_property
    def times(self) -> dict[str, Floats]:
        """The arrays of times, flattened."""
        named = (item for item in self._values.items() if TIME_NAME.fullmatch(item[0]))
        flat = {name: value.ravel().astype(float) for name, value in named if value.dtype.kind in "iuf"}
        return {name: values for name, values in flat.items() if time_axis.is_axis(values)}

    def interval(self, shape: tuple[int, ...]) -> tuple[float | None, str]:
        """Return the seconds between the samples of traces of this shape, and their source."""
        own = self._number("sample_interval")
        if own is not None:
            return own * (_size(self._unit_of("sample_interval"), "s") or 1), "sample_interval"
        for name, values in self.times.items():
            if len(values) in (shape[1], shape[0] * shape[1]):
                unit = _size(f"{name} {self._unit_of(name)}", "s")
                return time_axis.interval(values.reshape(-1, shape[1]), unit, self.settings)
        stated = self.settings.any_interval()
        return (stated.value, stated.words) if stated else (None, "")

    def describe(self, records: Records, name: str, volts_per_count: float | None) -> Records:
        """Give the array called `name` its scale, start times and clipping levels."""
        start_times, levels = self._values.get("start_times_ps"), self._values.get("clip_levels")
        if start_times is not None and start_times.dtype.kind not in "iu":
            raise ValueError("its start_times_ps are not whole picoseconds")
        if levels is not None and levels.size != 2:
            raise ValueError("its clip_levels are not two numbers")
        scale, offset = self._number("volts_per_count"), self._number("offset") or 0.0
        unit = _size(self._text(SIGNAL_UNIT), "V") or _size(name, "V")
        if name == "volts":
            scale, offset = unit or 1.0, 0.0
        elif scale is None and (stated := self.settings.vertical_scale(records.counts)):
            scale, offset = stated.volts_per_count and stated.volts_per_count * (unit or 1), stated.offset
            offset *= unit or 1
            if scale is None and volts_per_count is None:
                raise ValueError("holds integer counts and no clear scale for them: give `volts_per_count`")
        elif scale is None and records.counts.dtype.kind == "f":
            scale = unit
        return replace(
            records,
            volts_per_count=volts_per_count or scale,
            offset=offset,
            start_times_ps=None if start_times is None else start_times.astype(np.int64).ravel(),
            clip_levels=None if levels is None else (float(levels.flat[0]), float(levels.flat[1])),
        )

    def _number(self, name: str) -> float | None:
        value = self._values.get(name)
        if value is None:
            return None
        if value.size != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value).all():
            raise ValueError(f"its {name} is not one finite number")
        return float(value.item())

    def _unit_of(self, name: str) -> str:
        own = self._values.get(f"{name}_units", self._values.get(f"{name}_unit"))
        if own is not None and own.size == 1:
            return _spelled(own)
        is_time = (TIME_NAME.fullmatch(name) or is_named(name, INTERVAL)) and not _size(name, "s")
        return self._text(TIME_UNIT) if is_time else ""

    def _text(self, pattern: str) -> str:
        matching = (
            value for name, value in self._values.items() if re.fullmatch(pattern, name, re.IGNORECASE)
        )
        return next((_spelled(value) for value in matching if value.size == 1), "")


def _size(text: str, unit: str) -> float | None:
    return min(mentioned_units(text, unit), default=None)


def _spelled(value: NDArray[Any]) -> str:
    item = value.flat[0]
    return item.decode("utf-8", "replace") if isinstance(item, bytes) else str(item)

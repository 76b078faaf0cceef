"""The names by which .npz and HDF5 files hold traces and their scale."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..options import ReadOptions
from ..records import Records, Rows
from . import time_axis

TRACE_NAMES = ("volts", "counts")
FACT_NAMES = ("sample_interval", "volts_per_count", "offset", "start_times_ps", "clip_levels", "time", "t")


def choose_array(shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> str:
    """Return the name of the array that holds the traces, unless that would be a guess."""
    arrays = [name for name in shapes if math.prod(shapes[name]) != 1 and _leaf(name) not in FACT_NAMES]
    listing = ", ".join(f"{name} {shapes[name]}" for name in arrays[:10]) or "no arrays"
    if len(arrays) > 10:
        listing += f" and {len(arrays) - 10:,} more, but the traces must be in one array"
    if wanted is not None:
        if wanted.lstrip("/") not in shapes:
            raise ValueError(f"has no dataset {wanted!r}; it holds {listing}")
        return wanted.lstrip("/")
    candidates = [name for name in arrays if _leaf(name) in TRACE_NAMES] or arrays
    if len(candidates) != 1:
        raise ValueError(f"holds {listing}" + (": choose one with --dataset" if arrays else ""))
    return candidates[0]


def table_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int]:
    """Return (rows, columns) of an array of samples; a lone row or column is one trace."""
    if dtype.kind not in "iuf":
        raise ValueError(f"holds values of type {dtype}; traces are real numbers")
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise ValueError(f"holds an array of shape {shape}; traces have one dimension or two")
    return (1, math.prod(shape)) if len(shape) == 1 or 1 in shape else (shape[0], shape[1])


def described(
    name: str, counts: Rows, lookup: Callable[[str], NDArray[Any] | None], options: ReadOptions
) -> Records:
    """Join the array called `name` with the facts that are stored beside it."""

    def number(fact: str) -> float | None:
        value = lookup(fact)
        if value is not None and (value.size != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value)):
            raise ValueError(f"its {fact} is not one finite number")
        return None if value is None else float(value.item())

    start_times, levels = lookup("start_times_ps"), lookup("clip_levels")
    if start_times is not None and start_times.dtype.kind not in "iu":
        raise ValueError("its start_times_ps are not whole picoseconds")
    if levels is not None and levels.shape != (2,):
        raise ValueError("its clip_levels are not two numbers")
    interval = options.sample_interval or number("sample_interval")
    for times in map(lookup, ("time", "t") if interval is None else ()):
        if times is not None and times.shape == counts.shape[1:] and time_axis.is_axis(times):
            interval = time_axis.interval(times, unit=None)
    is_scaled = _leaf(name) == "volts"
    return Records(
        counts,
        interval,
        1.0 if is_scaled else number("volts_per_count"),
        0.0 if is_scaled else number("offset") or 0.0,
        None if start_times is None else start_times.astype(np.int64),
        None if levels is None else (float(levels[0]), float(levels[1])),
    )


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]

"""Telling a column of times or sample numbers from a signal, and measuring its step."""

import numpy as np

from ...analysis.arrays import Floats
from ..records import SHORTEST_TRACE

SLOWEST_UNLABELLED = 1e-3  # Times with no unit and a longer step are hardly in seconds.


def is_axis(values: Floats) -> bool:
    """Tell whether values run along a line, be it with gaps, restarts or coarse rounding."""
    if len(values) < SHORTEST_TRACE or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    if np.mean(np.abs(steps - usual) < 0.01 * abs(usual)) >= 0.75:
        return True
    return bool((steps >= 0).all() and _deviation(values).max() < 0.02 * np.ptp(values))


def is_index(values: Floats) -> bool:
    """Tell whether values count 0, 1, 2... or 1, 2, 3..."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def trace_length(axis: Floats) -> int:
    """Return the samples after which an axis starts again or leaps ahead, or else its whole length."""
    steps = np.diff(axis)
    usual = np.quantile(steps, 0.75)
    if usual < 0:
        raise ValueError("its time axis runs backwards")
    breaks = np.flatnonzero(np.abs(steps) > (SHORTEST_TRACE - 2) * (usual or np.inf)) + 1
    lengths = np.diff([0, *breaks, len(axis)])
    if np.ptp(lengths):
        raise ValueError(
            f"its time axis breaks into pieces of {lengths.min():,} to {lengths.max():,} samples"
        )
    return int(lengths[0])


def interval(axis: Floats, unit: float | None, stated: float | None = None) -> float | None:
    """Return the seconds between samples. `stated` serves if the axis counts in no known unit."""
    times = axis.reshape(-1, trace_length(axis))
    position = np.arange(times.shape[1]) - (times.shape[1] - 1) / 2
    step = float((times[0] - times[0, 0]) @ position / (position @ position))
    if not _deviation(times).max() < 0.3 * step:
        steps = np.abs(np.diff(times) - step)
        before = times[:, :-1].flat[steps.argmax()]
        raise ValueError(
            f"its time axis is uneven after {before:g}: a row is missing or doubled there, or the times "
            "are rounded too coarsely (then give --sample-interval)"
        )
    if unit is None and step >= SLOWEST_UNLABELLED:
        return stated
    return float(f"{step * (unit or 1):.7g}")  # Scopes compute their times from a 32-bit interval.


def _deviation(values: Floats) -> Floats:
    return np.abs(values - np.linspace(values[..., 0], values[..., -1], values.shape[-1], axis=-1))

"""Telling a column of times or sample numbers from a signal, and measuring its step."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..analysis.arrays import Floats
from .errors import warn
from .records import SHORTEST_TRACE
from .settings import Settings

SLOWEST_UNLABELLED = 1e-3  # Times with no unit and a longer step are hardly in seconds.
EVEN = 0.3  # Steps by which times may stray from a line. A missing row moves some by at least 0.5.
LEAP = 2.5  # A step of more than this many usual ones starts a new trace. One missing row makes 2.
WIDEST_GUESS = 0.01  # Rounded times must fix the sample interval within this fraction.


def is_axis(values: Floats) -> bool:
    """Tell whether values run along a line, be it with gaps, restarts or coarse rounding."""
    if len(values) < SHORTEST_TRACE or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if min(rises, falls) > len(steps) / 4:
        return False
    usual = np.median(steps)
    if np.mean(np.abs(steps - usual) < 0.01 * abs(usual)) >= 0.75:
        return True
    if not rises or falls > len(steps) / SHORTEST_TRACE:
        return False
    first = values[: np.argmax(steps < 0) + 1] if falls else values
    if len(first) < SHORTEST_TRACE or len(values) % len(first) or falls != len(values) // len(first) - 1:
        return False
    # Allow for a staircase: rounding moves a time by up to one of its steps.
    stairs = np.count_nonzero(np.diff(first))
    return bool(stairs >= 4 and _deviation(first).max() < max(0.02, 1.01 / stairs) * np.ptp(first))


def is_index(values: Floats) -> bool:
    """Tell whether values count 0, 1, 2... or 1, 2, 3..."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def trace_length(axis: Floats) -> int:
    """Return the samples after which an axis starts again or leaps ahead, or else its whole length."""
    steps = np.diff(axis)
    if 0 < steps.max() < 1.5 * steps.min():
        return len(axis)
    usual = np.quantile(steps, 0.75)
    if usual < 0:
        raise ValueError("its time axis runs backwards")
    leaps = steps > LEAP * usual
    if leaps.any():
        leaps &= steps > LEAP * usual + 2 * _resolution(axis)[1:]
    lengths = np.diff([0, *(np.flatnonzero(leaps | (steps < -LEAP * usual)) + 1), len(axis)])
    if np.ptp(lengths):
        raise ValueError(
            f"its time axis breaks into pieces of {lengths.min():,} to {lengths.max():,} samples, "
            "and all traces must have one length"
        )
    return int(lengths[0])


def interval(times: Floats, unit: float | None, settings: Settings) -> tuple[float | None, str]:
    """Return the seconds between samples and their source, from the times and what the file states.

    `times` has a row for each trace. `unit` is the seconds in 1, or None if the file does not say.
    """
    if times.shape[1] < 2:
        return None, ""
    as_time = settings.interval()
    stated = as_time or settings.interval_from_rate()
    step, slack = _fit_line(times)
    if not slack < EVEN * step:
        hint = stated.value / (unit or 1) if stated else None
        step, slack = _step_of_rounded(times, hint), 0.0
    if unit is None and step >= SLOWEST_UNLABELLED:
        return (stated.value, stated.words) if stated else (None, "")
    seconds = float(f"{step * (unit or 1):.7g}")  # Scopes compute their times from a 32-bit interval.
    # Rounding leaves the step a little uncertain. Within that, a stated or a round one is the true one.
    candidates = [*([stated.value] if stated else []), *itertools.islice(_round_numbers_near(seconds), 6)]
    uncertainty = 2 * slack / step / times.shape[1]
    seconds = next((other for other in candidates if abs(other / seconds - 1) < uncertainty), seconds)
    if stated and not stated.agrees_with(seconds):
        conflict = f"states {stated.words}, but its times are {seconds:.6g} s apart"
        if as_time:
            raise ValueError(f"{conflict}: give `sample_interval`")
        # Scopes state the rate of their digitizer even where they save only some of its samples.
        warn(f"a file {conflict}; the times are used")
    return seconds, "the times"


def warn_of_gaps(times: Floats) -> None:
    """Warn if a few rows are missing or doubled in times that are even otherwise."""
    steps = np.diff(times)
    usual = np.median(steps) if steps.size else 0
    if usual > 0 and 0 < np.count_nonzero(np.abs(steps - usual) > usual / 2) < 3:
        warn(f"in a file, {_uneven(times, usual)}; the samples are taken as evenly spaced")


def _fit_line(times: Floats) -> tuple[float, float]:
    """Return the step of the first trace's times, and the furthest that any time strays from that step."""
    position = np.arange(times.shape[1]) - (times.shape[1] - 1) / 2
    elapsed = times - times[:, :1]
    step = float((elapsed[0] * position).sum() / (position * position).sum())
    residuals = elapsed - step * position
    return step, float(max(_deviation(times).max(), np.ptp(residuals, axis=1).max() / 2))


def _step_of_rounded(times: Floats, hint: float | None) -> float:
    """Return the step that gives these times once they are rounded as the file prints them."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    half = _resolution(times.ravel()).reshape(times.shape) * 0.5001
    position = np.arange(times.shape[1])

    def fits(step: float) -> bool:
        rest = times - step * position
        return bool(((rest - half).max(axis=1) <= (rest + half).min(axis=1)).all())

    changes = np.flatnonzero(steps[0])
    # One or two odd steps are missing rows, whatever rounding could explain.
    is_rounded = np.count_nonzero(np.abs(steps - usual) > usual / 4) >= 3 and len(changes) >= 2
    if hint and (is_rounded or not usual) and fits(hint):
        return hint
    if is_rounded:
        estimate = np.polyfit(changes, times[0, changes] + steps[0, changes] / 2, 1)[0]
        if step := next(filter(fits, _round_numbers_near(estimate)), None):
            if fits(step * (1 + WIDEST_GUESS)) or fits(step * (1 - WIDEST_GUESS)):
                raise ValueError(
                    f"has times that are rounded too coarsely to show their step (about {estimate:.2g}): "
                    "give `sample_interval`"
                )
            return step
    if not usual:
        raise ValueError("has times that are rounded too coarsely to show their step: give `sample_interval`")
    raise ValueError(_uneven(times, usual))


def _round_numbers_near(estimate: float) -> Iterator[float]:
    """Yield the steps and the rates that an instrument would have, the roundest first."""
    for digits in range(1, 8):
        yield float(f"{estimate:.{digits}g}")
        yield 1 / float(f"{1 / estimate:.{digits}g}")


def _uneven(times: Floats, usual: float) -> str:
    before = times[:, :-1].flat[np.abs(np.diff(times) - usual).argmax()]
    return f"the time axis is uneven after {before:g}: a row is missing or doubled there"


def _resolution(values: Floats) -> Floats:
    """Return the step of each value's last digit, be it printed to a number of digits or of decimals."""

    def is_multiple(step: Floats | float) -> bool:
        ratio = values / step
        return bool((np.abs(ratio - np.rint(ratio)) < 1e-4).all())

    if not values.any():
        return np.full(len(values), np.inf)
    size = np.abs(values)
    leading = 10 ** np.floor(np.log10(np.maximum(size, size[size > 0].min())) + 1e-12)
    shifts = 10.0 ** -np.arange(10)
    digits = next((leading * shift for shift in shifts if is_multiple(leading * shift)), None)
    decimals = next((leading.max() * shift for shift in shifts if is_multiple(leading.max() * shift)), 0.0)
    single = (
        np.spacing(size.astype(np.float32)) if np.allclose(values.astype(np.float32), values, 1e-8, 0) else 0
    )
    return np.maximum(np.maximum(0 * size if digits is None else digits, decimals), single)


def _deviation(values: Floats) -> Floats:
    return np.abs(values - np.linspace(values[..., 0], values[..., -1], values.shape[-1], axis=-1))

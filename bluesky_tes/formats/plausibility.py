"""Plain sense about numbers whose file does not say what they are."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..analysis.arrays import Floats
from .records import NO_SAMPLE, Rows

PROBED_SIDE = 500  # Rows and columns of a table that show which way its traces lie.
SMOOTHER = 1.5  # Ratio of mean steps that counts as a difference. White noise gives 1.
SPECTRAL_LINE = 30  # Peak over median power. White noise reaches it in one of 1e9 frequency bins.
PROBED_TRACES = 16
EDGE = 32  # Values at each end of a trace that may be an event number, a time stamp or the like.
FEWEST_ORDINARY = 24  # Samples that must remain to show what is ordinary.
WILD_STEPS = 20  # A value is wild this many ordinary steps away. Noise stays within about 6.
LONGEST_RECORD_HEADER = 512  # Samples.


def smoother_along(table: NDArray[Any]) -> Literal["rows", "columns"] | None:
    """Tell along which way the traces probably lie: neighbouring samples differ less than traces do."""
    # The first row may hold times, and the first columns numbers and time stamps.
    corner = table[1:PROBED_SIDE, min(6, table.shape[1] // 4) : PROBED_SIDE].astype(float)
    corner = np.nan_to_num(corner, posinf=0, neginf=0).clip(-NO_SAMPLE, NO_SAMPLE)
    row_means, column_means = corner.mean(axis=1), corner.mean(axis=0)
    # Pick-up that repeats in each trace makes traces alike, so first judge without what they share.
    if verdict := _smoother(corner - row_means[:, None] - column_means):
        return verdict
    # What is left is a difference in means. Baselines differ at random; pick-up has a spectral line.
    verdict = _smoother(corner)
    return None if _has_line(column_means if verdict == "columns" else row_means) else verdict


def _smoother(table: Floats) -> Literal["rows", "columns"] | None:
    across, down = (np.abs(np.diff(table, axis=axis)).mean() for axis in (1, 0))
    if max(across, down) < 1e-12 * np.abs(table).max():
        return None
    return "rows" if down > SMOOTHER * across else "columns" if across > SMOOTHER * down else None


def _has_line(values: Floats) -> bool:
    power = np.abs(np.fft.rfft((values - values.mean()) * np.hanning(len(values)))[1:]) ** 2
    return bool(power.max() > SPECTRAL_LINE * np.median(power))


def check_for_wild_values(counts: Rows) -> None:
    """Refuse traces with numbers that are no samples, such as a time stamp before each."""
    samples = counts.shape[1]
    if samples <= FEWEST_ORDINARY:
        return
    traces = counts[: max(1, min(PROBED_TRACES, (1 << 20) // samples))]
    steps = np.abs(np.diff(traces[-1, : 1 << 20].astype(float)))
    if (
        len(steps) == samples - 1
        and steps.max() <= WILD_STEPS * np.sort(steps[:255])[min(len(steps), 255) // 2]
    ):
        return  # Most files have no sudden jump at all.
    _check_for_repeated_stamps(traces[0, : 1 << 20].astype(float), samples)
    if len(traces) >= 4:
        _check_for_spikes(traces[:, : 1 << 16].astype(float))
    for sign, verb in (1, "start"), (-1, "end"):
        end = traces[:, ::sign][:, :2048].astype(float)
        # A photon can arrive in the last sample, so one trace alone needs far more to count as wild there.
        spans = 0 if len(traces) >= 4 else 3 if verb == "start" else 100
        if wild := _wild_values(end, spans):
            raise ValueError(
                f"its traces {verb} with {wild} number{'s' * (wild > 1)} far from all others, such as "
                f"{end[-1, wild - 1]:.6g} beside {end[-1, wild]:.6g}: give `skip_samples={sign * wild}` to "
                "leave out what is not signal, or `skip_samples=0` to keep it"
            )


def _check_for_repeated_stamps(series: Floats, size: int) -> None:
    """Refuse a series in which a few wild values come first, and come again after each trace."""
    steps = np.abs(np.diff(series.clip(-NO_SAMPLE, NO_SAMPLE)))
    if not steps[:EDGE].max() > WILD_STEPS * np.quantile(steps[:1024], 0.7) > 0:
        return
    jumps = np.flatnonzero(steps > WILD_STEPS * np.quantile(steps, 0.7)) + 1
    later = jumps[jumps > EDGE]
    if len(later) == len(jumps) or not later.size or size % later[0]:
        return
    period, stamps = int(later[0]), int(jumps[jumps <= EDGE][-1])
    starts = np.arange(period, len(series) - stamps, period)
    if stamps < period / 4 and np.isin([starts, starts + stamps], jumps).all():
        raise ValueError(
            f"has numbers far from all others, such as {series[stamps - 1]:.6g}, once in every {period:,}: "
            f"if they stand before each trace, give `samples={period - stamps}` and `skip_samples={stamps}`; "
            "if they are signal, give `skip_samples=0`"
        )


def _check_for_spikes(traces: Floats) -> None:
    """Refuse traces that all have one lone value, at one position, far outside their whole signal."""
    inner = traces.clip(-NO_SAMPLE, NO_SAMPLE)
    heights = np.abs(inner[:, 1:-1] - (inner[:, :-2] + inner[:, 2:]) / 2)
    position = int(heights.min(axis=0).argmax()) + 1
    others = np.ptp(np.delete(inner, position, axis=1), axis=1)
    # Pick-up from a trigger can be a few times the signal, but not this many.
    if (others > 0).all() and (heights[:, position - 1] > WILD_STEPS * others).all():
        raise ValueError(
            f"value {position + 1:,} of every trace is far from all others ({traces[0, position]:.6g}): "
            "leave it out with `columns` or `skip_samples`, or give `skip_samples=0` to keep it"
        )


def _wild_values(traces: Floats, spans: float) -> int:
    """Return how many values come before the samples in nearly all traces.

    The last of them lies outside the range of the samples, by many ordinary steps and by `spans` ranges.
    """
    if not np.isfinite(traces).all():
        return 0
    edge = min(EDGE, traces.shape[1] - FEWEST_ORDINARY)
    steps = np.abs(np.diff(traces))
    ordinary = steps[:, edge:].mean(axis=1, keepdims=True)
    if steps[:, :edge].max() <= WILD_STEPS * ordinary.min() or np.mean(steps[:, edge:] > 0) < 0.1:
        return 0
    highest, lowest = (
        extreme.accumulate(traces[:, ::-1], axis=1)[:, ::-1][:, 1 : edge + 1]
        for extreme in (np.maximum, np.minimum)
    )
    outside = np.maximum(traces[:, :edge] - highest, lowest - traces[:, :edge])
    # The tail of a pulse lies outside what follows it too, but there the next steps are just as large.
    following = np.lib.stride_tricks.sliding_window_view(steps[:, 1 : edge + 4], 4, axis=1).mean(axis=2)
    is_wild = outside > np.maximum(WILD_STEPS * np.maximum(ordinary, following), spans * (highest - lowest))
    positions = np.flatnonzero(is_wild.mean(axis=0) >= 0.75)
    return int(positions[-1]) + 1 if positions.size else 0


def hidden_record_length(stream: NDArray[Any], values: int, channels: int) -> int | None:
    """Return the length of the records in a stream of numbers, if headers make it more than `values`.

    A header shows as sudden jumps, away from the signal and back, that repeat with one period.
    """
    with np.errstate(all="ignore"):
        numbers = np.nan_to_num(stream.astype(float)).clip(-NO_SAMPLE, NO_SAMPLE)
    steps = np.abs(numbers[channels:] - numbers[:-channels])
    if len(steps) < FEWEST_ORDINARY or not (ordinary := np.quantile(steps, 0.7)):
        return None
    is_jump = steps > WILD_STEPS / 2 * ordinary  # Repeating exactly is evidence too, so half is enough.
    longest = values + min(values, LONGEST_RECORD_HEADER) if is_jump.any() else 0
    scores = {}
    for length in range(values + 1, longest):
        if (records := len(is_jump) // length) >= 2:
            shares = is_jump[: records * length].reshape(records, length).mean(axis=0)
            # With only two records, two chance jumps could agree; one must then be at the record's border.
            if np.count_nonzero(shares >= 0.75) >= 2 and (records > 2 or shares[-1]):
                scores[length] = (shares**2).sum()
    return max(scores, key=scores.__getitem__, default=None)

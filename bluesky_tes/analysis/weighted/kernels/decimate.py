"""The only pass over raw samples: average them, and mark where they are clipped."""

from typing import Any

from numpy.typing import NDArray

from ...arrays import Floats, Ints
from .compiler import entry_point, kernel
from .lanes import LANES, Lanes, greater, largest, lesser, load, pair_sums, store, total
from .state import CLIPPED, GLITCH, Bytes, Singles


@entry_point
def decimate(
    counts: NDArray[Any],
    origins: Ints,
    shape: tuple[int, int],
    scales: Floats,
    limits: tuple[float, float, int, float],
    scratch: Singles,
    volts: Singles,
    faults: Bytes,
) -> None:
    """Average `counts` from each origin into a row of `volts`.

    `shape` is the number of averages, and of samples in each. A row of `scales` is a segment's volts per
    count and offset. `limits` holds the digitizer's lowest and highest count, the run of equal samples that
    means clipping, and the sum of absolute volts beyond which a segment is nonsense.
    `scratch` holds a raw segment and two blocks more.
    """
    samples, factor = shape
    lowest_count, highest_count, flat_samples, most_volts = limits
    for segment in range(origins.size):
        raw = counts[origins[segment] : origins[segment] + samples * factor]
        low, high = _first_pass(raw, min(factor, 2), scratch)
        lowest, highest = -largest(0.0 - low), largest(high)
        out, marks = volts[segment], faults[segment]
        marks[:] = 0
        least_low = 1 if lowest <= lowest_count else flat_samples
        least_high = 1 if highest >= highest_count else flat_samples
        # A run of equal samples shows in as many lanes, or in half as many where the last stretch begins.
        if total(low == lowest) >= min(least_low, LANES) / 2:
            _mark_rail(raw, lowest, least_low, factor, marks)
        if total(high == highest) >= min(least_high, LANES) / 2:
            _mark_rail(raw, highest, least_high, factor, marks)
        _sum_groups(scratch, raw.size // 2, samples)
        size = _rescale(scratch, scales[segment, 0] / factor, scales[segment, 1], samples, out)
        if not size < most_volts:
            out[:] = 0
            marks[:samples] = GLITCH


@kernel
def _first_pass(raw: NDArray[Any], group: int, out: Singles) -> tuple[Lanes, Lanes]:
    """Copy the samples as float32, alone or summed in pairs. Return each lane's lowest and highest."""
    low = high = load(raw, 0)
    whole = raw.size & -2 * LANES
    for i in range(0, whole + 1, 2 * LANES):
        start = min(i, raw.size - 2 * LANES)  # The last stretch overlaps the one before it.
        first, second = load(raw, start), load(raw, start + LANES)
        if group == 2:
            store(out, start >> 1, pair_sums(first, second))
        else:
            store(out, start, first)
            store(out, start + LANES, second)
        low, high = lesser(low, lesser(first, second)), greater(high, greater(first, second))
    return low, high


@kernel
def _sum_groups(values: Singles, size: int, groups: int) -> None:
    """Add neighbours in place, again and again, until `groups` sums are left."""
    while size > groups:
        size //= 2
        for i in range(0, size, LANES):
            store(values, i, pair_sums(load(values, 2 * i), load(values, 2 * i + LANES)))


@kernel
def _rescale(sums: Singles, gain: float, offset: float, samples: int, out: Singles) -> float:
    """Fill `out`, with zeros beyond `samples`, and return the sum of its absolute values."""
    last = load(sums, samples - LANES) * gain + offset
    size = abs(last)
    for i in range(0, samples - LANES, LANES):
        value = load(sums, i) * gain + offset
        store(out, i, value)
        size += abs(value)
    store(out, samples - LANES, last)
    for i in range(samples, out.size):
        out[i] = 0
    return total(size)


@kernel
def _mark_rail(raw: NDArray[Any], level: float, least_run: int, factor: int, faults: Bytes) -> None:
    """If `level` is held for `least_run` samples anywhere, mark every sample that reaches it."""
    run = longest = 0
    for i in range(raw.size):
        run = run + 1 if raw[i] == level else 0
        longest = max(longest, run)
    if longest >= least_run:
        for i in range(raw.size):
            if raw[i] == level:
                faults[i // factor] |= CLIPPED

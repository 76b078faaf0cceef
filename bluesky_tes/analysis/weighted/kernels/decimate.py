"""The only pass over raw samples: average them, and mark where they are clipped."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Ints
from .compiler import entry_point, kernel, vector_sum
from .state import CLIPPED, GLITCH, Bytes, Singles


@entry_point
def decimate(
    counts: NDArray[Any],
    origins: Ints,
    scale: tuple[float, float],
    clip_levels: tuple[float, float],
    flat_samples: int,
    scratch: Singles,
    volts: Singles,
    faults: Bytes,
) -> None:
    """Average `counts` from each origin into a row of `volts`. A `scratch` row holds half a raw segment."""
    length = max(2 * scratch.shape[1], volts.shape[1])
    factor = length // volts.shape[1]
    gain, offset = np.float32(scale[0] / factor), np.float32(scale[1])
    for segment in range(origins.size):
        raw, out = counts[origins[segment] : origins[segment] + length], volts[segment]
        if factor == 1:
            _rescale(raw, gain, offset, out)
        else:
            _rescale(scratch[_sum_groups(raw, out.size, scratch)], gain, offset, out)
        faults[segment, :] = 0
        _mark_not_finite(out, faults[segment])
        lowest, highest = _extremes(raw)
        _mark_rail(raw, lowest, 1 if lowest <= clip_levels[0] else flat_samples, faults[segment])
        _mark_rail(raw, highest, 1 if highest >= clip_levels[1] else flat_samples, faults[segment])


@kernel
def _sum_groups(raw: NDArray[Any], groups: int, scratch: Singles) -> int:
    """Halve repeatedly, which vectorises, and return the row of `scratch` that holds the sums."""
    row, size = 0, scratch.shape[1]
    _sum_pairs(raw, scratch[row])
    while size > groups:
        row, size = 1 - row, size // 2
        _sum_pairs(scratch[1 - row], scratch[row, :size])
    return row


@kernel
def _sum_pairs(source: NDArray[Any], out: Singles) -> None:
    for i in range(out.size):
        out[i] = np.float32(source[2 * i]) + np.float32(source[2 * i + 1])


@kernel
def _rescale(source: NDArray[Any], gain: np.float32, offset: np.float32, out: Singles) -> None:
    for i in range(out.size):
        out[i] = np.float32(source[i]) * gain + offset


@kernel
def _extremes(raw: NDArray[Any]) -> tuple[Any, Any]:
    lowest = highest = raw[0]
    for i in range(raw.size):
        lowest, highest = min(lowest, raw[i]), max(highest, raw[i])
    return lowest, highest


@vector_sum
def _mark_not_finite(volts: Singles, faults: Bytes) -> None:
    total = np.float32(0)
    for i in range(volts.size):
        total += volts[i]
    if not math.isfinite(total):
        volts[:] = 0
        faults[:] = GLITCH


@kernel
def _mark_rail(raw: NDArray[Any], level: Any, least_run: int, faults: Bytes) -> None:
    """If `level` is held for `least_run` samples anywhere, mark every sample that reaches it."""
    hits = np.int32(0)
    for i in range(raw.size):
        hits = np.int32(hits + (raw[i] == level))
    if hits < least_run:
        return
    run = longest = 0
    for i in range(raw.size):
        run = run + 1 if raw[i] == level else 0
        longest = max(longest, run)
    if longest >= least_run:
        for i in range(raw.size):
            if raw[i] == level:
                faults[i * faults.size // raw.size] |= CLIPPED

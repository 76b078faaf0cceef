"""Find when in a trace the flashes come, and which photons belong to each."""

import numpy as np
from scipy import signal

from ..arrays import Bools, Floats, Ints
from ..tags import Tags

BINS_PER_RISE = 4
RISES_PER_GATE = 4  # A photon that rises slowly is tagged up to two rise times late.
RISES_PER_TRACE = 100  # A guess, for tags without a calibration.


def find_flashes(tags: Tags) -> tuple[Floats, float]:
    """Return the times at which photons crowd, and seconds of gate that take in the widest such flash."""
    time = tags.time[tags.is_live]
    width = _rise_time(tags) / BINS_PER_RISE
    counts = np.pad(np.bincount((time.clip(min=0) / width).astype(np.int64)), 1)
    background = np.median(np.pad(counts, (0, max(0, round(tags.trace_duration / width) - counts.size))))
    peaks, _ = signal.find_peaks(
        counts, height=max(3 * background + 15, counts.max() / 20), prominence=(counts / 2, None)
    )
    if not peaks.size:
        raise ValueError("no flash stands out at a fixed time in the traces: give the flash times")
    full_width, _, left, right = signal.peak_widths(counts, peaks)
    spans = np.column_stack([left - 1.5, right + 0.5]) * width
    centres = [np.median(time[(start <= time) & (time < stop)]) for start, stop in spans]
    return np.array(centres), max(least_gate(tags), 3 * float(full_width.max()) * width)


def least_gate(tags: Tags) -> float:
    """Return a gate that holds the tags of an instantaneous flash."""
    return RISES_PER_GATE * _rise_time(tags)


def gate_edges(flash_times: Floats, gate: float) -> tuple[Floats, Floats]:
    """Return where each gate opens and closes; gates that would overlap meet halfway."""
    halfway = np.concatenate([[-np.inf], (flash_times[1:] + flash_times[:-1]) / 2, [np.inf]])
    return np.maximum(flash_times - gate / 2, halfway[:-1]), np.minimum(flash_times + gate / 2, halfway[1:])


def in_gates(tags: Tags, opens: Floats, closes: Floats) -> tuple[Ints, Bools]:
    """Return for each tag the last gate that opened before it, and whether that is still open."""
    flash = np.searchsorted(opens, tags.time, side="right") - 1
    return flash, (flash >= 0) & (tags.time < closes[flash])


def stray_and_missed(tags: Tags, flash_times: Floats, gate: float) -> tuple[float, float]:
    """Return the share of the gated photons that is background, and of the flashes that gates cut off."""
    gated, gated_time = _live_within(tags, flash_times, gate)
    near, near_time = _live_within(tags, flash_times, gate + 2 * least_gate(tags))
    far_time = tags.live.duration - near_time
    if far_time < tags.live.duration / 10:  # The flashes leave no room to tell the two apart.
        near, near_time, far_time = gated, gated_time, tags.live.duration - gated_time
    background = (int(tags.is_live.sum()) - near) / far_time if far_time > 0 else 0.0
    beside = background * (near_time - gated_time)
    missed = near - gated - beside
    is_clear = missed > 4 * np.sqrt(beside + 1)
    return background * gated_time / gated, missed / (gated + missed) if is_clear else 0.0


def _live_within(tags: Tags, flash_times: Floats, gate: float) -> tuple[int, float]:
    """Return the live photons and the live seconds within the gates."""
    opens, closes = gate_edges(flash_times, gate)
    overlaps = (
        np.minimum(tags.live.stop, stop) - np.maximum(tags.live.start, start)
        for start, stop in zip(opens, closes, strict=True)
    )
    seconds = sum(float(overlap.clip(min=0).sum()) for overlap in overlaps)
    return int(np.sum(in_gates(tags, opens, closes)[1] & tags.is_live)), seconds


def _rise_time(tags: Tags) -> float:
    return tags.calibration.template.rise_time if tags.calibration else tags.trace_duration / RISES_PER_TRACE

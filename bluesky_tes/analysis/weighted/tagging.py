"""From the fits of overlapping segments to tags and live windows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..calibration import Calibration
from ..events import EVENT_GAP, Events
from ..tags import Flag, LiveWindows, Tags
from ..traces import Traces
from .energies import are_odd_photons
from .fit import SegmentFits, fit
from .limit import are_too_bright
from .model import WeightedCalibration

GLITCH_LEAD_DECAYS = 1.0  # A glitch can begin like a pulse and give itself away only when it ends.
SEAM_CHOICES = np.linspace(0.4, 0.7, 25)  # Of the overlap; a segment's start is less sure than its end.


def analyze(
    traces: Traces, calibration: Calibration, threads: int | None = None, gain: Floats | None = None
) -> Tags:
    """Find the photons in traces with the weighted fit, after dividing each by its `gain`, if given."""
    model = calibration.weighted
    assert model is not None
    fits = fit(traces, model, calibration.polarity, threads, gain)
    clock = _Clock(traces, model, fits)
    segment = fits.photons["segment"].astype(np.int64)
    trace, time = clock.locate(segment, fits.photons["time"])
    owned = _ownership(fits, segment)
    owned_from, owned_to = (clock.locate(segment, limit[segment])[1] for limit in owned)
    glitches, clips = (_dead_time(fits, owned, clock, flag) for flag in (Flag.GLITCH, Flag.CLIPPED))
    keep = (np.maximum(owned_from, 0) <= time) & (time < np.minimum(owned_to, traces.duration))
    keep &= glitches.index(trace, time) < 0
    photons: dict[str, NDArray[Any]]
    photons = {name: fits.photons[name][keep] for name in ("time_error", "amplitude", "flags")}
    photons |= {"trace": trace[keep], "time": time[keep], "flags": photons["flags"].astype(np.uint8)}
    if model.other_energies is not None:
        photons = _with_odd_photons_joined(photons, model, clock.step)
    trace, time, flags = photons["trace"], photons["time"], photons["flags"]

    live = _live_windows(traces, model.margins, glitches, clips)
    events = Events.group(trace, time, photons["amplitude"], model.resolution)
    photon_number = np.repeat(events.size, events.size)
    is_live = (model.margins[0] <= time) & (time < traces.duration - model.margins[1])
    if len(glitches) or len(clips):
        is_live = live.index(trace, time) >= 0
    flags[~is_live] |= np.uint8(Flag.EDGE)
    flags[clips.index(trace, time) >= 0] |= np.uint8(Flag.CLIPPED)
    flags[photon_number > 1] |= np.uint8(Flag.UNRESOLVED)
    flags[are_too_bright(trace, time, model)] |= np.uint8(Flag.TOO_BRIGHT)
    per_trace = {name: values.reshape(-1, len(fits.layout.starts)) for name, values in fits.segments.items()}
    return Tags(
        trace=trace,
        time=time,
        time_error=photons["time_error"] * clock.step,
        amplitude=photons["amplitude"],
        photon_number=photon_number,
        flags=flags,
        baseline=calibration.polarity * _finite_mean(per_trace["baseline"]),
        noise_ratio=_finite_mean(per_trace["noise_ratio"]),
        trace_flags=np.bitwise_or.reduce(per_trace["flags"].astype(np.uint8), axis=1),
        live=live,
        trace_duration=traces.duration,
        method="weighted",
        calibration=calibration,
        start_times_ps=traces.start_times_ps,
        gain=gain,
    )


def _with_odd_photons_joined(
    photons: dict[str, NDArray[Any]], model: WeightedCalibration, step: float
) -> dict[str, NDArray[Any]]:
    """Make one tag of each event that is a photon of another energy, which the fit may have taken for two."""
    gap = EVENT_GAP * model.template.rise_time
    events = Events.group(photons["trace"], photons["time"], photons["amplitude"], gap)
    # Near the start, the tail of an earlier photon takes or lends amplitude.
    is_odd = are_odd_photons(events, model) & (events.start > model.margins[1])
    if not is_odd.any():
        return photons
    first = np.cumsum(events.size) - events.size
    joined, odd = first[is_odd], events[is_odd]
    moments = np.add.reduceat(photons["amplitude"] * photons["time"], first)[is_odd]
    photons["time"][joined] = np.where(
        odd.size > 1, np.clip(moments / odd.energy, odd.start, odd.stop), odd.start
    )
    photons["time_error"][joined] = np.where(
        odd.size > 1, model.jitter / step / odd.energy, photons["time_error"][joined]
    )
    photons["amplitude"][joined] = odd.energy
    photons["flags"][joined] |= np.uint8(Flag.OTHER_ENERGY)
    keep = ~np.repeat(is_odd, events.size)
    keep[joined] = True
    return {name: column[keep] for name, column in photons.items()}


class _Clock:
    """Converts a segment's averaged samples to a trace's seconds."""

    def __init__(self, traces: Traces, model: WeightedCalibration, fits: SegmentFits) -> None:
        self.step = model.decimation * traces.sample_interval
        self.margin = model.margins[1]
        self.glitch_lead = self.margin + GLITCH_LEAD_DECAYS * model.template.decay_time
        self.memory = (len(model.whitener) - 1) * self.step
        self._first = (self.step - traces.sample_interval) / 2
        self._starts = fits.layout.starts

    def locate(self, segment: Ints, sample: Floats) -> tuple[Ints, Floats]:
        trace, index = np.divmod(segment, len(self._starts))
        return trace, self._first + (self._starts[index] + sample) * self.step


def _ownership(fits: SegmentFits, segment: Ints) -> tuple[Floats, Floats]:
    """Return the samples between which each segment speaks for its trace.

    Two fits of one photon differ slightly, so each seam goes as far from any photon as it can.
    """
    layout, count = fits.layout, len(fits.segments["flags"])
    first, stop = np.full(count, -np.inf), np.full(count, np.inf)
    left = np.flatnonzero(np.arange(1, count + 1) % len(layout.starts))
    if not left.size:
        return first, stop
    stride = np.diff(layout.starts)[left % len(layout.starts)]
    choices = (layout.samples - stride)[:, None] * SEAM_CHOICES
    spacing = 2.0 * layout.samples  # Lays all segments on one axis.
    photons = np.concatenate([[-np.inf], segment * spacing + fits.photons["time"], [np.inf]])

    def clearance(segments: Ints, samples: Floats) -> Floats:
        place = segments[:, None] * spacing + samples
        after = np.searchsorted(photons, place)
        gap = np.minimum(photons[after] - place, place - photons[after - 1])
        return np.minimum(gap, layout.samples / 4).round(2)

    best = np.minimum(clearance(left, stride[:, None] + choices), clearance(left + 1, choices)).argmax(axis=1)
    first[left + 1] = choices[np.arange(left.size), best]
    stop[left] = stride + first[left + 1]
    return first, stop


def _dead_time(fits: SegmentFits, owned: tuple[Floats, Floats], clock: _Clock, flag: Flag) -> LiveWindows:
    """Return the stretches that faults of one kind make unusable."""
    segment, first, stop, _ = fits.faults[fits.faults[:, 3] == flag].T
    lead = clock.glitch_lead if flag == Flag.GLITCH else clock.margin
    first = np.maximum(first - lead / clock.step, owned[0][segment])
    stop = np.minimum(stop + (clock.memory + clock.margin) / clock.step, owned[1][segment])
    inside = first < stop
    trace, start = clock.locate(segment[inside], first[inside])
    end = clock.locate(segment[inside], stop[inside])[1]
    return _where_covered(np.tile(trace, 2), np.concatenate([start, end]), np.repeat([1, -1], trace.size))


def _live_windows(traces: Traces, margins: tuple[float, float], *dead: LiveWindows) -> LiveWindows:
    rows = np.arange(len(traces) if traces.duration > sum(margins) else 0)
    whole = LiveWindows(
        rows, np.full(rows.size, margins[0]), np.full(rows.size, traces.duration - margins[1])
    )
    if not any(map(len, dead)):
        return whole
    parts = [(whole, 1), *((windows, -1) for windows in dead)]
    return _where_covered(
        np.concatenate([np.tile(windows.trace, 2) for windows, _ in parts]),
        np.concatenate([edge for windows, _ in parts for edge in (windows.start, windows.stop)]),
        np.concatenate([np.repeat([sign, -sign], len(windows)) for windows, sign in parts]),
    )


def _where_covered(trace: Ints, time: Floats, change: NDArray[np.integer]) -> LiveWindows:
    """Return the stretches in which the running sum of the changes is positive."""
    order = np.lexsort((time, trace))
    edges = order[np.diff(np.cumsum(change[order]) > 0, prepend=False)]
    opens, closes = edges[::2], edges[1::2]
    wide = time[closes] - time[opens] > 1e-13
    return LiveWindows(trace[opens][wide], time[opens][wide], time[closes][wide])


def _finite_mean(rows: Floats) -> Floats:
    finite = np.isfinite(rows)
    with np.errstate(invalid="ignore"):
        return np.where(finite, rows, 0).sum(axis=1) / finite.sum(axis=1)

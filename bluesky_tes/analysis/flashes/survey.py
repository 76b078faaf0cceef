"""Choose the flashes that a calibration learns from, and a window around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import CalibrationError
from ..notes import Note
from ..traces import Traces
from .discovery import SURVEY_SAMPLES, Edge, Found, discover
from .kernels import Singles
from .matching import read_bins
from .model import pulse_end
from .timing import CONTINUOUS, STEADY_EDGES

POINTS_PER_RISE = 6  # Samples are averaged until the rising edge has between this and twice as many points.
MOST_POINTS = 1000
POINTS_PER_INPUT, POINTS_IN_ALL = 8_000_000, 32_000_000  # More would cost memory and teach nothing.
LEAD, TAIL = 0.5, 1.6  # The window before and after the onset, in durations of a bright pulse.
LEAST_FLASHES = 50
LEAST_LONE_PULSES = 100  # In a train whose tails overlap.
CLEAR_GAP = 1.2  # Durations of a bright pulse. Flashes that are this far apart do not overlap.

OVERLAPPING = (
    "the flashes overlap, and too few of them stand alone for the train to show the pulse. Calibrate on "
    "dimmer flashes or at a lower repetition rate, and analyse the train with that calibration"
)


class Part(NamedTuple):
    """The windows in one input: the trace of each, and its first sample."""

    traces: Traces
    trace: Ints
    start: Ints
    is_dark: bool = False


@dataclass(frozen=True)
class Survey:
    """The windows of all flashes. `step`, `onset` and `rise` are as in `Response`."""

    parts: list[Part]
    polarity: int
    step: int
    onset: int
    rise: float
    length: int
    notes: list[Note]

    @cached_property
    def is_dark(self) -> Bools:
        return np.concatenate([np.full(part.trace.size, part.is_dark) for part in self.parts])

    @property
    def sample_interval(self) -> float:
        return self.parts[0].traces.sample_interval

    @cached_property
    def noise_floor(self) -> float:
        """A floor for the noise in V², so that traces without noise can be whitened too."""
        traces = self.parts[0].traces
        return (1e-4 * float(np.ptp(traces.head(SURVEY_SAMPLES).volts))) ** 2

    def points(self, shift: Floats) -> Singles:
        """Return the windows in volts above their baselines, each moved by `shift` samples."""
        shifts = np.split(shift.astype(np.int64), np.cumsum([part.trace.size for part in self.parts]))
        edges = np.arange(self.length + 1) * self.step
        points = np.concatenate(
            [
                read_bins(part.traces, self.polarity, part.trace, part.start + moved, edges)[0]
                for part, moved in zip(self.parts, shifts, strict=False)
            ]
        )
        points -= points[:, : self.onset].mean(axis=1, keepdims=True)
        return points


class Lone(NamedTuple):
    """Flashes that stand alone. Times are in samples: each onset, the clear gap, and a bright pulse."""

    traces: Traces
    trace: Ints
    onset: Ints
    gap: float
    duration: int


def survey(
    inputs: Sequence[Traces], dark: Traces | None, polarity: int | None, period: float | None
) -> Survey:
    """Find the flashes, and choose a window around them that holds the brightest pulses."""
    edge, found = discover(inputs, polarity, period)
    if not any(one.trace.size for one in found):
        is_dark = all(len(one.edges) < LEAST_FLASHES for one in found)
        raise CalibrationError(
            "no flash stands out: too little light, or too few traces" if is_dark else CONTINUOUS
        )
    lone = {index: _lone_flashes(one, edge) for index, one in enumerate(found, 1) if one.trace.size}
    lit = [flashes for flashes in lone.values() if flashes]
    if not lit:
        raise CalibrationError(OVERLAPPING)
    left_out = {index: "its flashes overlap" for index, flashes in lone.items() if not flashes}

    before, after = _window(lit, edge)
    step = max(int(edge.rise / POINTS_PER_RISE), -(-(before + after) // MOST_POINTS), 1)
    lead = max(before // step, 1)
    length = (lead + after // step) * step
    most = min(POINTS_PER_INPUT, POINTS_IN_ALL // len(inputs)) * step // length
    parts = []
    for traces, trace, onset, _, _ in lit:
        start = onset - lead * step
        fits = (start >= -step) & (start + length <= traces.samples + step)
        if fits.any():
            parts.append(Part(traces, trace[fits][:most], start[fits][:most]))
    if sum(part.trace.size for part in parts) < LEAST_FLASHES:
        raise CalibrationError(f"too few flashes: a calibration needs at least {LEAST_FLASHES}")

    unlit = [] if dark is None else [(dark, True)]
    for index, (traces, edges, _, _) in enumerate(found, 1):
        if index not in lone and len(edges) > STEADY_EDGES * traces.counts.size / length + 10:
            left_out[index] = "its light is not pulsed"
        elif index not in lone:
            unlit.append((traces, False))
    for traces, is_dark in unlit:
        if traces.samples >= length - step:
            trace = np.arange(min(len(traces), most))
            first = np.clip(parts[0].start[0], 0, max(traces.samples - length, 0))
            parts.append(Part(traces, trace, np.full(trace.size, first), is_dark))
    notes = [Note("input_left_out", f"input {index} is left out: {why}") for index, why in left_out.items()]
    return Survey(parts, edge.polarity, step, lead, edge.rise / step, length // step, notes)


def _lone_flashes(found: Found, edge: Edge) -> Lone | None:
    """Return the flashes that no other overlaps. In a fast train, these are the ones among empty flashes."""
    traces, edges, trace, sample = found
    onset = np.rint(sample - edge.rise).astype(np.int64)
    period = np.diff(sample)[np.diff(trace) == 0].min(initial=np.inf)
    flashes, photons = (
        trace * 3.0 * traces.samples + sample,
        edges.trace * 3.0 * traces.samples + edges.sample,
    )

    def photons_within(reach: float) -> Ints:
        return np.searchsorted(photons, flashes + reach) - np.searchsorted(photons, flashes - reach)

    gap, alone = period, np.ones(trace.size, bool)
    while (duration := _duration(traces, trace[alone], onset[alone], gap, edge)) * CLEAR_GAP > gap:
        gap = period * np.ceil(1.3 * gap / period)
        own = photons_within(period / 2)
        alone = (photons_within(gap - period / 2) == own) & (sample > gap) & (sample < traces.samples - gap)
        if np.count_nonzero(own[alone]) < LEAST_LONE_PULSES:
            return None
    return Lone(traces, trace[alone], onset[alone], gap, duration)


def _duration(traces: Traces, trace: Ints, onset: Ints, gap: float, edge: Edge) -> int:
    """Return the samples that the brightest twentieth of the pulses take to decay, up to `gap`."""
    room = int(min(np.quantile(traces.samples - onset, 0.6), gap))
    if gap < 3 * edge.rise:
        return room
    rows = np.flatnonzero((onset > 0) & (onset + room <= traces.samples))[
        : max(16 * SURVEY_SAMPLES // room, 200)
    ]
    if not rows.size or room < 2 * edge.rise:
        raise CalibrationError("the flash is cut by an end of the trace: record from before its rising edge")
    quiet, step = int(min(onset[rows].min(), edge.rise) + 0.5), max(edge.width // 2, 1)
    edges = np.concatenate([[0], np.arange(quiet, quiet + room + 1, step)])
    pulses = read_bins(traces, edge.polarity, trace[rows], onset[rows] - quiet, edges)[0]
    pulses -= pulses[:, :1]
    area = pulses.clip(min=0).sum(axis=1)
    return step * pulse_end(pulses[area >= np.quantile(area, 0.95)].mean(axis=0))


def _window(lit: Sequence[Lone], edge: Edge) -> tuple[int, int]:
    """Return the samples of the window before the onset, and from it on."""
    duration, gap = max(one.duration for one in lit), min(one.gap for one in lit)
    before = min(np.quantile(one.onset, 0.6) for one in lit)
    after = min(np.quantile(one.traces.samples - one.onset, 0.6) for one in lit)
    lead = int(max(min(before, LEAD * duration, max((gap - duration) / 2, edge.rise)), 1))
    return lead, int(min(after, TAIL * duration + 2 * edge.rise, gap - lead))

"""From traces to tags: count each event's photons by its area, then fit their times."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..calibration import Calibration
from ..tags import Flag, LiveWindows, Tags
from ..traces import Traces
from .discriminator import Event, discriminate, noise_below_baseline, signal_and_baseline
from .fit import PulseFitter
from .model import PaperCalibration

MAX_PHOTONS = 32  # A larger event would take Powell's method many seconds, and counts as dead time.
POOR_RESIDUAL = 2.0  # Residual rms over the noise, for each root of the photon number.


def analyze(traces: Traces, calibration: Calibration) -> Tags:
    """Find the photons in traces by the paper's method."""
    part = calibration.paper
    assert part is not None
    tagger = _Tagger(traces, part, calibration.polarity, PulseFitter(part, traces.sample_interval))
    for row in range(len(traces)):
        tagger.add_trace(row)

    trace, time, amplitude, photon_number, flags = np.reshape(tagger.photons, (-1, 5)).T
    window_trace, start, stop = np.reshape(tagger.windows, (-1, 3)).T
    step = traces.sample_interval
    live = LiveWindows(window_trace.astype(np.int64), start * step, stop * step)
    trace, time = trace.astype(np.int64), time * step
    return Tags(
        trace=trace,
        time=time,
        time_error=np.full(len(time), part.timing_estimate),
        amplitude=amplitude,
        photon_number=photon_number.astype(np.int64),
        flags=(flags + Flag.EDGE * (live.index(trace, time) < 0)).astype(np.uint8),
        baseline=np.array(tagger.baselines),
        noise_ratio=np.array(tagger.noises) / part.noise,
        trace_flags=np.array(tagger.trace_flags, np.uint8),
        live=live,
        trace_duration=traces.duration,
        method="paper",
        calibration=calibration,
        start_times_ps=traces.start_times_ps,
    )


@dataclass
class _Tagger:
    """Collects the rows of `Tags`, trace by trace. Times are in samples."""

    traces: Traces
    part: PaperCalibration
    polarity: int
    fitter: PulseFitter
    photons: list[tuple[int, float, float, int, int]] = field(default_factory=list)
    windows: list[tuple[int, float, float]] = field(default_factory=list)
    baselines: list[float] = field(default_factory=list)
    noises: list[float] = field(default_factory=list)
    trace_flags: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        template, step = self.part.template, self.traces.sample_interval
        self._rise = template.rise_time / step
        self._extension = round(self.part.extension / step)
        # A photon later than this before the end usually has its point E outside the trace.
        edge_to_d = template.time[
            template.volts > min(self.part.v_high - 2 * self.part.noise, template.height / 2)
        ]
        self._live = 2 * self._rise, self.traces.samples - self._extension - edge_to_d[-1] / step

    def add_trace(self, row: int) -> None:
        if not (self.traces.samples and np.isfinite(self.traces.counts[row]).all()):
            self.baselines.append(np.nan)
            self.noises.append(np.nan)
            self.trace_flags.append(Flag.GLITCH)
            return
        signal, baseline = signal_and_baseline(self.traces, row, self.polarity)
        self.baselines.append(baseline)
        self.noises.append(noise_below_baseline(signal))
        events = discriminate(signal, self.part.v_high, self.part.v_low, self._extension)
        counts = [self.part.photon_number(e.area(signal, self.traces.sample_interval)) for e in events]
        flags, dropped = self._clipped(row, slice(None)), []
        for event, photons in zip(events, counts, strict=True):
            if event.cut or photons > MAX_PHOTONS:
                dropped.append(event)
                flags |= 0 if event.cut else Flag.POOR_FIT
            elif photons:
                self._add_event(row, signal, event, photons)
        self.windows += [(row, start, stop) for start, stop in self._between(dropped) if start < stop]
        self.trace_flags.append(flags)

    def _add_event(self, row: int, signal: Floats, event: Event, photons: int) -> None:
        times, amplitudes = self.fitter.fit(signal, event, photons)
        self.fitter.subtract(signal, times, amplitudes)  # The next event sits on this one's tail.
        flags = self._clipped(row, slice(event.c, event.e))
        if np.mean(signal[event.c : event.e] ** 2) > photons * (POOR_RESIDUAL * self.part.noise) ** 2:
            flags |= Flag.POOR_FIT
        gaps = np.diff(times, prepend=-np.inf, append=np.inf)
        unresolved = Flag.UNRESOLVED * (np.minimum(gaps[:-1], gaps[1:]) < self._rise)
        for time, amplitude, own_flags in zip(times, amplitudes, unresolved, strict=True):
            self.photons.append((row, time, amplitude, photons, flags | own_flags))

    def _clipped(self, row: int, samples: slice) -> int:
        if self.traces.clip_levels is None:
            return 0
        counts, (lowest, highest) = self.traces.counts[row, samples], self.traces.clip_levels
        return Flag.CLIPPED if counts.min() <= lowest or counts.max() >= highest else 0

    def _between(self, dropped: list[Event]) -> Iterator[tuple[float, float]]:
        start, stop = self._live
        for event in dropped:
            yield start, min(event.c, stop)
            start = max(start, event.b)
        yield start, stop

"""The traces of a calibration, measured from their baselines: their noise, heights and pulses."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import CalibrationError
from ..traces import Traces
from .discriminator import Event, discriminate, noise_below_baseline, signal_and_baseline
from .histograms import LEAST_PULSE

MAX_SAMPLES = 25_000_000  # Of each input.
PILED_UP_NOISE = 1.5  # An input whose noise seems this many times the true noise is left out.
PIECE_LENGTHS = 5  # A long trace gives one height for each piece of this many pulse lengths.


@dataclass(frozen=True)
class Pulse:
    """An event, and its trace's signal up to the next event."""

    signal: Floats
    event: Event

    def around(self, sample: int, before: int, after: int) -> Floats:
        """Cut out the samples around one, with NaN where there are none."""
        window = np.full(before + after, np.nan)
        start, stop = max(sample - before, 0), min(sample + after, len(self.signal))
        window[start - sample + before : stop - sample + before] = self.signal[start:stop]
        return window


def signals_of(traces: Traces, polarity: int) -> list[Floats]:
    head = traces.head(MAX_SAMPLES)
    return [signal_and_baseline(head, row, polarity)[0] for row in range(len(head))]


def rms_noise(signals: list[Floats]) -> float:
    noise = math.sqrt(np.mean([noise_below_baseline(signal) ** 2 for signal in signals]))
    if noise == 0:
        raise CalibrationError(
            "the discriminator is set from the noise, but there is none: are the traces constant?"
        )
    return noise


def without_pile_up(inputs: list[list[Floats]], dark: list[Floats]) -> list[list[Floats]]:
    """Leave out inputs whose pulses pile up. Their most frequent level is too high, so they seem noisy."""
    noises = [rms_noise(signals) for signals in inputs]
    limit = PILED_UP_NOISE * (rms_noise(dark) if dark else min(noises))
    if min(noises) > limit:
        raise CalibrationError("the signal seldom returns to its baseline: use weaker light")
    return [signals for signals, noise in zip(inputs, noises, strict=True) if noise <= limit]


def maximum_heights(signals: list[Floats], noise: float) -> Floats:
    """Return each trace's maximum; a trace of many pulse lengths counts as several."""
    events = [event for signal in signals for event in discriminate(signal, LEAST_PULSE * noise, 0, 0)]
    piece = PIECE_LENGTHS * median_length(events) if events else MAX_SAMPLES
    pieces = [part for signal in signals for part in np.array_split(signal, max(1, len(signal) // piece))]
    # A tail from before the start would fill the valley, so look only after the first return to baseline.
    return np.array([part[np.argmax(part <= 0) :].max() for part in pieces])


def median_length(events: list[Event]) -> int:
    """Return the usual number of samples from leaving the baseline to regaining it."""
    return max(8, round(np.median([event.b - event.c for event in events])))


def whole_pulses(signals: list[Floats], v_high: float, v_low: float, extension: int) -> list[Pulse]:
    pulses = []
    for signal in signals:
        events = discriminate(signal, v_high, v_low, extension)
        stops = [*(event.c for event in events[1:]), len(signal)]
        pulses += [Pulse(signal[:stop], e) for e, stop in zip(events, stops, strict=False) if not e.cut]
    return pulses

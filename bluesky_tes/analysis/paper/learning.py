"""From traces to the paper's calibration, in the order that the paper takes."""

import math
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces
from .averaging import Pulse, average, one_photon_template, zeroed_at_edge
from .discriminator import Event, discriminate, noise_below_baseline, signal_and_baseline
from .histograms import (
    LEAST_PULSE,
    MIN_SINGLES,
    first_peak,
    fit_mixture,
    height_valley,
    histogram,
    is_resolved,
    least_overlap_thresholds,
    resolved_mixture,
)
from .model import Mixture, PaperCalibration, check_levels

# The paper's settings, as multiples of its pulse's properties, so that they carry over to other detectors.
EXTENSION_DECAYS = 1700 / 635
FILTER_RISES = 82 / 116
V_HIGH_HEIGHTS = 9.5 / 14.4
TEMPLATE_RISES_BEFORE, TEMPLATE_DECAYS_AFTER = 6, 7

MAX_SAMPLES = 25_000_000  # Of each input.
MAX_AVERAGED = 10_000
MIN_EVENTS = 30
PILED_UP_NOISE = 1.5  # Apparent noise over the true one.
PILED_UP = "the signal seldom returns to its baseline: the paper's method needs weaker light"

Items = TypeVar("Items", bound=Sized)


def calibrate(
    inputs: Sequence[Traces],
    *,
    polarity: int,
    template: Template | None = None,
    dark: Traces | None = None,
    noise: float | None = None,
    v_high: float | None = None,
    v_low: float = 0.0,
    extension: float | None = None,
    filter_width: float | None = None,
    area_thresholds: Sequence[float] | Floats | None = None,
    max_amplitude_difference: float = 0.5,
) -> PaperCalibration:
    """Learn whichever attributes of `PaperCalibration` are not given. With a template, one trace will do."""
    positive = {"noise": noise, "v_high": v_high, "extension": extension, "filter_width": filter_width}
    for name, value in {**positive, "max_amplitude_difference": max_amplitude_difference}.items():
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive, not {value}")
    step = inputs[0].sample_interval
    quiet = [] if dark is None else list(_signals(dark, polarity))
    signals = _without_pile_up([list(_signals(traces, polarity)) for traces in inputs], quiet)
    noise = noise or _noise(quiet or signals)
    heights = _heights(signals + quiet, noise)
    supplied = None if template is None else _upward(template)
    light = _Light(signals, step, noise, v_high or _v_high(heights, noise, supplied), v_low)

    # The extension and the filter follow from the pulse, which is found with them: go round twice.
    shape = supplied or light.rough_template()
    for _ in range(1 if supplied else 2):
        tail = extension or EXTENSION_DECAYS * shape.decay_time
        width = filter_width or FILTER_RISES * shape.rise_time
        if max(traces.duration for traces in inputs) < 2 * tail:
            raise CalibrationError(
                f"the paper's method needs traces of at least {2 * tail:.2g} s for this pulse"
            )
        pulses = light.pulses(tail)
        areas = np.array([pulse.event.area(pulse.signal, step) for pulse in pulses])
        if area_thresholds is not None:
            mixture, thresholds = None, np.array(area_thresholds, float)
        elif supplied:
            mixture, thresholds = _peaks_near(light.expected_area(supplied, tail), areas)
        else:
            mixture = resolved_mixture(light.above_noise(pulses, areas))
            thresholds = least_overlap_thresholds(mixture)
        part = PaperCalibration(
            shape, noise, light.v_high, v_low, tail, width, thresholds, max_amplitude_difference,
            histogram(heights), histogram(areas), mixture,
        )  # fmt: skip
        if not supplied:
            singles = [p for p, area in zip(pulses, areas, strict=True) if part.photon_number(area) == 1]
            shape = light.template(singles, shape, width)
    poisson = mixture and fit_mixture(areas, mixture.centres[0], poisson=True)
    return replace(part, template=shape, poisson_mixture=poisson)


@dataclass(frozen=True)
class _Light:
    """Signals with light in them, and the discriminator's levels."""

    signals: list[Floats]
    step: float
    noise: float
    v_high: float
    v_low: float

    def __post_init__(self) -> None:
        check_levels(self.v_high, self.v_low)

    def pulses(self, extension: float) -> list[Pulse]:
        """Return the events that lie whole in their traces."""
        pulses = []
        for signal in self.signals:
            events = discriminate(signal, self.v_high, self.v_low, round(extension / self.step))
            stops = [*(event.c for event in events[1:]), len(signal)]
            pulses += [Pulse(signal[:stop], e) for e, stop in zip(events, stops, strict=False) if not e.cut]
        return pulses

    def rough_template(self) -> Template:
        """Average the pulses of about one photon's height, aligned at point A."""
        pulses = _enough(self.pulses(0), "pulses")
        heights = np.array([p.signal[p.event.a : p.event.d + 1].max() for p in pulses])
        is_single = np.abs(heights / first_peak(heights) - 1) < 0.25
        singles = [pulses[i] for i in np.flatnonzero(is_single)[:MAX_AVERAGED]]
        length = _median_length([pulse.event for pulse in singles])
        return _whole(average(singles, [p.event.a for p in singles], length, 3 * length, self.step))

    def above_noise(self, pulses: list[Pulse], areas: Floats) -> Floats:
        """Leave out the areas that a trigger on noise alone would give."""
        noise_areas = np.array([self.noise * self.step * (p.event.e - p.event.c) for p in pulses])
        return _enough(areas[areas > 1.3 * noise_areas], "whole pulses")

    def expected_area(self, template: Template, extension: float) -> float:
        """Predict one photon's area, with what noise adds to the magnitude of its tail."""
        d = template.time[template.volts >= min(self.v_high, template.height)][-1]
        volts = template(np.arange(-template.rise_time, d + extension, self.step))
        return float(np.hypot(volts, self.noise * np.sqrt(2 / np.pi)).sum() * self.step)

    def template(self, singles: list[Pulse], rough: Template, filter_width: float) -> Template:
        before = round(TEMPLATE_RISES_BEFORE * rough.rise_time / self.step)
        after = round(TEMPLATE_DECAYS_AFTER * rough.decay_time / self.step)
        singles = _enough(singles, "one-photon pulses", MIN_SINGLES)[:MAX_AVERAGED]
        return _whole(one_photon_template(singles, before, after, self.step, filter_width))


def _signals(traces: Traces, polarity: int) -> Iterator[Floats]:
    traces = replace(traces, counts=traces.counts[:, :MAX_SAMPLES])
    for row in range(min(len(traces), MAX_SAMPLES // traces.samples)):
        yield signal_and_baseline(traces, row, polarity)[0].astype(np.float32)


def _noise(signals: list[Floats]) -> float:
    noise = math.sqrt(np.mean([noise_below_baseline(signal) ** 2 for signal in signals]))
    if noise == 0:
        raise CalibrationError("the traces hold no noise to set the discriminator by: are they constant?")
    return noise


def _without_pile_up(inputs: list[list[Floats]], quiet: list[Floats]) -> list[Floats]:
    """Leave out inputs so bright that their most frequent level is no baseline, which shows as noise."""
    noises = [_noise(signals) for signals in inputs]
    limit = PILED_UP_NOISE * (_noise(quiet) if quiet else min(noises))
    if min(noises) > limit:
        raise CalibrationError(PILED_UP)
    return [s for signals, noise in zip(inputs, noises, strict=True) if noise <= limit for s in signals]


def _heights(signals: list[Floats], noise: float) -> Floats:
    """Return each trace's maximum; a trace of many pulse lengths counts as several."""
    events = [e for signal in signals[:500] for e in discriminate(signal, LEAST_PULSE * noise, 0, 0)]
    piece = 5 * _median_length(events) if events else MAX_SAMPLES
    pieces = [part for signal in signals for part in np.array_split(signal, max(1, len(signal) // piece))]
    # A tail from before the start would fill the valley, so look only after the first return to baseline.
    return np.array([part[np.argmax(part <= 0) :].max() for part in pieces], float)


def _median_length(events: list[Event]) -> int:
    return max(8, round(np.median([event.b - event.c for event in events])))


def _v_high(heights: Floats, noise: float, template: Template | None) -> float:
    if template is None:
        return height_valley(heights, noise)
    if template.height < LEAST_PULSE * noise:
        raise CalibrationError(f"{template} does not stand clear of {noise * 1e3:.3g} mV of noise")
    return V_HIGH_HEIGHTS * template.height


def _upward(template: Template) -> Template:
    template = _whole(replace(template, volts=template.volts * np.sign(template.height)))
    return zeroed_at_edge(template, FILTER_RISES * template.rise_time)


def _whole(template: Template) -> Template:
    if not np.isfinite([template.rise_time, template.decay_time]).all():
        raise CalibrationError(
            "the one-photon pulse does not rise from the baseline and decay within its record"
        )
    return template


def _peaks_near(one_photon: float, areas: Floats) -> tuple[Mixture | None, Floats]:
    """Fit the peaks if there are enough single photons to resolve them, else trust the predicted area."""
    if np.sum(np.abs(areas / one_photon - 1) < 0.25) >= MIN_EVENTS:
        mixture = fit_mixture(areas, one_photon)
        if is_resolved(mixture, areas):
            return mixture, least_overlap_thresholds(mixture)
    return None, one_photon * np.array([0.5, 1.5, 2.5])


def _enough(items: Items, what: str, least: int = MIN_EVENTS) -> Items:
    if len(items) < least:
        raise CalibrationError(
            f"only {len(items)} {what} were found and {least} are needed: give more traces, or a template"
        )
    return items

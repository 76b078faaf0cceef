"""From traces to the paper's calibration, in the order that the paper takes."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces
from .averaging import one_photon_template, rough_template, whole, zeroed_at_edge
from .histograms import LEAST_PULSE, height_valley, histogram, near
from .mixture import MIN_SINGLES, fit_mixture, is_resolved, least_overlap_thresholds, resolved_mixture
from .model import Mixture, PaperCalibration, check_levels, check_positive
from .signals import Pulse, maximum_heights, rms_noise, signals_of, whole_pulses, without_pile_up

# The paper's settings, as multiples of its pulse's properties, so that they carry over to other detectors.
EXTENSION_DECAYS = 1700 / 635
FILTER_RISES = 82 / 116
V_HIGH_HEIGHTS = 9.5 / 14.4

MIN_EVENTS = 30  # Fewer pulses give no usable histogram of areas.
NOISE_AREA = 1.3  # A trigger on noise has a mean magnitude of 0.8 times the rms noise; this allows a margin.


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
    given = {"noise": noise, "v_high": v_high, "extension": extension, "filter_width": filter_width}
    check_positive(**{name: value for name, value in given.items() if value is not None})
    check_positive(max_amplitude_difference=max_amplitude_difference)
    quiet = [] if dark is None else signals_of(dark, polarity)
    lit = without_pile_up([signals_of(traces, polarity) for traces in inputs], quiet)
    signals = [signal for group in lit for signal in group]
    noise = noise or rms_noise(quiet or signals)
    heights = maximum_heights(signals + quiet, noise)
    supplied = None if template is None else _adopt(template, heights, noise)
    v_high = v_high or (V_HIGH_HEIGHTS * supplied.height if supplied else height_valley(heights, noise))
    check_levels(v_high, v_low)
    light = _Light(signals, inputs[0].sample_interval, noise, v_high, v_low)

    # The extension and the filter depend on the pulse shape, which in turn depends on them. Two rounds do.
    shape = supplied or light.rough_template()
    for _ in range(1 if supplied else 2):
        tail = extension or EXTENSION_DECAYS * shape.decay_time
        width = filter_width or FILTER_RISES * shape.rise_time
        pulses, areas = light.pulses(tail)
        if area_thresholds is not None:
            mixture, thresholds = None, np.array(area_thresholds, float)
            _check_first_threshold(thresholds, light.above_noise(pulses, areas))
        elif supplied:
            mixture, thresholds = _peaks_near(light.expected_area(supplied, tail), areas)
        else:
            clear = light.above_noise(pulses, areas)
            _require(MIN_EVENTS, clear, "whole pulses")
            mixture = resolved_mixture(clear)
            thresholds = least_overlap_thresholds(mixture)
        part = PaperCalibration(
            shape, noise, v_high, v_low, tail, width, thresholds, max_amplitude_difference,
            histogram(heights), histogram(areas), mixture,
        )  # fmt: skip
        if not supplied:
            singles = [p for p, area in zip(pulses, areas, strict=True) if part.photon_number(area) == 1]
            _require(MIN_SINGLES, singles, "one-photon pulses")
            shape = one_photon_template(singles, shape, light.step, width)
    areas_by_input = [replace(light, signals=group).pulses(tail)[1] for group in lit]
    return replace(part, template=shape, poisson_mixture=mixture and _poisson_fit(areas_by_input, mixture))


@dataclass(frozen=True)
class _Light:
    """Signals with light in them, and the discriminator's levels."""

    signals: list[Floats]
    step: float
    noise: float
    v_high: float
    v_low: float

    def rough_template(self) -> Template:
        pulses, _ = self.pulses(extension=0)
        _require(MIN_EVENTS, pulses, f"pulses above {self.v_high * 1e3:.4g} mV")
        return rough_template(pulses, self.step)

    def pulses(self, extension: float) -> tuple[list[Pulse], Floats]:
        """Return the events that lie whole in their traces, and their areas."""
        if max(map(len, self.signals)) * self.step < 2 * extension:
            raise CalibrationError(f"the paper's method needs traces of at least {2 * extension:.2g} s here")
        pulses = whole_pulses(self.signals, self.v_high, self.v_low, round(extension / self.step))
        return pulses, np.array([pulse.event.area(pulse.signal, self.step) for pulse in pulses])

    def above_noise(self, pulses: list[Pulse], areas: Floats) -> Floats:
        """Leave out the areas that a trigger on noise alone would give."""
        noise_areas = np.array([self.noise * self.step * (p.event.e - p.event.c) for p in pulses])
        return areas[areas > NOISE_AREA * noise_areas]

    def expected_area(self, template: Template, extension: float) -> float:
        """Predict one photon's area, including what noise adds, since the area is that of the magnitude."""
        d = template.time[template.volts >= min(self.v_high, template.height)][-1]
        volts = template(np.arange(-template.rise_time, d + extension, self.step))
        return float(np.hypot(volts, self.noise * np.sqrt(2 / np.pi)).sum() * self.step)


def _adopt(template: Template, heights: Floats, noise: float) -> Template:
    """Make a supplied template positive, with its edge at time 0. Refuse one of a clearly wrong height."""
    template = whole(replace(template, volts=template.volts * np.sign(template.height)))
    if template.height < LEAST_PULSE * noise:
        raise CalibrationError(f"{template} is too low for a noise of {noise * 1e3:.3g} mV rms")
    if 1.5 * LEAST_PULSE * noise < heights.max() < V_HIGH_HEIGHTS * template.height:
        raise CalibrationError(f"{template} is far higher than any pulse in the traces: is it in volts?")
    return zeroed_at_edge(template, FILTER_RISES * template.rise_time)


def _check_first_threshold(thresholds: Floats, areas: Floats) -> None:
    """Refuse thresholds in a wrong unit, or without the first one, which the paper does not list."""
    if thresholds.size and areas.size >= MIN_EVENTS and thresholds.min() > np.median(areas):
        raise CalibrationError(
            f"the first area threshold, {thresholds.min():.3g} V s, divides noise from one photon, "
            f"but most pulses are smaller: their median area is {np.median(areas):.3g} V s"
        )


def _peaks_near(one_photon: float, areas: Floats) -> tuple[Mixture | None, Floats]:
    """Fit the peaks if there are enough single photons to resolve them, else trust the predicted area."""
    if np.sum(near(areas, one_photon)) >= MIN_EVENTS:
        mixture = fit_mixture(areas, one_photon)
        if is_resolved(mixture, areas):
            return mixture, least_overlap_thresholds(mixture)
    return None, one_photon * np.array([0.5, 1.5, 2.5])


def _poisson_fit(areas_by_input: list[Floats], free: Mixture) -> Mixture:
    """Fit only the input with the most single photons, since each input has its own mean."""
    one_photon = free.centres[0]
    areas = max(areas_by_input, key=lambda areas: np.sum(near(areas, one_photon)))
    mixture = fit_mixture(areas, one_photon, poisson=True)
    return replace(mixture, weights=mixture.weights * len(areas) / sum(map(len, areas_by_input)))


def _require(least: int, found: Sized, what: str) -> None:
    if len(found) < least:
        raise CalibrationError(
            f"only {len(found)} {what} were found and {least} are needed: give more traces, or a template"
        )

"""The detector's gain: the height of its pulses over their height at calibration.

The fit counts a pulse of 1.6 photon heights as two photons of 0.8, so single amplitudes cannot show the
gain. The summed amplitudes of events can: they form a comb whose spacing is the gain.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .events import EVENT_GAP, Events, follows_trigger
from .tags import Flag, Tags

LEAST_EVENTS = 20
STRETCH_EVENTS = 200  # With the usual 10 % scatter, these measure the gain to 0.7 %.
SEARCH = np.geomspace(0.35, 2.5, 80)  # Gains at which to look for the one-photon peak.
PEAK_WIDTH = 0.1  # Relative: the usual scatter of one photon's amplitude.
LEAST_PEAK_SHARE = 0.03  # Of the events. Misfitted pulses leave fewer small tags than this.
# The mean cosine of the events' phases on the comb. Scatter of 12 % gives 0.75 for single photons;
# a comb of the wrong spacing, or one with a strong second spectral line, gives less than 0.45.
LEAST_COHERENCE = 0.5
MOST_PHOTONS = 4  # Larger events scatter too much to tell which tooth of the comb is theirs.
WAKE_DECAYS = 10  # A saturated pulse lasts up to this long, and the fit may fill it with faint tags.
FAINT_PEAK = 0.75
MEDIAN_ERROR = 1.25  # The standard error of a median over that of a mean.
TOOTH_WIDTH = 0.33  # Photons either side of a whole number.


class Gain(NamedTuple):
    """A measured gain and its standard deviation; both are NaN if there were too few photons."""

    value: float
    error: float


class GainProfile(NamedTuple):
    """The gain in stretches of a run, with the middle trace of each and the gain applied to it."""

    trace: Floats
    value: Floats
    error: Floats
    applied: Floats


def measure_gain(tags: Tags) -> Gain:
    """Measure the detector's gain, from 0.5 to 2. A gain that the analysis applied is included."""
    events, applied = gain_events(tags), 1.0
    if tags.gain is not None and len(events):
        applied = float(tags.gain[events.trace].mean())
    return _scaled(comb_spacing(events.energy), applied, tags)


def gain_profile(tags: Tags, most_stretches: int = 1000) -> GainProfile:
    """Measure the gain in stretches of at least 200 events. Those that do not show it are left out."""
    events = gain_events(tags)
    applied = np.ones(len(events)) if tags.gain is None else tags.gain[events.trace]
    stretches = np.array_split(
        np.arange(len(events)), np.clip(len(events) // STRETCH_EVENTS, 1, most_stretches)
    )
    rows = []
    for stretch in stretches if len(events) else ():
        mean = applied[stretch].mean()
        rows.append(
            (events.trace[stretch].mean(), *_scaled(comb_spacing(events.energy[stretch]), mean, tags), mean)
        )
    table = np.array(rows).reshape(-1, 4)
    return GainProfile(*table[np.isfinite(table[:, 1])].T)


def sound_events(tags: Tags, most_photons: float = math.inf) -> Events:
    """Return the counted events that are neither clipped nor too bright, nor in the wake of such."""
    template = tags.calibration and tags.calibration.template
    rise, decay = (template.rise_time, template.decay_time) if template else (1e-12, 0.0)
    events = Events.group(tags.trace, tags.time, tags.amplitude, EVENT_GAP * rise, tags.flags)
    is_bright = (events.flags & (Flag.CLIPPED | Flag.TOO_BRIGHT) > 0) | (events.size > most_photons)
    clock = events.start + events.trace * (tags.trace_duration + 2 * WAKE_DECAYS * decay)
    latest = np.maximum.accumulate(np.where(is_bright, clock, -np.inf))
    return events[(events.flags & Flag.EDGE == 0) & (clock - latest > WAKE_DECAYS * decay)]


def gain_events(tags: Tags) -> Events:
    """Return the events to measure the gain on. After a bright flash, small tags are mostly its tail."""
    rise = tags.calibration.template.rise_time if tags.calibration else 1e-12
    is_pulsed = follows_trigger(tags.time, tags.trace_duration, rise)
    return sound_events(tags, 2 * MOST_PHOTONS - 1 if is_pulsed else math.inf)


def comb_spacing(energies: Floats) -> Gain:
    """Return the energy of one photon: the lowest peak whose multiples explain the others, or that near 1."""
    if energies.size < LEAST_EVENTS:
        return Gain(math.nan, math.nan)
    spacing = _rough_spacing(energies)
    for _ in range(8):  # Each turn centres the teeth better on the events that they hold.
        photons = np.rint(energies / spacing)
        held = (
            (photons > 0) & (photons <= MOST_PHOTONS) & (np.abs(energies / spacing - photons) < TOOTH_WIDTH)
        )
        if held.sum() < LEAST_EVENTS:
            return Gain(math.nan, math.nan)
        before, spacing = spacing, float(np.median(energies[held] / photons[held]))
        if abs(spacing - before) < 1e-3:
            break
    scatter = np.std(energies[held] / photons[held])
    return Gain(spacing, float(MEDIAN_ERROR * scatter / math.sqrt(held.sum())))


def _rough_spacing(energies: Floats) -> float:
    peaks = _peaks(energies)
    if peaks.size and peaks[0] < FAINT_PEAK:
        # The fit misses the lower half of so faint a peak, and noise blurs the comb. Flashes still show it.
        spacing = max(peaks[0] * np.linspace(0.75, 1, 6), key=lambda trial: _coherence(energies / trial))
        has_third_tooth = np.mean(np.rint(energies / spacing) == 3) > 2 * LEAST_PEAK_SHARE
        if (
            has_third_tooth
            and _coherence(energies / spacing) > max(_coherence(energies), 0) + LEAST_COHERENCE / 3
        ):
            return float(spacing)
    return next((float(peak) for peak in peaks if _coherence(energies / peak) > LEAST_COHERENCE), 1.0)


def _peaks(energies: Floats) -> Floats:
    counts, edges = np.histogram(energies, 160, (0.0, 3.2))
    distance = (edges[1:] + edges[:-1]) / 2 / SEARCH[:, None] - 1
    density = np.exp(-0.5 * (distance / PEAK_WIDTH) ** 2) @ counts
    is_peak = (density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])
    return SEARCH[1:-1][is_peak & (density[1:-1] > max(LEAST_PEAK_SHARE * energies.size, LEAST_EVENTS / 4))]


def _coherence(photons: Floats) -> float:
    few = photons[photons < MOST_PHOTONS - 0.5]
    return float(np.cos(2 * np.pi * few).mean()) if few.size else 0.0


def height_ratio(amplitude: float, tags: Tags) -> float:
    """Turn an amplitude, which is free of the detector's saturation, into a height over one photon's."""
    if tags.method == "weighted" and tags.calibration and (model := tags.calibration.weighted):
        one, this = model.compression(np.array([1, amplitude]) * model.pulse.height)
        return float(this / one)
    return amplitude


def _scaled(gain: Gain, applied: float, tags: Tags) -> Gain:
    return Gain(float(applied * height_ratio(gain.value, tags)), float(applied * gain.error))

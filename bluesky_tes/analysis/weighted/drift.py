"""Signs in the tags that the calibration does not suit the detector or the light."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..events import Events, follows_trigger
from ..gain import gain_profile, sound_events
from ..notes import USE_FLASHES, Note
from ..tags import Flag, Tags
from .energies import describe, find_lines, spectrum
from .limit import Limit, levels, measure_limit, slope_at
from .model import WeightedCalibration

GAIN_TOLERANCE = 0.04  # This miscounts half of the flashes of 12 photons.
PILE_UP_BIAS = 0.015  # The gain reads up to this much high for each photon per decay time, in simulation.
GAIN_STRETCHES, GAIN_SIGMAS = 12, 3.5
NOISE_TOLERANCE = 0.1
GLITCH_TOLERANCE, POOR_TOLERANCE = 0.02, 0.05  # Shares of the traces, and of the tags.
# The share of the photons that may be miscounted or left out at the bright end. A flash six photons above
# the mean weighs twelve times as much in the Fano factor as in the mean, so this keeps that within 2 %.
BRIGHT_TOLERANCE = 0.0015
PILED_UP = 0.7  # Photons per decay time, from which the signal seldom returns to its baseline.
# Photon heights. Simulated sensors that the model fits stay within 0.02; those 2 % off in rate showed 0.05.
BASELINE_TOLERANCE = 0.028
# Steady light keeps heat in the sensor, so it leaves the model sooner than a flash does. With this share
# of the photons below this slope of the saturation curve, a simulated sharp transition was 2 % off.
DEEP_TOLERANCE, LASTING_SLOPE = 0.04, 0.33
LEAST_PHOTONS = 30
FLASHES_HELP = {"too_bright", "model_fails", "poor_fit", "clipped", "glitches"}  # The codes that it may cure.


def drift_warnings(tags: Tags) -> list[Note]:
    """Return one note for each sign."""
    notes = list(_gain_notes(tags))
    model = tags.calibration.weighted if tags.calibration else None
    is_pulsed = model and follows_trigger(tags.time, tags.trace_duration, model.template.rise_time)
    if model and len(tags) >= LEAST_PHOTONS:
        # A wrong gain moves every peak, which would look like each of the other faults.
        events = sound_events(tags)
        lines = [] if notes else find_lines(spectrum(events, model), model)
        # In steady light, pairs at one instant are rare enough to be mostly stray or split photons.
        events = (
            events
            if is_pulsed
            else events[(events.size != 2) | (events.stop - events.start > model.resolution)]
        )
        is_stray_light = bool(lines) and not is_pulsed
        level = levels(tags.trace, tags.time, model)
        notes += _brightness_notes(tags, model, level, None if notes or is_stray_light else events)
        notes += [] if is_pulsed else _pile_up_notes(tags, model, level)
        notes += [describe(lines, model)] if lines else []
    notes += _quality_notes(tags, model)
    if is_pulsed:
        notes = [Note(n.code, f"{n}; {USE_FLASHES}") if n.code in FLASHES_HELP else n for n in notes]
    return notes


def _gain_notes(tags: Tags) -> Iterator[Note]:
    """Judge the gain that is left after any tracking, stretch by stretch."""
    profile = gain_profile(tags, GAIN_STRETCHES)
    left = profile.value / profile.applied
    occupancy = tags.rate * tags.calibration.template.decay_time if tags.calibration and left.size else 0
    tolerance = GAIN_TOLERANCE + PILE_UP_BIAS * occupancy
    if not np.any(np.abs(left - 1) > tolerance + GAIN_SIGMAS * profile.error):
        return
    is_steady = np.ptp(left) < GAIN_TOLERANCE + 2 * GAIN_SIGMAS * profile.error.max()
    first, last = left[sorted([left.argmin(), left.argmax()])]
    size = f"{left.mean():.2f}" if is_steady else f"from {first:.2f} to {last:.2f}"
    if tags.gain is None:
        text = f"{size} times as high as at calibration; calibrate again, or use `track_gain=True`"
    else:
        text = f"{size} times as high as the tracked gain; it changes too fast for so little light"
    yield Note("gain", f"gain has drifted: pulses are {text}")


def _brightness_notes(
    tags: Tags, model: WeightedCalibration, level: Floats, events: Events | None
) -> Iterator[Note]:
    """Compare the light with the calibration's limit, then with the one that its own `events` show."""

    def photons_above(limit: float) -> int:
        return int(np.sum(level > limit + 0.5))

    def weight_above(limit: float) -> float:
        """In steady light a tag on a high pile is mostly right. In a flash it is one photon too many."""
        above = level > limit + 0.5
        return float(np.sum(tags.photon_number[above] / level[above])) / len(tags)

    limit = Limit(round(model.brightest), None).trusted(model) if model.limit is None else model.limit
    if weight_above(limit) > BRIGHT_TOLERANCE and photons_above(limit) > 1:
        if limit > model.brightest:
            cause = f"the calibration saw no more than {model.brightest:.0f}, so add flashes as bright to it"
        else:
            cause = "the detector saturates there in a way that the model does not follow"
        yield Note(
            "too_bright",
            f"the light is brighter than the calibration can count: {photons_above(limit) / len(tags):.1%} "
            f"of the photons lie above photon number {limit:.0f}, and may be miscounted; {cause}",
        )
    elif events is not None:
        found = measure_limit(events, model)
        if found.failure and weight_above(found.holds) > BRIGHT_TOLERANCE:
            yield Note(
                "model_fails",
                f"the detector's saturation differs from the calibration's: {found.failure}, so events of "
                f"more than {found.holds} photons may be miscounted; calibrate again, with flashes as bright",
            )


def _pile_up_notes(tags: Tags, model: WeightedCalibration, level: Floats) -> Iterator[Note]:
    """In pile-up, whatever the model lacks goes partly into the baseline and partly into the rate."""
    assert tags.calibration
    shifts = (tags.calibration.polarity * tags.baseline - model.baseline) / model.template.height
    shifts = shifts[np.isfinite(shifts)]
    if not (shifts.size and tags.rate * model.template.decay_time > PILED_UP):
        return
    wander = model.baseline_wander / model.template.height
    if abs(shifts.mean()) > BASELINE_TOLERANCE + 3 * max(shifts.std(), wander) / np.sqrt(shifts.size):
        yield Note(
            "pile_up",
            "the rate may be wrong by a few per cent: pulses pile up, and the fitted baseline is "
            f"{shifts.mean():+.2f} photon heights from the calibration's. The baseline has moved, the "
            "readout is AC-coupled, or the detector's tail or saturation differ from the model",
        )
    elif (deep := np.mean(slope_at(model, level) < LASTING_SLOPE)) > DEEP_TOLERANCE:
        yield Note(
            "pile_up",
            f"the rate may be wrong by a few per cent: {deep:.0%} of the photons arrive while pile-up holds "
            "the detector near saturation; attenuate the light",
        )


def _quality_notes(tags: Tags, model: WeightedCalibration | None) -> Iterator[Note]:
    poor = np.mean(tags.flags & Flag.POOR_FIT > 0) if len(tags) >= LEAST_PHOTONS else 0
    if poor > POOR_TOLERANCE:
        yield Note("poor_fit", f"pulses fit poorly: {poor:.0%} do not have the calibrated shape")
    measured = np.isfinite(tags.noise_ratio)
    if count := int(measured.sum()):
        # Each photon's two parameters take their share of the noise with them.
        step = tags.calibration.sample_interval * model.decimation if tags.calibration and model else 0
        fitted = min(2 * len(tags) * step / (count * tags.trace_duration), 0.5)
        noise = np.median(tags.noise_ratio[measured]) / np.sqrt(1 - fitted)
        # Noise that follows a tracked gain is no change.
        expected = np.array([1.0, 1.0 if tags.gain is None else np.median(tags.gain)])
        if np.abs(noise / expected - 1).min() > NOISE_TOLERANCE * (1 + 1 / count):
            yield Note("noise", f"noise has changed: it is {noise:.2f} times that at calibration")
    glitched, clipped = (np.count_nonzero(tags.trace_flags & flag) for flag in (Flag.GLITCH, Flag.CLIPPED))
    if glitched > GLITCH_TOLERANCE * tags.trace_count:
        yield Note(
            "glitches",
            f"traces hold glitches or baseline steps: {glitched / tags.trace_count:.0%} of them, "
            "and those stretches are left out",
        )
    lost = np.count_nonzero(tags.flags & Flag.CLIPPED)
    if clipped > GLITCH_TOLERANCE * tags.trace_count or (
        clipped > 1 and lost > 2 * BRIGHT_TOLERANCE * len(tags)
    ):
        yield Note(
            "clipped",
            f"traces are clipped: digitizer or detector saturate in {clipped / tags.trace_count:.1%} "
            "of them. Those stretches are the brightest and are left out, so rate, mean and g2 come out low",
        )

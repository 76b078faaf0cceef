"""Judge whether a learned model can be trusted to count photons."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import CalibrationError
from ..notes import Note
from .energies import describe, find_lines
from .evidence import Evidence
from .limit import Limit
from .model import WeightedCalibration

LEAST_LONE_PHOTONS, FEW_LONE_PHOTONS = 15, 50  # These fix the one-photon scale to 2.6 % and to 1.4 %.
# The standard deviation of one photon's amplitude: 0.16 miscounts 0.1 % of them, and 0.21 about 1 %.
# Rounding a featureless distribution gives 0.29.
DOUBTFUL_WIDTH, HOPELESS_WIDTH = 0.16, 0.21
DOUBTFUL_NOISE = 0.3  # Photon heights rms.
DARK_OCCUPANCY, BRIGHT_OCCUPANCY = 1e-3, 2.5  # Photons per decay time.
MOVED_BASELINE = 0.15  # Photon heights. In heavy pile-up, this would change the rate by 3 %.
LEAST_DECAYS = 1.8  # In a trace. Simulated flashes were counted right with 2, and 2 % off in Fano with 1.7.
LOW_LIMIT = 4  # Photons. A model that fails below this miscounts even flashes of mean 1.
STEADY_FLASH = (
    "every trace has a like pulse at the same time, which could be any number of photons; "
    "calibrate on light that leaves some traces empty"
)


def lone_photons(lit: Sequence[Evidence]) -> Floats:
    """Return the amplitudes of photons that neither a neighbour nor the end of a trace disturbs."""
    template = lit[0].model.template
    # Misfit in the tail of a bright flash can pass for a photon, so prefer those that follow none.
    for reach in 4 * template.rise_time + 3 * template.decay_time, 4 * template.rise_time:
        lone = [part.amplitude[part.is_alone(reach) & part.is_counted] for part in lit]
        if sum(map(len, lone)) >= 2 * LEAST_LONE_PHOTONS:
            break
    return np.concatenate(lone)


def require_lone_photons(lit: Sequence[Evidence], least: int) -> None:
    if (found := lone_photons(lit).size) >= least:
        return
    if np.mean(np.concatenate([[0], *(~part.is_counted for part in lit)])) > 0.5:
        raise CalibrationError(
            "the pulses are cut off by the start or the end of the traces: "
            "move the trigger, or record longer traces"
        )
    raise CalibrationError(
        f"only {found} photons stand alone, too few to fix the one-photon scale: "
        "add traces of dimmer light, unless noise hides single photons"
    )


def verdict(
    model: WeightedCalibration, lit: Sequence[Evidence], limit: Limit, *, shape_is_given: bool
) -> list[Note]:
    """Raise if photons cannot be counted with this model; else return the reasons for doubt."""
    if not shape_is_given:
        # In very bright light, a handful seem to stand alone only because the scale is wrong.
        by_chance = min(sum(part.row.size for part in lit) // 200, FEW_LONE_PHOTONS)
        require_lone_photons(lit, max(LEAST_LONE_PHOTONS, by_chance))
    elif not any(part.row.size for part in lit):
        text = f"no pulse in the traces is as high as the template, {model.template.height:.3g} V"
        return [Note("template_scale", text)]
    amplitudes = lone_photons(lit)
    if amplitudes.size < LEAST_LONE_PHOTONS:
        return []
    width = math.hypot(model.amplitude_scatter, model.amplitude_noise)
    if width > HOPELESS_WIDTH:
        raise CalibrationError(
            f"photon numbers are not resolved: the smallest pulses scatter by {width:.0%} of their height "
            "(or the light is too bright)"
        )
    notes = list(_scale_notes(model, lit, amplitudes, width)) if not shape_is_given else []
    if shape_is_given and abs(amplitudes.mean() - 1) > 0.1:
        text = f"lone pulses are {amplitudes.mean():.2f} times as high as the supplied template"
        notes.append(Note("template_scale", text))
    return [*notes, *_detector_notes(model, limit, width)]


def _scale_notes(
    model: WeightedCalibration, lit: Sequence[Evidence], amplitudes: Floats, width: float
) -> Iterator[Note]:
    """Judge whether the pulse that was taken for one photon is one."""
    if width > DOUBTFUL_WIDTH and min(map(_occupancy, lit)) > BRIGHT_OCCUPANCY:
        raise CalibrationError(
            "the light is too bright: the signal stays off its baseline, and no sharp one-photon peak "
            "confirms the scale; add traces of dimmer light"
        )
    if all(map(_is_one_steady_flash, lit)):
        if model.amplitude_scatter > max(0.1, 3 * model.amplitude_noise):
            raise CalibrationError(f"photon numbers are not resolved: {STEADY_FLASH}")
        yield Note("unanchored", f"the smallest pulse is taken to be one photon, but {STEADY_FLASH}")
    if (decays := max(part.traces.duration for part in lit) / model.template.decay_time) < LEAST_DECAYS:
        yield Note(
            "short_records",
            f"the traces last only {decays:.1f} decay times, so the model has not seen the pulses' tails, "
            "and may miscount bright ones; record longer traces",
        )
    if amplitudes.size < FEW_LONE_PHOTONS:
        yield Note(
            "little_light", f"little light: the pulse shape rests on about {amplitudes.size} lone photons"
        )


def _detector_notes(model: WeightedCalibration, limit: Limit, width: float) -> Iterator[Note]:
    if width > DOUBTFUL_WIDTH:
        yield Note(
            "barely_resolved",
            f"photon numbers are barely resolved: one photon scatters by {width:.0%}, "
            f"so {special.ndtr(-0.5 / width):.1%} or more are miscounted",
        )
    if (noise := 1 / model.whitener[0, 0] / model.template.height) > DOUBTFUL_NOISE:
        text = f"noise or pick-up is strong: its rms is {noise:.0%} of a photon, and some may pass for light"
        yield Note("strong_noise", text)
    if limit.failure and limit.holds < LOW_LIMIT:
        yield Note(
            "low_limit",
            f"the model holds only up to photon number {limit.holds}, and brighter events are flagged: "
            f"{limit.failure}. The detector saturates early, or its readout rings or is AC-coupled",
        )
    if model.spectrum is not None and (lines := find_lines(model.spectrum, model)):
        yield describe(lines, model)


def doubts_about_darkness(dark: Evidence) -> Iterator[Note]:
    template = dark.model.template
    photons = int(dark.is_inside(2 * template.rise_time).sum())
    rate = photons / dark.duration
    if photons >= 5 and rate * template.decay_time >= DARK_OCCUPANCY:
        text = f"the dark traces give {rate:.2g} photons a second: light or interference got in"
        yield Note("light_in_dark", text)
    if abs(shift := np.median(dark.baseline) - dark.model.baseline) > MOVED_BASELINE * template.height:
        yield Note(
            "dark_baseline",
            f"the baseline of the dark traces is {dark.polarity * shift * 1e3:+.3g} mV from that "
            "under light, which is used. Were they recorded with the same settings?",
        )


def _occupancy(part: Evidence) -> float:
    return part.row.size * part.model.template.decay_time / part.duration


def _is_one_steady_flash(part: Evidence) -> bool:
    """Tell whether there are no empty traces, and next to no photons at other times, to confirm the scale."""
    if np.mean(part.photon_counts == 0) > 0.02 or np.median(part.photon_counts) > 1:
        return False
    delay = np.abs(part.position - np.median(part.position)) * part.step
    return bool(np.mean(delay > 3 * part.model.template.rise_time) < 0.02)

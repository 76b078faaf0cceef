"""Signs that a calibration of the flashes method no longer suits the detector or the light."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..gain import Gain
from ..notes import Note
from ..tags import Flag, FlashTable, Tags

GAIN_TOLERANCE, NOISE_TOLERANCE = 0.02, 0.2  # Relative changes.
FLAGGED_TOLERANCE = 0.02  # The share of flashes.
LEAST_FLASHES = 30
GAINS = np.geomspace(0.45, 2.2, 400)  # The gains that are tried.
GAIN_PHOTONS = 4.5  # The gain is measured on flashes up to this size, where the detector is nearly linear.

FLAG_NOTES = {
    Flag.TOO_BRIGHT: (
        "too_bright",
        "flashes are brighter than the calibration resolves: {share} have more than {resolved} photons, "
        "and their numbers are estimates. Calibrate with brighter flashes, or with more of them",
    ),
    Flag.STRAY: (
        "stray_light",
        "stray light: {share} of the flashes are overlapped by a photon at another time",
    ),
    Flag.GLITCH: ("glitches", "traces hold glitches or baseline steps: {share} of the flashes are affected"),
    Flag.CLIPPED: ("clipped", "traces are clipped: {share} of the flashes, whose numbers are estimates"),
    Flag.POOR_FIT: ("poor_fit", "pulses fit poorly: {share} of the flashes do not have the calibrated shape"),
}


def drift_warnings(tags: Tags) -> list[str]:
    """Return one note for each sign."""
    if tags.flashes is None or tags.calibration is None or tags.calibration.flashes is None:
        return []
    return [*_detector_notes(tags), *_flash_notes(tags.flashes, tags.calibration.flashes.resolved)]


def _measure_gain(tags: Tags) -> Gain:
    """Return the height of the pulses over their height at calibration."""
    assert tags.flashes is not None
    counted = tags.flashes.flags & (Flag.EDGE | Flag.STRAY | Flag.GLITCH | Flag.CLIPPED).value == 0
    size = tags.flashes.amplitude[counted]
    dim = size[(size > 0.3) & (size < GAIN_PHOTONS)][:5000]
    if dim.size >= LEAST_FLASHES and (gain := _peak_spacing(dim)) is not None and abs(gain - 1) > 0.1:
        return Gain(gain, 0.02 * gain)
    # Near 1, the numbers are right, and each photon's amplitude is the gain. Saturated pulses show it too.
    amplitudes = tags.amplitude[
        tags.flags & (Flag.STRAY | Flag.GLITCH | Flag.CLIPPED | Flag.TOO_BRIGHT).value == 0
    ]
    flashes = np.count_nonzero(size > 0.5)
    if min(flashes, amplitudes.size) < LEAST_FLASHES:
        return Gain(np.nan, np.nan)
    return Gain(float(amplitudes.mean()), float(amplitudes.std() / np.sqrt(flashes)))


def _peak_spacing(size: Floats) -> float | None:
    """Return the size of the first peak, if the other peaks lie at its multiples."""
    contrast = np.cos(2 * np.pi * size / GAINS[:, None]).mean(axis=1)
    is_clear = contrast > max(0.7 * contrast.max(), 0.25, 4 / np.sqrt(size.size))
    if not is_clear.any():
        return None
    near = abs(GAINS / GAINS[is_clear][-1] - 1) < 0.25  # Whole fractions of the spacing fit too.
    return float(GAINS[np.argmax(np.where(near, contrast, -1))])


def _detector_notes(tags: Tags) -> Iterator[Note]:
    gain = _measure_gain(tags)
    if abs(gain.value - 1) > GAIN_TOLERANCE + 3 * gain.error:
        text = (
            f"gain has drifted: pulses are {gain.value:.2f} times as high as at calibration. Calibrate again"
        )
        yield Note("gain", text)
        return  # The residuals of a wrong gain would pass for noise.
    ratios = tags.noise_ratio[np.isfinite(tags.noise_ratio)]
    if ratios.size and abs((noise := np.median(ratios)) - 1) > NOISE_TOLERANCE * (1 + 2 / ratios.size):
        yield Note("noise", f"noise has changed: it is {noise:.2f} times that at calibration")


def _flash_notes(table: FlashTable, resolved: int) -> Iterator[Note]:
    flags = table.flags[table.flags & Flag.EDGE.value == 0]
    for flag, (code, text) in FLAG_NOTES.items():
        flagged = np.count_nonzero(flags & flag.value)
        # Noise alone flags up to 1 flash in 50, so a short run needs more than the tolerance.
        if flagged > FLAGGED_TOLERANCE * flags.size + min(2, flags.size / 4):
            yield Note(code, text.format(share=f"{flagged / flags.size:.0%}", resolved=resolved))
    per_trace = np.bincount(table.trace)
    if per_trace.size and per_trace.max() > per_trace.min() + 1:
        text = (
            f"the flashes' timing was not found in all traces: they hold from {per_trace.min()} to "
            f"{per_trace.max()} flashes, so empty ones are miscounted. Give the train's `period`"
        )
        yield Note("timing", text)

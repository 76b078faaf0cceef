"""Signs that a detector has changed since its calibration."""

from collections.abc import Iterator

import numpy as np

from ..tags import Flag, Tags

GAIN_TOLERANCE, NOISE_TOLERANCE = 0.04, 0.1
REJECTED_TOLERANCE, POOR_TOLERANCE = 0.02, 0.05
LEAST_PHOTONS = 30
UNMEASURED_PHOTONS = 2  # How far the compression is trusted beyond the brightest calibration light.


def drift_warnings(tags: Tags) -> list[str]:
    """Return one sentence for each sign. The words before the colon name its kind."""
    return [*_pulse_warnings(tags), *_trace_warnings(tags)]


def _pulse_warnings(tags: Tags) -> Iterator[str]:
    amplitudes = tags.amplitude[tags.is_live]
    if amplitudes.size < LEAST_PHOTONS:
        return
    gain = amplitudes.mean()
    if abs(gain - 1) > GAIN_TOLERANCE + 3 * amplitudes.std() / np.sqrt(amplitudes.size):
        yield f"gain has drifted: pulses are {gain:.2f} times as high as at calibration"
    if (poor := np.mean(tags.flags & Flag.POOR_FIT > 0)) > POOR_TOLERANCE:
        yield f"pulses fit poorly: {poor:.0%} do not have the calibrated shape"
    if model := tags.calibration and tags.calibration.weighted:
        level = tags.photon_number + tags.rate * model.template.decay_time
        if np.mean(level > model.brightest + UNMEASURED_PHOTONS) > POOR_TOLERANCE:
            yield (
                "the light is brighter than at calibration: compression is known up to "
                f"{model.brightest:.0f} photons, so larger events may be miscounted; "
                "calibrate with flashes as bright"
            )


def _trace_warnings(tags: Tags) -> Iterator[str]:
    ratios = tags.noise_ratio[np.isfinite(tags.noise_ratio)]
    if ratios.size and abs((noise := np.median(ratios)) - 1) > NOISE_TOLERANCE * (1 + 1 / ratios.size):
        yield f"noise has changed: it is {noise:.2f} times that at calibration"
    for flag, kind, bias in (
        (Flag.GLITCH, "hold glitches or baseline steps", ""),
        (Flag.CLIPPED, "are clipped", "; they are the brightest, so rate and g2 come out low"),
    ):
        if tags.trace_count and (share := np.mean(tags.trace_flags & flag > 0)) > REJECTED_TOLERANCE:
            yield f"traces {kind}: {share:.0%} of them, and those stretches are left out{bias}"

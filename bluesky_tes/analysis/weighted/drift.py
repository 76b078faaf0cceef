"""Signs that a detector has changed since its calibration."""

import numpy as np

from ..tags import Flag, Tags

GAIN_TOLERANCE, NOISE_TOLERANCE = 0.04, 0.1
REJECTED_TOLERANCE, POOR_TOLERANCE = 0.02, 0.05
LEAST_PHOTONS = 30


def drift_warnings(tags: Tags) -> list[str]:
    """Return one sentence for each sign. The words before the colon name its kind."""
    found = []
    amplitudes = tags.amplitude[tags.is_live]
    if amplitudes.size >= LEAST_PHOTONS:
        gain = amplitudes.mean()
        if abs(gain - 1) > GAIN_TOLERANCE + 3 * amplitudes.std() / np.sqrt(amplitudes.size):
            found.append(f"gain has drifted: pulses are {gain:.2f} times as high as at calibration")
        if (poor := np.mean(tags.flags & Flag.POOR_FIT > 0)) > POOR_TOLERANCE:
            found.append(f"pulses fit poorly: {poor:.0%} do not have the calibrated shape")
    ratios = tags.noise_ratio[np.isfinite(tags.noise_ratio)]
    if ratios.size and abs(np.log(max(noise := np.median(ratios), 1e-9))) > NOISE_TOLERANCE * (
        1 + 1 / ratios.size
    ):
        found.append(f"noise has changed: it is {noise:.2f} times that at calibration")
    for flag, cause in (
        (Flag.GLITCH, "hold glitches or steps, or cannot be fitted"),
        (Flag.CLIPPED, "are clipped"),
    ):
        if tags.trace_count and (share := np.mean(tags.trace_flags & flag > 0)) > REJECTED_TOLERANCE:
            found.append(f"traces {cause}: {share:.0%} of them, and those stretches are not counted")
    return found

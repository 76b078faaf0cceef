"""Signs that the paper's method is miscounting."""

import numpy as np

from ..tags import Tags

NOISE_TOLERANCE, GAIN_TOLERANCE = 0.2, 0.12
LEAST_COUNT = 30


def drift_warnings(tags: Tags) -> list[str]:
    """Name the first sign, since pile-up lowers the pulses too. The words before the colon give its kind."""
    ratios = tags.noise_ratio[np.isfinite(tags.noise_ratio)]
    if ratios.size >= LEAST_COUNT and (noise := np.sqrt(np.mean(ratios**2))) > 1 + NOISE_TOLERANCE:
        return [
            f"the baseline is unsteady: its noise is {noise:.2f} times that at calibration; "
            "if pulses pile up, the paper's method miscounts them"
        ]
    singles = tags.amplitude[tags.photon_number == 1]
    if singles.size >= LEAST_COUNT and abs((gain := singles.mean()) - 1) > GAIN_TOLERANCE:
        return [f"gain has drifted: single pulses are {gain:.2f} times as high as at calibration"]
    return []

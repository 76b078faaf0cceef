"""Signs that the paper's method is miscounting."""

import numpy as np

from ..notes import Note
from ..tags import Tags

NOISE_TOLERANCE = 0.2  # The relative rise in noise that is taken for pile-up or a changed readout.
GAIN_TOLERANCE = 0.12  # The relative change in height that moves 4 photons half-way to the next number.
LEAST_COUNT = 30  # Traces or events; a mean of fewer scatters too much to judge.
# Events of this size, in photons, are single photons if the gain has risen by a factor of 1.5 to 2.
RAISED_SINGLES = 1.3, 2.3


def drift_warnings(tags: Tags) -> list[str]:
    """Return a note on noise, or else on gain. Pile-up changes both, and then noise is the true cause."""
    ratios = tags.noise_ratio[np.isfinite(tags.noise_ratio)]
    if ratios.size >= LEAST_COUNT and (noise := np.sqrt(np.mean(ratios**2))) > 1 + NOISE_TOLERANCE:
        text = (
            f"the baseline is unsteady: its noise is {noise:.2f} times that at calibration. "
            "If pulses pile up, the paper's method miscounts them"
        )
        return [Note("noise", text)]
    # The tags of an event are consecutive, and each holds the event's photon number.
    event = np.floor(np.cumsum(1 / tags.photon_number) - 1e-3).astype(np.int64)
    sizes = np.bincount(event, tags.amplitude)
    raised = sizes[(RAISED_SINGLES[0] <= sizes) & (sizes < RAISED_SINGLES[1])]
    if raised.size >= max(LEAST_COUNT, 10 * int(np.sum(sizes < RAISED_SINGLES[0]))):
        text = (
            f"gain has drifted: the smallest pulses are {np.median(raised):.2f} times as high as a photon's "
            "at calibration. Ignore this only if the photons always come in pairs"
        )
        return [Note("gain", text)]
    singles = tags.amplitude[tags.photon_number == 1]
    if singles.size >= LEAST_COUNT and abs((gain := singles.mean()) - 1) > GAIN_TOLERANCE:
        # Pulses far from one photon's size get another photon number, so this understates a large change.
        text = f"gain has drifted: single pulses are {gain:.2f} times as high as at calibration, or "
        return [Note("gain", text + ("less" if gain < 1 else "more"))]
    return []

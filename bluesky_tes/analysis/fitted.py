"""The signal that fitted photons add up to, for drawing over a trace."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .arrays import Floats

if TYPE_CHECKING:  # Tags draw themselves with this module, so it must not import them.
    from .tags import Tags


def fitted_volts(tags: Tags, trace: int, time: Floats) -> Floats:
    """Return what one trace's tags add up to at evenly spaced times, without the tails of earlier photons."""
    calibration = tags.calibration
    if calibration is None:
        raise ValueError("these tags carry no calibration, so their pulse shape is unknown")
    part = getattr(calibration, tags.method)
    rows = slice(*np.searchsorted(tags.trace, [trace, trace + 1]))
    if tags.method == "flashes":
        arrivals, numbers = np.unique(tags.time[rows], return_counts=True)
        return tags.baseline[trace] + calibration.polarity * part.volts(arrivals, numbers, time)
    pulse, pulses = part.pulse if tags.method == "weighted" else part.template, np.zeros(np.shape(time))
    for arrival, amplitude in zip(tags.time[rows], tags.amplitude[rows], strict=True):
        pulses += amplitude * pulse(time - arrival)
    output = part.respond(pulses, time[1] - time[0]) if tags.method == "weighted" else pulses
    gain = 1.0 if tags.gain is None else tags.gain[trace]
    return tags.baseline[trace] + calibration.polarity * gain * output

"""The few numbers that sum up some tags: the columns of a run, and the reading of a photon counter."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..analysis.gain import measure_gain
from ..analysis.tags import Flag, Tags

FEW_TRACES = 20  # With fewer, the scatter between traces says too little about the error of the rate.


class Counts(NamedTuple):
    """Photons in the live windows, and how well they were fitted. What cannot be measured is NaN."""

    photons: float
    live_time_s: float
    rate: float
    rate_error: float
    gain: float
    gain_error: float
    noise_ratio: float  # The median residual noise of the traces, over that at calibration.
    poor_fit: float  # The share of the photons that have `Flag.POOR_FIT`.

    @classmethod
    def of(cls, tags: Tags) -> Self:
        """Count the tags."""
        photons, live_time = int(tags.is_live.sum()), tags.live.duration
        ratios = tags.noise_ratio[np.isfinite(tags.noise_ratio)]
        poor = np.count_nonzero(tags.flags[tags.is_live] & Flag.POOR_FIT.value)
        gain = measure_gain(tags)
        return cls(
            photons=float(photons),
            live_time_s=live_time,
            rate=photons / live_time if live_time else math.nan,
            rate_error=_count_error(tags, photons, live_time) / live_time if live_time else math.nan,
            gain=float(gain.value),
            gain_error=float(gain.error),
            noise_ratio=float(np.median(ratios)) if ratios.size else math.nan,
            poor_fit=poor / photons if photons else math.nan,
        )


def _count_error(tags: Tags, photons: int, live_time: float) -> float:
    """Return the error of the photon count from the scatter between traces, which holds for any light."""
    if tags.trace_count < FEW_TRACES:
        return math.sqrt(max(photons, 1))
    counted = np.bincount(tags.trace[tags.is_live], minlength=tags.trace_count)
    seconds = np.bincount(tags.live.trace, tags.live.stop - tags.live.start, tags.trace_count)
    return math.sqrt(max(np.sum((counted - seconds * photons / live_time) ** 2), 1))

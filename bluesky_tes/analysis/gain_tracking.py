"""Follow a drifting gain from batch to batch."""

from collections.abc import Callable

import numpy as np

from .arrays import Floats
from .gain import STRETCH_EVENTS, comb_spacing, gain_events, gain_profile, height_ratio
from .tags import Tags

# A batch is fitted again if its gain is off by this much, beyond three standard deviations.
# That is an eighth of a photon in a flash of eight.
TOLERANCE = 0.015
MOST_FITS = 4  # In heavy pile-up a fit shows only part of the error, so several may be needed.
GAIN_RANGE = 0.4, 2.5


class GainTracker:
    """Fits each batch with the last gain, measures what is left, and fits again if that matters."""

    def __init__(self) -> None:
        self._gain = 1.0
        self._recent = np.zeros(0)  # Energies of the latest events, times the gain that was applied to them.

    def follow(self, fit: Callable[[Floats], Tags], traces: int) -> Tags:
        """Return the tags of the next batch. `fit` analyses it, given the gain of each of its traces."""
        gain = np.full(traces, self._gain)
        if not traces:
            return fit(gain)
        for _ in range(MOST_FITS):
            tags = fit(gain)
            gain, is_off = self._measure(tags, gain)
            if not is_off:
                break
        self._gain = float(gain[-1])
        self._recent = self._pooled(tags)[-STRETCH_EVENTS:]
        return tags

    def _measure(self, tags: Tags, applied: Floats) -> tuple[Floats, bool]:
        """Return the best gain for each trace, and whether it differs much from the applied one."""
        profile = gain_profile(tags)
        misses = np.abs(profile.value / profile.applied - 1) - 3 * profile.error
        is_off = bool(np.any(misses > TOLERANCE))
        if is_off or len(profile.trace) > 1:
            return np.interp(np.arange(applied.size), profile.trace, profile.value).clip(*GAIN_RANGE), is_off
        # A batch with few photons agrees with the last ones, so they are measured together.
        mean = float(applied.mean())
        left = comb_spacing(self._pooled(tags) / mean).value
        gain = mean * height_ratio(left, tags) if np.isfinite(left) else mean
        return np.full(applied.size, gain).clip(*GAIN_RANGE), abs(gain / mean - 1) > 3 * TOLERANCE

    def _pooled(self, tags: Tags) -> Floats:
        assert tags.gain is not None
        events = gain_events(tags)
        energies = np.concatenate([self._recent, events.energy * tags.gain[events.trace]])
        return energies[-max(STRETCH_EVENTS, len(events)) :]

"""Watching the detector through a run: its gain, and other signs that it has changed since calibration."""

import math

import numpy as np

from ..analysis.gain import measure_gain
from ..analysis.methods import drift_warnings
from ..analysis.tags import Tags
from .results import Results, or_none


class DriftWatch:
    """Judges a run in stretches of `stretch_samples`, and adds a row for each to the stream ``gain``."""

    def __init__(self, results: Results, stretch_samples: int) -> None:
        self._results, self._stretch_samples = results, stretch_samples
        self._stretch: list[Tags] = []
        self._samples = self._first_trace = 0
        # For the run's mean gain: the sums of n, n × gain and (n × error)² over stretches of n photons.
        self._sums = np.zeros(3)

    def add(self, tags: Tags, samples: int) -> bool:
        """Take the tags of a batch of so many samples. Return whether that ends a stretch."""
        self._stretch.append(tags)
        self._samples += samples
        is_over = self._samples >= self._stretch_samples
        if is_over:
            self._end_stretch()
        return is_over

    def finish(self) -> None:
        """Judge the last stretch, and put the mean gain in the stop document."""
        if self._stretch:
            self._end_stretch()
        photons, weighted, variance = self._sums
        self._results.summary.update(
            gain=or_none(weighted / photons) if photons else None,
            gain_error=or_none(math.sqrt(variance) / photons) if photons else None,
        )

    def _end_stretch(self) -> None:
        tags, self._stretch, self._samples = Tags.concatenate(self._stretch), [], 0
        self._results.warn(*drift_warnings(tags))
        gain = measure_gain(tags)
        if math.isfinite(gain.value):
            self._sums += len(tags), len(tags) * gain.value, (len(tags) * gain.error) ** 2
        applied = np.ones(1) if tags.gain is None else tags.gain[np.isfinite(tags.gain)]
        row = {
            "first_trace": self._first_trace,
            "stop_trace": self._first_trace + tags.trace_count,
            "gain": float(gain.value),
            "gain_error": float(gain.error),
            "applied": float(applied.mean()) if applied.size else math.nan,
        }
        self._results.add_row("gain", row)
        self._first_trace += tags.trace_count

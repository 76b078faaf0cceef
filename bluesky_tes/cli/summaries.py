"""What the file commands say about a stream of tags, without keeping it."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.errors import AnalysisWarning
from ..analysis.notes import code_of
from ..analysis.tags import Flag, Tags

if TYPE_CHECKING:
    from ..analysis.calibration import Calibration

DRIFT_TRACES = 20_000  # Drift is judged on stretches of this many traces, or of this many photons.


class TagSummary:
    """Totals of the tags that pass through `watch`, which also warns of drift."""

    def __init__(self) -> None:
        self._traces = self._photons = self._live_photons = self._flagged = 0
        self._live_time = 0.0
        self._flags: Counter[Flag] = Counter()
        self._stretch: list[Tags] = []
        self._drifted: Counter[str] = Counter()  # Stretches, by the code of the warning.
        self._headlines: dict[str, str] = {}  # The opening words of each code's first warning.

    def __str__(self) -> str:
        rate = f"{self._live_photons / self._live_time:.4g} /s" if self._live_time else "no rate"
        flags = ", ".join(f"{n:,} {flag.name}" for flag, n in self._flags.items() if n)
        flagged = f"{self._flagged:,} flagged" + (f" ({flags.lower().replace('_', ' ')})" if flags else "")
        return (
            f"{self._photons:,} photons, {rate} in {self._live_time:.4g} s of live time; "
            f"{self._traces:,} traces, {flagged}"
        )

    def watch(self, batches: Iterable[Tags]) -> Iterator[Tags]:
        for tags in batches:
            if sum(max(part.trace_count, len(part)) for part in self._stretch) >= DRIFT_TRACES:
                self._check_drift()
            self._count(tags)
            self._stretch.append(tags)
            yield tags
        self._check_drift()
        for code, stretches in self._drifted.items():
            if stretches > 1:
                _warn(f"{self._headlines[code]}: also in {stretches - 1:,} later stretches of the run")
        if self._flagged > self._traces / 2 >= 1:
            _warn("most traces are flagged: have they the unit, gain and polarity of the calibration's?")

    def _count(self, tags: Tags) -> None:
        self._traces += tags.trace_count
        self._photons += len(tags)
        self._live_photons += int(tags.is_live.sum())
        self._live_time += tags.live.duration
        self._flagged += int(np.count_nonzero(tags.trace_flags))
        self._flags.update({flag: int(np.count_nonzero(tags.trace_flags & flag.value)) for flag in Flag})

    def _check_drift(self) -> None:
        """Judge the stretch that has just ended; each kind of warning is spelled out once."""
        from ..analysis.methods import drift_warnings

        tags = Tags.concatenate(self._stretch)
        for message in drift_warnings(tags):
            code = code_of(message)
            self._drifted[code] += 1
            if self._drifted[code] == 1:
                self._headlines[code] = message.partition(":")[0]
                _warn(f"traces {self._traces - tags.trace_count:,} to {self._traces - 1:,}: {message}")
        self._stretch = []


def repeat_notes(path: str, calibration: "Calibration") -> None:
    """Warn of the doubts that a stored calibration carries."""
    from ..analysis.calibration import doubts_of

    for note in doubts_of(calibration):
        _warn(f"{path}: {note}")


def repeat_doubts(path: str, tags: Tags) -> None:
    """Warn of what the analysis warned of: whoever uses a tag file may not have seen that."""
    from ..analysis.methods import drift_warnings

    if tags.calibration:
        repeat_notes(path, tags.calibration)
    for message in drift_warnings(tags):
        _warn(f"{path}: {message}")


def _warn(message: str) -> None:
    warnings.warn(message, AnalysisWarning, stacklevel=1)

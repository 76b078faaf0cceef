"""The analysis of any run but a calibration: tags, and what follows from them."""

from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from ..analysis.arrays import Floats
from ..analysis.calibration import Calibration
from ..analysis.methods import analyze, drift_warnings
from ..analysis.statistics.correlation import G2Accumulator
from ..analysis.statistics.curve import G2
from ..analysis.statistics.separation import Separations, separation_statistics
from ..analysis.tags import Method, Tags
from ..analysis.traces import Traces
from ..formats.atomic import atomic_write
from ..formats.tag_hdf5 import append_tags
from .calibrating import publish_calibration
from .relay import Document
from .results import Results, scalar_key

COLUMNS = ("photons", "rate", "n1", "n2", "n3", "n4plus")
TAG_STREAMS = {"photons": "photons", "traces": "fits", "live": "live"}  # By group of the tag file.
STRETCH_SAMPLES = 50_000_000  # One batch is too little to show drift, or to be worth a write.


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """One digitizer's run so far, for live displays.

    Attributes
    ----------
    traces, tags
        The latest batch.
    trace_count
        Traces in all batches.
    histogram
        Their events of 0, 1, 2... photons.
    correlations
        The growing g2, if the light is meant to be steady.
    g2
        The final g2, once the run has ended.
    separations
        One for each delay of a delay scan.
    """

    traces: Traces
    tags: Tags
    trace_count: int
    histogram: Floats
    correlations: G2Accumulator | None
    g2: G2 | None
    separations: tuple[Separations, ...]

    def __repr__(self) -> str:
        return f"Snapshot(after {self.trace_count} traces, {self.tags.rate:.4g} /s)"


class Tagging:
    """Fits each batch, writes its tags to a file, and keeps the sums for the whole run."""

    def __init__(
        self,
        results: Results,
        calibration: Calibration,
        method: Method,
        path: Path,
        correlations: G2Accumulator | None,
        delay_key: str | None,
        snapshots: dict[str, Snapshot],
    ) -> None:
        name = results.digitizer
        self.columns = {
            f"{name}_{column}": scalar_key(0.0, precision=0, object_name=name) for column in COLUMNS
        }
        self.columns[f"{name}_rate"]["units"] = "1/s"
        self._results, self._calibration, self._method, self._path = results, calibration, method, path
        self._correlations, self._delay_key, self._snapshots = correlations, delay_key, snapshots
        self._traces, self._photons, self._live_time = 0, 0, 0.0
        self._histogram = np.zeros(0)
        self._separations: list[Separations] = []
        self._stretch: list[Tags] = []
        self._exit = ExitStack()
        self._file: h5py.File | None = None

    def add(self, traces: Traces, readings: Document) -> dict[str, float]:
        tags = analyze(traces, self._calibration, method=self._method)
        events = events_by_photon_number(tags)
        photons = int(tags.is_live.sum())
        self._traces += len(traces)
        self._photons += photons
        self._live_time += tags.live.duration
        self._histogram = _padded_sum(self._histogram, events)
        if self._correlations:
            self._correlations.add(tags)
        if self._delay_key:
            self._add_separations(separation_statistics(tags, readings[self._delay_key]))
        self._stretch.append(tags)
        if len(self._stretch) * traces.counts.size >= STRETCH_SAMPLES:
            self._end_stretch()
        self._snapshots[self._results.digitizer] = Snapshot(
            traces, tags, self._traces, self._histogram, self._correlations, None, tuple(self._separations)
        )
        values = (photons, tags.rate, *events[1:4], events[4:].sum())
        return dict(zip(self.columns, map(float, values), strict=True))

    def finish(self, succeeded: bool) -> None:
        if not self._traces:
            raise ValueError("the run holds no batch")
        self._end_stretch()
        self._exit.close()
        publish_calibration(self._results, self._calibration)
        for group, stream in TAG_STREAMS.items():
            self._results.add_group(stream, self._path, group)
        snapshot = self._snapshots[self._results.digitizer]
        self._results.summary.update(
            method=self._method,
            traces=self._traces,
            trace_duration=snapshot.tags.trace_duration,
            photons=self._photons,
            live_time=self._live_time,
            rate=self._photons / self._live_time if self._live_time else None,
        )
        if self._separations:
            self._publish_separations()
        if self._correlations:
            g2 = self._publish_g2(self._correlations)
            self._snapshots[self._results.digitizer] = replace(snapshot, g2=g2)

    def abandon(self) -> None:
        # Leaving `atomic_write` with an error removes the unfinished file. A full disk may fail the close.
        with suppress(Exception), self._exit:
            raise InterruptedError

    def _end_stretch(self) -> None:
        """Judge the latest batches for drift, and write their tags."""
        if not self._stretch:
            return
        tags, self._stretch = Tags.concatenate(self._stretch), []
        for text in drift_warnings(tags):
            self._results.warn(text)
        if self._file is None:
            scratch = self._exit.enter_context(atomic_write(self._path))
            self._file = self._exit.enter_context(h5py.File(scratch, "w"))
        append_tags(self._file, tags)

    def _add_separations(self, new: Separations) -> None:
        if self._separations and self._separations[-1].delay == new.delay:
            new = replace(new, separations=np.append(self._separations.pop().separations, new.separations))
        self._separations.append(new)

    def _publish_separations(self) -> None:
        points = self._separations
        columns = {
            "delay_s": [point.delay for point in points],
            "bias_s": [point.bias for point in points],
            "spread_s": [point.spread for point in points],
            "pairs": [point.pairs for point in points],
            "two_photon_traces": [len(point.separations) for point in points],
        }
        self._results.add_table("separations", columns)

    def _publish_g2(self, correlations: G2Accumulator) -> G2 | None:
        try:
            g2 = correlations.result()
        except Exception as error:  # The tags are published, and stand without it.
            self._results.warn(f"there is no g2: {error}")
            return None
        for note in g2.notes:
            self._results.warn(note)
        self._results.add_table("g2", asdict(g2) | {"notes": "\n".join(g2.notes)})
        return g2


def events_by_photon_number(tags: Tags) -> Floats:
    """Count live events. One that straddles the edge of a live window counts in part."""
    photons = np.bincount(tags.photon_number[tags.is_live], minlength=5)
    return photons / np.arange(photons.size).clip(1)


def _padded_sum(first: Floats, second: Floats) -> Floats:
    size = max(first.size, second.size)
    return np.pad(first, (0, size - first.size)) + np.pad(second, (0, size - second.size))

"""The analysis of any run but a calibration: tags, and what follows from them."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.arrays import Floats
from ..analysis.calibration import Calibration
from ..analysis.gain import Gain
from ..analysis.methods import Tagger
from ..analysis.notes import Note
from ..analysis.tags import FlashTable, LiveWindows, Method, Tags
from ..analysis.traces import Traces
from ..streams.counting import Counts
from ..streams.keys import uri_of
from ..streams.tag_log import TagLog
from .calibrating import publish_calibration
from .darkness import closed_shutter_notes, dark_run_notes
from .drift import DriftWatch
from .experiment import SCANS, Experiment
from .jobs import Batch, Job
from .points import Points
from .relay import Document
from .results import Results, scalar_key
from .snapshot import Snapshot
from .statistics import PulsedLight, PulsePairs, Statistic, SteadyLight

TAG_STREAMS = {"photons": "photons", "traces": "fits", "live": "live"}  # By group of the tag file.
# Drift is judged, and tags are written, once in this many samples. One batch is too little to show drift,
# and at half this length the two took a fifth of the time of the fit.
STRETCH_SAMPLES = 100_000_000

# The columns for each batch. Those with a precision appear in live tables and plots.
COLUMNS: dict[str, Document] = {
    "photons": {"precision": 0},
    "rate": {"precision": 0, "units": "1/s"},
    **{name: {"precision": 0} for name in ("n1", "n2", "n3", "n4plus")},
    "rate_error": {"units": "1/s"},
    "gain": {"precision": 3},
    "noise_ratio": {},
    "poor_fit": {},
}
# In a scan, these are added. They cover all batches of the point so far.
POINT_COLUMNS: dict[str, dict[str, Document]] = {
    "scan": {"doubtful": {"precision": 0}, "g2_zero": {"precision": 2}, "g2_zero_error": {}},
    "pulsed_scan": {"doubtful": {"precision": 0}, "mean_photons": {"precision": 3}},
    "pairs": {"doubtful": {}},
}


class Tagging(Job):
    """Tags each batch, writes the tags to a file, and keeps the sums for the whole run.

    Parameters
    ----------
    experiment, results
        The run, and where this channel's results go.
    calibration, method
        What makes the tags.
    path
        The tag file.
    snapshots
        Where the `Snapshot` goes after each batch.
    """

    def __init__(
        self,
        experiment: Experiment,
        results: Results,
        calibration: Calibration,
        method: Method,
        path: Path,
        snapshots: dict[str, Snapshot],
    ) -> None:
        super().__init__()
        self._experiment, self._results, self._snapshots = experiment, results, snapshots
        self._calibration, self._method = calibration, method
        self._track_gain = bool(experiment.settings["track_gain"]) and method == "weighted"
        if experiment.settings["track_gain"] and not self._track_gain:
            results.warn(Note("gain_not_tracked", f"track_gain has no effect with the method {method!r}"))
        self._tagger = Tagger(calibration, method=method, track_gain=self._track_gain)
        self._log, self._drift = TagLog(path), DriftWatch(results, STRETCH_SAMPLES)
        self._statistics = _statistics_for(experiment, results)
        self._points = Points(experiment, results) if experiment.kind in SCANS else None
        self._traces, self._photons, self._live_time = 0, 0, 0.0
        self._histogram = np.zeros(0)
        for column, extras in (COLUMNS | POINT_COLUMNS.get(experiment.kind, {})).items():
            self.columns[f"{results.name}_{column}"] = scalar_key(0.0, **extras)
        for column in ("photons", "rate"):  # So that the tags of a killed run can be found.
            self.columns[f"{results.name}_{column}"]["tag_file"] = uri_of(path.resolve())

    @property
    def saved_traces(self) -> int:
        return self._log.saved_traces

    def add(self, batch: Batch) -> dict[str, float]:
        tags = self.tags = self._tagger(batch.traces) if batch.was_kept else self._no_tags(batch.traces)
        counts, events = Counts.of(tags), events_by_photon_number(tags)
        self._traces += tags.trace_count
        self._photons += int(counts.photons)
        self._live_time += counts.live_time_s
        self._histogram = _padded_sum(self._histogram, events)
        self._log.add(tags)
        if self._drift.add(tags, batch.traces.counts.size):
            self._log.write()
        notes = self._notes_on(batch, counts)
        self._results.warn(*notes)

        values: dict[str, Any] = counts._asdict()
        values.update(n1=events[1], n2=events[2], n3=events[3], n4plus=events[4:].sum())
        if self._points:
            point = self._points.add(tags, batch, notes)
            values = (
                point | values | {"doubtful": bool(point["warning_codes"]), "mean_photons": point.get("mean")}
            )
        fields = {key: value for each in self._statistics for key, value in each.add(tags, batch).items()}
        self._snapshots[self._results.name] = Snapshot(
            batch.traces,
            tags,
            self._traces,
            self._histogram,
            gain=Gain(counts.gain, counts.gain_error),
            duty_cycle=self._experiment.duty_cycle(self._traces * tags.trace_duration, time.time()),
            points=tuple(self._points.rows) if self._points else (),
            warnings=tuple(self._results.summary["warnings"]),
            **fields,
        )
        return {key: float(values[key.removeprefix(f"{self._results.name}_")]) for key in self.columns}

    def finish(self, stop: Document) -> None:
        if self.tags is None:
            raise ValueError("the run holds no batch")
        results, experiment = self._results, self._experiment
        self._log.close()
        if self._points:
            self._points.end_point()
        self._drift.finish()
        if self._live_time and "shutter_closed" not in results.summary["warning_codes"]:
            results.warn(*dark_run_notes(experiment, self._photons, self._traces))
        publish_calibration(results, self._calibration)
        for group, stream in (
            TAG_STREAMS | ({} if self.tags.flashes is None else {"flashes": "flashes"})
        ).items():
            results.add_group(stream, self._log.path, group)
        duty_cycle = experiment.duty_cycle(self._traces * self.tags.trace_duration, stop["time"])
        results.summary.update(
            method=self._method,
            traces=self._traces,
            trace_duration=self.tags.trace_duration,
            photons=self._photons,
            live_time=self._live_time,
            rate=self._photons / self._live_time if self._live_time else None,
            duty_cycle=duty_cycle,
            track_gain=self._track_gain,
            points=len(self._points.rows) if self._points else 0,
            tag_file=self._log.path.name,
            **experiment.bins,
        )
        fields = {key: value for each in self._statistics for key, value in each.finish().items()}
        self._snapshots[results.name] = replace(
            self._snapshots[results.name],
            duty_cycle=duty_cycle,
            warnings=tuple(results.summary["warnings"]),
            **fields,
        )

    def abandon(self, *, keep_tags: bool) -> None:
        self._log.abandon(keep=keep_tags)

    def _notes_on(self, batch: Batch, counts: Counts) -> list[Note]:
        if not batch.was_kept:
            return [
                Note("not_kept", "the run did not keep all its traces; the others count as dead time here")
            ]
        return closed_shutter_notes(self._experiment, batch.readings, counts.photons, len(batch.traces))

    def _no_tags(self, traces: Traces) -> Tags:
        """Return tags without live time, so that the later traces keep their numbers."""
        ints, floats, flags = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.uint8)
        unknown = np.full(len(traces), math.nan)
        return Tags(
            *(ints, floats, floats, floats, ints, flags),
            *(unknown, unknown, np.zeros(len(traces), np.uint8)),
            LiveWindows(ints, floats, floats),
            traces.duration,
            self._method,
            self._calibration,
            traces.start_times_ps,
            flashes=FlashTable(ints, floats, ints, floats, flags, floats)
            if self._method == "flashes"
            else None,
            gain=unknown if self._track_gain else None,
        )


def _statistics_for(experiment: Experiment, results: Results) -> list[Statistic]:
    wanted: dict[type[Statistic], bool] = {
        SteadyLight: experiment.kind == "cw",
        PulsedLight: experiment.kind == "pulsed",
        PulsePairs: "delay_key" in experiment.settings,
    }
    return [statistic(experiment, results) for statistic, is_wanted in wanted.items() if is_wanted]


def events_by_photon_number(tags: Tags) -> Floats:
    """Count live events. An event that lies across the edge of a live window counts in part."""
    photons = np.bincount(tags.photon_number[tags.is_live], minlength=5)
    return photons / np.arange(photons.size).clip(1)


def _padded_sum(first: Floats, second: Floats) -> Floats:
    total = np.zeros(max(first.size, second.size))
    total[: first.size] += first
    total[: second.size] += second
    return total

"""The results for two channels of one digitizer: cross-correlation, joint P(n1, n2) and heralded P(n)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..analysis.notes import Note
from ..analysis.statistics.cross import CrossAccumulator
from ..analysis.statistics.curve import G2
from ..analysis.statistics.heralding import count_heralded, logic_tags
from ..analysis.statistics.joint import JointStatistics, count_joint
from ..analysis.statistics.pulsed import PulsedStatistics
from ..analysis.tags import Tags
from .experiment import Experiment
from .jobs import Batch, Channel, Job
from .relay import Document
from .results import Results, or_none
from .statistics import Growth, publish_g2, publish_pulsed


@dataclass(frozen=True, eq=False)
class JointSnapshot:
    """The run so far of two channels. A result is None if it does not apply, or needs more light."""

    channels: tuple[str, ...]
    cross: G2 | None = None
    joint: JointStatistics | None = None
    heralded: PulsedStatistics | None = None


class LogicHerald(Job):
    """Finds the logic pulses of a channel that is not a TES. It saves no tags, so all its traces are kept."""

    def __init__(self, threshold: float | None) -> None:
        super().__init__()
        self._threshold = threshold

    def add(self, batch: Batch) -> dict[str, float]:
        self.tags = logic_tags(batch.traces, self._threshold)
        return {}

    def finish(self, stop: Document) -> None:
        pass


class Pair:
    """Takes the tags of two channels as they come, and publishes their joint results at the end."""

    def __init__(
        self,
        experiment: Experiment,
        channels: tuple[Channel, Channel],
        results: Results,
        snapshots: dict[str, JointSnapshot],
    ) -> None:
        self.results = results
        self._experiment, self._channels, self._snapshots = experiment, channels, snapshots
        self._names = tuple(channel.results.name for channel in channels)
        self._herald = experiment.herald if experiment.herald.get("channel") in self._names else {}
        self._cross = CrossAccumulator(**experiment.bins) if experiment.kind == "cw" else None
        self._unmatched: tuple[list[Tags], ...] = ([], [])  # Traces that the other channel has yet to give.
        self._matched: tuple[list[Tags], ...] = ([], [])  # For flashes, all tags so far.
        self._growth = Growth()
        results.summary.update(channels=list(self._names), herald=dict(self._herald) or None)
        for channel, unmatched in zip(channels, self._unmatched, strict=True):
            channel.listeners.append(partial(self._add, unmatched))

    @staticmethod
    def is_wanted(experiment: Experiment, channels: tuple[Channel, Channel]) -> bool:
        """Tell whether the run is of a kind that has joint results, and both channels are analysed."""
        return experiment.kind in ("cw", "pulsed") and all(channel.job for channel in channels)

    def finish(self) -> None:
        """Publish the results for the whole run."""
        if not all(channel.job for channel in self._channels):
            self.results.summary["failure"] = "the analysis of one of the channels failed"
        if self.results.summary["failure"]:
            return
        found = {}
        for name, compute in self._computations().items():
            try:
                found[name] = compute()
            except Exception as error:  # The other results are good without this one.
                self.results.warn(Note(f"no_{name}", f"there is no {name} result: {error}"))
        snapshot = JointSnapshot(self._names, **found)
        if snapshot.cross and snapshot.cross.is_pulsed:
            text = "the light is pulsed, so the run has no cross-correlation. Use acquire_pulsed."
            self.results.warn(Note("pulsed", text))
        snapshot = self._show(snapshot)
        if snapshot.cross:
            publish_g2(self.results, "cross", snapshot.cross)
        if snapshot.joint:
            _publish_joint(self.results, snapshot.joint)
        if snapshot.heralded:
            publish_pulsed(self.results, "heralded", snapshot.heralded)

    def _add(self, unmatched: list[Tags], tags: Tags) -> None:
        if self.results.summary["failure"] or not all(channel.job for channel in self._channels):
            return
        unmatched.append(tags)
        try:
            while all(self._unmatched):
                self._add_both(*self._same_traces())
        except Exception as error:  # Each channel's own results are good without these.
            self.results.fail(str(error) or type(error).__name__)

    def _same_traces(self) -> list[Tags]:
        """Take equally many traces from both channels, which may have been read in different pieces."""
        count = min(parts[0].trace_count for parts in self._unmatched)
        for parts in self._unmatched:
            if parts[0].trace_count > count:
                parts[:1] = parts[0][:count], parts[0][count:]
        return [parts.pop(0) for parts in self._unmatched]

    def _add_both(self, first: Tags, second: Tags) -> None:
        if self._cross:
            self._cross.add(first, second)
        else:
            self._matched[0].append(first)
            self._matched[1].append(second)
        if self._growth.is_due_after(first.trace_count):
            found = {}
            for name, compute in self._computations().items():
                with suppress(ValueError):  # There are too few photons so far.
                    found[name] = compute()
            self._show(JointSnapshot(self._names, **found))

    def _show(self, snapshot: JointSnapshot) -> JointSnapshot:
        if snapshot.cross and snapshot.cross.is_pulsed:
            snapshot = replace(snapshot, cross=None)
        self._snapshots[self.results.name] = snapshot
        return snapshot

    def _computations(self) -> dict[str, Callable[[], Any]]:
        """Return a function for each field of the snapshot that applies to this run."""
        if self._cross:
            return {"cross": self._cross.result}
        for parts in self._matched:
            parts[:] = [Tags.concatenate(parts)]
        tags = [parts[0] for parts in self._matched]
        computations: dict[str, Callable[[], Any]] = {}
        if "threshold" not in self._herald:
            computations["joint"] = partial(count_joint, *tags)
        if self._herald:
            herald = tags.pop(self._names.index(self._herald["channel"]))
            options: dict[str, Any] = {name: self._herald.get(name) for name in ("photons", "delay")}
            computations["heralded"] = partial(count_heralded, tags[0], herald, **options)
        return computations


def _publish_joint(results: Results, joint: JointStatistics) -> None:
    results.warn(*joint.notes)
    n1, n2 = np.indices(joint.distribution.shape)
    names = ("noise_reduction", "noise_reduction_error", "g2", "g2_error")
    figures = {name: getattr(joint, name) for name in names}
    columns = {
        "n1": n1.ravel(),
        "n2": n2.ravel(),
        "flashes": np.rint(joint.distribution.ravel() * len(joint.trace)).astype(int),
        "probability": joint.distribution.ravel(),
        "probability_error": joint.distribution_error.ravel(),
    }
    results.add_table("joint", columns | figures)
    results.summary.update({name: or_none(value) for name, value in figures.items()})

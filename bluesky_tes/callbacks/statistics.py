"""The statistics of a whole run: g2 of steady light, P(n) of flashes, and the separations of pairs."""

from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..analysis.notes import Note
from ..analysis.statistics.correlation import G2Accumulator
from ..analysis.statistics.curve import G2
from ..analysis.statistics.pulsed import PulsedStatistics, count_flashes
from ..analysis.statistics.separation import Separations, pair_separations
from ..analysis.tags import Tags
from .experiment import Experiment
from .jobs import Batch
from .results import Results, or_none

PULSED_FIGURES = tuple(name + end for name in ("mean", "fano", "g2", "g3") for end in ("", "_error"))
GROWTH = 1.25  # A live result is redone once its data have grown by this factor, so its total cost is linear.
# Adding to g2 has a fixed cost, so batches are added in groups: this share of the run, up to this many.
LAG_SHARE, LONGEST_LAG = 0.1, 20


class Statistic(ABC):
    """Something that is worked out from the tags of a run."""

    def __init__(self, experiment: Experiment, results: Results) -> None:
        self._experiment, self._results = experiment, results

    @abstractmethod
    def add(self, tags: Tags, batch: Batch) -> dict[str, Any]:
        """Take the tags of a batch. Return the fields of the `Snapshot` that this statistic fills."""

    @abstractmethod
    def finish(self) -> dict[str, Any]:
        """Publish the result. Return the fields of the `Snapshot` that change."""


class Growth:
    """Tells when a result that needs all data so far is worth working out again."""

    def __init__(self) -> None:
        self._size = self._size_when_done = 0

    def is_due_after(self, added: int) -> bool:
        """Count more data, and return whether to work out the result now."""
        self._size += added
        is_due = self._size >= GROWTH * self._size_when_done
        if is_due:
            self._size_when_done = self._size
        return is_due


class SteadyLight(Statistic):
    """g2, unless the light turns out to be pulsed."""

    def __init__(self, experiment: Experiment, results: Results) -> None:
        super().__init__(experiment, results)
        self._correlations, self._growth = G2Accumulator(**experiment.bins), Growth()
        self._is_pulsed = False
        self._waiting: list[Tags] = []
        self._batches = 0

    def add(self, tags: Tags, batch: Batch) -> dict[str, Any]:
        self._waiting.append(tags)
        self._batches += 1
        if len(self._waiting) >= min(LAG_SHARE * self._batches, LONGEST_LAG):
            self._count_waiting()
        if self._growth.is_due_after(tags.trace_count):
            self._look_for_pulses()
        return {"correlations": None if self._is_pulsed else self._correlations}

    def finish(self) -> dict[str, Any]:
        self._count_waiting()
        self._look_for_pulses()
        if self._is_pulsed:
            return {"correlations": None}
        try:
            g2 = self._correlations.result()
        except Exception as error:  # The tags are published, and are good without it.
            self._results.warn(Note("no_g2", f"there is no g2: {error}"))
            return {}
        publish_g2(self._results, "g2", g2)
        self._results.summary.update(g2_zero=or_none(g2.g2[0]), g2_zero_error=or_none(g2.error[0]))
        return {"correlations": self._correlations, "g2": g2}

    def _count_waiting(self) -> None:
        if self._waiting:
            self._correlations.add(Tags.concatenate(self._waiting))
            self._waiting = []

    def _look_for_pulses(self) -> None:
        self._is_pulsed = self._correlations.result(correct=False).is_pulsed
        if self._is_pulsed:
            text = "the light is pulsed, so the run has no g2. Use acquire_pulsed or pulsed_statistics."
            self._results.warn(Note("pulsed", text))


class PulsedLight(Statistic):
    """P(n) of the flashes, and its moments."""

    def __init__(self, experiment: Experiment, results: Results) -> None:
        super().__init__(experiment, results)
        self._parts: list[Tags] = []
        self._growth = Growth()
        self._so_far: PulsedStatistics | None = None

    def add(self, tags: Tags, batch: Batch) -> dict[str, Any]:
        self._parts.append(tags)
        if self._growth.is_due_after(tags.trace_count):
            try:
                self._so_far = self._count()
            except ValueError:  # There are too few photons so far.
                self._so_far = None
        return {"pulsed": self._so_far}

    def finish(self) -> dict[str, Any]:
        try:
            pulsed = self._count()
        except Exception as error:  # The tags are published, and are good without it.
            self._results.warn(Note("no_pulsed", f"there is no photon-number distribution: {error}"))
            return {"pulsed": None}
        publish_pulsed(self._results, "pulsed", pulsed)
        return {"pulsed": pulsed}

    def _count(self) -> PulsedStatistics:
        self._parts = [Tags.concatenate(self._parts)]
        return count_flashes(self._parts[0], **self._experiment.gates)


class PulsePairs(Statistic):
    """The measured separation of two flashes, at each delay."""

    def __init__(self, experiment: Experiment, results: Results) -> None:
        super().__init__(experiment, results)
        self._points: list[Separations] = []

    def add(self, tags: Tags, batch: Batch) -> dict[str, Any]:
        new = pair_separations(tags, batch.readings[self._experiment.settings["delay_key"]])
        if new.delay >= tags.trace_duration:
            self._results.warn(Note("long_delay", f"a delay of {new.delay:g} s is longer than the traces"))
        if self._points and self._points[-1].delay == new.delay:
            new = replace(new, separations=np.append(self._points.pop().separations, new.separations))
        self._points.append(new)
        return {"separations": tuple(self._points)}

    def finish(self) -> dict[str, Any]:
        columns = {
            "delay_s": [point.delay for point in self._points],
            "bias_s": [point.bias for point in self._points],
            "spread_s": [point.spread for point in self._points],
            "pairs": [point.pairs for point in self._points],
            "two_photon_traces": [len(point.separations) for point in self._points],
        }
        self._results.add_table("separations", columns)
        return {}


def publish_g2(results: Results, stream: str, curve: G2) -> None:
    """Make a stream of a correlation, and warn of its notes."""
    results.warn(*curve.notes)
    results.add_table(stream, asdict(curve) | {"notes": "\n".join(curve.notes)})


def publish_pulsed(results: Results, stream: str, pulsed: PulsedStatistics) -> None:
    """Make a stream of P(n), put its figures in the stop document, and warn of its notes."""
    results.warn(*pulsed.notes)
    figures = {name: getattr(pulsed, name) for name in PULSED_FIGURES}
    size = len(pulsed.distribution)
    columns = {
        "n": np.arange(size),  # TiledWriter refuses the name of an external column, such as photon_number.
        "flashes": np.bincount(pulsed.photon_number, minlength=size),
        "probability": pulsed.distribution,
        "probability_error": pulsed.distribution_error,
    }
    results.add_table(stream, columns | figures | {"notes": "\n".join(pulsed.notes)})
    results.summary[stream] = {"flashes": len(pulsed.trace)} | {
        name: or_none(figures[name]) for name in figures
    }

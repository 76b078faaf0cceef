"""The results for each point of a scan."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..analysis.methods import drift_warnings
from ..analysis.notes import Note, code_of
from ..analysis.statistics.correlation import G2Accumulator
from ..analysis.statistics.pulsed import count_flashes
from ..analysis.tags import Tags
from ..streams.counting import Counts
from .experiment import Experiment
from .jobs import Batch
from .results import Results
from .statistics import PULSED_FIGURES

# Uncorrelated pairs expected in the first bin of g2. With fewer, the counting error of g2(0) is over 100 %.
FEWEST_PAIRS = 1.0


@dataclass
class _Point:
    """The point that is being measured."""

    identity: object
    first_trace: int
    correlations: G2Accumulator
    parts: list[Tags] = field(default_factory=list)
    batches: int = 0
    notes: list[str] = field(default_factory=list)  # About the detector, from the latest judgement.
    batch_notes: list[str] = field(default_factory=list)  # About single batches, such as a closed shutter.


class Points:
    """Collects the batches of each point, and adds a row to the stream ``points`` when the point ends.

    Attributes
    ----------
    rows
        One for each point. The last one is replaced after each batch until its point ends.
    """

    def __init__(self, experiment: Experiment, results: Results) -> None:
        self.rows: list[dict[str, Any]] = []
        self._experiment, self._results = experiment, results
        self._point: _Point | None = None
        self._traces = 0

    def add(self, tags: Tags, batch: Batch, notes: list[Note]) -> dict[str, Any]:
        """Take the tags of a batch, with the notes about it. Return the row of its point so far."""
        identity = self._experiment.point_of(batch.event) if batch.event else None
        if self._point is None or self._point.identity != identity:
            self.end_point()
            self._point = _Point(identity, self._traces, G2Accumulator(**self._experiment.bins))
            self.rows.append({})
        point = self._point
        self._traces += tags.trace_count
        point.batches += 1
        point.batch_notes += notes
        point.parts = [Tags.concatenate([*point.parts, tags])]
        point.notes = list(drift_warnings(point.parts[0]))
        figures, doubts = self._statistics(point, tags)
        codes = dict.fromkeys(map(code_of, [*point.batch_notes, *point.notes, *doubts]))
        row = {
            "point": len(self.rows) - 1,
            "first_trace": point.first_trace,
            "stop_trace": self._traces,
            "batches": point.batches,
            **Counts.of(point.parts[0])._asdict(),
            **figures,
            "warning_codes": ",".join(codes),
        }
        for axis, position in self._experiment.positions(batch.readings).items():
            row[f"motor_{axis}" if axis in row else axis] = position
        self.rows[-1] = row
        return row

    def end_point(self) -> None:
        """Publish the point that is being measured, if there is one."""
        point, self._point = self._point, None
        if point:
            row = self.rows[-1]
            self._results.warn(
                *(Note(code_of(note), f"point {row['point']}: {note}") for note in point.notes)
            )
            self._results.add_row("points", row)

    def _statistics(self, point: _Point, latest: Tags) -> tuple[dict[str, float], tuple[str, ...]]:
        """Return the figures that suit the kind of light, and the notes about them."""
        if self._experiment.kind == "scan":
            point.correlations.add(latest)
            return _g2_zero(point.correlations)
        if self._experiment.kind == "pulsed_scan":
            try:
                pulsed = count_flashes(point.parts[0], **self._experiment.gates)
            except ValueError as error:
                return dict.fromkeys(PULSED_FIGURES, math.nan), (Note("no_pulsed", str(error)),)
            return {name: float(getattr(pulsed, name)) for name in PULSED_FIGURES}, pulsed.notes
        return {}, ()


def _g2_zero(correlations: G2Accumulator) -> tuple[dict[str, float], tuple[str, ...]]:
    unknown = {"g2_zero": math.nan, "g2_zero_error": math.nan}
    curve = correlations.result(correct=False)
    if curve.is_pulsed:
        return unknown, curve.notes
    if not curve.expected[0] >= FEWEST_PAIRS:
        return unknown, ()
    curve = correlations.result()
    return {"g2_zero": float(curve.g2[0]), "g2_zero_error": float(curve.error[0])}, curve.notes

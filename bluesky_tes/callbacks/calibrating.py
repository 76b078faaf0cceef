"""The analysis of a calibration run."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from ..analysis.calibration import Calibration
from ..analysis.methods import CALIBRATION_SAMPLES, calibrate
from ..analysis.traces import Traces
from ..formats.calibration_text import calibration_to_text
from .relay import Document
from .results import Results


def publish_calibration(results: Results, calibration: Calibration) -> None:
    """Put a calibration in the run, whole, so that the run needs no other."""
    template = calibration.template
    columns = {
        "id": calibration.id,
        "height_v": template.height,
        "rise_time_s": template.rise_time,
        "decay_time_s": template.decay_time,
        "file_base64": calibration_to_text(calibration),
    }
    results.add_table("calibration", columns)
    results.summary["calibration"] = calibration.id


class Calibrating:
    """Sorts batches into darkness, continuous light and flashes, and at the end learns from them."""

    def __init__(
        self, results: Results, plan: Document, options: Mapping[str, Any], learned: dict[str, Calibration]
    ) -> None:
        self.columns: dict[str, Document] = {}
        self._results, self._plan, self._options, self._learned = results, plan, options, learned
        self._batches: dict[str, list[Traces]] = defaultdict(list)

    def add(self, traces: Traces, readings: Document) -> dict[str, float]:
        if not readings[self._plan["shutter_key"]]:
            kind = "dark"
        else:
            kind = "flashes" if readings.get(self._plan.get("pulsed_key", "")) else "light"
        if sum(batch.counts.size for batch in self._batches[kind]) < CALIBRATION_SAMPLES:
            self._batches[kind].append(traces)
        return {}

    def finish(self, succeeded: bool) -> None:
        inputs = {kind: Traces.concatenate(self._batches.pop(kind)) for kind in list(self._batches)}
        dark = inputs.pop("dark", None)
        if not (succeeded and inputs):
            raise ValueError("the calibration run ended early")
        calibration = calibrate(list(inputs.values()), dark=dark, **self._options)
        self._results.summary["warnings"] += calibration.notes  # `calibrate` has shown those that matter.
        publish_calibration(self._results, calibration)
        self._learned[self._results.digitizer] = calibration

    def abandon(self) -> None:
        self._batches.clear()

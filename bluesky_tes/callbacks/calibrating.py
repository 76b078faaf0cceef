"""The analysis of a calibration run."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, get_args

from ..analysis.calibration import Calibration
from ..analysis.methods import CALIBRATION_SAMPLES, calibrate
from ..analysis.tags import Method
from ..analysis.traces import Traces
from ..formats.calibration_text import calibration_to_text
from .jobs import Batch, Job
from .relay import Document
from .results import Results

DARK = "dark"


def methods_served(calibration: Calibration) -> list[str]:
    """Return the methods for which a calibration has a part."""
    return [method for method in get_args(Method) if getattr(calibration, method, None) is not None]


def publish_calibration(results: Results, calibration: Calibration) -> None:
    """Put a whole calibration in the run, so that the run needs no other."""
    template = calibration.template
    columns = {
        "id": calibration.id,
        "height_v": template.height,
        "rise_time_s": template.rise_time,
        "decay_time_s": template.decay_time,
        "file_base64": calibration_to_text(calibration),
    }
    results.add_table("calibration", columns)
    results.summary.update(calibration=calibration.id, serves=methods_served(calibration))


class Calibrating(Job):
    """Sorts batches by the kind and brightness of their light, and calibrates from them at the end.

    Parameters
    ----------
    results
        Where the calibration goes.
    settings
        From the start document: the columns that tell the kinds of light apart.
    options
        Keywords for `calibrate`.
    adopt
        Called with the channel's name and its new calibration.
    """

    def __init__(
        self,
        results: Results,
        settings: Mapping[str, Any],
        options: Mapping[str, Any],
        adopt: Callable[[str, Calibration], None],
    ) -> None:
        super().__init__()
        self._results, self._settings, self._options, self._adopt = results, settings, options, adopt
        self._batches: dict[object, list[Traces]] = defaultdict(list)

    def add(self, batch: Batch) -> dict[str, float]:
        batches = self._batches[self._kind_of_light(batch.readings)]
        if batch.was_kept and sum(traces.counts.size for traces in batches) < CALIBRATION_SAMPLES:
            batches.append(batch.traces)
        return {}

    def finish(self, stop: Document) -> None:
        inputs = {kind: Traces.concatenate(self._batches.pop(kind)) for kind in list(self._batches)}
        dark = inputs.pop(DARK, None)
        if not (stop["exit_status"] == "success" and inputs):
            raise ValueError("the calibration run ended early")
        calibration = calibrate(list(inputs.values()), dark=dark, **self._options)
        self._results.record(*calibration.notes)  # `calibrate` has shown those that matter.
        publish_calibration(self._results, calibration)
        self._adopt(self._results.name, calibration)

    def _kind_of_light(self, readings: Document) -> object:
        if not readings[self._settings["shutter_key"]]:
            return DARK
        is_pulsed = bool(readings.get(self._settings.get("pulsed_key", "")))
        attenuation = readings.get(self._settings.get("attenuation_key", ""), 0.0)
        return is_pulsed, round(attenuation, 1)  # A readback may differ in its last digits.

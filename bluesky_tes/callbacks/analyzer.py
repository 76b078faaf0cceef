"""The analyzer, as users meet it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from event_model import unpack_event_page

from ..analysis.calibration import Calibration
from ..analysis.statistics.correlation import G2Accumulator
from ..analysis.tags import Method
from ..formats.atomic import StrPath
from .calibrating import Calibrating
from .relay import Document, Relay
from .results import Results
from .run_analysis import Job, RunAnalysis
from .tagging import Snapshot, Tagging


class Analyzer(Relay):
    """Finds the photons in every digitizer's batches, and adds the results to the same run.

    Subscribe it to a RunEngine or a RemoteDispatcher, and subscribe writers, tables and plots to it.
    It works while the next batch is acquired. If analysis fails, the raw run passes through whole;
    the cause is shown as an `AnalysisWarning` and recorded under ``analysis`` in the stop document.

    Parameters
    ----------
    calibration
        One for any digitizer, or one for each digitizer's name. A calibration run replaces it.
    method
        "weighted" or "paper".
    bin_width, max_lag
        Seconds, for g2.
    directory
        Where tag files go; by default, beside the traces.
    overrides
        Keywords for `calibrate` in calibration runs.

    Attributes
    ----------
    calibrations
        The calibration of each digitizer, by name.
    latest
        A `Snapshot` of the present or last run for each digitizer, by name.
    """

    def __init__(
        self,
        calibration: Calibration | Mapping[str, Calibration] | None = None,
        *,
        method: Method = "weighted",
        bin_width: float = 25e-9,
        max_lag: float = 1e-6,
        directory: StrPath | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if method not in get_args(Method):
            raise ValueError(f"the method is 'weighted' or 'paper', not {method!r}")
        if not isinstance(calibration, Calibration | Mapping | None):
            raise TypeError(f"expected a Calibration, as load_calibration returns, not {calibration!r}")
        G2Accumulator(bin_width=bin_width, max_lag=max_lag)  # Refuses bad bins now rather than in a run.
        self.calibrations = dict(calibration) if isinstance(calibration, Mapping) else {}
        self._fallback = calibration if isinstance(calibration, Calibration) else None
        self.method, self.bin_width, self.max_lag = method, bin_width, max_lag
        self.directory = directory
        self.overrides = dict(overrides or {})
        self.latest: dict[str, Snapshot] = {}
        self._runs: dict[str, RunAnalysis] = {}

    def _process(self, name: str, doc: Document) -> None:
        if name == "start":
            self.latest = {}
            self._runs[doc["uid"]] = RunAnalysis(doc, self._begin_job, self._emit, self._warnings.append)
        run = next((run for run in self._runs.values() if run.owns(doc)), None)
        if run is None:
            self._emit(name, doc)
        elif name == "event_page":
            for event in unpack_event_page(doc):  # type: ignore[arg-type]
                run.process("event", dict(event))
        else:
            if name == "stop":
                del self._runs[doc["run_start"]]
            run.process(name, doc)

    def _begin_job(self, start: Document, results: Results, trace_file: Path) -> Job:
        """Decide what to do with a digitizer's batches, from what the plan says of the run."""
        digitizer, plan = results.digitizer, start.get("bluesky_tes", {})
        if plan.get("experiment") == "calibration":
            return Calibrating(results, plan, self.overrides | {"method": self.method}, self.calibrations)
        calibration = self.calibrations.get(digitizer, self._fallback)
        if calibration is None:
            raise ValueError("there is no calibration; run calibrate_detector, or give the Analyzer one")
        # In a scan the light changes, and pooling its points would look like bunching.
        is_steady = plan.get("experiment", "scan" if start.get("motors") else "cw") == "cw"
        return Tagging(
            results,
            calibration,
            self.method,
            Path(self.directory or trace_file.parent) / f"{digitizer}-{start['uid']}-tags.h5",
            G2Accumulator(bin_width=self.bin_width, max_lag=self.max_lag) if is_steady else None,
            plan.get("delay_key"),
            self.latest,
        )

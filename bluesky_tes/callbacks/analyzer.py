"""The analyzer: the callback that turns the traces of a run into photons while it goes on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from event_model import unpack_event_page

from ..analysis.calibration import Calibration
from ..analysis.statistics.correlation import G2Accumulator
from ..analysis.tags import Method
from ..formats.atomic import StrPath
from ..streams.handoff import find_handoff
from ..streams.keys import digitizers_in
from .calibrating import Calibrating, methods_served
from .experiment import PULSED, Experiment, check_herald
from .jobs import Job
from .joint import JointSnapshot, LogicHerald
from .relay import Document, Relay
from .results import Results
from .run_analysis import RunAnalysis
from .snapshot import Snapshot
from .tagging import Tagging


class Analyzer(Relay):
    """Finds the photons in every digitizer's batches, and adds the results to the same run.

    Subscribe it to a RunEngine or a RemoteDispatcher, and subscribe writers, tables and plots to it.
    It works while the next batch is acquired. If analysis fails, the raw run still passes through whole.
    The cause is then shown as an `AnalysisWarning`, and recorded under ``analysis`` in the stop document.

    Parameters
    ----------
    calibration
        One for all digitizers, or a mapping from the name of each digitizer or channel to its own.
        A calibration run replaces it.
    method
        "weighted", "paper" or "flashes". A pulsed run uses "flashes" if there is a calibration for it.
    bin_width, max_lag
        For g2, in seconds.
    directory
        Where tag files go. By default they go beside the traces.
    overrides
        Keywords for `calibrate` in calibration runs.
    track_gain
        Whether the weighted method follows a drifting gain. The run records the gain that was applied.
    herald
        A channel that selects flashes in pulsed runs. Give ``{"channel": "tes_b", "photons": 1}`` for
        a TES, or ``{"channel": "tes_b", "threshold": 0.5}`` for a logic pulse that crosses 0.5 V.

    Attributes
    ----------
    calibrations
        The latest calibration of each digitizer or channel, by name.
    latest
        A `Snapshot` of the present or last run for each digitizer or channel, by name.
    latest_joint
        For each pair of channels, by a name such as ``tes_a_b``: an object with the ``cross``
        correlation, the ``joint`` statistics and the ``heralded`` statistics so far.

    Raises
    ------
    TypeError
        If `calibration` is not a `Calibration` or a mapping of them.
    ValueError
        If the method, the bins or the herald make no sense.

    Examples
    --------
    >>> analyzer = Analyzer()
    >>> token = analyzer.subscribe(lambda name, doc: print(doc["analysis"]), "stop")
    >>> analyzer.unsubscribe(token)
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
        track_gain: bool = False,
        herald: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        _check_method(method)
        check_herald(herald)
        G2Accumulator(bin_width=bin_width, max_lag=max_lag)  # Refuses bad bins now, and not in a run.
        self.method, self.bin_width, self.max_lag = method, bin_width, max_lag
        self.directory, self.track_gain, self.herald = directory, track_gain, herald
        self.overrides = dict(overrides or {})
        self.calibrations: dict[str, Calibration] = {}
        self.latest: dict[str, Snapshot] = {}
        self.latest_joint: dict[str, JointSnapshot] = {}
        self._by_method: dict[tuple[str, str], Calibration] = {}
        self._fallback = None
        if isinstance(calibration, Mapping):
            for name, each in calibration.items():
                self.adopt(name, each)
        elif calibration is not None:
            self._fallback = _checked(calibration)
        self._runs: dict[str, RunAnalysis] = {}
        self._live_runs: set[str] = set()

    def adopt(self, name: str, calibration: Calibration) -> None:
        """Use a calibration from now on. Earlier ones stay in use for the methods that it does not serve.

        Parameters
        ----------
        name
            The digitizer or channel.
        calibration
            Its new calibration.

        Raises
        ------
        TypeError
            If `calibration` is not a `Calibration`.
        """
        for each in filter(None, (self.calibrations.get(name), _checked(calibration))):
            self._by_method.update({(name, method): each for method in methods_served(each)})
        self.calibrations[name] = calibration

    def calibration_for(self, name: str, method: Method | None = None) -> Calibration | None:
        """Return the calibration that a run would use.

        Parameters
        ----------
        name
            The digitizer or channel.
        method
            The method that it must serve. The default is the analyzer's.

        Returns
        -------
        Calibration or None
            The latest calibration that serves the method, or None if there is none.
        """
        method = method or self.method
        candidates = (self.calibrations.get(name), self._by_method.get((name, method)), self._fallback)
        return next((each for each in candidates if each and method in methods_served(each)), None)

    def g2_reached(self, name: str, error: float) -> bool:
        """Tell a plan whether g2(0) of the present run is known well enough. This does not wait for analysis.

        Parameters
        ----------
        name
            The digitizer or channel.
        error
            The wanted standard deviation of g2(0).

        Returns
        -------
        bool
            Whether the batches analysed so far give that error or less.

        Raises
        ------
        RuntimeError
            If the run will give no g2, because its analysis failed or the light is not steady.
        """
        for run in list(self._runs.values()):
            if name in run.channels and (failure := run.channels[name].results.summary["failure"]):
                raise RuntimeError(f"{name}: the run gives no g2, because its analysis failed: {failure}")
        snapshot = self.latest.get(name)
        if snapshot is None:
            return False
        if snapshot.correlations is None:
            raise RuntimeError(f"{name}: the run gives no g2, because the light is not steady")
        # The correction is slow, so it waits until the counting error alone is small enough.
        return all(
            snapshot.correlations.result(correct=correct).error[0] <= error for correct in (False, True)
        )

    def __call__(self, name: str, doc: Document) -> None:
        """Take the next document, as a Bluesky callback does."""
        # These steps must not wait in the queue, because the plan and the digitizer go on at once.
        if name == "start":
            self.latest, self.latest_joint = {}, {}
            if Experiment.of(doc, {}).is_live:
                self._live_runs.add(doc["uid"])
        elif name == "descriptor" and doc["run_start"] in self._live_runs:
            for handoff in filter(None, map(find_handoff, digitizers_in(doc["data_keys"]).values())):
                handoff.join(self)
        elif name == "stop":
            self._live_runs.discard(doc["run_start"])
        super().__call__(name, doc)

    def _process(self, name: str, doc: Document) -> None:
        if name == "start":
            defaults = {key: getattr(self, key) for key in ("bin_width", "max_lag", "track_gain", "herald")}
            self._runs[doc["uid"]] = RunAnalysis(
                Experiment.of(doc, defaults),
                self._begin_job,
                self,
                self._emit,
                self._warnings.append,
                self.latest_joint,
            )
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

    def _begin_job(self, experiment: Experiment, results: Results, trace_file: Path) -> Job:
        """Decide what to do with a channel's batches, from what the plan says of the run."""
        name, settings = results.name, experiment.settings
        check_herald(settings["herald"])
        if experiment.herald.get("channel") == name and "threshold" in experiment.herald:
            return LogicHerald(experiment.herald["threshold"])
        method = self._method_for(name, experiment)
        if experiment.kind == "calibration":
            options = {**self.overrides, **settings.get("options", {}), "method": method}
            return Calibrating(results, settings, options, self.adopt)
        # A calibration that does not serve the method is used too, because its error message says why.
        calibration = self.calibration_for(name, method) or self.calibrations.get(name, self._fallback)
        if calibration is None:
            raise ValueError("there is no calibration; run calibrate_detector, or give the Analyzer one")
        path = Path(self.directory or trace_file.parent) / f"{name}-{experiment.start['uid']}-tags.h5"
        return Tagging(experiment, results, calibration, method, path, self.latest)

    def _method_for(self, name: str, experiment: Experiment) -> Method:
        counts_flashes = experiment.kind in PULSED and self.calibration_for(name, "flashes")
        method = experiment.settings.get("method") or ("flashes" if counts_flashes else self.method)
        _check_method(method)
        return method


def _check_method(method: str) -> None:
    if method not in get_args(Method):
        raise ValueError(f"the method is one of {', '.join(map(repr, get_args(Method)))}, not {method!r}")


def _checked(calibration: object) -> Calibration:
    if not isinstance(calibration, Calibration):
        raise TypeError(f"expected a Calibration, as load_calibration returns, not {calibration!r}")
    return calibration

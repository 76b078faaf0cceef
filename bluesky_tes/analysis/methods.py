"""The one path from traces to a calibration, and from traces to tags."""

from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from . import flashes, paper, weighted
from .calibration import UNSERVED, Calibration
from .errors import CalibrationError
from .gain_tracking import GainTracker
from .notes import Note, warn_of
from .tags import Method, Tags
from .template import Template
from .traces import Traces, same_interval

CALIBRATION_SAMPLES = 100_000_000  # Of each input; more would cost time and teach nothing.


def calibrate(
    light: Traces | Sequence[Traces],
    *,
    dark: Traces | None = None,
    template: Template | None = None,
    polarity: int | None = None,
    method: Method = "weighted",
    period: float | None = None,
    phase: float | None = None,
    **overrides: Any,
) -> Calibration:
    """Learn a detector from its traces.

    Parameters
    ----------
    light
        Traces of continuous or pulsed light, or several sets of them, which may differ in length.
        Dim light shows the one-photon pulse; flashes of several photons show the saturation.
    dark
        Traces without light. If there are none, the noise is learned between the pulses.
    template
        The one-photon pulse, if it is known. Then a single trace is enough.
    polarity
        +1 or -1, if the traces are not to decide it.
    method
        The method that the calibration must serve. "weighted" and "paper" serve each other too, if the
        traces allow. "flashes" needs pulsed light, and serves only itself.
    period, phase
        For "flashes": seconds between the flashes of a train, and from a trace's first sample to one
        of its flashes. They are stored for `analyze`. By default it finds them from the traces.
    **overrides
        Numbers of the paper's method to set by hand: `noise`, `v_high`, `v_low`, `extension`,
        `filter_width`, `area_thresholds` and `max_amplitude_difference`.

    Returns
    -------
    Calibration
        The pulse, the noise and the saturation, and up to how many photons at once they are right.

    Raises
    ------
    CalibrationError
        If there is too little light, or photon numbers are not resolved. Lesser doubts are
        kept in `Calibration.notes` and given as `AnalysisWarning`.
    """
    _check_method(method)
    inputs = [
        traces.head(CALIBRATION_SAMPLES) for traces in ([light] if isinstance(light, Traces) else light)
    ]
    dark = None if dark is None else dark.head(CALIBRATION_SAMPLES)
    _check_inputs(inputs, dark)
    if polarity not in (None, 1, -1):
        raise ValueError(f"polarity is +1 or -1, not {polarity}")
    if method == "flashes":
        if unused := [*overrides, *(["template"] if template else [])]:
            raise ValueError(f"method 'flashes' learns everything from the traces, and takes no {unused[0]}")
        part, polarity, doubts = flashes.calibrate(
            inputs, dark=dark, polarity=polarity, period=period, phase=phase
        )
        warn_of(doubts)
        return Calibration(inputs[0].sample_interval, polarity, None, None, tuple(doubts), part)
    if period is not None or phase is not None:
        raise ValueError("period and phase are options of method 'flashes'")
    polarity = polarity or weighted.find_polarity(inputs, template)

    def other_may_fail(name: Method, error: CalibrationError) -> str:
        if name == method:
            raise error
        return Note(UNSERVED, f"no calibration for method {name!r}: {error}")

    weighted_part, paper_part = None, None
    notes: list[str] = []
    try:
        weighted_part, doubts = weighted.calibrate(inputs, polarity=polarity, template=template, dark=dark)
        warn_of(doubts)
        notes += doubts
    except CalibrationError as error:
        notes.append(other_may_fail("weighted", error))
    try:
        paper_part = paper.calibrate(inputs, polarity=polarity, template=template, dark=dark, **overrides)
    except CalibrationError as error:
        notes.append(other_may_fail("paper", error))
    return Calibration(inputs[0].sample_interval, polarity, weighted_part, paper_part, tuple(notes))


def analyze(
    traces: Traces,
    calibration: Calibration,
    *,
    method: Method = "weighted",
    threads: int | None = None,
    track_gain: bool = False,
) -> Tags:
    """Find the photons in traces of any length.

    Each trace is analysed on its own, so the tags do not depend on batches or threads. Only
    the timing of flashes, where it differs from the calibration's, is found from all the traces together.
    `drift_warnings` tells whether the calibration still suits the detector.

    Parameters
    ----------
    traces, calibration
        They must have the same sample interval.
    method
        "weighted", "paper" for the reference method, or "flashes" for pulsed light.
    threads
        For the weighted method; by default one for each core.
    track_gain
        For the weighted method: measure the gain along the traces, every 200 photons or so, and divide it
        out. `Tags.gain` records it. The tags then depend slightly on how a run is cut into batches.

    Returns
    -------
    Tags
        The time and amplitude of each photon, and the windows in which photons were counted.

    Raises
    ------
    CalibrationError
        If the calibration does not serve the method, has another sample interval, or needs longer traces.

    Examples
    --------
    >>> from bluesky_tes import calibrate, sim
    >>> traces = sim.ElectrothermalDetector().record(sim.CoherentLight(2e5), 300).traces
    >>> tags = analyze(traces, calibrate(traces))
    >>> print(f"{tags.rate:.0e} photons a second")
    2e+05 photons a second
    """
    return Tagger(calibration, method=method, threads=threads, track_gain=track_gain)(traces)


class Tagger:
    """Analyses consecutive batches as `analyze` does, and carries a tracked gain from one to the next."""

    def __init__(
        self,
        calibration: Calibration,
        *,
        method: Method = "weighted",
        threads: int | None = None,
        track_gain: bool = False,
    ) -> None:
        _check_method(method)
        _check_calibration(calibration, method)
        if threads is not None and threads < 1:
            raise ValueError(f"threads must be at least 1, not {threads}")
        if track_gain and method != "weighted":
            raise ValueError(f"only the weighted method can track the gain, not method {method!r}")
        self.calibration, self.method, self.threads = calibration, method, threads
        self._tracker = GainTracker() if track_gain else None

    def __call__(self, traces: Traces) -> Tags:
        calibration = self.calibration
        if not isinstance(traces, Traces):
            raise TypeError(f"expected Traces, as read_traces returns, not {type(traces).__name__}")
        if not same_interval(traces.sample_interval, calibration.sample_interval):
            raise CalibrationError(
                "the calibration was made at a sample interval of "
                f"{calibration.sample_interval * 1e9:.6g} ns, "
                f"but the traces have {traces.sample_interval * 1e9:.6g} ns"
            )
        if self.method == "flashes":
            return flashes.analyze(traces, calibration)
        if self.method == "paper":
            return paper.analyze(traces, calibration)
        fit = partial(weighted.analyze, traces, calibration, self.threads)
        return self._tracker.follow(fit, len(traces)) if self._tracker else fit()


def _check_calibration(calibration: Calibration, method: Method) -> None:
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"expected a Calibration, not {type(calibration).__name__}: "
            "open a file with load_calibration(path), or a run with run_calibration(run)"
        )
    if getattr(calibration, method) is None:
        if method != "flashes" and calibration.flashes is None:
            advice = calibration.notes
        elif method == "flashes":
            advice = ("calibrate with --method flashes",)
        else:
            advice = ("it was made for pulsed light: analyse with --method flashes",)
        raise CalibrationError("; ".join([f"the calibration does not serve method {method!r}", *advice]))


def _check_method(method: str) -> None:
    if method not in get_args(Method):
        raise ValueError(f"method is 'weighted', 'paper' or 'flashes', not {method!r}")


def _check_inputs(inputs: Sequence[Traces], dark: Traces | None) -> None:
    if not inputs:
        raise CalibrationError("there are no traces to calibrate on")
    for traces in [*inputs, *([] if dark is None else [dark])]:
        if not traces.counts.size:
            raise CalibrationError("an input to the calibration holds no samples")
        if not same_interval(traces.sample_interval, inputs[0].sample_interval):
            raise CalibrationError(f"the inputs differ in sample interval: {inputs[0]} and {traces}")
        if traces.counts.dtype.kind == "f" and not (finite := np.isfinite(traces.counts).all(axis=1)).all():
            raise CalibrationError(f"trace {finite.argmin()} holds NaN or infinite samples")


def drift_warnings(tags: Tags) -> list[str]:
    """Look in the tags for signs that the calibration does not suit the detector or the light.

    Parameters
    ----------
    tags
        Of a whole run or a stretch of it. A few hundred photons show most signs.

    Returns
    -------
    list of str
        One sentence for each sign, such as a changed gain or noise, light too bright to count, a second
        spectral line, or rejected traces. Each has a `code`, which stays the same if its wording changes.
    """
    if tags.method == "flashes":
        return flashes.drift_warnings(tags)
    return list(weighted.drift_warnings(tags) if tags.method == "weighted" else paper.drift_warnings(tags))

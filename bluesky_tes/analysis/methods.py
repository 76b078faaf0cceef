"""The one path from traces to a calibration, and from traces to tags."""

import warnings
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from . import flashes, paper, weighted
from .calibration import UNSERVED, Calibration
from .errors import AnalysisWarning, CalibrationError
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
        Dim light shows the one-photon pulse; flashes of several photons show the compression.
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
        weighted_part, notes = weighted.calibrate(inputs, polarity=polarity, template=template, dark=dark)
        for doubt in notes:
            warnings.warn(doubt, AnalysisWarning, stacklevel=2)
    except CalibrationError as error:
        notes.append(other_may_fail("weighted", error))
    try:
        paper_part = paper.calibrate(inputs, polarity=polarity, template=template, dark=dark, **overrides)
    except CalibrationError as error:
        notes.append(other_may_fail("paper", error))
    return Calibration(inputs[0].sample_interval, polarity, weighted_part, paper_part, tuple(notes))


def analyze(
    traces: Traces, calibration: Calibration, *, method: Method = "weighted", threads: int | None = None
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
    """
    _check_method(method)
    if not same_interval(traces.sample_interval, calibration.sample_interval):
        raise CalibrationError(
            f"the calibration was made at a sample interval of {calibration.sample_interval * 1e9:.6g} ns, "
            f"but the traces have {traces.sample_interval * 1e9:.6g} ns"
        )
    if getattr(calibration, method) is None:
        if method != "flashes" and calibration.flashes is None:
            advice = calibration.notes
        elif method == "flashes":
            advice = ("calibrate with --method flashes",)
        else:
            advice = ("it was made for pulsed light: analyse with --method flashes",)
        raise CalibrationError("; ".join([f"the calibration does not serve method {method!r}", *advice]))
    if threads is not None and threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    if method == "flashes":
        return flashes.analyze(traces, calibration)
    if method == "paper":
        return paper.analyze(traces, calibration)
    return weighted.analyze(traces, calibration, threads)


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
    """Say what suggests that the calibration no longer suits the detector: gain, noise or rejected traces."""
    if tags.method == "flashes":
        return flashes.drift_warnings(tags)
    return weighted.drift_warnings(tags) if tags.method == "weighted" else paper.drift_warnings(tags)

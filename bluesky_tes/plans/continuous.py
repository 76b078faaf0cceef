"""The experiment with continuous light."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..analysis.errors import AnalysisWarning
from ..analysis.notes import Note
from .roles import Attenuator, Digitizer, check_roles
from .stubs import batches_for, move_attenuator, run_then_darken, start_document, take_batch, take_batches

MOST_TRACES = 1_000_000  # Ends a run that has only `g2_error`: 10 GB of the usual 5,000-sample traces.


def acquire_cw(
    digitizer: Digitizer,
    attenuator: Attenuator,
    *,
    traces: int | None = None,
    live_time: float | None = None,
    g2_error: float | None = None,
    attenuation: float | None = None,
    detectors: Sequence[Readable] = (),
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Record continuous light, and measure its g2.

    Parameters
    ----------
    digitizer, attenuator
        The bench.
    traces, live_time
        The length of the run: either the number of traces, or the seconds in all of them together. It is
        rounded up to whole batches. The analysis reports less live time, since it leaves out the edges of
        the traces: about 5 % of 10 µs.
    g2_error
        Stop as soon as the error of g2(0) is at most this, on every channel. The length is then an upper
        limit, by default a million traces. This needs an analyzer in the same process, as from `attach`.
    attenuation
        In dB; by default, as it is.
    detectors
        Other devices to read with each batch.
    md
        Metadata for the run.

    Returns
    -------
    str
        The run's uid. `run_g2` and `run_tags` read the result.

    Raises
    ------
    TypeError
        If the devices are in the wrong order.
    ValueError
        If the length is missing, given twice or not positive, or if `g2_error` cannot be measured.

    Warns
    -----
    AnalysisWarning
        If the run reaches its limit before `g2_error`.

    Examples
    --------
    >>> RE(acquire_cw(tes, attenuator, g2_error=0.05, live_time=2, attenuation=15))  # doctest: +SKIP
    """
    check_roles(digitizer=digitizer, attenuator=attenuator)
    lengths = sum(length is not None for length in (traces, live_time))
    if lengths == 2 or (lengths == 0 and g2_error is None):
        raise ValueError("give either traces or live_time, or a g2_error at which to stop")
    for name, value in (("the live time", live_time), ("g2_error", g2_error)):
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive, not {value}")
    devices = [digitizer, *detectors, attenuator]
    batches = batches_for(digitizer, MOST_TRACES if traces is None else traces)

    def steps() -> MsgGenerator[None]:
        yield from move_attenuator(attenuator, attenuation)
        yield from bps.mv(attenuator.shutter_open, True)
        yield from take_batch(devices)
        first = digitizer.latest  # It tells how long a trace is.
        if first is None and traces is None:  # A dry run, as in `summarize_plan`, records nothing.
            return
        total = batches_for(digitizer, live_time / first.duration) if live_time and first else batches
        wanted = g2_error if first else None
        yield from take_batches(
            devices, total, "light", done=1, until=lambda: _has_reached(digitizer, wanted)
        )
        if wanted and not _has_reached(digitizer, wanted, wait=True):
            text = f"{digitizer.name}: the run was too short for the error of g2(0) to fall to {wanted:g}"
            warnings.warn_explicit(Note("g2_error", text), AnalysisWarning, "bluesky_tes", 0)

    start = start_document(
        "acquire_cw",
        {"traces": traces, "live_time": live_time, "g2_error": g2_error, "attenuation": attenuation},
        [digitizer, *detectors],
        {"experiment": "cw"},
        **({"num_points": batches} if traces and not g2_error else {}),
    )
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))


def _has_reached(digitizer: Digitizer, g2_error: float | None, wait: bool = False) -> bool:
    """Tell whether the batches analysed so far give the wanted error, or with `wait`, all batches."""
    if g2_error is None:
        return False
    analyzer = digitizer.analyzer
    if analyzer is None:
        raise ValueError(
            f"{digitizer.name}: g2_error needs an analyzer; call attach(RE, catalog, {digitizer.name})"
        )
    if wait:
        analyzer.wait()
    return all(analyzer.g2_reached(name, g2_error) for name in digitizer.channel_names)

"""The photon statistics of those flashes that a second channel announces."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..arrays import Floats
from ..notes import warn_of
from ..tags import LiveWindows, Tags
from ..traces import Traces
from .checks import require_same_triggers, require_tags, require_within_trace
from .doubts import labelled_notes
from .joint import count_channel, flash_events, match_flashes
from .matching import Events
from .pulsed import PulsedStatistics, select_flashes

LOGIC_OVER_NOISE = 20  # A logic level is at least this many times the noise; chance gives about 6.


def heralded_statistics(
    signal: Tags,
    herald: Tags | Traces,
    *,
    photons: int | None = None,
    threshold: float | None = None,
    delay: float | None = None,
    check_clocks: bool = True,
) -> PulsedStatistics:
    """Measure P(n) of the flashes for which a herald fired.

    Parameters
    ----------
    signal
        Photons of the detector whose flashes are counted, as by `pulsed_statistics`.
    herald
        A second channel on the same trigger: the `Tags` of a TES, or the `Traces` of a logic signal.
    photons
        The photon number that a TES herald must count. By default, any number above 0 will do.
    threshold
        The volts that a logic pulse crosses. By default, halfway from the idle level to the pulse's.
    delay
        Seconds by which the herald comes later than its flash. By default it is found from the data.
    check_clocks
        Whether to refuse traces whose start times differ. Turn it off for digitizers with separate clocks.

    Returns
    -------
    PulsedStatistics
        The heralded flashes and their statistics.

    Raises
    ------
    ValueError
        If the channels were not recorded together, fewer than two flashes are heralded, or an option
        does not suit the kind of herald.
    TypeError
        If something other than `Tags` or `Traces` is given.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.
    """
    if isinstance(herald, Traces):
        herald = logic_tags(herald, threshold)
    elif threshold is not None:
        raise ValueError("threshold is for the Traces of a logic herald; for a TES, give photons")
    result = count_heralded(signal, herald, photons=photons, delay=delay, check_clocks=check_clocks)
    warn_of(result.notes)
    return result


def count_heralded(
    signal: Tags,
    herald: Tags,
    *,
    photons: int | None = None,
    delay: float | None = None,
    check_clocks: bool = True,
) -> PulsedStatistics:
    """Return `heralded_statistics` without warning of its notes. A logic herald is given as `logic_tags`."""
    for tags in signal, herald:
        require_tags(tags, "heralded_statistics")
    require_same_triggers(signal, herald, check_clocks=check_clocks)
    require_within_trace("delay", delay or 0.0, signal)
    flashes = count_channel(signal, "signal")
    notes = flashes.notes
    if _is_logic(herald):
        if photons is not None:
            raise ValueError("a logic herald does not count photons; leave out photons")
        events = Events(herald.trace, herald.time, herald.photon_number)
    else:
        counted = count_channel(herald, "herald")
        events = flash_events(counted)
        notes += labelled_notes("herald", counted.notes)
    rows, delay = match_flashes(signal, flashes, events, delay)
    number = np.append(events.number, -1)[rows]
    chosen = number > 0 if photons is None else number == photons
    if chosen.sum() < 2:
        raise ValueError(
            f"only {chosen.sum()} of {chosen.size} flashes are heralded, at a delay of {delay:.3g} s"
        )
    return replace(select_flashes(flashes, chosen), notes=notes)


def logic_tags(traces: Traces, threshold: float | None = None) -> Tags:
    """Return a tag for the leading edge of each logic pulse. It has no calibration, and its amplitude is NaN.

    The first samples of the traces give the idle level, so pulses may go up or down.
    """
    volts = traces.volts
    idle = float(np.median(volts[:, 0]))
    if threshold is None:
        threshold = _halfway(volts - idle, traces) + idle
    high = volts > threshold if threshold > idle else volts < threshold
    trace, sample = np.nonzero(high[:, 1:] & ~high[:, :-1])
    count, rows = trace.size, len(traces)
    return Tags(
        trace=trace,
        time=(sample + 0.5) * traces.sample_interval,
        time_error=np.full(count, traces.sample_interval / np.sqrt(12)),
        amplitude=np.full(count, np.nan),
        photon_number=np.ones(count, np.int64),
        flags=np.zeros(count, np.uint8),
        baseline=np.full(rows, idle),
        noise_ratio=np.full(rows, np.nan),
        trace_flags=np.zeros(rows, np.uint8),
        live=LiveWindows(np.arange(rows), np.zeros(rows), np.full(rows, traces.duration)),
        trace_duration=traces.duration,
        method="weighted",
        start_times_ps=traces.start_times_ps,
    )


def _is_logic(tags: Tags) -> bool:
    return tags.calibration is None and bool(np.isnan(tags.amplitude).all())


def _halfway(volts: Floats, traces: Traces) -> float:
    """Return half the height of the logic pulses above the idle level, or infinity if there are none."""
    swing = volts.flat[np.abs(volts).argmax()]
    one_count = traces.volts_per_count if traces.counts.dtype.kind in "iu" else 0.0
    noise = max(stats.median_abs_deviation(volts[:, 0], scale="normal"), one_count)
    if abs(swing) <= LOGIC_OVER_NOISE * noise:
        return np.inf
    level = volts / swing
    if np.sum((level > 0.2) & (level < 0.6)) > np.sum(level >= 0.6):
        raise ValueError(
            "the herald's traces do not switch between two levels. For a TES, give its tags; "
            "for a logic signal with slow edges, give the threshold"
        )
    return swing / 2

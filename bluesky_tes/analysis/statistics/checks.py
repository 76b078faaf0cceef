"""Checks of the arguments that all statistics take, with messages for the likely slips."""

import math
import os

import numpy as np

from ..notes import Note
from ..tags import Tags
from ..traces import Traces

MAX_BINS = 40_000
LONGEST_LIKELY_TIME = 0.1  # Seconds. A larger bin, lag or delay was probably meant in ns or µs.


def require_tags(tags: object, function: str) -> None:
    """Raise a TypeError that says how to get tags from what was given in their place."""
    if isinstance(tags, Tags):
        return
    if isinstance(tags, Traces):
        given, remedy = "traces", "analyze(traces, calibration)"
    elif isinstance(tags, str | os.PathLike):
        given, remedy = repr(str(tags)), "load_tags(path) for a file, or run_tags(catalog[uid]) for a run"
    elif isinstance(tags, list):
        given, remedy = "a list", "Tags.concatenate(parts) for the batches of one run"
    else:
        given, remedy = f"a {type(tags).__name__}", "run_tags(run) for a run, or analyze(traces, calibration)"
    raise TypeError(f"{function} needs Tags, but was given {given}: use {remedy}")


def require_same_triggers(first: Tags, second: Tags, *, check_clocks: bool) -> None:
    """Raise a ValueError unless the two detectors recorded each trace at the same time."""
    if first is second:
        raise ValueError("this needs two detectors, but the same tags were given twice; use g2 for one")
    if first.trace_count != second.trace_count:
        raise ValueError(
            "two detectors on one trigger must have the same number of traces, "
            f"but these have {first.trace_count} and {second.trace_count}"
        )
    if not check_clocks or first.start_times_ps is None or second.start_times_ps is None:
        return
    offsets = (second.start_times_ps - first.start_times_ps) * 1e-12
    apart = np.flatnonzero(np.abs(offsets) >= max(first.trace_duration, second.trace_duration))
    if apart.size:
        raise ValueError(
            f"the two sets of tags were not recorded together: trace {apart[0]} starts "
            f"{abs(offsets[apart[0]]):.3g} s apart by their clocks. If two digitizers with separate clocks "
            "shared the trigger, pass check_clocks=False (--ignore-clocks)"
        )


def unit_hint(name: str, seconds: float) -> str:
    """Return advice to add to a message, if a time is so long that another unit was probably meant."""
    if not LONGEST_LIKELY_TIME <= seconds < math.inf:
        return ""
    return f"; times are in seconds, so for {seconds:g} ns write {name}={seconds:g}e-9"


def require_within_trace(name: str, seconds: float, tags: Tags) -> None:
    """Raise a ValueError if a time is longer than a trace."""
    if abs(seconds) > tags.trace_duration * (1 + 1e-9):
        raise ValueError(
            f"{name} ({seconds:g} s) is longer than a trace ({tags.trace_duration:g} s)"
            + unit_hint(name, seconds)
        )


def bin_count(bin_width: float, max_lag: float, *, limit: int = MAX_BINS) -> int:
    """Return how many bins reach `max_lag`, or raise a ValueError for a binning that makes no sense."""
    hint = unit_hint("bin_width", bin_width) or unit_hint("max_lag", max_lag)
    if not 0 < bin_width <= max_lag < math.inf:
        raise ValueError(
            f"the bin width ({bin_width:g} s) must be positive and at most max_lag ({max_lag:g} s){hint}"
        )
    bins = math.ceil(max_lag / bin_width - 1e-6)
    if bins > limit:
        raise ValueError(
            f"{bins} bins are over the limit of {limit}: widen them or lower the largest lag{hint}"
        )
    return bins


def long_lag_notes(max_lag: float, trace_duration: float) -> tuple[Note, ...]:
    """Say so if most of the bins lie beyond the end of a trace."""
    if max_lag <= 2 * trace_duration:
        return ()
    text = (
        f"max_lag ({max_lag:g} s) is longer than a trace ({trace_duration:g} s). Only photons of one trace "
        "are paired, so the longer lags are NaN"
    )
    return (Note("long_lag", text),)

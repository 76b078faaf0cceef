"""Plots of single traces."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ..arrays import Ints
from ..fitted import fitted_volts
from ..paper.discriminator import discriminate, signal_and_baseline
from .style import DATA, GUIDE, MICRO, MILLI, labelled, legend

if TYPE_CHECKING:  # The results import their plots, so the plots must not import them.
    from ..paper.model import PaperCalibration
    from ..tags import Tags
    from ..traces import Traces

MAX_SAMPLES = 20_000  # Of a longer trace only the start is shown, unless a window is given.
MAX_PULSES = 12  # More single pulses would hide the trace.
TIME_LABEL = "Time in the trace (µs)"


def plot_trace(
    traces: Traces, trace: int, ax: Axes | None, window: tuple[float, float] | None = None
) -> Axes:
    samples = _samples(traces, window)
    shown = replace(traces[trace], counts=traces.counts[trace, samples])
    ax = labelled(ax, TIME_LABEL, "Signal (mV)")
    time = samples * traces.sample_interval * MICRO
    ax.plot(time, shown.volts[0] * MILLI, color=DATA, linewidth=0.6, label="trace")
    ax.set_xlim(time[0], time[-1])
    return ax


def plot_fit(
    tags: Tags, traces: Traces, trace: int, ax: Axes | None, window: tuple[float, float] | None = None
) -> Axes:
    if len(traces) not in (1, tags.trace_count):
        raise ValueError(f"give all {tags.trace_count} traces of these tags, or only the one to plot")
    if not 0 <= trace < tags.trace_count:
        raise IndexError(f"there is no trace {trace} among {tags.trace_count}")
    ax = plot_trace(traces, trace if len(traces) > 1 else 0, ax, window)
    time = _samples(traces, window).astype(float) * traces.sample_interval
    photons = np.flatnonzero((tags.trace == trace) & (time[0] <= tags.time) & (tags.time <= time[-1]))
    if calibration := tags.calibration:
        part = getattr(calibration, tags.method)
        for photon in photons if 1 < len(photons) <= MAX_PULSES and tags.flashes is None else ():
            pulse = calibration.polarity * tags.amplitude[photon] * part.template(time - tags.time[photon])
            ax.plot(time * MICRO, (tags.baseline[trace] + pulse) * MILLI, "C0", linewidth=0.8)
        ax.plot(time * MICRO, fitted_volts(tags, trace, time) * MILLI, "C1", label=f"{tags.method} fit")
    ticks = tags.time[photons] * MICRO, np.full(len(photons), 0.025)
    ax.plot(*ticks, "C0^", markersize=5, transform=ax.get_xaxis_transform(), label="photons")
    ax.margins(y=0.1)
    legend(ax, "best")
    return ax


def plot_discriminator(traces: Traces, part: PaperCalibration, polarity: int, ax: Axes) -> None:
    """Draw the first trace with both levels, and points A to E of its largest whole event."""
    first = replace(traces[0], counts=traces.counts[0, :MAX_SAMPLES])
    signal, _ = signal_and_baseline(first, 0, polarity)
    time = first.time * MICRO
    labelled(ax, TIME_LABEL, "Signal from the baseline (mV)")
    ax.plot(time, signal * MILLI, color=DATA, linewidth=0.6)
    ax.axhline(part.v_high * MILLI, **GUIDE, label="V_high and V_low")
    ax.axhline(part.v_low * MILLI, **GUIDE)
    events = discriminate(signal, part.v_high, part.v_low, round(part.extension / traces.sample_interval))
    if whole := [event for event in events if not event.cut]:
        event = max(whole, key=lambda event: event.d - event.c)
        a, b, c, d, e = np.minimum([event.a, event.b, event.c, event.d, event.e], len(time) - 1)
        ax.fill_between(time[c:e], signal[c:e] * MILLI, color="C0", alpha=0.25, linewidth=0, label="area")
        places = {"A": (a, -9, 4), "B": (b, 0, -16), "C": (c, 6, -14), "D": (d, 8, 5), "E": (e, 0, 12)}
        for name, (sample, right, up) in places.items():
            point = time[sample], signal[sample] * MILLI
            ax.plot(*point, "C3o", markersize=4)
            ax.annotate(
                name, point, (right, up), textcoords="offset points", color="C3", ha="center", weight="bold"
            )
    ax.set_xlim(time[0], time[-1])
    legend(ax)


def _samples(traces: Traces, window: tuple[float, float] | None) -> Ints:
    start, stop = (0, MAX_SAMPLES) if window is None else np.rint(np.divide(window, traces.sample_interval))
    samples = np.arange(int(max(start, 0)), int(min(stop, traces.samples)))
    if len(samples) < 2:
        raise ValueError(f"the window {window} s holds no part of a trace of {traces.duration:g} s")
    return samples

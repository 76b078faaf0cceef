"""Plots of what a calibration learned."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .flashes import plot_clusters, plot_pulses
from .style import DATA, GUIDE, MICRO, MILLI, NANO, labelled, legend, new_figure

if TYPE_CHECKING:  # The results import their plots, so the plots must not import them.
    from ..calibration import Calibration
    from ..paper.model import Histogram, PaperCalibration
    from ..template import Template
    from ..weighted.model import WeightedCalibration

FWHM_PER_SIGMA = 2.355
ONE_INPUT = 0.95  # The share of all events from which one input stands for the whole histogram.


def plot_calibration(calibration: Calibration, figure: Figure | None = None) -> Figure:
    panels: list[Callable[[Axes], object]] = []
    if calibration.flashes:
        panels += [partial(plot_pulses, calibration.flashes), partial(plot_clusters, calibration.flashes)]
    if calibration.weighted or calibration.paper:
        panels.append(partial(plot_templates, calibration))
    if calibration.weighted:
        panels.append(partial(plot_noise, calibration.weighted, calibration.sample_interval))
    if calibration.weighted and calibration.weighted.spectrum is not None:
        panels += [
            partial(plot_saturation, calibration.weighted),
            partial(plot_spectrum, calibration.weighted),
        ]
    if calibration.paper:
        panels += [partial(plot_heights, calibration.paper), partial(plot_areas, calibration.paper)]
    rows = (len(panels) + 1) // 2
    figure = figure or new_figure((10, 3.5 * rows))
    for index, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, 2, index))
    return figure


def plot_templates(calibration: Calibration, ax: Axes) -> None:
    for method, part in (("weighted", calibration.weighted), ("paper", calibration.paper)):
        if part:
            plot_template(part.template, ax, f"{method}: ")


def plot_template(template: Template, ax: Axes | None = None, prefix: str = "") -> Axes:
    ax = labelled(ax, "Time from the edge (µs)", "One photon's pulse (mV)")
    time, volts = template.time * MICRO, template.volts * MILLI
    label = f"{prefix}rise {template.rise_time * NANO:.0f} ns, decay {template.decay_time * NANO:.0f} ns"
    (line,) = ax.plot(time, volts, label=label)
    if template.spread is not None:
        band = volts - template.spread * MILLI, volts + template.spread * MILLI
        ax.fill_between(time, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    legend(ax)
    return ax


def plot_noise(part: WeightedCalibration, sample_interval: float, ax: Axes) -> None:
    """Draw the spectrum that the fit's autoregressive filter whitens."""
    step, points = part.decimation * sample_interval, 1024
    density = np.sqrt(2 * step) / np.abs(np.fft.rfft(part.whitener[-1], points))
    labelled(ax, "Frequency (MHz)", "Noise (nV/√Hz)")
    ax.loglog(np.fft.rfftfreq(points, step)[1:] / 1e6, density[1:] * NANO)


def plot_saturation(part: WeightedCalibration, ax: Axes) -> None:
    """Draw the model's pulse for each photon number that it counts."""
    template, most = part.template, round(part.limit or part.brightest)
    time, step = np.linspace(-2 * template.rise_time, 5 * template.decay_time, 1000, retstep=True)
    labelled(ax, "Time from the edge (µs)", "Modelled pulse (mV)")
    labels = {
        1: f"1 to {part.brightest:.0f} photons: checked",
        part.brightest + 1: f"up to {most}: extrapolated",
    }
    for photons in range(1, most + 1):
        volts = part.respond(photons * part.pulse(time), float(step))
        style = "C0" if photons <= part.brightest else "C1--"
        ax.plot(time * MICRO, volts * MILLI, style, linewidth=1, label=labels.get(photons))
    legend(ax)


def plot_spectrum(part: WeightedCalibration, ax: Axes) -> None:
    """Draw the energies of the calibration's isolated events, with the resolution of the main line."""
    assert part.spectrum is not None
    edges = part.spectrum_edges
    width = FWHM_PER_SIGMA * float(part.spread(1.0))
    labelled(ax, "Energy of an event (photons)", "Events")
    ax.stairs(
        part.spectrum,
        edges,
        fill=True,
        color=DATA,
        alpha=0.5,
        label=f"resolution {width:.0%} FWHM at one photon",
    )
    for energy in () if part.other_energies is None else part.other_energies:
        ax.axvline(energy, **GUIDE, label=f"line at {energy:.2f}")
    top = edges[np.flatnonzero(part.spectrum).max(initial=0)] + 0.5
    ax.set(xlim=(0, np.clip(top, 2, edges[-1])), ylim=(0.5, 8 * max(1, part.spectrum.max())), yscale="log")
    legend(ax)


def plot_heights(part: PaperCalibration, ax: Axes) -> None:
    _plot_histogram(part.heights, MILLI, labelled(ax, "Maximum of a trace (mV)", "Traces"))
    ax.axvline(part.v_high * MILLI, **GUIDE, label=f"V_high = {part.v_high * MILLI:.3g} mV")
    legend(ax)


def plot_areas(part: PaperCalibration, ax: Axes) -> None:
    histogram, scale = part.areas, MILLI * MICRO
    _plot_histogram(histogram, scale, labelled(ax, "Pulse area from C to E (mV µs)", "Events"))
    areas = np.linspace(histogram.edges[0], histogram.edges[-1], 500)
    events_per_density = histogram.counts.sum() * (histogram.edges[1] - histogram.edges[0])
    if part.mixture:
        peaks = part.mixture.densities(areas) * events_per_density
        ax.plot(areas * scale, peaks, color="C0", linewidth=0.6)
        ax.plot(
            areas * scale, peaks.sum(1), "C0", label=f"free weights: a₂/a₁ = {part.mixture.linearity:.2f}"
        )
    # The Poisson fit is to one input. It cannot describe a histogram that also holds other kinds of light.
    if part.poisson_mixture and part.poisson_mixture.weights.sum() > ONE_INPUT:
        total = part.poisson_mixture.densities(areas).sum(1) * events_per_density
        label = f"Poisson weights: mean {part.poisson_mixture.mean_photon_number:.2f}"
        ax.plot(areas * scale, total, "C1:", label=label)
    for index, threshold in enumerate(part.area_thresholds):
        ax.axvline(threshold * scale, **GUIDE, label=None if index else "thresholds")
    legend(ax)


def _plot_histogram(histogram: Histogram, scale: float, ax: Axes) -> None:
    ax.stairs(histogram.counts, histogram.edges * scale, fill=True, color=DATA, alpha=0.5)
    ax.set(
        xlim=histogram.edges[[0, -1]] * scale, ylim=(0.5, 8 * max(1, histogram.counts.max())), yscale="log"
    )

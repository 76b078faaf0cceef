"""Plots of a calibration of the flashes method."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from .style import DATA, GUIDE, MICRO, MILLI, labelled, legend

if TYPE_CHECKING:
    from ..flashes.model import FlashCalibration

LABELLED_PULSES = 5


def plot_clusters(part: FlashCalibration, ax: Axes | None = None) -> Axes:
    """Draw the histogram of the calibration's flashes, with a peak for each photon number."""
    ax = labelled(ax, "Size of a flash (photons)", "Flashes")
    edges = part.histogram_edges
    ax.stairs(part.histogram, edges, fill=True, color=DATA)
    label = f"resolved up to {part.resolved}" + ("" if part.anchored else ", not anchored")
    ax.axvline(part.resolved + 0.5, **GUIDE, label=label)
    ax.set(xlim=(-1, max(edges[-1], part.resolved + 1)), ylim=(0.5, 4 * part.histogram.max()), yscale="log")
    ax.locator_params(axis="x", integer=True)
    legend(ax)
    return ax


def plot_pulses(part: FlashCalibration, ax: Axes | None = None) -> Axes:
    """Draw the mean pulse of each resolved photon number."""
    ax = labelled(ax, "Time from the edge (µs)", "Mean pulse (mV)")
    numbers = np.arange(1, part.resolved + 1)
    named = np.geomspace(1, part.resolved, LABELLED_PULSES).round()
    for number, pulse in zip(numbers, part.response(numbers), strict=True):
        label = f"{number} photon{'s' * int(number > 1)}" if number in named else None
        colour = colormaps["viridis"](0.9 * number / part.resolved)
        ax.plot(
            part.template.time * MICRO,
            pulse * MILLI,
            color=colour,
            linewidth=1.6 if label else 0.5,
            label=label,
        )
    legend(ax)
    return ax

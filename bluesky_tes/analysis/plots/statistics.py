"""Plots of correlations, photon numbers and pair separations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import EngFormatter, MaxNLocator
from scipy import special

from ..arrays import Floats
from .style import DATA, GUIDE, NANO, POINTS, labelled, legend

if TYPE_CHECKING:  # The results import their plots, so the plots must not import them.
    from ..statistics.curve import G2
    from ..statistics.pulsed import PulsedStatistics
    from ..statistics.separation import Separations
    from ..statistics.triples import G3


def plot_g2(curve: G2, ax: Axes | None) -> Axes:
    ax = labelled(ax, "Lag τ (ns)", "g⁽²⁾(τ)")
    lag = curve.lag * NANO
    points = ax.errorbar(lag, curve.g2, curve.error, **POINTS, label=curve.method)
    if np.isfinite(curve.resolution):
        moved = np.abs(curve.g2 - curve.uncorrected) > curve.error / 2
        if moved.any():
            style = {"color": points[0].get_color(), "markersize": 4, "label": f"{curve.method}, uncorrected"}
            ax.plot(lag[moved], curve.uncorrected[moved], "x", **style)
    if curve.is_pulsed:
        ax.set_title("The light is pulsed, so this is not g⁽²⁾", color="C3", fontsize="medium")
    ax.axhline(1, **GUIDE)
    ax.update_datalim([(0, 0), (0, 1.5)])
    ax.autoscale_view()
    legend(ax, "lower right")
    return ax


def plot_g3(surface: G3, ax: Axes | None) -> Axes:
    ax = labelled(ax, "First lag τ₁ (ns)", "Second lag τ₂ (ns)")
    edges = np.arange(len(surface.lag) + 1) * surface.bin_width * NANO
    mesh = ax.pcolormesh(edges, edges, surface.g3.T, cmap="coolwarm", norm=CenteredNorm(1))
    ax.figure.colorbar(mesh, ax=ax, label="g⁽³⁾(τ₁, τ₂)")
    ax.set_aspect("equal")
    return ax


def plot_distribution(statistics: PulsedStatistics, ax: Axes | None) -> Axes:
    return plot_probabilities(statistics.distribution, statistics.distribution_error, statistics.mean, ax)


def plot_probabilities(distribution: Floats, error: Floats, mean: float, ax: Axes | None) -> Axes:
    """Draw P(n) from n = 0, beside the Poisson distribution of the same mean."""
    ax = labelled(ax, "Photons in a flash", "Probability")
    numbers = np.arange(len(distribution))
    ax.bar(numbers, distribution, yerr=error, alpha=0.6, label="measured")
    poisson = np.exp(special.xlogy(numbers, mean) - mean - special.gammaln(numbers + 1))
    ax.plot(numbers, poisson, "C1o", label=f"Poisson, mean {mean:.3g}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def plot_photon_numbers(events: Floats, ax: Axes) -> None:
    """Draw how many events had 1, 2, ... photons; `events` starts at none."""
    labelled(ax, "Photons in an event", "Events")
    bars = ax.bar(np.arange(1, len(events)), events[1:], color="C0")
    if len(bars) <= 10:
        ax.bar_label(bars, fmt="{:.0f}", fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(0, 1.12 * max(1, events.max(initial=0)))


def plot_rate(traces: Floats, rate: Floats, ax: Axes) -> None:
    """Draw the rate of consecutive groups of traces, each of which ends at one of `traces`."""
    labelled(ax, "Trace", "Rate (photons/s)")
    ax.stairs(rate, np.append(0, traces), baseline=None, linewidth=1.5)
    ax.yaxis.set_major_formatter(EngFormatter())
    ax.set_ylim(0, 1.2 * np.nanmax(np.append(rate, 1)))


def plot_separations(
    result: Separations, ax: Axes | None, color: str = "C0", label: str | None = None, side: int = 0
) -> Axes:
    """Draw one delay's errors: their distribution on one `side` of it (0 for both), mean and spread."""
    ax = labelled(ax, "Delay between the flashes (ns)", "Separation − delay (ns)")
    ax.axhline(0, color=DATA, linewidth=0.6, zorder=0)
    delay, errors = result.delay * NANO, result.errors * NANO
    bias, spread = result.bias * NANO, result.spread * NANO
    if result.pairs >= 10 and spread > 0:
        counts, edges = np.histogram(errors, 15, (bias - 3 * spread, bias + 3 * spread))
        breadth = np.repeat(counts / counts.max(), 2) * min(spread, delay / 3)
        left, right = delay - breadth * (side <= 0), delay + breadth * (side >= 0)
        ax.fill_betweenx(np.repeat(edges, 2)[1:-1], left, right, color=color, alpha=0.3, linewidth=0)
    ax.errorbar(delay + 3 * side, bias, spread, **POINTS, color=color, label=label)
    if label:
        legend(ax, "upper left")
    return ax

"""Plots of a scan's results: against its motor, or as a map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ..arrays import Floats, Ints
from .style import GUIDE, POINTS, labelled, legend

# The columns of a scan's points that are worth a plot.
QUANTITIES = {"rate": "Rate (photons/s)", "g2_zero": "g⁽²⁾(0)", "mean": "Mean photons in a flash"}
USEFUL_G2_ERROR = 0.5  # A point with a larger error cannot tell one emitter (0) from a laser (1).
FLAGGED: dict[str, Any] = {"color": "C3", "marker": "x", "linestyle": "none", "label": "flagged"}

Columns = Mapping[str, Any]


@dataclass(frozen=True)
class ScanAxis:
    """One dimension of a scan. `steps` and `span` are known only for a grid."""

    column: str
    units: str = ""
    steps: int | None = None
    span: float | None = None

    @property
    def label(self) -> str:
        """The name with its units. Matplotlib would read text between dollar signs as a formula."""
        return (f"{self.column} ({self.units})" if self.units else self.column).replace("$", r"\$")


def plot_scan(points: Columns, axes: Sequence[ScanAxis], quantity: str, ax: Axes) -> None:
    """Draw one of `QUANTITIES`: a map for two axes, a curve for one, and otherwise by point number."""
    values = np.array(points[quantity], float)
    errors = np.asarray(points.get(f"{quantity}_error", np.zeros(len(values))), float)
    is_flagged = np.array([bool(codes) for codes in points.get("warning_codes", [""] * len(values))])
    if quantity == "g2_zero":
        values[~(errors <= USEFUL_G2_ERROR)] = np.nan
    positions = [np.asarray(points[axis.column], float) for axis in axes]
    if len(axes) == 2:
        _plot_map(positions, axes, values, quantity, ax)
        marks = positions[1], positions[0]
    else:
        x = positions[0] if len(axes) == 1 else np.arange(len(values), dtype=float)
        labelled(ax, axes[0].label if len(axes) == 1 else "Point", QUANTITIES[quantity])
        _plot_curve(x, values, errors, quantity, ax)
        marks = x, values
    if is_flagged.any():
        ax.plot(marks[0][is_flagged], marks[1][is_flagged], **FLAGGED)
        legend(ax, "best")


def _plot_curve(x: Floats, values: Floats, errors: Floats, quantity: str, ax: Axes) -> None:
    ax.errorbar(x, values, errors, **POINTS)
    ax.update_datalim([(position, 0) for position in x[np.isfinite(x)]])
    if quantity == "rate":
        ax.yaxis.set_major_formatter(EngFormatter())
    elif quantity == "g2_zero":
        ax.axhline(1, **GUIDE)
    ax.autoscale_view()


def _plot_map(
    positions: Sequence[Floats], axes: Sequence[ScanAxis], values: Floats, quantity: str, ax: Axes
) -> None:
    """Draw the slow axis upwards, as Bluesky's own grids do."""
    labelled(ax, axes[1].label, axes[0].label)
    is_placed = np.isfinite(positions).all(axis=0)
    y, x, values = positions[0][is_placed], positions[1][is_placed], values[is_placed]
    colours: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": np.nanmax(np.append(values, 1e-9))}
    if quantity == "g2_zero":
        colours = {"cmap": "coolwarm", "vmin": 0, "vmax": 2}
    if axes[0].steps and axes[1].steps and values.size:
        (row, y_edges), (column, x_edges) = _cells(y, axes[0]), _cells(x, axes[1])
        image = np.full((len(y_edges) - 1, len(x_edges) - 1), np.nan)
        image[row, column] = values
        drawn: Any = ax.pcolormesh(x_edges, y_edges, image, edgecolors="face", **colours)
    else:
        drawn = ax.scatter(x, y, c=values, marker="s", **colours)
    numbers = EngFormatter() if quantity == "rate" else None
    ax.figure.colorbar(drawn, ax=ax, label=QUANTITIES[quantity], format=numbers)


def _cells(positions: Floats, axis: ScanAxis) -> tuple[Ints, Floats]:
    """Return each point's cell along one axis of a grid, and the edges of the cells."""
    assert axis.steps
    step = (axis.span or np.ptp(positions)) / max(axis.steps - 1, 1) or 1.0
    centres = np.unique(positions)
    if len(centres) > axis.steps:  # The readback jitters, so nearby positions are one step.
        groups = np.split(centres, 1 + np.flatnonzero(np.diff(centres) > step / 2))
        centres = np.array([group.mean() for group in groups])
    gaps = np.diff(centres) if len(centres) > 1 else [step]
    inner = (centres[1:] + centres[:-1]) / 2
    edges = np.concatenate([[centres[0] - gaps[0] / 2], inner, [centres[-1] + gaps[-1] / 2]])
    return np.searchsorted(inner, positions), edges

"""What the live view draws."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.calibration import Calibration
from ..analysis.plots.flashes import plot_clusters
from ..analysis.plots.scans import QUANTITIES, plot_scan
from ..analysis.plots.statistics import plot_photon_numbers, plot_rate
from ..analysis.statistics.curve import G2
from ..analysis.statistics.pulsed import PulsedStatistics
from .joint import JointSnapshot
from .live_scan import Row, as_columns, scan_axes
from .relay import Document
from .snapshot import Snapshot

Panel = Callable[[Axes], object]


@dataclass
class RunSoFar:
    """What there is to show of one run."""

    start: Document
    status: str
    descriptor: Document = field(default_factory=dict)  # Of the primary stream.
    snapshot: Snapshot | None = None
    pair: JointSnapshot | None = None
    calibration: Calibration | None = None
    rates: list[tuple[int, float]] = field(default_factory=list)
    counter_points: list[Row] = field(default_factory=list)

    @property
    def title(self) -> str:
        name = f"Scan {self.start.get('scan_id', '')}, {self.start.get('plan_name', '')}"
        return f"{name if self.start else 'bluesky-tes'}: {self.status}"


def draw_run(run: RunSoFar, figure: Figure) -> Figure:
    """Fill an empty figure with the panels that suit the run."""
    figure.suptitle(run.title, parse_math=False, wrap=True)
    if run.calibration:
        return run.calibration.plot(figure)
    if snapshot := run.snapshot:
        colour = "C3" if snapshot.warnings else "black"
        figure.supxlabel(_status_line(snapshot), size="medium", color=colour, parse_math=False, wrap=True)
        panels = [*_channel_panels(run, snapshot), *_pair_panels(run.pair)]
    else:
        panels = list(_scan_panels(run, run.counter_points[:]))
    rows = 1 if len(panels) <= 2 else 2
    grid = figure.add_gridspec(rows, max(1, math.ceil(len(panels) / rows)))
    for index, panel in enumerate(panels):
        is_last = index == len(panels) - 1  # It fills the rest of its row.
        panel(figure.add_subplot(grid[index:] if is_last else grid[index]))
    return figure


def _status_line(snapshot: Snapshot) -> str:
    parts = [f"{snapshot.trace_count:,} traces"]
    if snapshot.pulsed is None and not snapshot.separations and math.isfinite(snapshot.tags.rate):
        parts.append(f"{snapshot.tags.rate:,.0f} photons/s")
    if math.isfinite(snapshot.gain.value):
        parts.append(f"gain {snapshot.gain.value:.3f}")
    if snapshot.duty_cycle is not None:
        parts.append(f"duty cycle {100 * snapshot.duty_cycle:.3g} %")
    return "\n".join([", ".join(parts), *(f"Warning: {text}" for text in snapshot.warnings[-1:])])


def _channel_panels(run: RunSoFar, snapshot: Snapshot) -> Iterator[Panel]:
    yield partial(_plot_latest_trace, snapshot)
    if snapshot.pulsed:
        yield partial(_plot_flashes, snapshot.pulsed, "")
    else:
        yield partial(plot_photon_numbers, snapshot.histogram)
    if snapshot.points and not snapshot.separations:
        yield from _scan_panels(run, snapshot.points)
        return
    traces, rates = np.transpose(run.rates[:])
    yield partial(plot_rate, traces, rates)
    calibration = snapshot.tags.calibration
    if snapshot.separations:
        yield lambda ax: [point.plot(ax) for point in snapshot.separations]
    elif snapshot.correlations:
        yield partial(_plot_g2, snapshot.g2 or snapshot.correlations.result(correct=False), "")
    elif snapshot.tags.method == "flashes" and calibration and calibration.flashes:
        clusters = calibration.flashes
        yield lambda ax: plot_clusters(clusters, ax).set_title("Calibration", size="medium")


def _scan_panels(run: RunSoFar, rows: Sequence[Row]) -> Iterator[Panel]:
    points = as_columns(rows)
    axes = scan_axes(run.start, run.descriptor.get("data_keys", {}), points)
    return (partial(plot_scan, points, axes, quantity) for quantity in QUANTITIES if quantity in points)


def _pair_panels(pair: JointSnapshot | None) -> Iterator[Panel]:
    if pair and pair.cross:
        yield partial(_plot_g2, pair.cross, f"Cross-correlation of {' and '.join(pair.channels)}")
    if pair and pair.joint:
        yield pair.joint.plot
    if pair and pair.heralded:
        yield partial(_plot_flashes, pair.heralded, "Heralded: ")


def _plot_latest_trace(snapshot: Snapshot, ax: Axes) -> None:
    tags = snapshot.tags
    lit = tags.trace[tags.is_live]
    latest_lit = int(lit[-1]) if lit.size else tags.trace_count - 1
    tags.plot(snapshot.traces, latest_lit, ax)
    ax.set_title(f"Trace {snapshot.trace_count - tags.trace_count + latest_lit}", size="medium")


def _plot_flashes(flashes: PulsedStatistics, prefix: str, ax: Axes) -> None:
    flashes.plot(ax).set_title(f"{prefix}g⁽²⁾(0) = {flashes.g2:.3f} ± {flashes.g2_error:.3f}", size="medium")


def _plot_g2(curve: G2, title: str, ax: Axes) -> None:
    ax.set_title(title, size="medium")
    curve.plot(ax)

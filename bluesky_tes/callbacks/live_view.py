"""Plots that follow a run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from ..analysis.calibration import Calibration
from ..analysis.plots.statistics import plot_photon_numbers, plot_rate
from ..analysis.plots.style import new_figure
from .analyzer import Analyzer
from .relay import Document
from .screens import SIZE, open_screen
from .tagging import Snapshot

log = logging.getLogger(__name__)


@dataclass
class _Run:
    """What there is to show of one run."""

    title: str
    status: str
    snapshot: Snapshot | None = None
    calibration: Calibration | None = None
    rates: list[tuple[int, float]] = field(default_factory=list)


class LiveView:
    """Shows the latest trace and its fit, photon numbers, the rate, and g2 or the error against delay.

    Create it in the main thread, then ``analyzer.subscribe(view)``. With matplotlib's Qt backend it opens a
    window; in Jupyter it draws under the cell that runs the plan; elsewhere it draws only in `plot`.
    The run never waits for a frame, and an error in drawing is logged and goes no further.

    Parameters
    ----------
    analyzer
        The source of the results.
    digitizer
        The name of the one to show; by default, the first.
    """

    def __init__(self, analyzer: Analyzer, digitizer: str | None = None) -> None:
        self._analyzer, self._digitizer = analyzer, digitizer
        self._run = _Run("bluesky-tes", "no run yet")
        self._has_failed = False
        self._screen = open_screen(self.plot, self._guard)

    def __call__(self, name: str, doc: Document) -> None:
        with self._guard():
            if name == "start":
                self._run = _Run(f"Scan {doc.get('scan_id', '')}, {doc.get('plan_name', '')}", "running")
                self._screen.begin()
            has_news = self._take_snapshot()
            if name == "stop":
                self._conclude(doc)
            if has_news or name in ("start", "stop"):
                self._screen.refresh(final=name == "stop")

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the present or last run, by default in a new figure."""
        run, figure = self._run, figure or new_figure(SIZE)
        figure.suptitle(f"{run.title}: {run.status}", parse_math=False, wrap=True)
        if run.snapshot:
            _draw_panels(figure, run.snapshot, run.rates)
        elif run.calibration:
            run.calibration.plot(figure)
        return figure

    def _take_snapshot(self) -> bool:
        run, snapshot = self._run, self._analyzer.latest.get(self._chosen(self._analyzer.latest))
        if snapshot is None or snapshot is run.snapshot:
            return False
        if run.snapshot is None or snapshot.trace_count > run.snapshot.trace_count:
            run.rates.append((snapshot.trace_count, snapshot.tags.rate))
        run.snapshot = snapshot
        return True

    def _conclude(self, stop: Document) -> None:
        run, summaries = self._run, stop.get("analysis", {})
        digitizer = self._chosen(summaries)
        summary = summaries.get(digitizer, {})
        run.status = f"not analysed: {summary['failure']}" if summary.get("failure") else stop["exit_status"]
        if summary.get("calibration") and not run.snapshot:
            run.calibration = self._analyzer.calibrations[digitizer]

    def _chosen(self, by_digitizer: Document) -> str:
        return self._digitizer or next(iter(by_digitizer), "")

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            if not self._has_failed:
                log.exception("the live view failed; the run is not affected")
            self._has_failed = True


def _draw_panels(figure: Figure, snapshot: Snapshot, rates: list[tuple[int, float]]) -> None:
    tags = snapshot.tags
    grid = figure.add_gridspec(2, 2)
    lit = tags.trace[tags.is_live]
    latest_lit = int(lit[-1]) if lit.size else tags.trace_count - 1
    ax = tags.plot(snapshot.traces, latest_lit, figure.add_subplot(grid[0, 0]))
    ax.set_title(f"Trace {snapshot.trace_count - tags.trace_count + latest_lit}", size="medium")
    plot_photon_numbers(snapshot.histogram, figure.add_subplot(grid[0, 1]))
    has_fourth_panel = snapshot.separations or snapshot.correlations
    traces, rate = np.transpose(rates[:])
    plot_rate(traces, rate, figure.add_subplot(grid[1, 0] if has_fourth_panel else grid[1, :]))
    if snapshot.separations:
        ax = figure.add_subplot(grid[1, 1])
        for point in snapshot.separations:
            point.plot(ax)
    elif snapshot.correlations:
        (snapshot.g2 or snapshot.correlations.result(correct=False)).plot(figure.add_subplot(grid[1, 1]))

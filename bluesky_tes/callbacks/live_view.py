"""Plots that follow a run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure

from ..analysis.plots.style import new_figure
from .analyzer import Analyzer
from .live_panels import RunSoFar, draw_run
from .live_scan import counter_in, counter_point
from .relay import Document
from .screens import SIZE, open_screen

log = logging.getLogger(__name__)

MOST_RATES = 2000  # Steps in the plot of the rate. In a longer run, every second one is dropped.


class LiveView:
    """Shows a run while it is recorded: the latest trace with its fit, and the results so far.

    Those are g2 for continuous light and P(n) for flashes; a curve or a map for a scan; and the
    cross-correlation or P(n1, n2) for two channels. A line below gives the rate, the gain, the duty cycle
    and the latest warning.

    Create it in the main thread, and then call ``analyzer.subscribe(view)``. With matplotlib's Qt backend it
    opens a window. In Jupyter it draws under the cell that runs the plan. Elsewhere it draws only in `plot`.
    The run never waits for it, and an error in drawing is only logged.

    Parameters
    ----------
    analyzer
        The source of the results.
    digitizer
        The name of the digitizer or channel to show; by default, the first.

    Examples
    --------
    >>> view = LiveView(analyzer)  # doctest: +SKIP
    >>> token = analyzer.subscribe(view)  # doctest: +SKIP
    """

    def __init__(self, analyzer: Analyzer, digitizer: str | None = None) -> None:
        self._analyzer, self._digitizer = analyzer, digitizer
        self._run = RunSoFar({}, "no run yet")
        self._has_failed = False
        self._screen = open_screen(self.plot, self._guard)

    def __call__(self, name: str, doc: Document) -> None:
        """Take the next document, as a Bluesky callback does."""
        with self._guard():
            if name == "start":
                self._run = RunSoFar(doc, "running")
                self._screen.begin()
            elif name == "descriptor" and doc.get("name") == "primary":
                self._run.descriptor = doc
            has_news = self._take_snapshot() or (name == "event" and self._take_counter(doc))
            if name == "stop":
                self._conclude(doc)
            if has_news or name in ("start", "stop"):
                self._screen.refresh(final=name == "stop")

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the present run, or else the last one.

        Parameters
        ----------
        figure
            An empty figure to draw in; by default, a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        return draw_run(self._run, figure or new_figure(SIZE))

    def _take_snapshot(self) -> bool:
        run, name = self._run, self._chosen(self._analyzer.latest)
        snapshot = self._analyzer.latest.get(name)
        pair = next((pair for pair in self._analyzer.latest_joint.values() if name in pair.channels), None)
        if snapshot is None or (snapshot is run.snapshot and pair is run.pair):
            return False
        if run.snapshot is None or snapshot.trace_count > run.snapshot.trace_count:
            run.rates = run.rates[::2] if len(run.rates) >= MOST_RATES else run.rates
            run.rates.append((snapshot.trace_count, snapshot.tags.rate))
        run.snapshot, run.pair = snapshot, pair
        return True

    def _take_counter(self, event: Document) -> bool:
        run = self._run
        is_primary = event["descriptor"] == run.descriptor.get("uid")
        counter = is_primary and not run.snapshot and counter_in(run.descriptor["data_keys"])
        if counter:
            run.counter_points.append(counter_point(event["data"], counter))
        return bool(counter)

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

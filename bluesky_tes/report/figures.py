"""The figures and tables of a report. Several analyses of the same traces share each one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.plots.statistics import plot_photon_numbers, plot_rate, plot_separations
from ..analysis.plots.style import MILLI, NANO
from ..analysis.plots.traces import plot_discriminator, plot_trace
from ..analysis.statistics.separation import Separations
from ..analysis.tags import Flag, Tags
from ..callbacks.tagging import events_by_photon_number
from ..catalog.raw import run_traces
from ..catalog.reading import run_g2, run_tags, separations_by_delay
from .page import canvas, note, picture, table

RATE_GROUPS = 40
DISCRIMINATOR = (
    "The trigger is on from A to B. The area from C to E gives the number of photons, "
    "whose times are fitted between C and D."
)
SEPARATIONS = (
    "From the two-photon traces whose error is under half the delay: "
    "its distribution, mean and standard deviation. The core's width is from the median absolute deviation, "
    "which the few photons with a slow edge do not widen."
)
EVENTS = (
    "An event is the photons that the weighted fit finds at one instant, "
    "or that overlap in one trigger of the paper's discriminator."
)


@dataclass(frozen=True)
class Analysis:
    run: Any
    digitizer: str
    tags: Tags

    @property
    def name(self) -> str:
        return f"{self.tags.method} (scan {self.run.start.get('scan_id', '')})"

    def has(self, stream: str) -> bool:
        return f"{self.digitizer}_{stream}" in self.run.stop["num_events"]


def calibration(value: Calibration) -> Iterator[str]:
    rows = [
        ("calibration", value.id),
        ("sample interval", f"{value.sample_interval * NANO:.4g} ns"),
        ("one photon", f"{value.polarity * value.template.height * MILLI:.3g} mV"),
    ]
    caption = "The one-photon template"
    if weighted := value.weighted:
        rows.append(("weighted fit's expected jitter", f"{weighted.jitter * NANO:.3g} ns"))
        caption += "; the noise spectrum by which the fit is weighted"
    if paper := value.paper:
        rows.append(("noise", f"{paper.noise * MILLI:.3g} mV rms"))
        rows.append(("noise over slope", f"{paper.timing_estimate * NANO:.3g} ns"))
        rows.append(("extension from D to E", f"{paper.extension * NANO:.0f} ns"))
        caption += (
            "; the height histogram, whose valley sets V_high; the area histogram, which counts photons"
        )
    yield table(rows)
    yield picture(value.plot(canvas(7 if paper else 3.5)), "Calibration", f"{caption}.")


def first_trace(run: Any, digitizer: str) -> str:
    figure = canvas()
    try:
        plot_trace(run_traces(run, 0, 1, digitizer), 0, figure.add_subplot())
    except Exception as error:
        return _unreadable(error)
    return picture(figure, "First trace", "As recorded.")


def analyses(runs: list[Any], digitizer: str) -> Iterator[str]:
    results = [Analysis(run, digitizer, run_tags(run, digitizer)) for run in runs]
    yield _totals(results)
    yield from _example(results)
    if scans := [result for result in results if result.has("separations")]:
        yield from _separations(scans)
    if steady := [result for result in results if result.has("g2")]:
        yield _g2(steady)
    yield _counts(results)


def _totals(results: list[Analysis]) -> str:
    columns = [
        (
            tags.calibration.id if tags.calibration else "",
            f"{tags.trace_count:,}",
            f"{tags.live.duration * MILLI:.4g} ms",
            f"{tags.is_live.sum():,}",
            f"{tags.rate:,.0f} /s",
            f"{np.count_nonzero(tags.flags & (Flag.CLIPPED | Flag.POOR_FIT)):,}",
        )
        for tags in (result.tags for result in results)
    ]
    names = "calibration", "traces", "live time", "live photons", "rate", "clipped or poorly fitted"
    is_pulsed = results[0].has("separations")  # A rate would then only tell how long the live window is.
    rows = [row for row in zip(names, *columns, strict=True) if not (is_pulsed and row[0] == "rate")]
    return table(rows, ["method", *(result.name for result in results)])


def _example(results: list[Analysis]) -> Iterator[str]:
    first = results[0]
    assert first.tags.calibration
    template = first.tags.calibration.template
    trace, time = _overlapping_pair(first.tags, 2 * template.rise_time)
    try:
        traces = run_traces(first.run, trace, trace + 1, first.digitizer)
    except Exception as error:
        yield _unreadable(error)
        return
    for tags in (result.tags for result in results if result.tags.method == "paper"):
        assert tags.calibration
        assert tags.calibration.paper
        figure = canvas(3)
        plot_discriminator(traces, tags.calibration.paper, tags.calibration.polarity, figure.add_subplot())
        yield picture(figure, "Discriminator", f"Trace {trace}. {DISCRIMINATOR}")
    figure = canvas()
    window = time - template.decay_time, time + 4 * template.decay_time
    for result, ax in zip(
        results, figure.subplots(1, len(results), squeeze=False, sharey=True)[0], strict=True
    ):
        result.tags.plot(traces, trace, ax, window=window)
    yield picture(figure, "Fit", f"Part of trace {trace}, with the pulse of each photon and their sum.")


def _overlapping_pair(tags: Tags, separation: float) -> tuple[int, float]:
    """Return the trace and time of the two photons nearest to a separation, or failing that of any."""
    if not len(tags):
        return 0, 0.0
    is_pair = (tags.trace[1:] == tags.trace[:-1]) & (tags.flags[1:] | tags.flags[:-1] == 0)
    others = tags.photons_per_trace[tags.trace[1:]] > 2
    misfit = np.where(is_pair, np.abs(np.diff(tags.time) / separation - 1) + others, np.inf)
    photon = int(misfit.argmin()) if misfit.size else 0
    return int(tags.trace[photon]), float(tags.time[photon])


def _separations(results: list[Analysis]) -> Iterator[str]:
    figure = canvas(4)
    ax = figure.add_subplot()
    scans = [separations_by_delay(result.run, result.digitizer, result.tags) for result in results]
    for index, (result, scan) in enumerate(zip(results, scans, strict=True)):
        side = 0 if len(results) == 1 else index % 2 * 2 - 1
        for point in scan:
            plot_separations(point, ax, f"C{index}", result.name if point is scan[0] else None, side)
    yield picture(figure, "Separation error by delay", SEPARATIONS)
    rows = [
        [
            f"{points[0].delay * NANO:.4g} ns",
            *map(_error_text, points),
        ]
        for points in zip(*scans, strict=True)
    ]
    yield table(rows, ["delay", *(result.name for result in results)])


def _error_text(point: Separations) -> str:
    return (
        f"{point.bias * NANO:+.1f} ± {point.spread * NANO:.1f} ns "
        f"(core ± {point.core_spread * NANO:.1f} ns, {point.pairs} pairs)"
    )


def _g2(results: list[Analysis]) -> str:
    figure = canvas(4)
    ax = figure.add_subplot()
    captions = {}
    for result in results:
        curve = run_g2(result.run, result.digitizer)
        curve.plot(ax)
        if curve.method == "paper":
            captions["paper"] = "The paper's estimator uses two-photon traces and is scaled to average 1."
        else:
            corrected = f", and resolves {curve.resolution * NANO:.0f} ns" if curve.resolution > 0 else ""
            captions["weighted"] = f"The weighted one uses all pairs, is normalised by the rate{corrected}."
    return picture(
        figure, "Second-order correlation", " ".join(["Coherent light gives 1.", *captions.values()])
    )


def _counts(results: list[Analysis]) -> str:
    figure = canvas(2.8 * len(results))
    for result, (left, right) in zip(results, figure.subplots(len(results), 2, squeeze=False), strict=True):
        tags = result.tags
        plot_photon_numbers(events_by_photon_number(tags), left)
        edges = np.unique(np.linspace(0, tags.trace_count, RATE_GROUPS + 1).astype(int))
        photons = np.histogram(tags.trace[tags.is_live], edges)[0]
        seconds = np.histogram(tags.live.trace, edges, weights=tags.live.stop - tags.live.start)[0]
        plot_rate(edges[1:].astype(float), photons / np.where(seconds > 0, seconds, np.nan), right)
        left.set_title(result.name, size="medium")
    return picture(figure, "Photon numbers and rate", EVENTS)


def _unreadable(error: Exception) -> str:
    """Say why there is no trace to show: the results are still worth reporting when raw files are gone."""
    return note(f"The traces cannot be read: {error}")

"""The figures and tables of a report. Several analyses of the same traces share each one."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.plots.joint import plot_joint
from ..analysis.plots.scans import QUANTITIES, plot_scan
from ..analysis.plots.statistics import plot_photon_numbers, plot_probabilities, plot_rate, plot_separations
from ..analysis.plots.style import MILLI, NANO
from ..analysis.statistics.curve import G2
from ..analysis.statistics.separation import Separations
from ..analysis.tags import Flag
from ..callbacks.tagging import events_by_photon_number
from ..streams.counting import Counts
from .numbers import UNKNOWN, measured, quantity
from .page import canvas, picture, table, with_height
from .results import Analysis, Scan

RATE_GROUPS = 40  # Steps in the plot of the rate.
DOUBTFUL = Flag.CLIPPED | Flag.POOR_FIT | Flag.TOO_BRIGHT
SEPARATIONS = (
    "From the two-photon traces whose error is less than half the delay. The shape is the distribution of "
    "the error, and the point is its mean. The bar is its standard deviation: the scatter of single pairs, "
    "not the uncertainty of the mean. The core width comes from the median absolute deviation, so the few "
    "photons with a slow edge do not change it."
)
EVENTS = (
    "An event is the photons that the weighted fit finds at one instant, "
    "or that overlap in one trigger of the paper's discriminator."
)


def calibration(value: Calibration) -> Iterator[str]:
    """Show what a calibration learned."""
    rows = [
        ("calibration", value.id),
        ("sample interval", quantity(value.sample_interval, "s", 4)),
        ("height of one photon", f"{value.polarity * value.template.height * MILLI:.3g} mV"),
    ]
    panels = ["The pulse of one photon"] if value.weighted or value.paper else []
    if flashes := value.flashes:
        rows.append(("photon numbers resolved", f"0 to {flashes.resolved}"))
        panels[:0] = [
            "The mean pulse of each photon number",
            "The clusters that are counted as photon numbers",
        ]
    if weighted := value.weighted:
        rows.append(("expected jitter of the weighted fit", f"{quantity(weighted.jitter, 's')} rms"))
        panels.append("The noise spectrum, by which the fit is weighted")
        if weighted.limit:
            rows.append(("flagged as too bright", f"above {weighted.limit:.0f} photons at once"))
        if weighted.spectrum is not None:
            panels += ["The modelled pulse of each photon number", "The energies of the fitted events"]
    if paper := value.paper:
        rows.append(("noise", f"{paper.noise * MILLI:.3g} mV rms"))
        rows.append(("noise over slope", quantity(paper.timing_estimate, "s")))
        rows.append(("extension from D to E", quantity(paper.extension, "s")))
        panels += [
            "The heights, whose valley sets V_high",
            "The areas, from which the paper's method counts photons",
        ]
    yield table(rows)
    figure = value.plot(canvas())
    rows_of_panels = -(-len(figure.axes) // 2)
    yield picture(with_height(figure, 3.5 * rows_of_panels), "Calibration", ". ".join(panels) + ".")


def totals(results: Sequence[Analysis]) -> str:
    """Tabulate what each analysis found."""
    columns = [dict(_totals(result)) for result in results]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name, *(column.get(name, UNKNOWN) for column in columns)] for name in names]
    return table(rows, ["method", *(result.name for result in results)])


def statistics(results: Sequence[Analysis]) -> Iterator[str]:
    """Show the results that suit the kind of run."""
    if timed := [result for result in results if result.separations]:
        yield from _separations(timed)
    if curves := [result.g2 for result in results if result.g2]:
        yield _g2(curves)
    for result in results:
        suffix = f": {result.name}" if len(results) > 1 else ""
        if result.pulsed is not None:
            yield from distribution(result.pulsed, f"Photon-number distribution{suffix}")
        if result.scan:
            yield scan(result.scan, f"Scan{suffix}")
    if others := [result for result in results if not (result.scan or result.is_pulsed)]:
        yield _counts(others)


def scan(value: Scan, title: str = "Scan") -> str:
    """Show a scan's results against its motor, or as maps."""
    quantities = [name for name in QUANTITIES if name in value.points]
    figure = canvas(4, has_map=len(value.axes) == 2)
    for name, ax in zip(quantities, figure.subplots(1, len(quantities), squeeze=False)[0], strict=True):
        plot_scan(value.points, value.axes, name, ax)
    omitted = " g2(0) is left out where its error is over 0.5." if "g2_zero" in quantities else ""
    return picture(figure, title, f"The result at each point.{omitted}")


def distribution(stored: Any, title: str) -> Iterator[str]:
    """Show a stored table of P(n)."""
    figure = canvas()
    probability, error = stored["probability"].to_numpy(), stored["probability_error"].to_numpy()
    plot_probabilities(probability, error, stored["mean"][0], figure.add_subplot())
    yield picture(figure, title, "The points are the Poisson distribution of the same mean, as for a laser.")
    rows = [
        (row.n, f"{row.flashes:,}", measured(row.probability, row.probability_error))
        for row in stored.itertuples()
    ]
    yield table(rows, ["photons n", "flashes", "P(n)"], folded="P(n) as a table")


def cross(curve: G2, channels: Sequence[str]) -> str:
    """Show the cross-correlation of two channels."""
    figure = canvas(4)
    curve.plot(figure.add_subplot())
    caption = f"The lag is the time in {channels[1]} minus the time in {channels[0]}. A laser gives 1."
    return picture(figure, "Cross-correlation", caption)


def joint(stored: Any, channels: Sequence[str]) -> str:
    """Show a stored table of P(n1, n2)."""
    figure = canvas(4.5, has_map=True)
    probability = stored.pivot(index="n1", columns="n2", values="probability").to_numpy()
    plot_joint(
        probability, stored["noise_reduction"][0], stored["noise_reduction_error"][0], figure.add_subplot()
    )
    caption = (
        f"n₁ is counted by {channels[0]}, and n₂ by {channels[1]}. The noise-reduction factor is "
        "Var(n₁ − n₂) / ⟨n₁ + n₂⟩. Classical light gives 1 or more."
    )
    return picture(figure, "Joint photon numbers", caption)


def _totals(result: Analysis) -> Iterator[tuple[str, str]]:
    tags, summary = result.tags, result.summary
    counts = Counts.of(tags)
    yield "calibration", summary["calibration"]
    yield "traces", f"{tags.trace_count:,}, each {quantity(tags.trace_duration, 's', 4)} long"
    yield "live time", quantity(counts.live_time_s, "s", 4)
    if summary.get("duty_cycle"):
        yield "duty cycle", f"{100 * summary['duty_cycle']:.3g} % of the run's time was recorded"
    yield "photons in the live time", f"{counts.photons:,.0f}"
    if not result.is_pulsed:
        yield "mean rate", f"{measured(counts.rate, counts.rate_error)} /s"
    if np.isfinite(counts.gain):
        tracked = ", tracked" if summary.get("track_gain") else ""
        yield "gain over the calibration's", measured(counts.gain, counts.gain_error) + tracked
    yield "photons clipped, too bright or poorly fitted", f"{np.count_nonzero(tags.flags & DOUBTFUL.value):,}"


def _separations(results: Sequence[Analysis]) -> Iterator[str]:
    figure = canvas(4)
    ax = figure.add_subplot()
    rows = []
    for index, result in enumerate(results):
        side = 0 if len(results) == 1 else index % 2 * 2 - 1
        for number, point in enumerate(result.separations or ()):
            plot_separations(point, ax, f"C{index}", None if number else result.name, side)
            row = quantity(point.delay, "s", 4), result.name, f"{point.pairs:,}", *_errors(point)
            rows.append((point.delay, row))
    yield picture(figure, "Separation error by delay", SEPARATIONS)
    by_delay = [row for _, row in sorted(rows, key=lambda each: each[0])]
    yield table(by_delay, ["delay", "method", "pairs", "mean error", "standard deviation", "core width"])


def _errors(point: Separations) -> list[str]:
    if point.pairs < 2:
        return [UNKNOWN] * 3
    return [
        f"{point.bias * NANO:+.1f} ns",
        f"{point.spread * NANO:.1f} ns",
        f"{point.core_spread * NANO:.1f} ns",
    ]


def _g2(curves: Sequence[G2]) -> str:
    figure = canvas(4)
    ax = figure.add_subplot()
    captions = {}
    for curve in curves:
        curve.plot(ax)
        if curve.method == "paper":
            captions["paper"] = "The paper's estimator uses two-photon traces, and is scaled to average 1."
        else:
            resolution = (
                f", and resolves {quantity(curve.resolution, 's', 2)}" if curve.resolution > 0 else ""
            )
            captions["weighted"] = f"The weighted estimator uses all pairs of photons{resolution}."
    return picture(figure, "Second-order correlation", " ".join(["A laser gives 1.", *captions.values()]))


def _counts(results: Sequence[Analysis]) -> str:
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

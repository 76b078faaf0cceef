"""The figures that show one trace: as recorded, under the paper's discriminator, and with each fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..analysis.arrays import Bools
from ..analysis.plots.traces import plot_discriminator, plot_trace
from ..analysis.tags import Tags
from ..catalog.raw import RawTraces
from .page import canvas, note, picture
from .results import Analysis

CANDIDATES = 500  # Photons that are tried, best first, in search of one on which all methods agree.
DISCRIMINATOR = (
    "The trigger is on from A to B. The area from C to E gives the number of photons, "
    "whose times are fitted between C and D."
)


def first_trace(raw: RawTraces) -> str:
    """Show a trace of a run that has no analysis."""
    figure = canvas()
    try:
        plot_trace(raw.first_kept(1), 0, figure.add_subplot())
    except Exception as error:
        return _unreadable(error)
    return picture(figure, "First trace", "As recorded.")


def example(results: Sequence[Analysis], raw: RawTraces) -> Iterator[str]:
    """Show one trace with the fit of each analysis."""
    all_tags = [result.tags for result in results]
    calibration = all_tags[0].calibration
    assert calibration
    try:
        is_kept = np.isin(np.arange(all_tags[0].trace_count) // raw.batch_size, raw.kept_batches())
        if not is_kept.any():
            yield note("The run kept only its tags, so there is no trace to show.")
            return
        trace, time = choose_example(all_tags, is_kept)
        traces = raw.read(trace, trace + 1)
    except Exception as error:
        yield _unreadable(error)
        return
    for tags in all_tags:
        if tags.method == "paper" and tags.calibration and tags.calibration.paper:
            figure = canvas(3)
            plot_discriminator(
                traces, tags.calibration.paper, tags.calibration.polarity, figure.add_subplot()
            )
            yield picture(figure, "Discriminator", f"Trace {trace}. {DISCRIMINATOR}")
    figure, decay = canvas(), calibration.template.decay_time
    for tags, ax in zip(
        all_tags, figure.subplots(1, len(results), squeeze=False, sharey=True)[0], strict=True
    ):
        tags.plot(traces, trace, ax, window=(time - decay, time + 4 * decay))
    yield picture(
        figure, "Fit", f"Part of trace {trace}, with the fitted pulses. Triangles mark the photons."
    )


def choose_example(all_tags: Sequence[Tags], is_kept: Bools) -> tuple[int, float]:
    """Return a trace and a time to show. Best is an overlapping pair that all methods find."""
    tags = all_tags[0]
    assert tags.calibration
    rise = tags.calibration.template.rise_time
    gap = np.where(np.diff(tags.trace, append=-1) == 0, np.diff(tags.time, append=0), np.inf)
    others = tags.photons_per_trace[tags.trace] != 2
    misfit = np.minimum(np.abs(gap / (2 * rise) - 1), 5) + others + 10 * (tags.flags != 0)
    if tags.flashes is not None:  # Its photons share one time, so show a flash with a few of them.
        misfit = np.abs(tags.photon_number - 3.0) + 10 * (tags.flags != 0)
    order = np.argsort(misfit, kind="stable")
    candidates = order[is_kept[tags.trace[order]]][:CANDIDATES]
    if not candidates.size:
        return int(is_kept.argmax()), 0.0
    agreed = (
        each
        for each in candidates
        if all(_agree(tags, other, tags.trace[each], rise) for other in all_tags[1:])
    )
    photon = next(agreed, candidates[0])
    return int(tags.trace[photon]), float(tags.time[photon])


def _agree(first: Tags, second: Tags, trace: int, tolerance: float) -> bool:
    """Tell whether two analyses find the same photons in a trace, and the second has no doubt of them."""
    a, b = (slice(*np.searchsorted(tags.trace, [trace, trace + 1])) for tags in (first, second))
    is_same_count = len(first.time[a]) == len(second.time[b])
    return (
        is_same_count
        and np.allclose(first.time[a], second.time[b], 0, tolerance)
        and not second.flags[b].any()
    )


def _unreadable(error: Exception) -> str:
    """Say why there is no trace to show. The results are worth a report even if the raw files are gone."""
    return note(f"The traces cannot be read: {error}")

"""Reading one digitizer's results back from a run, in a folder's catalog or on any Tiled server."""

import operator
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.notes import Note, warn_of
from ..analysis.statistics.correlation import g2
from ..analysis.statistics.curve import G2
from ..analysis.statistics.pulsed import PulsedStatistics, pulsed_statistics
from ..analysis.statistics.separation import Separations, separation_statistics
from ..analysis.tags import Tags
from .clients import as_run
from .layout import analysis_of, has_stream, label, read_table, summaries_of
from .tags import read_calibration, read_tags

if TYPE_CHECKING:
    from pandas import DataFrame


def run_tags(run: Any, digitizer: str | None = None, *, point: int | None = None) -> Tags:
    """Return a run's tags, with their live windows and calibration.

    Parameters
    ----------
    run
        A run from a catalog, or a databroker header.
    digitizer
        The name of a digitizer or channel, if the run has several.
    point
        One point of a scan, counted from 0. Its traces are then also numbered from 0.

    Returns
    -------
    Tags
        Ready for `g2`, `pulsed_statistics`, `save_tags` or `Tags.to_dataframe`.

    Raises
    ------
    ValueError
        If the run has no tags, or no such point.
    TypeError
        If `run` is not a run.

    Warns
    -----
    AnalysisWarning
        If the point is flagged, or if the run was killed or its analysis failed, so that only the first
        traces have tags.

    Examples
    --------
    >>> run_tags(catalog[-1], point=3).to_dataframe()  # doctest: +SKIP
    """
    tags, notes = selected_tags(as_run(run), digitizer, point)
    warn_of(notes)
    return tags


def run_points(run: Any, digitizer: str | None = None) -> "DataFrame":
    """Return the results of a scan, one row for each point.

    Parameters
    ----------
    run, digitizer
        As for `run_tags`.

    Returns
    -------
    pandas.DataFrame
        Indexed by point. It holds the motors' positions, `rate` (photons/s), `gain` and `g2_zero` with their
        errors, and `warning_codes`, which is empty for a good point. docs/streams.md lists all columns.

    Raises
    ------
    ValueError
        If the run is not an analysed scan.
    TypeError
        If `run` is not a run.

    Examples
    --------
    >>> run_points(catalog[-1]).plot("x", "rate", yerr="rate_error")  # doctest: +SKIP
    """
    run = as_run(run)
    name, _ = analysis_of(run, digitizer)
    advice = "; reanalyze adds them to a scan from version 0.1" if run.start.get("motors") else ""
    return read_table(run, name, "points", advice).set_index("point")


def run_calibration(run: Any, digitizer: str | None = None) -> Calibration:
    """Return the calibration that a run made or used.

    Parameters
    ----------
    run, digitizer
        As for `run_tags`.

    Returns
    -------
    Calibration
        The whole calibration, with the same ID.

    Raises
    ------
    ValueError
        If the run was not analysed.
    TypeError
        If `run` is not a run.
    """
    run = as_run(run)
    return read_calibration(run, analysis_of(run, digitizer)[0])


def run_g2(run: Any, digitizer: str | None = None, *, point: int | None = None) -> G2:
    """Return the g2 of a run with continuous light, or of one point of a scan.

    It has the bins that the analyzer used. For other bins, call `g2` on `run_tags`.

    Parameters
    ----------
    run, digitizer, point
        As for `run_tags`.

    Returns
    -------
    G2
        The correlation, with any reasons for doubt in its notes.

    Raises
    ------
    ValueError
        If the run holds no g2. The light was pulsed, or it is a scan and `point` is missing.
    TypeError
        If `run` is not a run.

    Examples
    --------
    >>> run_g2(catalog[-1]).plot()  # doctest: +SKIP
    """
    run = as_run(run)
    name, summary = analysis_of(run, digitizer)
    if point is not None:
        tags, notes = selected_tags(run, name, point)
        warn_of(notes)
        curve = g2(tags, **bins_of(summary))
        return replace(curve, notes=notes + curve.notes)
    if has_stream(run, name, "points") and not has_stream(run, name, "separations"):
        advice = " for the whole scan; choose one point, as in run_g2(run, point=0)"
    else:
        advice = "; for pulsed light, use run_pulsed"
    return curve_from(read_table(run, name, "g2", advice), summary)


def run_pulsed(run: Any, digitizer: str | None = None, *, point: int | None = None) -> PulsedStatistics:
    """Return the photon-number distribution P(n) of a run with pulsed light, or of one point of a scan.

    Parameters
    ----------
    run, digitizer, point
        As for `run_tags`.

    Returns
    -------
    PulsedStatistics
        P(n) from n = 0, the mean, the Fano factor, g2(0) and g3(0) with errors, and each flash's photons.

    Raises
    ------
    ValueError
        If the run has no tags or no flashes, or it is a scan and `point` is missing.
    TypeError
        If `run` is not a run.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.

    Examples
    --------
    >>> run_pulsed(catalog[-1]).distribution  # doctest: +SKIP
    """
    run = as_run(run)
    require_one_point(run, point, "run_pulsed")
    tags, notes = selected_tags(run, digitizer, point)
    warn_of(notes)
    result = pulsed_statistics(tags, **gates_of(run))
    return replace(result, notes=notes + result.notes)


def run_separations(run: Any, digitizer: str | None = None) -> list[Separations]:
    """Return the result of `scan_delay`: the fitted separations of the photon pairs.

    Parameters
    ----------
    run, digitizer
        As for `run_tags`.

    Returns
    -------
    list of Separations
        One for each delay.

    Raises
    ------
    ValueError
        If the run is not an analysed delay scan.
    TypeError
        If `run` is not a run.
    """
    run = as_run(run)
    name, _ = analysis_of(run, digitizer)
    return separations_by_delay(run, name, read_tags(run, name)[0])


def separations_by_delay(run: Any, name: str, tags: Tags) -> list[Separations]:
    """Return `run_separations`, for a caller that has already read the tags."""
    table = read_table(run, name, "separations")
    separations = separation_statistics(tags, 0).separations
    parts = np.split(separations, np.cumsum(table["two_photon_traces"].to_numpy())[:-1])
    return [Separations(delay, part) for delay, part in zip(table["delay_s"].tolist(), parts, strict=True)]


def selected_tags(run: Any, digitizer: str | None, point: int | None) -> tuple[Tags, tuple[Note, ...]]:
    """Return `run_tags` with the notes that it would warn of."""
    if point is None:
        return read_tags(run, digitizer)
    rows, notes = point_traces(run, digitizer, point)
    return read_tags(run, digitizer)[0][rows], notes


def point_traces(run: Any, digitizer: str | None, point: int) -> tuple[slice, tuple[Note, ...]]:
    """Return the traces of one point, and a note if the analyzer flagged it."""
    points = run_points(run, digitizer)
    if not -len(points) <= operator.index(point) < len(points):
        raise ValueError(f"{label(run)} has points 0 to {len(points) - 1}, and no point {point}")
    row = points.iloc[point]
    codes = row["warning_codes"].replace(",", ", ")
    note = Note("point", f"{label(run)}: point {point} is flagged ({codes}); see the run's warnings")
    return slice(int(row["first_trace"]), int(row["stop_trace"])), (note,) if codes else ()


def require_one_point(run: Any, point: int | None, function: str) -> None:
    """Refuse to pool the points of a scan: a change of brightness would look like bunching."""
    if point is None and any(summary.get("points", 0) > 1 for summary in summaries_of(run).values()):
        raise ValueError(f"{label(run)} is a scan; choose one point, as in {function}(run, point=0)")


def bins_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the analyzer's `bin_width` and `max_lag`."""
    return {key: summary[key] for key in ("bin_width", "max_lag") if key in summary}


def gates_of(run: Any) -> dict[str, Any]:
    """Return the `flash_times` and `gate` that the plan gave, if any."""
    return {key: run.start.get("bluesky_tes", {}).get(key) for key in ("flash_times", "gate")}


def curve_from(table: "DataFrame", summary: Mapping[str, Any]) -> G2:
    """Rebuild a stored correlation. The codes of its notes are among the summary's warnings."""
    values: dict[str, Any] = {field.name: table[field.name].to_numpy(copy=True) for field in fields(G2)}
    values.update({name: table[name].tolist()[0] for name in ("bin_width", "resolution", "method")})
    codes = dict(zip(summary["warnings"], summary.get("warning_codes", ()), strict=False))
    texts = table["notes"][0].splitlines()
    values["notes"] = tuple(Note(codes[text], text) if text in codes else text for text in texts)
    return G2(**values)

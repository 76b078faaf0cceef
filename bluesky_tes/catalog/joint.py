"""Reading the results of two channels of one digitizer back from a run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..analysis.notes import Note, warn_of
from ..analysis.statistics.cross import cross_correlation
from ..analysis.statistics.curve import G2
from ..analysis.statistics.heralding import count_heralded, logic_tags
from ..analysis.statistics.joint import JointStatistics, joint_statistics
from ..analysis.statistics.pulsed import PulsedStatistics
from ..analysis.tags import Tags
from ..callbacks.experiment import check_herald
from .clients import as_run
from .layout import choose, has_stream, label, raw_streams, read_table, stop_of, summaries_of
from .raw import RawTraces
from .reading import bins_of, curve_from, point_traces, require_one_point, selected_tags

Channels = Sequence[str] | None
READ_SAMPLES = 20_000_000  # Of a logic herald's traces at a time.


def run_cross_correlation(run: Any, channels: Channels = None, *, point: int | None = None) -> G2:
    """Return g2 between two channels under continuous light.

    Parameters
    ----------
    run
        A run from a catalog, or a databroker header.
    channels
        Two names, such as ``("tes_a", "tes_b")``; needed only if the run has more. A lag is the time in the
        second minus the time in the first.
    point
        One point of a scan, counted from 0.

    Returns
    -------
    G2
        The correlation at negative and positive lags. For other bins, call `cross_correlation` on `run_tags`.

    Raises
    ------
    ValueError
        If the run does not hold two analysed channels, or it is a scan and `point` is missing.
    TypeError
        If `run` is not a run.

    Examples
    --------
    >>> run_cross_correlation(catalog[-1]).plot()  # doctest: +SKIP
    """
    run = as_run(run)
    names = _two_channels(run, channels)
    require_one_point(run, point, "run_cross_correlation")
    for pair, summary in pairs_of(run).items():
        if point is None and list(summary["channels"]) == names and has_stream(run, pair, "cross"):
            return curve_from(read_table(run, pair, "cross"), summary)
    tags, notes = _tags_of(run, names, point)
    warn_of(notes)
    curve = cross_correlation(*tags, **bins_of(summaries_of(run)[names[0]]))
    return replace(curve, notes=notes + curve.notes)


def run_joint(run: Any, channels: Channels = None, *, point: int | None = None) -> JointStatistics:
    """Return P(n1, n2) and the noise-reduction factor of two channels under pulsed light.

    Parameters
    ----------
    run, channels, point
        As for `run_cross_correlation`.

    Returns
    -------
    JointStatistics
        The joint distribution and its figures, with errors.

    Raises
    ------
    ValueError
        If the run does not hold two analysed channels with flashes, or it is a scan and `point` is missing.
    TypeError
        If `run` is not a run.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.
    """
    run = as_run(run)
    require_one_point(run, point, "run_joint")
    tags, notes = _tags_of(run, _two_channels(run, channels), point)
    warn_of(notes)
    result = joint_statistics(*tags)
    return replace(result, notes=notes + result.notes)


def run_heralded(
    run: Any,
    digitizer: str | None = None,
    *,
    herald: Mapping[str, Any] | None = None,
    point: int | None = None,
) -> PulsedStatistics:
    """Return P(n) of the flashes for which another channel, the herald, fired.

    Parameters
    ----------
    run, point
        As for `run_cross_correlation`.
    digitizer
        The channel whose photons are counted; needed only if there are several beside the herald.
    herald
        ``{"channel": "tes_b", "photons": 1}`` for a TES that must count that many photons, or
        ``{"channel": "tes_b", "threshold": 0.5}`` for a logic pulse that crosses that many volts.
        By default, the herald that the run was recorded with.

    Returns
    -------
    PulsedStatistics
        The heralded flashes and their statistics.

    Raises
    ------
    ValueError
        If there is no herald, too few flashes are heralded, or a logic herald's traces were not kept.
    TypeError
        If `run` is not a run.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.
    """
    run = as_run(run)
    require_one_point(run, point, "run_heralded")
    herald = herald or herald_of(run)
    check_herald(herald)
    streams = raw_streams(run)
    if herald.get("channel") not in streams:
        raise ValueError(
            f"{label(run)}: give the herald as in herald={{'channel': name, 'photons': 1}}, "
            f"with a name among {', '.join(streams)}"
        )
    others = [name for name in summaries_of(run) if name != herald["channel"]]
    name = choose(run, digitizer, others, "analysed channel beside the herald")
    signal, notes = selected_tags(run, name, point)
    if "threshold" in herald:
        first = 0 if point is None else point_traces(run, name, point)[0].start
        traces = RawTraces(run, herald["channel"], streams)
        trigger = _logic_tags(traces, range(first, first + signal.trace_count), herald["threshold"])
    else:
        trigger, _ = selected_tags(run, herald["channel"], point)
    result = count_heralded(signal, trigger, photons=herald.get("photons"), delay=herald.get("delay"))
    result = replace(result, notes=notes + result.notes)
    warn_of(result.notes)
    return result


def pairs_of(run: Any) -> Mapping[str, Mapping[str, Any]]:
    """Return the analyzer's summary for each pair of channels."""
    return stop_of(run).get("joint", {})


def herald_of(run: Any) -> dict[str, Any]:
    """Return the herald that the plan named, or else the one that the analyzer was given, or nothing."""
    stored = (summary.get("herald") for summary in pairs_of(run).values())
    return dict(run.start.get("bluesky_tes", {}).get("herald") or next(filter(None, stored), {}))


def _two_channels(run: Any, channels: Channels) -> list[str]:
    analysed = list(summaries_of(run))
    pairs = [summary["channels"] for summary in pairs_of(run).values()]
    names = list(channels or (pairs[0] if len(pairs) == 1 else analysed))
    if len(analysed) < 2:
        raise ValueError(f"{label(run)} does not hold two analysed channels")
    if len(names) != 2 or len(set(names) & set(analysed)) != 2:
        raise ValueError(f"{label(run)}: choose two channels among {', '.join(analysed)}")
    return names


def _tags_of(run: Any, names: Sequence[str], point: int | None) -> tuple[list[Tags], tuple[Note, ...]]:
    (first, first_notes), (second, second_notes) = (selected_tags(run, name, point) for name in names)
    return [first, second], tuple(dict.fromkeys(first_notes + second_notes))


def _logic_tags(traces: RawTraces, wanted: range, threshold: float | None) -> Tags:
    step = max(1, READ_SAMPLES // traces.samples)
    parts = (traces.read(first, min(first + step, wanted.stop)) for first in wanted[::step])
    return Tags.concatenate([logic_tags(part, threshold) for part in parts])

"""Finding streams and summaries in a stored run. docs/streams.md describes what a run holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..streams.keys import digitizers_in


def label(run: Any) -> str:
    """Name a run in a message."""
    return f"run {run.start['uid'][:8]}"


def stop_of(run: Any) -> Mapping[str, Any]:
    """Return the stop document, which is empty if the run has not ended."""
    return run.metadata.get("stop") or {}


def summaries_of(run: Any) -> Mapping[str, Mapping[str, Any]]:
    """Return the analyzer's summary for each digitizer or channel."""
    return stop_of(run).get("analysis", {})


def streams_of(run: Any) -> dict[str, Any]:
    """Return all streams by name, for the cost of one request."""
    return dict(run.base.items())


def raw_streams(run: Any) -> dict[str, Any]:
    """Return the stream that holds the traces of each digitizer or channel."""
    streams = streams_of(run).values()
    return {name: stream for stream in streams for name in digitizers_in(stream.metadata["data_keys"])}


def choose(run: Any, digitizer: str | None, names: Sequence[str], wanted: str) -> str:
    """Return the digitizer that the caller named, or the only one that has what is `wanted`."""
    if not names:
        raise ValueError(f"{label(run)} holds no {wanted}")
    if digitizer is None and len(names) == 1:
        return names[0]
    if digitizer is None or digitizer not in names:
        hint = f"; for one point of a scan, write point={digitizer}" if isinstance(digitizer, int) else ""
        raise ValueError(f"{label(run)}: choose a digitizer among {', '.join(names)}{hint}")
    return digitizer


def analysis_of(run: Any, digitizer: str | None) -> tuple[str, Mapping[str, Any]]:
    """Return a digitizer's name and the summary of its analysis, which must have succeeded."""
    if not stop_of(run):
        raise ValueError(f"{label(run)} holds no analysis: it has not ended, or was killed; use reanalyze")
    summaries = summaries_of(run)
    name = choose(run, digitizer, list(summaries), "analysis")
    if failure := summaries[name]["failure"]:
        raise ValueError(f"{label(run)} was not analysed: {failure}")
    return name, summaries[name]


def has_stream(run: Any, name: str, kind: str) -> bool:
    """Tell whether a finished run has a digitizer's stream of one kind, such as "g2"."""
    return f"{name}_{kind}" in stop_of(run).get("num_events", {})


def require_stream(run: Any, name: str, kind: str, advice: str = "") -> None:
    """Raise ValueError unless `has_stream`."""
    if not has_stream(run, name, kind):
        raise ValueError(f"{label(run)} ({run.start.get('plan_name')}) holds no {kind}{advice}")


def read_table(run: Any, name: str, kind: str, advice: str = "") -> Any:
    """Return the columns of a small stream as a DataFrame, without Bluesky's bookkeeping."""
    require_stream(run, name, kind, advice)
    table = run.base[f"{name}_{kind}", "internal"].read()
    return table[[column for column in table if f"ts_{column}" in table]]

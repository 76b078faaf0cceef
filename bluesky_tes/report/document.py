"""Laying out a report: one section a run."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from importlib.metadata import version
from typing import Any

from ..catalog.clients import as_run
from ..catalog.layout import raw_streams
from ..catalog.reading import run_calibration
from ..formats.atomic import StrPath, atomic_write
from . import figures
from .page import heading, note, page, table

PAPER = (
    "Lee et al., “Multi-pulse fitting of Transition Edge Sensor signals "
    "from a near-infrared continuous-wave source”"
)
SHOWN_ELSEWHERE = {"uid", "time", "scan_id", "plan_name", "plan_args"}
BOOKKEEPING = {
    "bluesky_tes", "hints", "num_intervals", "num_points", "plan_pattern_args", "plan_type", "versions",
}  # fmt: skip


def write_report(runs: Any, path: StrPath, *, title: str = "TES report") -> None:
    """Write one HTML file, which needs no other, about stored runs.

    Parameters
    ----------
    runs
        A run, or a list of them. A run that `reanalyze` made from another in the list is drawn with it.
    path
        The file.
    title
        The page's heading.
    """
    is_list = isinstance(runs, Sequence) and not any(isinstance(run, str) for run in runs)
    runs = [as_run(run) for run in (runs if is_list else [runs])]
    if not runs:
        raise ValueError("there is no run to report on")
    calibrations_shown: set[str] = set()
    body = [part for family in _families(runs) for part in _section(family, calibrations_shown)]
    footer = f"Made by bluesky-tes {version('bluesky-tes')}. The paper is {PAPER}."
    with atomic_write(path) as scratch:
        scratch.write_text(page(title, body, footer), encoding="utf-8")


def _families(runs: list[Any]) -> list[list[Any]]:
    """Group each run with those derived from it, oldest first."""
    families: list[list[Any]] = []
    family_of: dict[str, list[Any]] = {}
    for run in sorted({run.start["uid"]: run for run in runs}.values(), key=lambda run: run.start["time"]):
        family = family_of.get(run.start.get("source_run"), [])
        if not family:
            families.append(family)
        family.append(run)
        family_of[run.start["uid"]] = family
    return families


def _section(family: list[Any], calibrations_shown: set[str]) -> Iterator[str]:
    source = family[0]
    yield heading(f"Scan {source.start.get('scan_id', '')}: {source.start.get('plan_name', 'run')}", 2)
    yield table(_facts(source))
    stop = source.metadata.get("stop") or {
        "exit_status": "unknown",
        "reason": "it is still running, or its process was killed",
    }
    if stop["exit_status"] != "success":
        yield note(
            f"The run's exit status is {stop['exit_status']}: {stop.get('reason') or 'no reason given'}."
        )
    digitizers = raw_streams(source)
    if not digitizers:
        yield note("The run holds no traces.")
    for digitizer in digitizers:
        if len(digitizers) > 1:
            yield heading(digitizer, 3)
        yield from _results(family, digitizer, calibrations_shown)


def _facts(run: Any) -> Iterator[tuple[str, object]]:
    start = run.start
    yield "uid", start["uid"]
    yield "started", datetime.fromtimestamp(start["time"]).astimezone().isoformat(" ", "seconds")
    metadata = {key: value for key, value in start.items() if key not in SHOWN_ELSEWHERE | BOOKKEEPING}
    for key, value in [*start.get("plan_args", {}).items(), *metadata.items()]:
        if value is not None:
            yield key, ", ".join(map(str, value)) if isinstance(value, list) else value


def _results(family: list[Any], digitizer: str, calibrations_shown: set[str]) -> Iterator[str]:
    tagged, calibrations = [], {}
    for run in family:
        summary = run.metadata.get("stop", {}).get("analysis", {}).get(digitizer, {})
        prefix = f"Scan {run.start.get('scan_id', '')}: " if len(family) > 1 else ""
        yield from (note(prefix + warning) for warning in summary.get("warnings", ()))
        if not summary or summary["failure"]:
            yield note(f"{prefix}The traces were not analysed. {summary.get('failure') or ''}")
            continue
        calibrations[summary["calibration"]] = run
        if "method" in summary:
            tagged.append(run)
    if tagged:
        yield from figures.analyses(tagged, digitizer)
    elif not calibrations:
        yield figures.first_trace(family[0], digitizer)
    for identity, run in calibrations.items():
        if identity not in calibrations_shown:
            calibrations_shown.add(identity)
            yield from figures.calibration(run_calibration(run, digitizer))

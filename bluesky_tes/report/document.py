"""Laying out a report: all results in words, and then a section for each run."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from ..catalog.clients import as_run
from ..formats.atomic import StrPath, atomic_write
from .page import heading, page
from .section import Section

PAPER = (
    "Lee et al., “Multi-pulse fitting of Transition Edge Sensor signals "
    "from a near-infrared continuous-wave source”"
)


def write_report(runs: Any, path: StrPath, *, title: str = "TES report") -> None:
    """Write a web page about stored runs, as one HTML file that needs no other.

    It opens with the results in words and numbers, and all warnings. Figures and settings follow.

    Parameters
    ----------
    runs
        A run or a databroker header, or a list of them. A run that `reanalyze` made from another one in the
        list shares its figures.
    path
        The file.
    title
        The page's heading.

    Raises
    ------
    ValueError
        If the list is empty.
    TypeError
        If something other than a run is given.

    Examples
    --------
    >>> write_report([catalog[-2], catalog[-1]], "report.html")  # doctest: +SKIP
    """
    is_list = isinstance(runs, Sequence) and not any(isinstance(run, str) for run in runs)
    runs = [as_run(run) for run in (runs if is_list else [runs])]
    if not runs:
        raise ValueError("there is no run to report on")
    calibrations_shown: set[str] = set()
    sections = [Section(family, calibrations_shown) for family in _families(runs)]
    body = [heading("Results", 2)]
    body += [part for section in sections for part in section.overview]
    body += [part for section in sections for part in section.details]
    made_by = f"Made by bluesky-tes {version('bluesky-tes')}."
    footer = f"Each ± is an uncertainty of one standard deviation. {made_by} The paper is {PAPER}."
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

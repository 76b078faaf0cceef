"""The part of a report about one run and the runs that were derived from it."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..catalog.joint import herald_of, pairs_of
from ..catalog.layout import has_stream, read_table, stop_of, streams_of, summaries_of
from ..catalog.raw import RawTraces
from ..catalog.reading import curve_from
from ..catalog.tags import read_calibration
from ..streams.keys import digitizers_in
from . import example, figures, words
from .page import heading, note, paragraph, table
from .results import Analysis, counter_scan
from .settings import settings


class Section:
    """HTML about a run, `family[0]`, and its derived runs.

    Attributes
    ----------
    overview
        The results in words, and all warnings, for the top of the page.
    details
        The figures and tables.
    """

    def __init__(self, family: list[Any], calibrations_shown: set[str]) -> None:
        self._family, self._calibrations_shown = family, calibrations_shown
        source = family[0]
        title = f"Scan {source.start.get('scan_id', '')}: {source.start.get('plan_name', 'run')}"
        self.overview, self.details = [heading(title, 3)], [heading(title, 2)]
        streams = streams_of(source)
        self._raw = {
            name: stream
            for stream in streams.values()
            for name in digitizers_in(stream.metadata["data_keys"])
        }
        self._add_ending(stop_of(source))
        for name in self._raw:
            self._add_digitizer(name)
        for run in family:
            for pair, summary in pairs_of(run).items():
                self._add_pair(run, pair, summary)
        if not self._raw:
            self._add_counter(streams.get("primary"))
        self.details += [heading("Settings", 3), table(settings(source.start))]

    def _add_ending(self, stop: Mapping[str, Any]) -> None:
        if not stop:
            self.overview.append(note("The run has not ended, or its process was killed."))
        elif stop["exit_status"] != "success":
            reason = stop.get("reason") or "no reason was given"
            self.overview.append(note(f"The run's exit status is {stop['exit_status']}: {reason}."))

    def _add_digitizer(self, name: str) -> None:
        raw = RawTraces(self._family[0], name, self._raw)
        if len(self._raw) > 1:
            self.details.append(heading(name, 3))
        results: list[Analysis] = []
        calibrations: dict[str, Any] = {}
        for run in self._family:
            summary = summaries_of(run).get(name, {})
            lead = self._lead(run, name if len(self._raw) > 1 else "", summary.get("method"))
            if _is_logic_herald(run, name):
                continue
            if not summary or summary["failure"]:
                self.overview.append(
                    note(f"The traces were not analysed: {summary.get('failure') or 'use reanalyze'}.", lead)
                )
            elif "method" in summary:
                results.append(Analysis(run, name, raw.stream.metadata["data_keys"]))
                self._say(lead, words.about_analysis(results[-1]))
                calibrations[summary["calibration"]] = results[-1].tags.calibration
            else:
                calibrations[summary["calibration"]] = read_calibration(run, name)
                self._say(lead, words.about_calibration(calibrations[summary["calibration"]]))
            self._warn(lead, summary)
        if results:
            self.details += [
                figures.totals(results),
                *figures.statistics(results),
                *example.example(results, raw),
            ]
        elif not calibrations:
            self.details.append(example.first_trace(raw))
        for identity in [each for each in calibrations if each not in self._calibrations_shown]:
            self._calibrations_shown.add(identity)
            self.details += figures.calibration(calibrations[identity])

    def _add_pair(self, run: Any, pair: str, summary: Mapping[str, Any]) -> None:
        channels = summary["channels"]
        lead = self._lead(run, " and ".join(channels))
        sentences, parts = [], []
        if has_stream(run, pair, "cross"):
            curve = curve_from(read_table(run, pair, "cross"), summary)
            sentences.append(words.about_cross(curve))
            parts.append(figures.cross(curve, channels))
        if has_stream(run, pair, "joint"):
            sentences.append(words.about_joint(summary))
            parts.append(figures.joint(read_table(run, pair, "joint"), channels))
        if has_stream(run, pair, "heralded"):
            stored = read_table(run, pair, "heralded")
            sentences += [f"With {summary['herald']['channel']} as the herald:", *words.about_flashes(stored)]
            parts += figures.distribution(stored, "Heralded photon-number distribution")
        if parts:
            self._say(lead, sentences)
            self.details += [heading(lead, 3), *parts]
        if summary["failure"]:
            self.overview.append(note(f"There are no joint results: {summary['failure']}.", lead))
        self._warn(lead, summary)

    def _add_counter(self, primary: Any) -> None:
        scan = None if primary is None else counter_scan(self._family[0], primary)
        if scan is None:
            self.overview.append(note("The run holds no traces."))
        else:
            self._say("", words.about_scan(scan))
            self.details.append(figures.scan(scan))

    def _lead(self, run: Any, channel: str, method: str | None = None) -> str:
        """Say which channel and which analysis a line is about, where there are several."""
        analysis = f"{words.METHODS.get(method or '', 'Analysis')} (scan {run.start.get('scan_id', '')})"
        return ", ".join(filter(None, [analysis if len(self._family) > 1 else "", channel]))

    def _say(self, lead: str, sentences: Iterable[str]) -> None:
        self.overview.append(paragraph(" ".join(sentences), lead))

    def _warn(self, lead: str, summary: Mapping[str, Any]) -> None:
        self.overview += [note(f"Warning: {text}", lead) for text in summary.get("warnings", ())]


def _is_logic_herald(run: Any, name: str) -> bool:
    herald = herald_of(run)
    return herald.get("channel") == name and "threshold" in herald

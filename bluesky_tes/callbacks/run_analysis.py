"""Following one run's documents: finding its batches, and weaving their results in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from ..analysis.traces import Traces
from ..formats.trace_store import read_batches
from ..streams.keys import digitizers_in, is_flight, path_of
from .relay import Callback, Document
from .results import Results


class Job(Protocol):
    """What is done with one digitizer's batches in one run."""

    columns: dict[str, Document]
    """The data keys of what `add` returns."""

    def add(self, traces: Traces, readings: Document) -> dict[str, float]:
        """Take a batch, with the other readings of its event."""

    def finish(self, succeeded: bool) -> None:
        """Publish the results for the whole run."""

    def abandon(self) -> None:
        """Discard all work."""


@dataclass
class Channel:
    """One digitizer in one run."""

    results: Results
    trace_file: Path
    job: Job | None = None  # None after a failure.
    columns: dict[str, Document] = field(default_factory=dict)
    awaiting_event: range = range(0)

    def analyze(self, batches: range, readings: Document) -> Iterator[dict[str, float]]:
        with self.guard():
            for traces in read_batches(self.trace_file, batches.start, batches.stop) if self.job else ():
                assert self.job
                yield self.job.add(traces, readings)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn an error into the end of this digitizer's analysis, and no more than that."""
        try:
            yield
        except Exception as error:
            self.results.fail(str(error) or type(error).__name__)
            job, self.job = self.job, None
            if job:
                job.abandon()


class RunAnalysis:
    """Passes on a run's documents, with columns added to its events and streams added at its end."""

    def __init__(
        self,
        start: Document,
        begin_job: Callable[[Document, Results, Path], Job],
        emit: Callback,
        warn: Callable[[str], None],
    ) -> None:
        self._start, self._begin_job, self._emit, self._warn = start, begin_job, emit, warn
        self._channels: dict[str, Channel] = {}
        self._by_resource: dict[str, Channel] = {}
        self._by_descriptor: dict[str, list[Channel]] = {}
        self._flights: set[str] = set()  # Descriptors whose streams have no events.

    def owns(self, doc: Document) -> bool:
        """Tell whether a document is this run's and may concern a digitizer."""
        return doc.get("run_start") == self._start["uid"] or doc.get("descriptor") in self._by_descriptor

    def process(self, name: str, doc: Document) -> None:
        if name == "descriptor":
            doc = self._descriptor(doc)
        elif name == "event":
            doc = self._event(doc)
        elif name == "stop":
            doc = self._stop(doc)
        self._emit(name, doc)
        if name == "stream_resource":
            self._resource(doc)
        elif name == "stream_datum":
            self._datum(doc)

    def _descriptor(self, doc: Document) -> Document:
        channels = [self._channel(name, uri) for name, uri in digitizers_in(doc["data_keys"]).items()]
        if not channels:
            return doc
        self._by_descriptor[doc["uid"]] = channels
        if is_flight(doc["data_keys"]):
            self._flights.add(doc["uid"])
            return doc
        doc = doc | {part: dict(doc.get(part, {})) for part in ("data_keys", "object_keys", "hints")}
        for channel in channels:
            name, columns = channel.results.digitizer, channel.columns
            hinted = doc["hints"].get(name, {}).get("fields", [])
            doc["data_keys"].update(columns)
            doc["object_keys"][name] = [*doc["object_keys"].get(name, []), *columns]
            doc["hints"][name] = {"fields": [*hinted, *columns]}
        return doc

    def _channel(self, digitizer: str, uri: str) -> Channel:
        if digitizer not in self._channels:
            results = Results(self._start, digitizer, self._emit, self._warn)
            channel = self._channels[digitizer] = Channel(results, path_of(uri))
            with channel.guard():
                channel.job = self._begin_job(self._start, results, channel.trace_file)
                channel.columns = channel.job.columns
        return self._channels[digitizer]

    def _resource(self, doc: Document) -> None:
        for digitizer, channel in self._channels.items():
            if doc["data_key"] == f"{digitizer}_traces":
                self._by_resource[doc["uid"]] = channel

    def _datum(self, doc: Document) -> None:
        channel = self._by_resource.get(doc["stream_resource"])
        if channel is None:
            return
        batches = range(doc["indices"]["start"], doc["indices"]["stop"])
        if doc["descriptor"] not in self._flights:
            channel.awaiting_event = batches
            return
        for values in channel.analyze(batches, {}):
            channel.results.add_row("batches", channel.columns, values)

    def _event(self, doc: Document) -> Document:
        values: dict[str, float] = {}
        for channel in self._by_descriptor[doc["descriptor"]]:
            values |= dict.fromkeys(channel.columns, float("nan"))
            batches, channel.awaiting_event = channel.awaiting_event, range(0)
            for measured in channel.analyze(batches, doc["data"]):
                values |= measured
        timestamps = dict.fromkeys(values, doc["time"])
        return doc | {"data": doc["data"] | values, "timestamps": doc["timestamps"] | timestamps}

    def _stop(self, doc: Document) -> Document:
        if not self._channels:
            return doc
        doc = doc | {"num_events": dict(doc.get("num_events", {})), "analysis": {}}
        for digitizer, channel in self._channels.items():
            if channel.job:
                with channel.guard():
                    channel.job.finish(doc["exit_status"] == "success")
            doc["num_events"].update(channel.results.num_events)
            doc["analysis"][digitizer] = channel.results.summary
        return doc

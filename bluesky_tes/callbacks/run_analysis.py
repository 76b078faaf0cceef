"""Following one run's documents: finding its batches, and adding their results to it."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path

from ..analysis.notes import Note
from ..streams.keys import device_of, digitizers_in, is_flight
from .experiment import Experiment
from .jobs import Channel, Job
from .joint import JointSnapshot, LogicHerald, Pair
from .relay import Callback, Document
from .results import Results


class RunAnalysis:
    """Passes on a run's documents, with columns added to its events and streams added at its end.

    Parameters
    ----------
    experiment
        The run.
    begin_job
        Returns the job for a channel, given where its results go and its trace file.
    reader
        The object that joined the digitizers' hand-offs.
    emit, warn
        Where documents and warnings go.
    joint_snapshots
        Where pairs of channels put their results so far.
    """

    def __init__(
        self,
        experiment: Experiment,
        begin_job: Callable[[Experiment, Results, Path], Job],
        reader: object,
        emit: Callback,
        warn: Callable[[str], None],
        joint_snapshots: dict[str, JointSnapshot],
    ) -> None:
        self._experiment, self._begin_job, self._reader, self._emit = experiment, begin_job, reader, emit
        self._new_results = partial(Results, experiment.start, emit=emit, warn=warn)
        self._joint_snapshots = joint_snapshots
        self.channels: dict[str, Channel] = {}
        self._devices: dict[str, str] = {}  # The digitizer of each channel.
        self._pairs: list[Pair] = []
        self._by_resource: dict[str, Channel] = {}
        self._by_descriptor: dict[str, list[Channel]] = {}
        self._flights: set[str] = set()  # Descriptors whose streams have no events.

    def owns(self, doc: Document) -> bool:
        """Tell whether a document belongs to this run and may concern a digitizer."""
        uid = self._experiment.start["uid"]
        return doc.get("run_start") == uid or doc.get("descriptor") in self._by_descriptor

    def process(self, name: str, doc: Document) -> None:
        """Pass on one document, and what follows from it."""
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
        names = list(digitizers_in(doc["data_keys"]))
        if not names:
            return doc
        self._add_channels([name for name in names if name not in self.channels], doc["data_keys"])
        self._by_descriptor[doc["uid"]] = [self.channels[name] for name in names]
        if is_flight(doc["data_keys"]):
            self._flights.add(doc["uid"])
            return doc
        doc = doc | {part: dict(doc.get(part, {})) for part in ("data_keys", "object_keys", "hints")}
        for name in names:
            device, columns = self._devices[name], self.channels[name].columns
            hinted = doc["hints"].get(device, {}).get("fields", [])
            doc["data_keys"].update({key: columns[key] | {"object_name": device} for key in columns})
            doc["object_keys"][device] = [*doc["object_keys"].get(device, []), *columns]
            doc["hints"][device] = {
                "fields": [*hinted, *(key for key in columns if _is_hinted(columns[key]))]
            }
        return doc

    def _add_channels(self, names: list[str], data_keys: Document) -> None:
        experiment = self._experiment
        for name in names:
            results = self._new_results(name)
            channel = self.channels[name] = Channel(data_keys, results, self._reader, experiment.is_live)
            channel.begin(partial(self._begin_job, experiment, results, channel.trace_file))
            self._devices[name] = device_of(data_keys, name)
        for first, second in combinations(names, 2):
            device, channels = self._devices[first], (self.channels[first], self.channels[second])
            if device == self._devices[second] and Pair.is_wanted(experiment, channels):
                results = self._new_results(first + second.removeprefix(device))
                self._pairs.append(Pair(experiment, channels, results, self._joint_snapshots))

    def _resource(self, doc: Document) -> None:
        for name, channel in self.channels.items():
            if doc["data_key"] == f"{name}_traces":
                self._by_resource[doc["uid"]] = channel

    def _datum(self, doc: Document) -> None:
        channel = self._by_resource.get(doc["stream_resource"])
        if channel is None:
            return
        batches = range(doc["indices"]["start"], doc["indices"]["stop"])
        if doc["descriptor"] not in self._flights:
            channel.awaiting_event = batches
            return
        for values in channel.analyze(batches, None):
            if values:
                channel.results.add_row("batches", values, channel.columns)

    def _event(self, doc: Document) -> Document:
        values: dict[str, float] = {}
        for channel in self._by_descriptor[doc["descriptor"]]:
            values |= dict.fromkeys(channel.columns, float("nan"))
            batches, channel.awaiting_event = channel.awaiting_event, range(0)
            for measured in channel.analyze(batches, doc):
                values |= measured
        timestamps = dict.fromkeys(values, doc["time"])
        return doc | {"data": doc["data"] | values, "timestamps": doc["timestamps"] | timestamps}

    def _stop(self, doc: Document) -> Document:
        if not self.channels:
            return doc
        stop = doc | {"num_events": dict(doc.get("num_events", {})), "analysis": {}}
        self._check_herald()
        for name, channel in self.channels.items():
            channel.finish(doc)
            stop["num_events"].update(channel.results.num_events)
            if not isinstance(channel.job, LogicHerald):
                stop["analysis"][name] = channel.results.summary
        for pair in self._pairs:
            pair.finish()
            stop["num_events"].update(pair.results.num_events)
            stop.setdefault("joint", {})[pair.results.name] = pair.results.summary
        return stop

    def _check_herald(self) -> None:
        herald = self._experiment.herald.get("channel")
        if herald and herald not in self.channels and self._experiment.kind == "pulsed":
            text = f"the herald {herald!r} is not a channel of this run, which has {', '.join(self.channels)}"
            next(iter(self.channels.values())).results.warn(Note("no_heralded", text))


def _is_hinted(data_key: Document) -> bool:
    """Tables and plots show the columns that have a precision."""
    return "precision" in data_key

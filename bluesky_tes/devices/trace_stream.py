"""A trace file, together with the documents that put it in a run."""

import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from event_model import ComposeStreamResource, ComposeStreamResourceBundle, StreamRange

from ..analysis.traces import Traces
from ..formats.trace_store import DATASETS, TraceWriter, chunk_rows
from ..streams.handoff import Handoff
from ..streams.keys import uri_of

DIMS = {"traces": ["trace", "sample"], "scale": ["term"], "start_times_ps": ["trace"]}


class TraceStream:
    """Stores the batches of one channel, and announces each of them once.

    Tiled takes the n-th announced row to be the n-th row of the file, so no row may be skipped.

    Parameters
    ----------
    name
        The channel's name in the run.
    directory
        Where the file goes.
    example
        A batch with the shape and type of all to come.
    keep_every
        As for `Digitizer`.
    digitizer
        The name of the digitizer, if it has several channels.
    """

    def __init__(
        self, name: str, directory: Path, example: Traces, keep_every: int = 1, digitizer: str | None = None
    ) -> None:
        path = directory.resolve() / f"{name}-{uuid.uuid4().hex}.h5"
        self.writer = TraceWriter(path, example, thinned=keep_every != 1)
        self.handoff = Handoff(name, self.writer, keep_every)
        self.data_keys = _describe(name, self.writer)
        if digitizer:
            self.data_keys[f"{name}_traces"]["digitizer"] = digitizer
        self._resources = compose_resources(name, self.data_keys)
        self._offered: list[Any] = []  # The last datum that was emitted, then the newest one.

    @property
    def announced(self) -> int:
        """The number of batches that the run has been told of."""
        emitted = self._emitted
        return emitted[-1]["indices"]["stop"] if emitted else 0

    def append(self, traces: Traces) -> None:
        """Add a batch to the file, and offer it to the analyzer."""
        self.handoff.append(traces, self.announced)

    def documents(self, stop: int) -> Iterator[tuple[str, Any]]:
        """Yield the documents that announce the new batches, up to batch `stop`."""
        rows = StreamRange(start=self.announced, stop=stop)
        if rows["stop"] <= rows["start"]:
            return
        if not rows["start"]:
            yield from (("stream_resource", resource.stream_resource_doc) for resource in self._resources)
        datums = [resource.compose_stream_datum(rows, validate=False) for resource in self._resources]
        self._offered = [*self._emitted[-1:], datums[0]]
        yield from (("stream_datum", datum) for datum in datums)

    def prepare_step(self) -> None:
        """Let the next batch replace one that has no event because the plan was paused."""
        self.handoff.rewind(self.announced)
        if len(self._emitted) == 2:
            before, last = self._emitted
            went_on = last["seq_nums"]["start"] == before["seq_nums"]["stop"]
            if last["descriptor"] != before["descriptor"] and not went_on:
                raise ValueError("reading it in two streams of one run would misalign its traces")

    @property
    def _emitted(self) -> list[Any]:
        # The RunEngine fills in the descriptor when it emits a datum. After a pause between `read` and
        # `save` it drops the documents instead.
        return [datum for datum in self._offered if datum["descriptor"]]


def compose_resources(name: str, data_keys: dict[str, Any]) -> list[ComposeStreamResourceBundle]:
    """Make a stream resource for each dataset of a trace file."""
    resources = []
    for dataset in DATASETS:
        if key := data_keys.get(f"{name}_{dataset}"):
            parameters = {
                "dataset": f"/{dataset}",
                "chunk_shape": [chunk_rows(key["shape"], key["dtype_numpy"])],
            }
            resources.append(
                ComposeStreamResource()("application/x-hdf5", key["source"], f"{name}_{dataset}", parameters)
            )
    return resources


def _describe(name: str, writer: TraceWriter) -> dict[str, Any]:
    data_keys = {}
    for dataset, rows in writer.example_rows.items():
        is_scalar = rows.shape[1:] in ((), (1,))  # Tiled gives no axis to a row of one number.
        data_keys[f"{name}_{dataset}"] = {
            "source": uri_of(writer.path),
            "external": "STREAM:",
            "dtype": "integer" if is_scalar else "array",
            "dtype_numpy": rows.dtype.str,
            "shape": [] if is_scalar else list(rows.shape[1:]),
            "dims": [] if is_scalar else [f"{name}_{dim}" for dim in DIMS[dataset]],
        }
    return data_keys

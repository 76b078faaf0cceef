"""A trace file together with the documents that put it in a run."""

import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from event_model import ComposeStreamResource, ComposeStreamResourceBundle, StreamRange

from ..analysis.traces import Traces
from ..formats.trace_store import DATASETS, TraceWriter, chunk_rows, to_arrays, uri_of

DIMS = {"traces": ["trace", "sample"], "scale": ["term"], "start_times_ps": ["trace"]}


class TraceStream:
    """Stores one digitizer's batches, and announces each of them once.

    Tiled takes the n-th row that is announced to be the n-th row of the file, so none may be skipped.
    """

    def __init__(self, name: str, directory: Path, example: Traces) -> None:
        self.writer = TraceWriter(directory.resolve() / f"{name}-{uuid.uuid4().hex}.h5", example)
        self.data_keys = _describe(name, self.writer.path, example)
        self._resources = compose_resources(name, self.data_keys)
        self._offered: list[Any] = []  # The latest datum, and before it the last that was emitted.

    @property
    def announced(self) -> int:
        """The number of batches that the run knows of."""
        return self._emitted[-1]["indices"]["stop"] if self._emitted else 0

    def documents(self, stop: int | None = None) -> Iterator[tuple[str, Any]]:
        """Announce the batches that are new, up to `stop`."""
        rows = StreamRange(start=self.announced, stop=self.writer.batches if stop is None else stop)
        if rows["stop"] <= rows["start"]:
            return
        if not rows["start"]:
            yield from (("stream_resource", resource.stream_resource_doc) for resource in self._resources)
        datums = [resource.compose_stream_datum(rows) for resource in self._resources]
        self._offered = [*self._emitted[-1:], datums[0]]
        yield from (("stream_datum", datum) for datum in datums)

    def prepare_step(self) -> None:
        """Let the next batch replace one that a pause has left without an event."""
        self.writer.keep(self.announced)
        if len(self._emitted) == 2:
            before, last = self._emitted
            went_on = last["seq_nums"]["start"] == before["seq_nums"]["stop"]
            if last["descriptor"] != before["descriptor"] and not went_on:
                raise ValueError("reading it in two streams of one run would misalign its traces")

    @property
    def _emitted(self) -> list[Any]:
        # The RunEngine fills in the descriptor as it emits a datum. A pause between `read` and `save`
        # makes it drop the documents instead.
        return [datum for datum in self._offered if datum["descriptor"]]


def compose_resources(name: str, data_keys: dict[str, Any]) -> list[ComposeStreamResourceBundle]:
    """Make a resource for each dataset of a digitizer's trace file."""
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


def _describe(name: str, path: Path, example: Traces) -> dict[str, Any]:
    data_keys = {}
    for dataset, rows in to_arrays(example).items():
        is_scalar = rows.shape[1:] == (1,)  # Tiled gives one number a row no axis of its own.
        data_keys[f"{name}_{dataset}"] = {
            "source": uri_of(path),
            "external": "STREAM:",
            "dtype": "integer" if is_scalar else "array",
            "dtype_numpy": rows.dtype.str,
            "shape": [] if is_scalar else list(rows.shape[1:]),
            "dims": [] if is_scalar else [f"{name}_{dim}" for dim in DIMS[dataset]],
        }
    return data_keys

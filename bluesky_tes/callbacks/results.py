"""Putting the results of one channel, or of a pair, into a run as streams named after it."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from event_model import ComposeDescriptor, ComposeDescriptorBundle, ComposeStreamResource, StreamRange

from ..analysis.notes import code_of
from ..streams.keys import uri_of
from .relay import Callback, Document

SOURCE = "bluesky-tes"
JSON_TYPES = {"f": "number", "i": "integer", "u": "integer", "U": "string"}
CHUNK_ROWS = 1 << 20


def scalar_key(example: Any, **more: Any) -> Document:
    """Describe a column whose values are of the type of `example`."""
    return {"source": SOURCE, "dtype": JSON_TYPES[np.asarray(example).dtype.kind], "shape": [], **more}


def or_none(value: float) -> float | None:
    """Return a number for the stop document, which is JSON and so cannot hold NaN."""
    return float(value) if math.isfinite(value) else None


class Results:
    """The output of one analysis in one run.

    Attributes
    ----------
    name
        The channel or pair, with which the names of the streams begin.
    summary
        What the stop document will say.
    num_events
        The length of each stream.
    """

    def __init__(self, start: Document, name: str, emit: Callback, warn: Callable[[str], None]) -> None:
        self.name = name
        self.summary: Document = {"warnings": [], "warning_codes": [], "failure": None}
        self.num_events: Counter[str] = Counter()
        self._start, self._emit, self._warn = start, emit, warn
        self._compose_descriptor = ComposeDescriptor(start, {}, {})  # type: ignore[arg-type]
        self._streams: dict[str, ComposeDescriptorBundle] = {}

    def warn(self, *notes: str) -> None:
        """Show and record each note, unless one with the same code came before."""
        for note in notes:
            if code_of(note) not in self.summary["warning_codes"]:
                self.record(note)
                self._show(note)

    def record(self, *notes: str) -> None:
        """Record notes that the user has already seen, or need not see."""
        self.summary["warnings"] += map(str, notes)
        self.summary["warning_codes"] += (str(code_of(note)) for note in notes)

    def fail(self, cause: str) -> None:
        """Show and record why there are no results."""
        self.summary["failure"] = cause
        self._show(f"the traces are stored, but not analysed: {cause}")

    def add_row(
        self, stream: str, values: Mapping[str, Any], data_keys: Mapping[str, Document] | None = None
    ) -> None:
        """Add an event to a stream. By default, the first row decides the types of the columns."""
        bundle = self._streams.get(stream) or self._stream(
            stream, data_keys or {name: scalar_key(value) for name, value in values.items()}
        )
        timestamps = dict.fromkeys(values, time.time())
        self._emit("event", dict(bundle.compose_event(dict(values), timestamps, validate=False)))
        self.num_events[bundle.descriptor_doc["name"]] += 1

    def add_table(self, stream: str, columns: Mapping[str, Any]) -> None:
        """Make a stream of a few rows. A single value fills its column."""
        table = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
        for row in zip(*(column.tolist() for column in table), strict=True):
            self.add_row(stream, dict(zip(columns, row, strict=True)))

    def add_group(self, stream: str, path: Path, group: str) -> None:
        """Make a stream of the equally long datasets in a group of an HDF5 file, without copying them."""
        with h5py.File(path, "r") as file:
            dtypes = {name: dataset.dtype for name, dataset in file[group].items()}
            (rows,) = {len(dataset) for dataset in file[group].values()}
        data_keys = {
            name: scalar_key(np.zeros(0, dtype), external="STREAM:", dtype_numpy=dtype.str)
            for name, dtype in dtypes.items()
        }
        descriptor = self._stream(stream, data_keys).descriptor_doc
        for name in dtypes if rows else ():
            parameters = {"dataset": f"/{group}/{name}", "chunk_shape": [CHUNK_ROWS]}
            resource, compose_datum = ComposeStreamResource(self._start)(  # type: ignore[arg-type]
                "application/x-hdf5", uri_of(path.resolve()), name, parameters
            )
            self._emit("stream_resource", resource)
            # All rows count as one event, since TiledWriter keeps about 100 bytes for each event of each key.
            datum = compose_datum(StreamRange(start=0, stop=rows), StreamRange(start=1, stop=2), descriptor)
            self._emit("stream_datum", datum)
        self.num_events[descriptor["name"]] = min(rows, 1)

    def _stream(self, stream: str, data_keys: Mapping[str, Any]) -> ComposeDescriptorBundle:
        if stream not in self._streams:
            self._streams[stream] = self._compose_descriptor(f"{self.name}_{stream}", dict(data_keys))
            self._emit("descriptor", dict(self._streams[stream].descriptor_doc))
        return self._streams[stream]

    def _show(self, text: str) -> None:
        self._warn(f"{self.name} in run {self._start['uid'][:8]}: {text}")

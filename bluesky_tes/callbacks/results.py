"""Putting one digitizer's results into a run, as streams named after it."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from event_model import ComposeDescriptor, ComposeDescriptorBundle, ComposeStreamResource, StreamRange

from ..streams.keys import uri_of
from .relay import Callback, Document

SOURCE = "bluesky-tes"
JSON_TYPES = {"f": "number", "i": "integer", "u": "integer", "U": "string"}
CHUNK_ROWS = 1 << 20


def scalar_key(example: Any, **more: Any) -> Document:
    """Describe a column whose values are of the type of `example`."""
    return {"source": SOURCE, "dtype": JSON_TYPES[np.asarray(example).dtype.kind], "shape": [], **more}


class Results:
    """The output of one digitizer's analysis in one run.

    Attributes
    ----------
    summary
        What the stop document will say of it.
    """

    def __init__(self, start: Document, digitizer: str, emit: Callback, warn: Callable[[str], None]) -> None:
        self.digitizer = digitizer
        self.summary: Document = {"warnings": [], "failure": None}
        self.num_events: Counter[str] = Counter()
        self._start, self._emit, self._warn = start, emit, warn
        self._compose_descriptor = ComposeDescriptor(start, {}, {})  # type: ignore[arg-type]
        self._streams: dict[str, ComposeDescriptorBundle] = {}

    def warn(self, text: str) -> None:
        """Show and record a doubt, unless one of its kind, which precedes the colon, came before."""
        if text.split(":")[0] not in (earlier.split(":")[0] for earlier in self.summary["warnings"]):
            self.summary["warnings"].append(text)
            self._show(text)

    def fail(self, cause: str) -> None:
        """Show and record why there are no results."""
        self.summary["failure"] = cause
        self._show(f"the traces are stored, but not analysed: {cause}")

    def add_row(self, stream: str, data_keys: Mapping[str, Document], values: Mapping[str, Any]) -> None:
        """Add an event to a stream."""
        bundle = self._stream(stream, data_keys)
        self._emit("event", dict(bundle.compose_event(dict(values), dict.fromkeys(values, time.time()))))
        self.num_events[bundle.descriptor_doc["name"]] += 1

    def add_table(self, stream: str, columns: Mapping[str, Any]) -> None:
        """Make a stream of a few rows. A single value fills its column."""
        table = dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True))
        data_keys = {name: scalar_key(column) for name, column in table.items()}
        for row in zip(*(column.tolist() for column in table.values()), strict=True):
            self.add_row(stream, data_keys, dict(zip(table, row, strict=True)))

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
            self._streams[stream] = self._compose_descriptor(f"{self.digitizer}_{stream}", dict(data_keys))
            self._emit("descriptor", dict(self._streams[stream].descriptor_doc))
        return self._streams[stream]

    def _show(self, text: str) -> None:
        self._warn(f"{self.digitizer} in run {self._start['uid'][:8]}: {text}")

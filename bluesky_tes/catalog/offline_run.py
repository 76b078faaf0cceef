"""The documents of a run whose traces are already on disk."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from event_model import StreamRange, compose_run

from ..callbacks.relay import Document
from ..devices.trace_stream import compose_resources
from ..streams.keys import digitizers_in
from .opening import last_scan_id
from .writer import writer_for

# Samples of one channel that are announced at a time. The analyzer holds one channel's tags until it has
# those of the others.
ANNOUNCED_SAMPLES = 200_000_000


class OfflineRun:
    """Stores a run in a catalog as a RunEngine would have, through an analyzer if there is one."""

    def __init__(self, catalog: Any, analyzer: Any, start: Mapping[str, Any]) -> None:
        self._catalog = catalog
        self._emit: Any = writer_for(catalog)
        if analyzer is not None:
            analyzer.subscribe(self._emit)
            self._emit = analyzer
        self._run = compose_run(
            metadata={"scan_id": last_scan_id(catalog) + 1, "plan_type": "offline", **start}
        )
        self._emit("start", self._run.start_doc)

    def add_stream(self, description: Document, batches: int, rows: Sequence[Document] = ()) -> None:
        """Announce batches. Each has one event, from a row of Tiled's table, unless there are no rows."""
        stream = self._run.compose_descriptor(**description)
        self._emit("descriptor", stream.descriptor_doc)
        data_keys = description["data_keys"]
        names = digitizers_in(data_keys)
        resources = [each for name in names for each in compose_resources(name, data_keys)]
        for resource in resources:
            self._emit(
                "stream_resource", {**resource.stream_resource_doc, "run_start": self._run.start_doc["uid"]}
            )
        batch_samples = max(math.prod(data_keys[f"{name}_traces"]["shape"]) for name in names)
        step = 1 if rows else max(1, ANNOUNCED_SAMPLES // batch_samples)
        batches = min(batches, len(rows)) if rows else batches
        columns = [key for key in data_keys if "external" not in data_keys[key]]
        for index, first in enumerate(range(0, batches, step)):
            indices = StreamRange(start=first, stop=min(first + step, batches))
            event = StreamRange(start=index + 1, stop=index + 2)
            for resource in resources:
                self._emit(
                    "stream_datum", resource.compose_stream_datum(indices, event, stream.descriptor_doc)
                )
            if rows:
                row = rows[first]
                data, timestamps = ({key: row[prefix + key] for key in columns} for prefix in ("", "ts_"))
                self._emit("event", stream.compose_event(data, timestamps, time=row["time"]))

    def close(self) -> Any:
        """End the run, and return it from the catalog."""
        self._emit("stop", self._run.compose_stop())
        return self._catalog[self._run.start_doc["uid"]]

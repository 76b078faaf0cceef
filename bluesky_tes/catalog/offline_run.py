"""The documents of a run whose traces are already on disk."""

from collections.abc import Mapping, Sequence
from typing import Any

from event_model import StreamRange, compose_run

from ..callbacks.relay import Document
from ..devices.trace_stream import compose_resources
from ..formats.trace_store import digitizers_in
from .embedded import last_scan_id


class OfflineRun:
    """Sends `emit` what a RunEngine would have sent. `emit` must end in the catalog."""

    def __init__(self, catalog: Any, emit: Any, start: Mapping[str, Any]) -> None:
        self._catalog, self._emit = catalog, emit
        self._run = compose_run(
            metadata={"scan_id": last_scan_id(catalog) + 1, "plan_type": "offline", **start}
        )
        emit("start", self._run.start_doc)

    def add_stream(self, description: Document, batches: int, rows: Sequence[Document] = ()) -> None:
        """Announce batches, each with its row of Tiled's table of events, or else all at once."""
        stream = self._run.compose_descriptor(**description)
        self._emit("descriptor", stream.descriptor_doc)
        data_keys = description["data_keys"]
        resources = [each for name in digitizers_in(data_keys) for each in compose_resources(name, data_keys)]
        for resource in resources:
            self._emit(
                "stream_resource", {**resource.stream_resource_doc, "run_start": self._run.start_doc["uid"]}
            )

        def announce(start: int, stop: int) -> None:
            indices, event = StreamRange(start=start, stop=stop), StreamRange(start=start + 1, stop=start + 2)
            for resource in resources:
                self._emit(
                    "stream_datum", resource.compose_stream_datum(indices, event, stream.descriptor_doc)
                )

        if batches and not rows:
            announce(0, batches)
        columns = [key for key in data_keys if "external" not in data_keys[key]]
        for batch, row in enumerate(rows[:batches]):
            announce(batch, batch + 1)
            data, timestamps = {key: row[key] for key in columns}, {key: row[f"ts_{key}"] for key in columns}
            self._emit("event", stream.compose_event(data, timestamps, time=row["time"]))

    def close(self) -> Any:
        """End the run, and return it from the catalog."""
        self._emit("stop", self._run.compose_stop())
        return self._catalog[self._run.start_doc["uid"]]

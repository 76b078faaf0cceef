"""Storing runs in Tiled, so that a killed process loses only its last second of readings.

`TiledWriter` sends events either 200 at a time, or one by one, which is too slow. It has no public way to
send what it holds, so this module, and no other, uses its private `_RunWriter`. pyproject.toml bounds the
version, and the tests of a killed run check the assumptions.
"""

import threading
from typing import Any

from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from event_model import RunRouter

from ..callbacks.relay import Document

FLUSH_DELAY = 1.0  # Seconds from an event until it is sent to Tiled.


def writer_for(catalog: Any) -> RunRouter:
    """Return a callback that stores runs in a catalog."""
    client = catalog.include_data_sources()

    def begin_run(name: str, start: Document) -> tuple[list[Any], list[Any]]:
        normalizer = RunNormalizer()
        normalizer.subscribe(_TimedWriter(client, max_array_size=0))  # SQLite's tables take no arrays.
        return [normalizer], []

    return RunRouter([begin_run])


class _TimedWriter(_RunWriter):
    """Writes one run, and sends whatever has waited for `FLUSH_DELAY`."""

    def __init__(self, client: Any, **options: Any) -> None:
        super().__init__(client, **options)
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None
        self._awaits_event = False  # A batch's datums have come, but not its event.
        self._errors: list[Exception] = []  # From the timer's thread; the next document raises them.
        self._real_columns: dict[str, set[str]] = {}

    def __call__(self, name: str, doc: Document, validate: bool = False) -> Any:
        with self._lock:
            self._awaits_event = name == "stream_datum"
            if name == "event" and self._timer is None:
                self._timer = threading.Timer(FLUSH_DELAY, self._flush)
                self._timer.daemon = True
                self._timer.start()
            elif name == "stop" and self._timer:
                self._timer.cancel()
                self._timer = None
            result = super().__call__(name, doc, validate)
            if self._errors:
                raise self._errors.pop()
            return result

    def descriptor(self, doc: Any) -> None:
        self._real_columns[doc["uid"]] = {
            name for name, key in doc["data_keys"].items() if _may_become_real(name, key, doc["data_keys"])
        }
        super().descriptor(doc)

    def event(self, doc: Any) -> None:
        # The first rows fix a column's type, and Tiled would refuse 1.5 in a column that began with 0.
        columns = self._real_columns[doc["descriptor"]]
        data = {
            name: float(value) if name in columns and type(value) is int and value == float(value) else value
            for name, value in doc["data"].items()
        }
        super().event(doc | {"data": data})

    def _flush(self) -> None:
        with self._lock:
            has_stopped, self._timer = self._timer is None, None
            if has_stopped or self._awaits_event:  # The event that is on its way starts a new timer.
                return
            try:
                for stream, rows in self._internal_data_cache.items():
                    if rows:
                        self._write_internal_data(rows, self._desc_nodes[stream])
                        rows.clear()
                while self._external_data_cache:
                    self._write_external_data(self._external_data_cache.popitem()[1])
            except Exception as error:
                self._errors.append(error)


def _may_become_real(name: str, key: Document, data_keys: Document) -> bool:
    """Tell whether a column may hold 1.5 later. Ophyd takes a soft signal's type from its present value."""
    is_batch_number = name.endswith("_batch") and f"{name.removesuffix('batch')}scale" in data_keys
    is_soft_integer = key["dtype"] == "integer" and key["source"].startswith("SIM:")
    return key["dtype"] == "number" or (is_soft_integer and not is_batch_number)

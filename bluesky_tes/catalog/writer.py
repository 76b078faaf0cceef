"""Storing runs in Tiled, so that a killed process loses only its last seconds of readings.

`TiledWriter` sends events either 200 at a time, or one by one, which is too slow. It also makes three
requests for each external dataset, where an embedded catalog needs one, and a run has about twenty. There is
no public way to change either, so this module, and no other, uses its private `_RunWriter`. pyproject.toml
bounds the version, and every test of a stored run checks the assumptions.
"""

import threading
import time
from typing import Any

from bluesky_tiled_plugins.writing.consolidators import consolidator_factory
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from event_model import RunRouter

from ..callbacks.relay import Document
from ..callbacks.results import SOURCE
from .opening import trace_directory

FLUSH_DELAY = 1.0  # Seconds from an event until it is sent to Tiled.
# Slow sending is done less often, to take only this share of the time, but at least once in so many seconds.
FLUSH_SHARE, LONGEST_DELAY = 0.03, 3.0


def writer_for(catalog: Any) -> RunRouter:
    """Return a callback that stores runs in a catalog."""
    client = catalog.include_data_sources()
    kind = _EmbeddedWriter if trace_directory(catalog) else _TimedWriter

    def begin_run(name: str, start: Document) -> tuple[list[Any], list[Any]]:
        return [_Normalizers(kind(client, max_array_size=0))], []  # SQLite's tables take no arrays.

    return RunRouter([begin_run])


class _Normalizers:
    """Gives the streams of tags a `RunNormalizer` of their own.

    One normalizer refuses a name that is external in one stream and not in another. A user's motor
    called ``amplitude`` would then clash with the column of our photons.
    """

    def __init__(self, writer: _RunWriter) -> None:
        self._of_others, self._of_tags = RunNormalizer(), RunNormalizer()
        self._of_others.subscribe(writer)
        self._of_tags.subscribe(writer)

    def __call__(self, name: str, doc: Document) -> None:
        if (
            name == "descriptor"
            and doc["data_keys"]
            and all(_is_tag_column(key) for key in doc["data_keys"].values())
        ):
            self._of_tags(name, doc)
        else:
            self._of_others(name, doc)


class _TimedWriter(_RunWriter):
    """Writes one run, and sends whatever has waited for `FLUSH_DELAY`."""

    def __init__(self, client: Any, **options: Any) -> None:
        super().__init__(client, **options)
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None
        self._awaits_event = False  # A batch's datums have come, but not its event.
        self._errors: list[Exception] = []  # From the timer's thread; the next document raises them.
        self._real_columns: dict[str, set[str]] = {}
        self._delay = FLUSH_DELAY

    def __call__(self, name: str, doc: Document, validate: bool = False) -> Any:
        with self._lock:
            self._awaits_event = name == "stream_datum"
            if name == "event" and self._timer is None:
                self._timer = threading.Timer(self._delay, self._flush)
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

    def _send_datums(self) -> None:
        for uid in list(self._external_data_cache):
            self._write_external_data(self._external_data_cache.pop(uid))

    def _flush(self) -> None:
        with self._lock:
            has_stopped, self._timer = self._timer is None, None
            if has_stopped or self._awaits_event:  # The event that is on its way starts a new timer.
                return
            began, was_first = time.monotonic(), not self._internal_tables
            try:
                for stream, rows in self._internal_data_cache.items():
                    if rows:
                        self._write_internal_data(rows, self._desc_nodes[stream])
                        rows.clear()
                self._send_datums()
            except Exception as error:
                self._errors.append(error)
            if not was_first:  # The first time, the tables have to be made too.
                self._delay = min(max(FLUSH_DELAY, (time.monotonic() - began) / FLUSH_SHARE), LONGEST_DELAY)


class _EmbeddedWriter(_TimedWriter):
    """Leaves out the requests that only tell a server's live subscribers of news."""

    def stop(self, doc: Any) -> None:
        self._send_datums()
        super().stop(doc)

    def _close_stream_tree(self) -> None:
        pass

    def _write_external_data(self, doc: Any) -> None:
        """Register a new dataset with its rows, and not first empty."""
        stream, uid = self._desc_nodes[doc["descriptor"]], doc["stream_resource"]
        resource = self._stream_resource_cache[uid]
        full_name = f"{stream.item['id']}_{resource['data_key']}"
        if full_name in self._sres_nodes:
            super()._write_external_data(doc)
            return
        consolidator = consolidator_factory(resource, stream.metadata)
        consolidator.consume_stream_datum(doc)
        source = consolidator.get_data_source()
        node = stream.new(
            source.structure_family, [source], key=consolidator.data_key, access_tags=self.access_tags
        )
        for key in uid, full_name:
            self._sres_nodes[key], self._consolidators[key] = node, consolidator


def _is_tag_column(key: Document) -> bool:
    return key["source"] == SOURCE and "external" in key


def _may_become_real(name: str, key: Document, data_keys: Document) -> bool:
    """Tell whether a column may hold 1.5 later. Ophyd takes a soft signal's type from its present value."""
    is_batch_number = name.endswith("_batch") and f"{name.removesuffix('batch')}scale" in data_keys
    is_soft_integer = key["dtype"] == "integer" and key["source"].startswith("SIM:")
    return key["dtype"] == "number" or (is_soft_integer and not is_batch_number)

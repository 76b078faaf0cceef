"""What a derived run takes from a stored stream: its traces and readings, but no earlier results."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..callbacks.relay import Document
from ..callbacks.results import SOURCE
from ..streams.keys import device_of, digitizers_in
from .layout import label
from .raw import RawTraces


class StoredStream:
    """One stream of a run, with the traces of one or more channels.

    Attributes
    ----------
    channels, batches
        The traces of each channel, and the number of batches that all of them have finished.
    rows
        The stream's events, as rows of Tiled's table; none for a fly scan or an import.
    has_lost_readings
        Whether the process was killed before the last batches' events were stored.
    """

    def __init__(self, run: Any, channels: Sequence[RawTraces]) -> None:
        for channel in channels:
            if not channel.file.is_file():
                raise FileNotFoundError(f"{label(run)}: its trace file, {channel.file}, is missing")
        self.channels, self._stream = channels, channels[0].stream
        self.batches = min(channel.batch_count() for channel in channels)
        if self.batches and not all(channel.kept_batches().size for channel in channels):
            raise ValueError(f"{label(run)} kept no traces to analyse again; run_tags reads its tags")
        parts = self._stream.base
        self.rows: list[Document] = parts["internal"].read().to_dict("records") if "internal" in parts else []
        self.has_lost_readings = 0 < len(self.rows) < self.batches

    def description(self) -> Document:
        """Return the keywords for the derived descriptor."""
        metadata = self._stream.metadata_copy()[0]
        files = digitizers_in(metadata["data_keys"]).values()
        data_keys = {
            column: key
            for column, key in metadata["data_keys"].items()
            if key["source"] in files or column in self._columns
        }
        object_keys = defaultdict(list)
        for column, key in data_keys.items():
            if "object_name" in key:
                object_keys[key["object_name"]].append(column)
        hints = {
            device: {"fields": [column for column in hint.get("fields", ()) if column in data_keys]}
            for device, hint in metadata.get("hints", {}).items()
        }
        return {
            "name": self._stream.item["id"],
            "data_keys": data_keys,
            "object_keys": dict(object_keys),
            "hints": hints,
            "configuration": metadata.get("configuration"),
        }

    def events(self) -> list[Document]:
        """Return a row for each batch. Readings that were lost are NaN, or empty if they are text."""
        if not self.has_lost_readings:
            return self.rows
        data_keys, last = self._stream.metadata["data_keys"], self.rows[-1]
        numbers = {f"{device_of(data_keys, channel.name)}_batch" for channel in self.channels}
        lost = {column: "" if isinstance(last[column], str) else math.nan for column in self._columns}
        rows = self.rows + [last | lost] * (self.batches - len(self.rows))
        # A column that is to hold NaN must be real in every row.
        return [
            {column: _as_real(value) for column, value in row.items()} | dict.fromkeys(numbers, batch)
            for batch, row in enumerate(rows)
        ]

    @property
    def _columns(self) -> list[str]:
        """The readings in the table that did not come from an earlier analysis."""
        data_keys, stored = self._stream.metadata["data_keys"], self.rows[0] if self.rows else ()
        return [column for column, key in data_keys.items() if column in stored and key["source"] != SOURCE]


def _as_real(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value

"""What a derived run takes from a stored stream: its traces and readings, but no earlier results."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.methods import CALIBRATION_SAMPLES
from ..analysis.traces import Traces
from ..callbacks.relay import Document
from ..callbacks.results import SOURCE
from ..devices.trace_stream import TraceStream
from ..formats.atomic import StrPath
from ..formats.trace_store import read_batches
from ..streams.keys import device_of, digitizers_in
from .layout import label
from .raw import RawTraces


class StoredStream:
    """One stream of a run, with the traces of one or more channels.

    Attributes
    ----------
    kept
        The numbers of the batches that every channel has stored.
    rows
        The stream's events, as rows of Tiled's table; none for a fly scan or an import.
    is_thinned
        Whether some batches were not kept.
    has_lost_readings
        Whether the process was killed before the last batches' events were stored.
    """

    def __init__(self, run: Any, channels: Sequence[RawTraces]) -> None:
        for channel in channels:
            if not channel.file.is_file():
                raise FileNotFoundError(f"{label(run)}: its trace file, {channel.file}, is missing")
        self.channels, self._stream = channels, channels[0].stream
        batches = min(channel.batch_count() for channel in channels)
        self.kept = reduce(np.intersect1d, (channel.kept_batches() for channel in channels)).tolist()
        if batches and not self.kept:
            raise ValueError(f"{label(run)} kept no traces to analyse again; run_tags reads its tags")
        parts = self._stream.base
        self.rows: list[Document] = parts["internal"].read().to_dict("records") if "internal" in parts else []
        self.is_thinned = len(self.kept) < batches
        self.has_lost_readings = 0 < len(self.rows) < batches

    def first_traces(self, channel: RawTraces) -> Traces:
        """Return as many of a channel's traces as a calibration can use."""
        size = channel.batch_size
        wanted = max(1, CALIBRATION_SAMPLES // channel.samples)
        if not self.is_thinned:
            return channel.read(0, wanted)
        batches = self.kept[: math.ceil(wanted / size)]
        return Traces.concatenate([channel.read(batch * size, (batch + 1) * size) for batch in batches])

    def description(self, directory: StrPath | None) -> Document:
        """Return the keywords for the derived descriptor. The batches of a thinned run are copied first."""
        metadata = self._stream.metadata_copy()[0]
        files = digitizers_in(metadata["data_keys"]).values()
        data_keys = {
            column: key
            for column, key in metadata["data_keys"].items()
            if (key["source"] in files and not self.is_thinned) or column in self._columns
        }
        for channel in self.channels if self.is_thinned else ():
            device = metadata["data_keys"][f"{channel.name}_traces"].get("digitizer")
            data_keys |= self._copy_kept(channel, Path(directory or channel.file.parent), device)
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
        """Return a row for each kept batch. Readings that were lost are NaN, or empty if they are text."""
        if not self.rows:
            return []
        rows = [self.rows[batch] if batch < len(self.rows) else self._lost_row() for batch in self.kept]
        if self.has_lost_readings:  # A column that is to hold NaN must be real throughout.
            rows = [{key: _as_real(value) for key, value in row.items()} for row in rows]
        # Tiled numbers the rows of a trace file as they are announced.
        numbers = {f"{device}_batch" for device in self._devices} & set(self._columns)
        return [row | dict.fromkeys(numbers, index) for index, row in enumerate(rows)]

    @property
    def _devices(self) -> set[str]:
        data_keys = self._stream.metadata["data_keys"]
        return {device_of(data_keys, channel.name) for channel in self.channels}

    @property
    def _columns(self) -> list[str]:
        """The readings in the table that did not come from an earlier analysis."""
        data_keys, stored = self._stream.metadata["data_keys"], self.rows[0] if self.rows else ()
        return [column for column, key in data_keys.items() if column in stored and key["source"] != SOURCE]

    def _lost_row(self) -> Document:
        last = self.rows[-1]
        return last | {column: "" if isinstance(last[column], str) else math.nan for column in self._columns}

    def _copy_kept(self, channel: RawTraces, directory: Path, device: str | None) -> Document:
        """Copy the kept batches to a new trace file, since a run cannot skip rows. Return its data keys."""
        copy = None
        try:
            for batch in self.kept:
                traces = Traces.concatenate(list(read_batches(channel.file, batch, batch + 1)))
                copy = copy or TraceStream(channel.name, directory, traces, digitizer=device)
                copy.writer.append(traces)
        finally:
            if copy:
                copy.writer.close()
        assert copy
        return copy.data_keys


def _as_real(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value

"""Write tags as a PicoQuant PTU file in T2 mode, for software made for time taggers."""

import struct
import uuid
from collections.abc import Iterable
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..analysis.arrays import Floats, Ints
from ..analysis.tags import Tags

FORMAT_VERSION = 2
TICK = 1e-12
ROUNDING = 1e-4  # Share of a trace by which gapless traces may overlap, since scopes round the interval.

# A HydraHarp V2 record, which every reader knows: a special bit, 6 bits of channel, 25 bits of time.
RECORD_TYPE = 0x01010204
TIME_BITS = 25
TIME_MASK = (1 << TIME_BITS) - 1
PHOTON, LIVE_START, LIVE_STOP, TRACE_START, OVERFLOW = 0, 65, 66, 68, 127
MOST_WRAPS = 127  # In one overflow record; ptufile multiplies them out in 32 bits.
LONGEST_GAP = 86_400  # Seconds. Time without photons also takes records: 80 MB a day.

EMPTY, INTEGER, FLOAT, DATE, TEXT = 0xFFFF0008, 0x10000008, 0x20000008, 0x21000008, 0x4001FFFF
DAY_ZERO = datetime(1899, 12, 30)


def write_ptu(batches: Iterable[Tags], path: Path) -> None:
    """Write consecutive batches, one at a time.

    Time runs in picoseconds from the first trace's first sample: on the digitizer's clock if the tags have
    start times, else with the traces laid end to end. Photons are on the first input. Marker bits 1 and 2
    start and stop a live window, and bit 4 starts a trace. Tags outside their trace are left out.

    Raises
    ------
    ValueError
        If the start times do not fit on one time axis.
    """
    with path.open("wb") as file:
        writer = _Writer(file)
        for tags in batches:
            writer.write(tags)
        writer.finish()


class _Writer:
    """The clock and the record count, which carry over from batch to batch."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._origin_ps: int | None = None
        self._end = 0
        self._wraps = 0
        self._records = 0
        self._source = {"Method": "", "Calibration": ""}
        file.write(self._header())

    def write(self, tags: Tags) -> None:
        """Append one batch."""
        if not tags.trace_count:
            return
        self._source = {"Method": tags.method, "Calibration": tags.calibration.id if tags.calibration else ""}
        earliest, starts = self._end, self._trace_starts(tags)
        inside = (tags.time >= 0) & (tags.time < tags.trace_duration)
        events = {
            LIVE_STOP: starts[tags.live.trace] + _ticks(tags.live.stop.clip(0, tags.trace_duration)),
            TRACE_START: starts,
            LIVE_START: starts[tags.live.trace] + _ticks(tags.live.start.clip(0, tags.trace_duration)),
            PHOTON: starts[tags.trace[inside]] + _ticks(tags.time[inside]),
        }
        time = np.concatenate(list(events.values())).clip(min=earliest)
        kind = np.repeat(list(events), [times.size for times in events.values()])
        order = np.argsort(time, kind="stable")
        records = self._encode(kind[order], time[order])
        self._file.write(records.tobytes())
        self._records += records.size

    def finish(self) -> None:
        """Complete the header, which states the number of records."""
        self._file.seek(0)
        self._file.write(self._header())

    def _trace_starts(self, tags: Tags) -> Ints:
        duration = round(tags.trace_duration / TICK)
        if tags.start_times_ps is None:
            starts = self._end + duration * np.arange(tags.trace_count)
        else:
            if self._origin_ps is None:
                self._origin_ps = int(tags.start_times_ps[0]) - self._end
            starts = tags.start_times_ps - self._origin_ps
        gaps = np.diff(starts, prepend=self._end - duration) - duration
        if gaps.min() < -ROUNDING * duration or gaps.max() * TICK > LONGEST_GAP:
            raise ValueError(
                "a PTU file has one time axis, but the start times of these traces overlap, are out of "
                "order or lie days apart. Write each acquisition to its own file, or save the tags as .h5"
            )
        self._end = int(starts[-1]) + duration
        return starts

    def _encode(self, kind: Ints, time: Ints) -> NDArray[np.uint32]:
        """Pack events, each after the overflow records that carry the clock to it."""
        wraps = np.diff(time >> TIME_BITS, prepend=self._wraps)
        self._wraps = int(time[-1]) >> TIME_BITS
        overflows = -(-wraps // MOST_WRAPS)
        position = np.cumsum(overflows + 1) - 1
        records = np.full(position[-1] + 1, OVERFLOW << TIME_BITS | MOST_WRAPS, "<u4")
        last_overflow = wraps - (overflows - 1) * MOST_WRAPS
        records[position[wraps > 0] - 1] = OVERFLOW << TIME_BITS | last_overflow[wraps > 0]
        records[position] = kind << TIME_BITS | time & TIME_MASK
        return records

    def _header(self) -> bytes:
        """Return the header. Its length is fixed, so `finish` can write it again in place."""
        milliseconds = -(-self._end // 10**9)
        entries: dict[str, int | float | str | datetime] = {
            "File_GUID": f"{{{uuid.uuid4()}}}",
            "File_CreatingTime": datetime.now(),
            "CreatorSW_Name": "bluesky-tes",
            "CreatorSW_Version": version("bluesky-tes"),
            "HW_Type": "HydraHarp",  # The kind of record. phconvert does not open a file without it.
            "BlueskyTES_FormatVersion": FORMAT_VERSION,
            **{f"BlueskyTES_{name}": text for name, text in self._source.items()},
            "Measurement_Mode": 2,
            "Measurement_SubMode": 0,
            "MeasDesc_GlobalResolution": TICK,
            "MeasDesc_Resolution": TICK,
            "MeasDesc_BinningFactor": 1,
            "MeasDesc_AcquisitionTime": milliseconds,
            "TTResult_StopAfter": milliseconds,
            "TTResult_SyncRate": 0,
            "TTResult_NumberOfRecords": self._records,
            "TTResultFormat_TTTRRecType": RECORD_TYPE,
            "TTResultFormat_BitsPerRecord": 32,
        }
        body = b"".join(_entry(name, value) for name, value in entries.items())
        return b"PQTTTR\0\0" + b"1.0.00\0\0" + body + struct.pack("<32siIq", b"Header_End", -1, EMPTY, 0)


def _ticks(seconds: Floats) -> Ints:
    return np.rint(seconds / TICK).astype(np.int64)


def _entry(name: str, value: int | float | str | datetime) -> bytes:
    label = struct.pack("<32si", name.encode(), -1)
    if isinstance(value, str):
        return label + struct.pack("<Iq64s", TEXT, 64, value.encode())
    if isinstance(value, datetime):
        return label + struct.pack("<Id", DATE, (value - DAY_ZERO) / timedelta(days=1))
    if isinstance(value, float):
        return label + struct.pack("<Id", FLOAT, value)
    return label + struct.pack("<Iq", INTEGER, value)

"""Traces as a LeCroy oscilloscope sends them: the LECROY_2_3 template."""

import struct
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ...analysis.traces import Traces

EXTRA_POINTS = 2  # A scope sends two points more than fit on its screen.
SWITCHED_ON = datetime(2026, 1, 1)


def pack_waveform(
    traces: Traces, *, bits: int, byte_order: str, sample_bytes: int, first_sample: float = 0.0
) -> bytes:
    """Pack a sequence of `bits`-bit codes, in the byte order ``<`` or ``>``.

    `first_sample` is the seconds from each trigger to the first sample of its trace.
    """
    assert traces.start_times_ps is not None
    words = np.pad(traces.counts, ((0, 0), (0, EXTRA_POINTS)), mode="edge") << (16 - bits)
    dropped_bits = 16 - 8 * sample_bytes
    data = (words >> dropped_bits).astype(f"{byte_order}i{sample_bytes}")
    times = np.zeros((len(traces), 2), f"{byte_order}f8")
    times[:, 0] = (traces.start_times_ps - traces.start_times_ps[0]) * 1e-12
    times[:, 1] = first_sample
    minutes, picoseconds = divmod(int(traces.start_times_ps[0]), 60 * 10**12)
    stamp = SWITCHED_ON + timedelta(minutes=minutes)
    step = 2.0 ** (16 - bits - dropped_bits)
    top = 2 ** (8 * sample_bytes - 1)

    fields: list[tuple[Any, ...]] = [
        (0, "16s16s", b"WAVEDESC", b"LECROY_2_3"),
        (32, "hh", sample_bytes - 1, byte_order == "<"),
        (36, "i", 346),
        (48, "i", times.nbytes),
        (60, "i", data.nbytes),
        (76, "16s", b"LECROYSIMULATED"),
        (116, "iiii", data.size, traces.counts.size, 0, data.size - 1),
        (136, "iiii", 1, 0, len(traces), 1),
        (156, "ffff", traces.volts_per_count / step, -traces.offset, top - max(step, 1), -top),
        (172, "hhfd", bits, len(traces), traces.sample_interval, first_sample),
        (196, "48s48s", b"V", b"S"),
        (296, "dBBBBh", picoseconds * 1e-12, stamp.minute, stamp.hour, stamp.day, stamp.month, stamp.year),
        (328, "f", 1.0),
    ]
    descriptor = bytearray(346)
    for offset, layout, *values in fields:
        struct.pack_into(byte_order + layout, descriptor, offset, *values)
    return b"".join([descriptor, times.tobytes(), data.tobytes()])

import struct

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from bluesky_tes.sim import CoherentLight, Detector

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def traces():
    """A few simulated traces, in counts."""
    return Detector().record(CoherentLight(3e5), 24, seed=5).traces


@pytest.fixture
def small_batches(monkeypatch):
    """Make a few traces count as a large file."""
    for module in ("batches", "arrays.stored", "readers.hdf5"):
        monkeypatch.setattr(f"bluesky_tes.formats.{module}.BATCH_SAMPLES", 12_000)


@pytest.fixture(scope="session")
def pack_trc():
    """Return a function that spells counts as a LeCroy waveform; `patches` overwrite header fields."""

    def pack(counts, order="<", gain=2.0**-14, offset=0.0, second=0.0, patches=()):
        counts = np.atleast_2d(counts)
        data = counts.astype(counts.dtype.newbyteorder(order)).tobytes()
        segments = len(counts)
        times = np.c_[np.arange(segments) * 1e-3, np.full(segments, -1e-6)].astype(f"{order}f8")
        table = times.tobytes() if segments > 1 else b""
        header = bytearray(346)
        for position, layout, *values in (
            (0, "16s16s", b"WAVEDESC", b"LECROY_2_3"),
            (32, "2h", counts.itemsize - 1, order == "<"),
            (36, "7i", 346, 0, 0, len(table), 0, 0, len(data)),
            (116, "8i", counts.size, counts.size, 0, counts.size - 1, 0, 1, 0, segments),
            (156, "4f2hfd", gain, offset, 32000, -32000, 8, segments, 2e-9, -1e-6),
            (196, "48s48s", b"V", b"S"),
            (296, "d4Bh", second, 30, 12, 23, 5, 2017),
            *patches,
        ):
            struct.pack_into(order + layout, header, position, *values)
        body = header + table + data
        return b"#9%09d" % len(body) + body

    return pack

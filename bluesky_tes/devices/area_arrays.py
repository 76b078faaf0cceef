"""Reading the arrays of an areaDetector's StdArrays plugin."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .channel_access import Pvs

AXES = ("channels", "traces", "samples")
FIELD_TYPES = {"CHAR": "i1", "SHORT": "i2", "LONG": "i4", "INT64": "i8", "FLOAT": "f4", "DOUBLE": "f8"}

WaitUntil = Callable[[Callable[[], object], str], None]


class ArrayReader:
    """Turns the plugin's flat waveform into an array of channels, traces and samples."""

    def __init__(self, pvs: Pvs, axes: Sequence[str], wait_until: WaitUntil) -> None:
        self._pvs, self._axes, self._wait_until = pvs, tuple(axes), wait_until
        self.previous: NDArray[Any] | None = None

    def read(self, channels: Sequence[int]) -> list[NDArray[Any]]:
        """Return each channel's counts from a new array, one trace a row, in the driver's own type."""
        data, shape, dtype = self._read_new_data(), self._read_shape(), self._read_data_type()
        size = math.prod(shape.values())
        if data.size < size:
            raise ValueError(
                f"{self._pvs.name('data')} is short: {data.size} of {size} samples; "
                "raise its NELEMENTS and EPICS_CA_MAX_ARRAY_BYTES, or lower traces_per_batch"
            )
        for channel in channels:
            if not 0 <= channel < shape.get("channels", 1):
                raise ValueError(f"there is no channel {channel} in arrays of {shape}; check axes=")
        shape = {axis: 1 for axis in AXES if axis not in shape} | shape
        array = data[:size].reshape(list(shape.values())).transpose([list(shape).index(a) for a in AXES])
        # Channel Access has no unsigned types. This cast undoes the IOC's.
        return [np.ascontiguousarray(array[channel], dtype) for channel in channels]

    def _read_new_data(self) -> NDArray[Any]:
        """The waveform can lag behind the counters. Noise never repeats, so a repeat is an old array."""
        previous = self.previous

        def is_new() -> bool:
            data = self.previous = np.atleast_1d(self._pvs.get("data"))
            return previous is None or not np.array_equal(data, previous) or not np.diff(data).any()

        self._wait_until(is_new, f"new samples; {self._pvs.name('data')} is stale")
        assert self.previous is not None
        return self.previous

    def _read_shape(self) -> dict[str, int]:
        pvs, axes = self._pvs, self._axes
        sizes = [int(pvs.get(role)) if role in pvs else 0 for role in ("size0", "size1", "size2")]
        if any(size > 1 for size in sizes[len(axes) :]):
            raise ValueError(f"arrays of the sizes {sizes}, fastest first, do not fit the axes {axes}")
        return dict(zip(axes, [max(size, 1) for size in sizes[: len(axes)]][::-1], strict=True))

    def _read_data_type(self) -> np.dtype[Any]:
        dtype = np.dtype(self._pvs.get_text("data_type").lower())
        if "field_type" in self._pvs:
            field = self._pvs.get_text("field_type")
            carrier = np.dtype(FIELD_TYPES.get(field.removeprefix("U"), "i1"))
            if carrier.itemsize < dtype.itemsize or (dtype.kind == "f" and carrier.kind != "f"):
                raise ValueError(f"{self._pvs.name('data')} is of type {field}, which cannot hold {dtype}")
        return dtype

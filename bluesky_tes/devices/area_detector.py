"""A digitizer behind EPICS areaDetector."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component

from ..analysis.arrays import Ints
from ..analysis.traces import Traces
from .channel_access import Pvs
from .digitizer import Digitizer
from .instrument import Setting

PV_NAMES = {
    "acquire": "{cam}Acquire",
    "state": "{cam}DetectorState_RBV",
    "acquired": "{cam}ArrayCounter_RBV",
    "image_mode": "{cam}ImageMode",
    "trigger_mode": "{cam}TriggerMode",
    "array_callbacks": "{cam}ArrayCallbacks",
    "wait_for_plugins": "{cam}WaitForPlugins",
    "traces": "{cam}SizeY",
    "start_times": None,
    "enable": "{image}EnableCallbacks",
    "data": "{image}ArrayData",
    "field_type": "{image}ArrayData.FTVL",
    "data_type": "{image}DataType_RBV",
    "size0": "{image}ArraySize0_RBV",
    "size1": "{image}ArraySize1_RBV",
    "size2": "{image}ArraySize2_RBV",
    "published": "{image}ArrayCounter_RBV",
    "dropped": "{image}DroppedArrays_RBV",
}
READ_BACK = ("image_mode", "trigger_mode", "array_callbacks", "enable")  # From the same name with _RBV.
OPTIONAL = {"trigger_mode", "wait_for_plugins", "traces", "start_times", "field_type", "size1", "size2"}
BUSY_STATES = ("Acquire", "Readout", "Aborting")
AXES = ("traces", "channels", "samples")
FIELD_TYPES = {"CHAR": "i1", "SHORT": "i2", "LONG": "i4", "INT64": "i8", "FLOAT": "f4", "DOUBLE": "f8"}


class AreaDetectorDigitizer(Digitizer):
    """A digitizer with an areaDetector driver and a StdArrays plugin.

    A batch is one array or, if the IOC's arrays hold fewer traces, as many arrays as it takes.

    Parameters
    ----------
    prefix
        What comes before every PV name.
    volts_per_count, offset, sample_interval
        The scale: each a number, or the name of a PV that holds it.
    clip_levels
        The lowest and highest count of the ADC, so that clipped pulses are flagged.
    axes
        What an array's axes are, slowest first (areaDetector's dimension 0 is last): ``"samples"``
        with ``"traces"``, ``"channels"``, both or neither.
    channel
        The detector's index along ``"channels"``, from 0.
    trigger_mode
        The driver's name for triggering on the pulse generator.
    cam, image
        What comes before the names of the driver's and the plugin's PVs.
    pvs
        Names to use in place of the usual ones, by role; None for an optional PV that the IOC lacks.
    """

    trigger_mode = Component(Setting, read="_read_trigger_mode", kind="config")

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        volts_per_count: float | str,
        offset: float | str = 0.0,
        sample_interval: float | str = "{cam}TimeStep",
        clip_levels: tuple[float, float] | None = None,
        axes: Sequence[str] = ("traces", "samples"),
        channel: int = 0,
        trigger_mode: str = "External",
        cam: str = "cam1:",
        image: str = "image1:",
        pvs: Mapping[str, str | None] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(prefix, name=name, **kwargs)
        if "samples" not in axes or len(set(axes) & set(AXES)) != len(axes):
            raise ValueError(f"{name}: axes are 'samples' and any of 'traces' and 'channels', not {axes!r}")
        self._scale = {
            "sample_interval": sample_interval,
            "volts_per_count": volts_per_count,
            "offset": offset,
        }
        self._clip_levels, self._axes, self._channel = clip_levels, tuple(axes), channel
        self._trigger_mode = trigger_mode
        names = _pv_names(name, {} if "traces" in axes else {"traces": None}, pvs or {})
        names |= {key: value for key, value in self._scale.items() if isinstance(value, str)}
        names |= {f"{role}_rbv": f"{names[role]}_RBV" for role in READ_BACK if role in names}
        full = {
            role: prefix + pv.replace("{cam}", cam).replace("{image}", image) for role, pv in names.items()
        }
        self._pvs = Pvs(full, self.timeout)
        self._previous: NDArray[Any] | None = None
        self._clock_zero: float | None = None
        self._is_at_rest = False

    def _read_trigger_mode(self) -> str:
        return self._pvs.get_text("trigger_mode_rbv") if "trigger_mode" in self._pvs else ""

    def _set_up(self, traces: int) -> None:
        self._come_to_rest()
        choices = {
            "image_mode": "Single",
            "trigger_mode": self._trigger_mode,
            "array_callbacks": "Enable",
            "enable": "Enable",
            "wait_for_plugins": "Yes",
        }
        for role, choice in choices.items():
            if role in self._pvs:
                self._choose(role, choice)
        if "traces" in self._pvs:
            self._pvs.put("traces", traces)
        self._previous = self._clock_zero = None

    def _choose(self, role: str, choice: str) -> None:
        self._pvs.put(role, choice)
        if role in READ_BACK:
            awaited = f"{self._pvs.name(role)} to read back {choice}"
            self.wait_until(lambda: self._pvs.get_text(f"{role}_rbv") == choice, awaited)

    def _disarm(self) -> None:
        self._is_at_rest = False
        self._pvs.put("acquire", 0, wait=False)

    def _come_to_rest(self) -> None:
        """Stop, and let an array that is under way arrive, or it would pass for the next one."""
        self._pvs.put("acquire", 0)
        self.wait_until(lambda: self._pvs.get_text("state") not in BUSY_STATES, "it to stop")
        self._is_at_rest = True

    def _acquire(self, traces: int) -> Traces:
        if not self._is_at_rest:
            self._come_to_rest()
        arrays = [self._take_array()]
        while sum(map(len, arrays)) < traces:
            arrays.append(self._take_array())
        return (Traces.concatenate(arrays) if len(arrays) > 1 else arrays[0])[:traces]

    def _take_array(self) -> Traces:
        pvs = self._pvs
        acquired, dropped, published = map(pvs.get, ("acquired", "dropped", "published"))

        def is_acquired() -> bool:
            if pvs.get_text("state") == "Error" and not pvs.get("acquire"):
                raise RuntimeError(f"{pvs.name('state')} reports an error")
            return pvs.get("acquired") != acquired

        def is_published() -> bool:
            if pvs.get("dropped") > dropped:
                raise RuntimeError(f"an array was dropped on its way to {pvs.name('data')}")
            return pvs.get("published") != published and not pvs.get("acquire")

        pvs.put("acquire", 1, wait=False)
        self.wait_until(is_acquired, "a trigger")
        self.wait_until(is_published, f"a new array; {pvs.name('data')} is stale")
        counts = self._arrange(self._read_new_data())
        scale = {key: float(pvs.get(key) if key in pvs else value) for key, value in self._scale.items()}
        start_times = self._read_start_times(len(counts))
        if pvs.get("acquired") != acquired + 1:
            raise RuntimeError(f"{pvs.name('acquired')} counted arrays that we did not ask for")
        return Traces(counts, **scale, start_times_ps=start_times, clip_levels=self._clip_levels)

    def _read_new_data(self) -> NDArray[Any]:
        """The waveform record can lag behind the counters. Noise never repeats, so a repeat is stale."""
        previous = self._previous

        def is_new() -> bool:
            data = self._previous = np.atleast_1d(self._pvs.get("data"))
            return previous is None or not np.array_equal(data, previous) or not np.diff(data).any()

        self.wait_until(is_new, f"new samples; {self._pvs.name('data')} is stale")
        assert self._previous is not None
        return self._previous

    def _arrange(self, data: NDArray[Any]) -> NDArray[Any]:
        """Turn the flat waveform into one trace a row, of the driver's own type."""
        pvs = self._pvs
        sizes = [int(pvs.get(role)) if role in pvs else 0 for role in ("size0", "size1", "size2")]
        if any(size > 1 for size in sizes[len(self._axes) :]):
            raise ValueError(f"arrays of the sizes {sizes}, fastest first, do not fit the axes {self._axes}")
        shape = dict(zip(self._axes, [max(size, 1) for size in sizes[: len(self._axes)]][::-1], strict=True))
        size = math.prod(shape.values())
        if data.size < size:
            raise ValueError(
                f"{pvs.name('data')} is short: {data.size} of {size} samples; "
                "raise its NELEMENTS and EPICS_CA_MAX_ARRAY_BYTES, or lower traces_per_batch"
            )
        if not 0 <= self._channel < shape.get("channels", 1):
            raise ValueError(f"there is no channel {self._channel} in arrays of {shape}")
        shape = {axis: 1 for axis in AXES if axis not in shape} | shape
        order = [list(shape).index(axis) for axis in AXES]
        array = data[:size].reshape(list(shape.values())).transpose(order)
        # Channel Access has no unsigned types: the cast undoes the IOC's.
        return np.ascontiguousarray(array[:, self._channel], self._read_data_type())

    def _read_data_type(self) -> np.dtype[Any]:
        dtype = np.dtype(self._pvs.get_text("data_type").lower())
        if "field_type" in self._pvs:
            field = self._pvs.get_text("field_type")
            carrier = np.dtype(FIELD_TYPES.get(field.removeprefix("U"), "i1"))
            if carrier.itemsize < dtype.itemsize or (dtype.kind == "f" and carrier.kind != "f"):
                raise ValueError(f"{self._pvs.name('data')} is of type {field}, which cannot hold {dtype}")
        return dtype

    def _read_start_times(self, traces: int) -> Ints | None:
        if "start_times" not in self._pvs:
            return None
        seconds = np.atleast_1d(self._pvs.get("start_times"))[:traces]
        if len(seconds) < traces or not np.isfinite(seconds).all():
            raise ValueError(f"{self._pvs.name('start_times')} does not hold {traces} times")
        if self._clock_zero is None:  # Picoseconds since 1970 or 1990 would overflow.
            self._clock_zero = seconds[0]
        return np.rint((seconds - self._clock_zero) * 1e12).astype(np.int64)


def _pv_names(device: str, *overrides: Mapping[str, str | None]) -> dict[str, str]:
    names = dict(PV_NAMES)
    for role, pv in (item for override in overrides for item in override.items()):
        if role not in PV_NAMES:
            raise ValueError(f"{device}: no PV has the role {role!r}; the roles are {', '.join(PV_NAMES)}")
        if pv is None and role not in OPTIONAL:
            raise ValueError(f"{device}: the {role} PV is needed")
        names[role] = pv
    return {role: pv for role, pv in names.items() if pv is not None}

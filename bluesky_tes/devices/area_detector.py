"""A digitizer behind EPICS areaDetector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ophyd import Component

from ..analysis.arrays import Ints
from ..analysis.traces import Traces
from .area_acquisition import FreeRunning, SingleArrays
from .area_arrays import AXES, ArrayReader
from .area_pvs import EXTRAS, READ_BACK, TIME_SERIES_EXTRAS, advise, pv_names
from .channel_access import Pvs
from .channels import ONLY_CHANNEL, Channels, for_each, name_inputs
from .digitizer import Batch, Digitizer
from .setting import Setting

# The value that each of these settings must have, and what goes wrong otherwise.
NEUTRAL = {
    "bin_x": (1, "neighbouring values are added up"),
    "bin_y": (1, "neighbouring values are added up"),
    "reverse_x": (0, "the array is mirrored"),
}

Scale = float | str
Levels = tuple[float, float]


class AreaDetectorDigitizer(Digitizer):
    """A digitizer with an areaDetector driver and a StdArrays plugin.

    A batch is one array. If the IOC's arrays hold fewer traces, several arrays are joined.

    Parameters
    ----------
    prefix
        The start of every PV name.
    name
        The name in a run.
    volts_per_count, offset
        The vertical scale in volts: a number, or the name of a PV that holds it. With `channels`, it may also
        be a mapping with one of these for each name.
    sample_interval
        Seconds between samples: a number, or the name of a PV.
    clip_levels
        The lowest and highest count of the ADC, so that clipped pulses are flagged. It may be a mapping too.
    axes
        The meaning of an array's axes, slowest first, so areaDetector's dimension 0 is last. One is
        ``"samples"``. The others may be ``"traces"`` and ``"channels"``.
    channel
        The detector's index along ``"channels"``, from 0.
    channels
        In place of `channel`, several that are recorded together: ``{"a": 0, "b": 1}``, or ``(0, 1)`` for
        the names ``ch0`` and ``ch1``.
    trigger_mode
        The IOC's name for the mode in which the pulse generator triggers it.
    cam, image
        The prefixes of the driver's PVs and of the plugin's.
    pvs
        Other PV names, by role, or None for an optional PV that the IOC lacks.
    **kwargs
        The keywords of `Digitizer`, such as ``traces_per_batch`` and ``timeout``.

    Raises
    ------
    ValueError
        If `axes`, `channels` or `pvs` is impossible.
    ImportError
        If neither caproto nor pyepics is installed.
    """

    identity = Component(Setting, read="_read_identity", kind="config")
    array_source = Component(Setting, read="_read_array_source", kind="config")
    trigger_mode = Component(Setting, read="_read_trigger_mode", kind="config")

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        volts_per_count: Scale | Mapping[str, Scale],
        offset: Scale | Mapping[str, Scale] = 0.0,
        sample_interval: Scale = "{cam}TimeStep",
        clip_levels: Levels | Mapping[str, Levels | None] | None = None,
        axes: Sequence[str] = ("traces", "samples"),
        channel: int = 0,
        channels: Channels = (),
        trigger_mode: str = "External",
        cam: str = "cam1:",
        image: str = "image1:",
        pvs: Mapping[str, str | None] | None = None,
        **kwargs: Any,
    ) -> None:
        named = name_inputs(name, channels)
        super().__init__(prefix, name=name, channels=tuple(named), **kwargs)
        if "samples" not in axes or len(set(axes) & set(AXES)) != len(axes):
            raise ValueError(f"{name}: axes are 'samples' and any of 'traces' and 'channels', not {axes!r}")
        if len(named) > 1 and "channels" not in axes:
            raise ValueError(f"{name}: several channels need 'channels' among the axes")
        self._indices = named or {ONLY_CHANNEL: channel}
        self._clip_levels = for_each(name, "clip_levels", clip_levels, self._indices)
        self._scales = {"sample_interval": sample_interval}  # By role, such as "offset:a".
        for term, value in {"volts_per_count": volts_per_count, "offset": offset}.items():
            self._scales |= {f"{term}:{k}": v for k, v in for_each(name, term, value, self._indices).items()}
        self._trigger_mode = trigger_mode

        names = pv_names(name, {**({} if "traces" in axes else {"traces": None}), **(pvs or {})})
        names |= {role: value for role, value in self._scales.items() if isinstance(value, str)}
        full = {
            role: prefix + pv.replace("{cam}", cam).replace("{image}", image) for role, pv in names.items()
        }
        self._pvs = Pvs(full, self.timeout, names.keys() & (EXTRAS | TIME_SERIES_EXTRAS), advise)
        self._arrays = ArrayReader(self._pvs, axes, self.wait_until)
        self._acquisition = (SingleArrays if "image_mode" in names else FreeRunning)(
            self._pvs, self.wait_until
        )
        self._clock_zero: float | None = None

    def _read_text(self, role: str) -> str:
        return self._pvs.get_text(role) if role in self._pvs else ""

    def _read_identity(self) -> str:
        return f"{self._read_text('manufacturer')} {self._read_text('model')}".strip()

    def _read_array_source(self) -> str:
        """The plugin may get its arrays from another plugin, which may have changed them."""
        source, port = self._read_text("source"), self._read_text("port")
        return f"{source}, not the driver's port {port}" if source and port and source != port else source

    def _read_trigger_mode(self) -> str:
        return self._read_text("trigger_mode_rbv")

    def _set_up(self, traces: int) -> None:
        self._pvs.connect()
        self._acquisition.stop()
        self._acquisition.wait_for_rest()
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
        self._check_settings()
        self._arrays.previous = self._clock_zero = None

    def _choose(self, role: str, choice: str) -> None:
        self._pvs.put(role, choice)
        if role in READ_BACK:
            awaited = f"{self._pvs.name(role)} to read back {choice}"
            self.wait_until(lambda: self._pvs.get_text(f"{role}_rbv") == choice, awaited)

    def _check_settings(self) -> None:
        for role, (neutral, effect) in NEUTRAL.items():
            # A driver that does not support a setting leaves it at 0.
            if role in self._pvs and (value := self._pvs.get(role)) > neutral:
                raise ValueError(f"{self._pvs.name(role)} is {value}, so {effect}. Set it to {neutral}")

    def _disarm(self) -> None:
        self._acquisition.stop()

    def _acquire(self, traces: int) -> Batch:
        arrays = [self._take_array()]
        while sum(len(array[0]) for array in arrays) < traces:
            self._raise_if_interrupted()
            arrays.append(self._take_array())
        self._acquisition.end_batch()
        self._check_settings()
        batch = {
            key: (Traces.concatenate(parts) if parts[1:] else parts[0])[:traces]
            for key, parts in zip(self._indices, zip(*arrays, strict=True), strict=True)
        }
        return batch.get(ONLY_CHANNEL, batch)

    def _take_array(self) -> list[Traces]:
        """Return the traces of each channel in one new array."""
        pvs = self._pvs
        with self._acquisition.new_array():
            channels = self._arrays.read(list(self._indices.values()))
            scale = {role: float(pvs.get(role) if role in pvs else v) for role, v in self._scales.items()}
            start_times = self._read_start_times(len(channels[0]))
        return [
            Traces(
                counts,
                scale["sample_interval"],
                scale[f"volts_per_count:{key}"],
                scale[f"offset:{key}"],
                start_times,
                self._clip_levels[key],
            )
            for key, counts in zip(self._indices, channels, strict=True)
        ]

    def _read_start_times(self, traces: int) -> Ints | None:
        if "start_times" not in self._pvs:
            return None
        seconds = np.atleast_1d(self._pvs.get("start_times"))[:traces]
        if len(seconds) < traces or not np.isfinite(seconds).all():
            raise ValueError(f"{self._pvs.name('start_times')} does not hold {traces} times")
        if self._clock_zero is None:  # Picoseconds since 1970 or 1990 would overflow.
            self._clock_zero = seconds[0]
        return np.rint((seconds - self._clock_zero) * 1e12).astype(np.int64)

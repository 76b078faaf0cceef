"""A filter on a motor, with a shutter."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from ophyd import Component, PositionerBase, Signal

from .attenuator import Attenuator
from .channel_access import reach
from .instrument import Setting

POSITION_SLACK = 0.01  # Of the smallest step in the table: motors stop a little off their target.


class PositionerAttenuator(Attenuator):
    """Any ophyd positioner that moves a neutral-density filter, and a signal that works a shutter.

    Parameters
    ----------
    positioner
        Such as an `ophyd.EpicsMotor`.
    table
        The measured dB at two or more positions. Between them it is interpolated, so it must only
        rise or only fall.
    shutter
        Such as an `ophyd.EpicsSignal`; best with a read-back PV that senses the blade.
    open_value, closed_value
        What `shutter` is set to, and then reads.
    discrete
        Whether the wheel holds separate filters, so that only the table's own values can be set.
    settle_time
        Seconds to wait after the positioner or the shutter says that it has arrived.
    """

    table_positions = Component(Signal, kind="config")
    table_attenuations = Component(Signal, kind="config")
    filter_position = Component(Setting, read="_read_position")

    def __init__(
        self,
        positioner: PositionerBase,
        table: Mapping[float, float],
        shutter: Signal,
        *,
        name: str,
        open_value: Any = 1,
        closed_value: Any = 0,
        discrete: bool = False,
        settle_time: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        if len(table) < 2 or not np.isfinite(list(table.items())).all():
            raise ValueError(f"{name}: the table needs the dB at two or more positions, as finite numbers")
        self._positions, self._decibels = np.array(sorted(table.items()), float).T
        steps = np.diff(self._decibels)
        if not (discrete or (steps > 0).all() or (steps < 0).all()):
            raise ValueError(f"{name}: the table's dB must only rise or only fall with position")
        self.table_positions.put(self._positions.tolist())
        self.table_attenuations.put(self._decibels.tolist())
        self._positioner, self._shutter = positioner, shutter
        self._shutter_values = {True: open_value, False: closed_value}
        self._is_discrete, self._settle_time = discrete, settle_time

    def check_value(self, attenuation: float) -> None:
        super().check_value(attenuation)
        if self._is_discrete and np.abs(self._decibels - attenuation).min() > self.tolerance:
            raise ValueError(f"no filter has {attenuation:g} dB; there are {sorted(self._decibels.tolist())}")

    def _read_limits(self) -> tuple[float, float]:
        return float(self._decibels.min()), float(self._decibels.max())

    def _read_position(self) -> float:
        return float(self._reach(self._positioner).position)

    def _read_attenuation(self) -> float:
        position, positions = self._read_position(), self._positions
        nearest = np.abs(positions - position).argmin()
        if not self._is_discrete and positions[0] <= position <= positions[-1]:
            return float(np.interp(position, positions, self._decibels))
        if abs(positions[nearest] - position) <= POSITION_SLACK * np.diff(positions).min():
            return float(self._decibels[nearest])
        raise ValueError(f"{self._positioner.name} is at {position:g}, for which the table has no dB")

    def _write_attenuation(self, attenuation: float) -> None:
        if self._is_discrete:
            target = self._positions[np.abs(self._decibels - attenuation).argmin()]
        else:
            rising = np.argsort(self._decibels)
            target = np.interp(attenuation, self._decibels[rising], self._positions[rising])
        move = self._reach(self._positioner).set(float(target))
        try:
            self.wait_until(lambda: move.done, f"{self._positioner.name} to reach {target:g}")
        except TimeoutError:
            self._positioner.stop()
            raise
        if not move.success:
            raise RuntimeError(f"{self._positioner.name} failed on its way to {target:g}")
        time.sleep(self._settle_time)

    def _read_shutter(self) -> bool:
        return not self._shutter_is(False)  # Light may pass a shutter that is half way.

    def _write_shutter(self, is_open: bool) -> None:
        self._reach(self._shutter).put(self._shutter_values[is_open])
        verb = "open" if is_open else "close"
        self.wait_until(lambda: self._shutter_is(is_open), f"{self._shutter.name} to {verb}")
        time.sleep(self._settle_time)

    def _shutter_is(self, is_open: bool) -> bool:
        """An enumerated PV reads as a number or as its name, and may be set by either."""
        names = getattr(self._reach(self._shutter), "enum_strs", None) or ()
        values = (self._shutter.get(), self._shutter_values[is_open])
        return len({names.index(value) if value in names else value for value in values}) == 1

    def _reach(self, part: Any) -> Any:
        return reach(part, self.timeout, part.name)

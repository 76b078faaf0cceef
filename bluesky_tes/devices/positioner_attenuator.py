"""A filter on a motor, with a shutter."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from ophyd import Component, EpicsMotor, PositionerBase, Signal

from .attenuator import Attenuator
from .channel_access import becomes_true, check_alarm, reach
from .instrument import LONGEST_POLL
from .setting import Setting

LONGEST_BRAKING = 5.0  # Seconds for a motor record to report that it has stopped.
POSITION_SLACK = 0.01  # How far a motor may stop from a table position, as a share of the smallest step.


class PositionerAttenuator(Attenuator):
    """A neutral-density filter on any ophyd positioner, with a shutter on any ophyd signal.

    Parameters
    ----------
    positioner
        What moves the filter, such as an `ophyd.EpicsMotor`.
    table
        The measured dB at two or more positions. It is interpolated, so it must only rise or only fall.
    shutter
        Such as an `ophyd.EpicsSignal`. It is best if its read-back PV senses the blade.
    name
        The name in a run.
    open_value, closed_value
        The values that `shutter` is set to, and then reads.
    discrete
        Whether the wheel holds separate filters. Then only the values in the table can be set.
    settle_time
        Seconds to wait after the positioner or the shutter reports that it has arrived.
    **kwargs
        The keywords of `Attenuator`, such as ``minimum`` and ``timeout``.

    Raises
    ------
    ValueError
        If the table is too short, or cannot be interpolated.

    Examples
    --------
    >>> from ophyd import Signal, SoftPositioner
    >>> wheel = SoftPositioner(name="wheel", init_pos=0.0)
    >>> attenuator = PositionerAttenuator(wheel, {0: 0, 300: 60}, Signal(name="shutter"), name="attenuator")
    >>> attenuator.set(20).wait()
    >>> wheel.position
    100.0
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
        self._stopped_move: Any = None  # Its status. Not every positioner can really be stopped.

    def check_value(self, attenuation: float) -> None:
        """Check that an attenuation can be set.

        Parameters
        ----------
        attenuation
            In dB.

        Raises
        ------
        ValueError
            If it is outside the limits, or none of the separate filters has it.
        """
        super().check_value(attenuation)
        if self._is_discrete and np.abs(self._decibels - attenuation).min() > self.tolerance:
            raise ValueError(f"no filter has {attenuation:g} dB; there are {sorted(self._decibels.tolist())}")

    def _read_limits(self) -> tuple[float, float]:
        return float(self._decibels.min()), float(self._decibels.max())

    def _read_position(self) -> float:
        positioner = self._reach(self._positioner)
        if not isinstance(positioner, EpicsMotor):
            check_alarm(getattr(positioner, "readback", None))
            return float(positioner.position)
        position = positioner.user_readback.get(use_monitor=False)  # A monitor may lag or have a dead band.
        check_alarm(positioner.user_readback)
        return float(position)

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
        positioner = self._reach(self._positioner)
        self._raise_if_interrupted()
        move = positioner.set(float(target))
        try:
            self.wait_until(lambda: move.done, f"{positioner.name} to reach {target:g}")
            self._wait_for_rest()
        except Exception:
            with self._uninterrupted():
                self._stop_move(move)
            raise
        self._stopped_move = None
        if not move.success:
            raise RuntimeError(f"{positioner.name} failed on its way to {target:g}")
        self._settle()

    def _stop_move(self, move: Any) -> None:
        positioner, self._stopped_move = self._positioner, move
        if isinstance(positioner, EpicsMotor):
            # Let the IOC end the move. If `stop` ends it too, ophyd can lose the next move's status.
            positioner.motor_stop.put(1, wait=False)
            becomes_true(lambda: move.done, LONGEST_BRAKING)
        if not move.done:
            positioner.stop(success=True)
        self._wait_for_rest()

    def _prepare_to_open(self) -> None:
        self._reach(self._positioner)
        if move := self._stopped_move:
            self.wait_until(lambda: move.done, f"{self._positioner.name} to stop")
        self._wait_for_rest()

    def _wait_for_rest(self) -> None:
        positioner = self._positioner
        self.wait_until(lambda: not getattr(positioner, "moving", False), f"{positioner.name} to stop")

    def _settle(self) -> None:
        end = time.monotonic() + self._settle_time
        while (left := end - time.monotonic()) > 0:
            self._raise_if_interrupted()
            time.sleep(min(left, LONGEST_POLL))

    def _read_shutter(self) -> bool:
        return not self._shutter_is(False)  # Light may pass a shutter that is half way.

    def _write_shutter(self, is_open: bool) -> None:
        self._reach(self._shutter).put(self._shutter_values[is_open])
        verb = "open" if is_open else "close"
        self.wait_until(lambda: self._shutter_is(is_open), f"{self._shutter.name} to {verb}")
        self._settle()

    def _shutter_is(self, is_open: bool) -> bool:
        """An enumerated PV reads as a number or as its name, and may be set by either."""
        names = getattr(self._reach(self._shutter), "enum_strs", None) or ()
        values = (self._shutter.get(), self._shutter_values[is_open])
        check_alarm(self._shutter)
        return len({names.index(value) if value in names else value for value in values}) == 1

    def _reach(self, part: Any) -> Any:
        return reach(part, self.timeout, part.name)

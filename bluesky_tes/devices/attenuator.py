"""The attenuator and shutter between the laser and the detector."""

import math
from abc import ABC, abstractmethod
from typing import Any

from ophyd import Component, Signal

from .instrument import Instrument, Setting, Task


class Attenuator(Instrument, ABC):
    """A variable attenuator with a shutter; moving it sets the attenuation in dB.

    The shutter is closed during a move, and stays closed if the move fails. Unstaging closes it,
    so a plan that scans the attenuator ends dark. A driver supplies the five abstract methods.

    Parameters
    ----------
    minimum
        The least attenuation that is safe for the detector. Neither a move nor the shutter goes past it.
    tolerance
        The dB by which the read-back may miss the set value.
    """

    attenuation = Component(
        Setting,
        read="_read_attenuation",
        write="_move",
        description={"units": "dB", "precision": 2},
        kind="hinted",
    )
    shutter_open = Component(Setting, read="_read_shutter", write="_move_shutter")
    minimum = Component(Signal, value=0.0, kind="config")

    def __init__(
        self, prefix: str = "", *, name: str, minimum: float = 0.0, tolerance: float = 0.1, **kwargs: Any
    ) -> None:
        super().__init__(prefix, name=name, **kwargs)
        self.minimum.put(float(minimum))
        self.tolerance = tolerance

    @abstractmethod
    def _read_limits(self) -> tuple[float, float]:
        """Return the least and the most dB that the hardware gives."""

    @abstractmethod
    def _read_attenuation(self) -> float:
        """Return the present dB."""

    @abstractmethod
    def _write_attenuation(self, attenuation: float) -> None:
        """Move, and return once the hardware has settled."""

    @abstractmethod
    def _read_shutter(self) -> bool:
        """Return whether light passes."""

    @abstractmethod
    def _write_shutter(self, is_open: bool) -> None:
        """Open or close the shutter, and return once it has moved."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most dB that can be set."""
        with self._talking():
            low, high = self._read_limits()
        return max(low, self.minimum.get()), high

    @property
    def position(self) -> float:
        """The present dB."""
        return self.attenuation.get()

    def check_value(self, attenuation: float) -> None:
        low, high = self.limits
        if not low <= attenuation <= high:
            raise ValueError(f"{attenuation:g} dB is outside the limits, {low:g} to {high:g} dB")

    def set(self, attenuation: float) -> Task:
        return self.attenuation.set(attenuation)

    def stop(self, *, success: bool = False) -> None:
        super().stop(success=success)
        if not success:  # The RunEngine also calls this, with success, after every plan.
            self.shutter_open.put(False)

    def unstage(self) -> list[object]:
        unstaged = super().unstage()
        self.shutter_open.put(False)
        return unstaged

    def _move(self, attenuation: float) -> None:
        was_open = self._read_shutter()
        if was_open:  # A filter wheel may pass a clear position on its way.
            self._move_shutter(False)
        self.check_value(attenuation)
        self._write_attenuation(attenuation)
        reached = self._read_attenuation()
        if not math.isclose(reached, attenuation, abs_tol=self.tolerance):
            raise RuntimeError(f"was set to {attenuation:g} dB but reads {reached:g} dB")
        if was_open:
            self._move_shutter(True)

    def _move_shutter(self, is_open: bool) -> None:
        if is_open not in (True, False):  # The text "closed" would count as true.
            raise ValueError(f"shutter_open is True or False, not {is_open!r}")
        minimum = self.minimum.get()
        if is_open and not (present := self._read_attenuation()) >= minimum - self.tolerance:
            raise ValueError(f"the shutter stays closed at {present:g} dB; the minimum is {minimum:g} dB")
        try:
            self._write_shutter(bool(is_open))
            if self._read_shutter() != is_open:
                raise RuntimeError(f"the shutter did not {'open' if is_open else 'close'}")
        except Exception as error:
            if is_open:
                raise
            raise RuntimeError(f"the light may still be on: {error}") from error

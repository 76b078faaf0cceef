"""The generator that drives the laser in pairs of flashes."""

import math
from abc import ABC, abstractmethod
from typing import Any

from ophyd import Component

from .instrument import Instrument, Setting, Task


class PulseGenerator(Instrument, ABC):
    """A source of pulse pairs; moving it sets the seconds between the two pulses.

    Unstaging switches the pulses off. A driver supplies the five abstract methods.

    Parameters
    ----------
    tolerance
        The seconds by which the read-back may miss the set delay.
    """

    delay = Component(
        Setting, read="_read_delay", write="_move", description={"units": "s", "precision": 9}, kind="hinted"
    )
    enabled = Component(Setting, read="_read_enabled", write="_switch")

    def __init__(self, prefix: str = "", *, name: str, tolerance: float = 1e-10, **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)
        self.tolerance = tolerance

    @abstractmethod
    def _read_limits(self) -> tuple[float, float]:
        """Return the shortest and the longest delay."""

    @abstractmethod
    def _read_delay(self) -> float:
        """Return the present delay."""

    @abstractmethod
    def _write_delay(self, delay: float) -> None:
        """Set the delay, and return once it holds."""

    @abstractmethod
    def _read_enabled(self) -> bool:
        """Return whether the laser gets pulses."""

    @abstractmethod
    def _write_enabled(self, enabled: bool) -> None:
        """Switch the laser's pulses on or off. The digitizer's trigger must go on either way."""

    @property
    def limits(self) -> tuple[float, float]:
        """The shortest and the longest delay."""
        with self._talking():
            return self._read_limits()

    @property
    def position(self) -> float:
        """The present delay."""
        return self.delay.get()

    def check_value(self, delay: float) -> None:
        low, high = self.limits
        if not low <= delay <= high:
            raise ValueError(f"a delay of {delay:g} s is outside the limits, {low:g} to {high:g} s")

    def set(self, delay: float) -> Task:
        return self.delay.set(delay)

    def unstage(self) -> list[object]:
        unstaged = super().unstage()
        self.enabled.put(False)
        return unstaged

    def _move(self, delay: float) -> None:
        self.check_value(delay)
        self._write_delay(delay)
        reached = self._read_delay()
        if not math.isclose(reached, delay, abs_tol=self.tolerance):
            raise RuntimeError(f"was set to a delay of {delay:g} s but reads {reached:g} s")

    def _switch(self, enabled: bool) -> None:
        if enabled not in (True, False):  # The text "off" would count as true.
            raise ValueError(f"enabled is True or False, not {enabled!r}")
        self._write_enabled(bool(enabled))
        if self._read_enabled() != enabled:
            raise RuntimeError(f"the pulses did not go {'on' if enabled else 'off'}")

"""The generator that drives the laser in pairs of flashes."""

import math
from abc import abstractmethod
from typing import Any

from ophyd import Component

from .instrument import Task
from .light_control import LightControl, LightSetting


class PulseGenerator(LightControl):
    """A source of pulse pairs. Moving it sets the seconds between the two pulses.

    Unstaging switches the pulses off. A driver supplies the five abstract methods.

    Parameters
    ----------
    prefix
        The EPICS prefix, if there is one.
    name
        The name in a run.
    tolerance
        The largest difference between the set delay and the read-back, in seconds.
    **kwargs
        ``timeout``, the longest wait for the hardware in seconds, and the keywords of `ophyd.Device`.

    Attributes
    ----------
    delay, enabled
        Signals that can be read, set and monitored.

    Examples
    --------
    >>> from bluesky_tes import sim
    >>> pulser = sim.simulated_devices()[2]
    >>> pulser.set(92e-9).wait()
    >>> pulser.position, pulser.enabled.get()
    (9.2e-08, False)
    """

    delay = Component(
        LightSetting,
        read="_read_delay",
        write="_move",
        description={"units": "s", "precision": 9},
        kind="hinted",
    )
    enabled = Component(LightSetting, read="_read_enabled", write="_switch_light")

    _stays_dark = "the light stays off"

    def __init__(self, prefix: str = "", *, name: str, tolerance: float = 1e-10, **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)
        self.tolerance = tolerance

    @abstractmethod
    def _read_limits(self) -> tuple[float, float]:
        """Return the shortest and the longest delay, in seconds."""

    @abstractmethod
    def _read_delay(self) -> float:
        """Return the present delay, in seconds."""

    @abstractmethod
    def _write_delay(self, delay: float) -> None:
        """Set the delay, and return when the instrument has it."""

    @abstractmethod
    def _read_enabled(self) -> bool:
        """Return whether the laser gets pulses."""

    @abstractmethod
    def _write_enabled(self, enabled: bool) -> None:
        """Switch the laser's pulses on or off. The digitizer's trigger must continue in both cases."""

    @property
    def limits(self) -> tuple[float, float]:
        """The shortest and the longest delay, in seconds."""
        with self._talking():
            return self._read_limits()

    @property
    def position(self) -> float:
        """The present delay, in seconds."""
        return self.delay.get()

    def check_value(self, delay: float) -> None:
        """Check that a delay can be set.

        Parameters
        ----------
        delay
            In seconds.

        Raises
        ------
        ValueError
            If it is outside the limits.
        """
        low, high = self.limits
        if not low <= delay <= high:
            raise ValueError(f"a delay of {delay:g} s is outside the limits, {low:g} to {high:g} s")

    def set(self, delay: float) -> Task:
        """Start a move. The pulses stay on or off.

        Parameters
        ----------
        delay
            Seconds between the two pulses.

        Returns
        -------
        ophyd.status.StatusBase
            Done when the instrument reads back the delay. It fails with a `DeviceError`.
        """
        return self.delay.set(delay)

    def _go_to_position(self, delay: float) -> None:
        self.check_value(delay)
        self._write_delay(delay)
        reached = self._read_delay()
        if not math.isclose(reached, delay, abs_tol=self.tolerance):
            raise RuntimeError(f"was set to a delay of {delay:g} s but reads {reached:g} s")
        self._refuse_bad_settings()

    def _read_light(self) -> bool:
        return self._read_enabled()

    def _light_on(self) -> None:
        self._refuse_bad_settings()
        self._confirm_light()
        self._write_enabled(True)
        if not self._read_enabled():
            raise RuntimeError("the pulses did not go on")

    def _light_off(self) -> None:
        self._write_enabled(False)
        if self._read_enabled():
            raise RuntimeError("the pulses did not go off")

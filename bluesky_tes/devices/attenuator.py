"""The attenuator and shutter between the laser and the detector."""

import math
from abc import abstractmethod
from typing import Any

from ophyd import Component, Signal

from .instrument import Interrupted, Task
from .light_control import LightControl, LightSetting


class Attenuator(LightControl):
    """A variable attenuator with a shutter. Moving it sets the attenuation in dB.

    The shutter is closed during a move. It stays closed if the move fails or is stopped. Unstaging closes it,
    so a plan that scans the attenuator ends dark. A driver supplies the five abstract methods.

    Parameters
    ----------
    prefix
        The EPICS prefix, if there is one.
    name
        The name in a run.
    minimum
        The least attenuation that is safe for the detector, in dB. No move goes below it, and the shutter
        does not open below it.
    tolerance
        The largest difference between the set value and the read-back, in dB.
    **kwargs
        ``timeout``, the longest wait for the hardware in seconds, and the keywords of `ophyd.Device`.

    Attributes
    ----------
    attenuation, shutter_open
        Signals that can be read, set and monitored.

    Examples
    --------
    >>> from bluesky_tes import sim
    >>> attenuator = sim.simulated_devices()[1]
    >>> attenuator.set(30).wait()
    >>> attenuator.position, attenuator.shutter_open.get()
    (30.0, False)
    """

    attenuation = Component(
        LightSetting,
        read="_read_attenuation",
        write="_move",
        description={"units": "dB", "precision": 2},
        kind="hinted",
    )
    shutter_open = Component(LightSetting, read="_read_shutter", write="_switch_light")
    minimum = Component(Signal, value=0.0, kind="config")

    _stays_dark = "the shutter stays closed"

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
        """Move, and return when the hardware has settled. Wait with `wait_until`, which a stop interrupts."""

    @abstractmethod
    def _read_shutter(self) -> bool:
        """Return whether light passes."""

    @abstractmethod
    def _write_shutter(self, is_open: bool) -> None:
        """Open or close the shutter, and return when it has moved."""

    def _prepare_to_open(self) -> None:
        """Return when the filter is at rest, so that its read-back can be compared with the minimum."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most dB that can be set."""
        with self._talking():
            low, high = self._read_limits()
        return max(low, self.minimum.get()), high

    @property
    def position(self) -> float:
        """The present attenuation in dB."""
        return self.attenuation.get()

    def check_value(self, attenuation: float) -> None:
        """Check that an attenuation can be set.

        Parameters
        ----------
        attenuation
            In dB.

        Raises
        ------
        ValueError
            If it is outside the limits.
        """
        low, high = self.limits
        if not low <= attenuation <= high:
            raise ValueError(f"{attenuation:g} dB is outside the limits, {low:g} to {high:g} dB")

    def set(self, attenuation: float) -> Task:
        """Start a move.

        Parameters
        ----------
        attenuation
            In dB.

        Returns
        -------
        ophyd.status.StatusBase
            Done when the filter has settled and the shutter is as it was. It fails with a `DeviceError`.
        """
        return self.attenuation.set(attenuation)

    def _move(self, attenuation: float) -> None:
        try:
            super()._move(attenuation)
        except Interrupted:
            raise
        except Exception as error:
            self._darken(after=error)
            raise

    def _go_to_position(self, attenuation: float) -> None:
        if self._read_shutter():  # A filter wheel may pass a clear position on its way.
            self._darken()
            self._announce_changes()
        self._refuse_bad_settings()
        self.check_value(attenuation)
        self._write_attenuation(attenuation)
        reached = self._read_attenuation()
        if not math.isclose(reached, attenuation, abs_tol=self.tolerance):
            raise RuntimeError(f"was set to {attenuation:g} dB but reads {reached:g} dB")

    def _read_light(self) -> bool:
        return self._read_shutter()

    def _light_on(self) -> None:
        self._read_shutter()  # Do not open a shutter whose state cannot be read.
        self._refuse_bad_settings()
        self._prepare_to_open()
        minimum, present = self.minimum.get(), self._read_attenuation()
        if not present >= minimum - self.tolerance:
            raise ValueError(f"the shutter stays closed at {present:g} dB; the minimum is {minimum:g} dB")
        self._confirm_light()
        self._write_shutter(True)
        if not self._read_shutter():
            raise RuntimeError("the shutter did not open")

    def _light_off(self) -> None:
        self._write_shutter(False)
        if self._read_shutter():
            raise RuntimeError("the shutter did not close")

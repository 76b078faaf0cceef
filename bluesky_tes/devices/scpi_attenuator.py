"""Optical attenuators that take SCPI's ``INP:ATT``."""

import math
from typing import Any

from ophyd import Component

from .attenuator import Attenuator
from .links import link_to
from .setting import Setting

SETTLING = 2  # A bit of the operation status, on instruments without slots.


class ScpiAttenuator(Attenuator):
    """A Keysight N775x, N776x or 8156A, or a JDS HA9 in SCPI mode.

    Parameters
    ----------
    address
        A VISA address, such as ``TCPIP::host::5025::SOCKET`` or ``GPIB0::28::INSTR``.
    name
        The name in a run.
    slot
        The attenuator's number in an N775x or N776x. The other models have none.
    wavelength
        Of the light, in metres. By default, as on the front panel. A wavelength for which the instrument is
        not calibrated is refused.
    offset
        The dB that the instrument is set to add to its filter, such as the loss of your fibre. The
        attenuation and ``minimum`` then include it. If the instrument has another offset, it is refused.
    timeout
        The longest wait for the instrument, in seconds.
    **kwargs
        The keywords of `Attenuator`, such as ``minimum``.

    Raises
    ------
    ValueError
        If `slot` is not a whole number.
    ImportError
        If pyvisa is not installed.
    """

    identity = Component(Setting, read="_read_identity", kind="config")
    wavelength = Component(Setting, read="_read_wavelength", description={"units": "m"}, kind="config")
    offset = Component(Setting, read="_read_offset", description={"units": "dB"}, kind="config")

    def __init__(
        self,
        address: str,
        *,
        name: str,
        slot: int | None = None,
        wavelength: float | None = None,
        offset: float = 0.0,
        timeout: float = 10.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, timeout=timeout, **kwargs)
        if not (slot is None or (isinstance(slot, int) and slot >= 0)):
            raise ValueError(f"{name}: the slot is a whole number, not {slot!r}")
        self._link = link_to(address, self.timeout)
        self._slot = "" if slot is None else str(slot)
        self._wavelength, self._offset = wavelength, offset

    def destroy(self) -> None:
        """Close the connection."""
        super().destroy()
        self._link.close()

    def _read_identity(self) -> str:
        return self._link.query("*IDN?")

    def _read_wavelength(self) -> float:
        return self._ask("WAV?")

    def _read_offset(self) -> float:
        return self._ask("OFFS?")

    def _read_limits(self) -> tuple[float, float]:
        return self._ask("ATT? MIN"), self._ask("ATT? MAX")

    def _read_attenuation(self) -> float:
        self._check_offset()
        return self._ask("ATT?")

    def _write_attenuation(self, attenuation: float) -> None:
        self._tune()
        self._move_to(f":INP{self._slot}:ATT {attenuation:.3f}")

    def _read_shutter(self) -> bool:
        return bool(self._link.query_number(f":OUTP{self._slot}:STAT?"))

    def _write_shutter(self, is_open: bool) -> None:
        self._move_to(f":OUTP{self._slot}:STAT {is_open:d}")

    def _check_offset(self) -> None:
        if not math.isclose(offset := self._read_offset(), self._offset, abs_tol=0.005):
            raise ValueError(
                f"the instrument's offset is {offset:g} dB, and it adds that to every attenuation. "
                f"Set it to {self._offset:g} on the instrument, or pass offset={offset:g} if it is right"
            )

    def _refuse_bad_settings(self) -> None:
        self._check_offset()
        has_power_control = self._slot or "N77" in self._read_identity()
        if has_power_control and self._link.query_number(f":OUTP{self._slot}:POW:CONTR?"):
            raise ValueError(
                "power control is on, so the instrument moves its filter by itself. Switch it off"
            )

    def _prepare_to_open(self) -> None:
        self._tune()  # This can change the attenuation.
        self.wait_until(self._has_settled, "the filter to settle")  # ATT? gives the target of a move at once.

    def _tune(self) -> None:
        wanted = self._wavelength
        if wanted is None or self._is_tuned(wanted):
            return
        low, high = self._ask("WAV? MIN"), self._ask("WAV? MAX")
        if not low <= wanted <= high:
            raise ValueError(
                f"is calibrated from {low * 1e9:g} to {high * 1e9:g} nm, not at {wanted * 1e9:g} nm"
            )
        self._move_to(f":INP{self._slot}:WAV {wanted * 1e9:.3f}NM")
        if not self._is_tuned(wanted):
            raise RuntimeError(
                f"was set to {wanted * 1e9:g} nm but reads {self._read_wavelength() * 1e9:g} nm"
            )

    def _is_tuned(self, wavelength: float) -> bool:
        return math.isclose(self._read_wavelength(), wavelength, abs_tol=0.5e-9)

    def _ask(self, query: str) -> float:
        return self._link.query_number(f":INP{self._slot}:{query}")

    def _move_to(self, command: str) -> None:
        error = self._link.query(f"*CLS;{command};:SYST:ERR?")
        if error.partition(",")[0].lstrip("+") != "0":
            raise RuntimeError(f"refused {command}: {error}")
        self.wait_until(self._has_settled, f"{command} to settle")

    def _has_settled(self) -> bool:
        if not self._link.query_number("*OPC?"):
            return False
        return bool(self._slot) or not int(self._link.query_number(":STAT:OPER:COND?")) & SETTLING

"""An optical attenuator of the SCPI ``INP:ATT`` family, with the ranges of an HA9W."""

from collections import deque
from threading import Timer
from typing import ClassVar

from ..bench import Bench
from .instrument import NUMBER, Instrument, clamp

DECIBELS = (0.0, 60.0)
METRES = (750e-9, 1700e-9)
SETTLING = 2  # A bit of the operation status.


class SimulatedScpiAttenuator(Instrument):
    """An attenuator that reports a new value at once, while the light follows after `travel_time` seconds.

    As the HA9 and N77xx manuals say, ``INP:ATT`` is the filter plus the offset. Only an N77xx `model` has
    power control, in which it moves the filter by itself.
    """

    model = "SCPI attenuator"
    travel_time = 0.01
    commands: ClassVar = {
        r"\*IDN\?": "identify",
        r"\*CLS": "clear_errors",
        r"\*OPC\?": "wait_until_settled",
        r":?SYST:ERR\?": "next_error",
        r":?STAT:OPER:COND\?": "get_status",
        rf":?INP1?:ATT ({NUMBER}) ?(?:DB)?": "set_attenuation",
        r":?INP1?:ATT\?(?: (MIN|MAX))?": "get_attenuation",
        rf":?INP1?:OFFS ({NUMBER}) ?(?:DB)?": "set_offset",
        r":?OUTP1?:POW:CONTR (0|1)": "set_power_control",
        r":?OUTP1?:POW:CONTR\?": "get_power_control",
        r":?INP1?:OFFS\?": "get_offset",
        rf":?INP1?:WAV ({NUMBER}) ?(NM)?": "set_wavelength",
        r":?INP1?:WAV\?(?: (MIN|MAX))?": "get_wavelength",
        r":?OUTP1?(?::STAT)? (0|1|OFF|ON)": "set_output",
        r":?OUTP1?(?::STAT)?\?": "get_output",
    }

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.filter = bench.attenuation
        self.offset = 0.0
        self.controls_power = False
        self.wavelength = 1310e-9
        self.errors: deque[str] = deque(maxlen=20)
        self._travel: Timer | None = None

    def reject(self) -> None:
        self.errors.append('-113,"Undefined header"')

    def identify(self) -> str:
        return f"bluesky-tes,{self.model},simulated,1"

    def clear_errors(self) -> None:
        self.errors.clear()

    def wait_until_settled(self) -> str:
        if self._travel:
            self._travel.join()
        return "1"

    def next_error(self) -> str:
        return self.errors.popleft() if self.errors else '+0,"No error"'

    def get_status(self) -> str:
        return str(SETTLING if self._travel and self._travel.is_alive() else 0)

    def set_attenuation(self, decibels: str) -> None:
        if self._travel:
            self._travel.cancel()
        self.filter = round(clamp(float(decibels) - self.offset, *DECIBELS), 3)
        self._travel = Timer(self.travel_time, setattr, (self.bench, "attenuation", self.filter))
        self._travel.start()

    def get_attenuation(self, limit: str | None) -> str:
        low, high = (decibels + self.offset for decibels in DECIBELS)
        return _value_or_limit(self.filter + self.offset, (low, high), limit)

    def set_offset(self, decibels: str) -> None:
        self.offset = float(decibels)

    def get_offset(self) -> str:
        return f"{self.offset:+.8E}"

    def set_power_control(self, state: str) -> None:
        self.controls_power = state == "1"

    def get_power_control(self) -> str | None:
        if not self.model.startswith("N77"):
            self.reject()
            return None
        return str(int(self.controls_power))

    def set_wavelength(self, number: str, nanometres: str | None) -> None:
        self.wavelength = clamp(float(number) * (1e-9 if nanometres else 1), *METRES)

    def get_wavelength(self, limit: str | None) -> str:
        return _value_or_limit(self.wavelength, METRES, limit)

    def set_output(self, state: str) -> None:
        self.bench.shutter_open = state in ("1", "ON")
        if self.bench.shutter_open and self.controls_power:  # It tries to reach a power far above ours.
            self.filter = self.bench.attenuation = DECIBELS[0]

    def get_output(self) -> str:
        return str(int(self.bench.shutter_open))


def _value_or_limit(value: float, limits: tuple[float, float], limit: str | None) -> str:
    return f"{value if limit is None else limits[limit == 'MAX']:+.8E}"

"""A Teledyne LeCroy oscilloscope, with the detector on its channels and a DG645's T0 on EXT."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar

from ...analysis.traces import Traces
from ..bench import Bench
from ..detector import Detector
from .instrument import NUMBER, Instrument, Reply, clamp
from .waveform import pack_waveform

MULTIPLIERS = {None: 1.0, "N": 1e-9, "U": 1e-6, "M": 1e-3, "K": 1e3, "MA": 1e6}
QUANTITY = rf"({NUMBER}) ?(MA|[NUMK])?[SV]?"
HORIZONTAL = r"APP\.ACQUISITION\.HORIZONTAL"
SAMPLE_RATES = [step * 10.0**power for power in range(3, 10) for step in (1, 2.5, 5)]
TIME_BASES = [float(f"{step}e{power}") for power in range(-9, 1) for step in (1, 2, 5)]
MEMORY = 50_000_000  # Samples.
NEW_DATA, ARMED = 1, 1 << 13
SETTINGS = {"TDIV": "S", "TRDL": "S", "VDIV": "V", "OFST": "V", "TRLV": "V"}


class SimulatedLeCroy(Instrument):
    """It keeps a real scope's habits: replies with headers, bytes high first, settings snapped in silence."""

    commands: ClassVar = {
        r"\*IDN\?": "identify",
        r"\*CLS": "clear_status",
        r"(CMR|EXR|INR)\?": "read_register",
        r"(CHDR) (OFF|SHORT)": "choose",
        r"(CORD) (HI|LO)": "choose",
        r"(CFMT) (DEF9,(?:BYTE|WORD),BIN)": "choose",
        r"(WFSU) (SP,0,NP,0,FP,0,SN,0)": "choose",
        r"(TRSE) (EDGE,SR,(?:C[1-4]|EX|LINE),HT,OFF)": "choose",
        r"C[1-4]:(CPL) (D50|D1M|A1M|GND)": "choose",
        r"C[1-4]:(TRA) (ON|OFF)": "choose",
        r"(?:C[1-4]|EX):(TRSL) (POS|NEG)": "choose",
        r"(?:C[1-4]:|EX:)?(CHDR|CORD|CFMT|TRSE|TRSL|TRMD|CPL|BWL|SEQ)\?": "get_choice",
        rf"(TDIV|TRDL) {QUANTITY}": "set_number",
        rf"C[1-4]:(VDIV|OFST) {QUANTITY}": "set_number",
        rf"(?:C[1-4]|EX):(TRLV) {QUANTITY}": "set_number",
        rf"(?:C[1-4]:|EX:)?({'|'.join(SETTINGS)})\?": "get_number",
        rf"VBS '{HORIZONTAL}\.(MAXIMIZE) ?= ?\"(FIXEDSAMPLERATE|SETMAXIMUMMEMORY)\"'": "choose",
        rf"VBS '{HORIZONTAL}\.SAMPLERATE ?= ?({NUMBER})'": "set_sample_rate",
        rf"VBS\? 'RETURN ?= ?{HORIZONTAL}\.SAMPLERATE'": "get_sample_rate",
        r"SEQ (?:OFF|ON,(\d+))": "set_sequence",
        r"(?:TRMD )?STOP": "stop",
        r"TRMD SINGLE|ARM": "arm",
        r"C[1-4]:WF\? ALL": "get_waveform",
    }

    def __init__(self, bench: Bench, is_triggered: Callable[[], bool] = lambda: True) -> None:
        self.bench = bench
        self.is_triggered = is_triggered
        self.choices = {
            "CHDR": "SHORT", "CORD": "HI", "CFMT": "DEF9,BYTE,BIN", "TRSE": "EDGE,SR,C1,HT,OFF",
            "TRSL": "POS", "TRMD": "STOP", "CPL": "D50", "BWL": "C1,OFF,C2,OFF,C3,OFF,C4,OFF",
            "SEQ": "OFF,2,25E+3", "MAXIMIZE": "SETMAXIMUMMEMORY",
        }  # fmt: skip
        detector = bench.detector
        self.numbers = {
            "TDIV": detector.samples * detector.sample_interval / 10,
            "VDIV": detector.volts_per_count * 2**detector.bits / 8,
            "TRDL": 0.0,
            "OFST": 0.0,
            "TRLV": 0.0,
        }
        self.sample_rate = 1 / detector.sample_interval
        self.segments = 1
        self.registers = {"CMR": 0, "EXR": 0, "INR": 0}
        self.latest: Traces | None = None
        self._done_at = math.inf

    def obey(self, command: str) -> Reply:
        if time.monotonic() >= self._done_at and ",EX," in self.choices["TRSE"] and self.is_triggered():
            self._acquire()
        reply = super().obey(command)
        if not reply or self.choices["CHDR"] == "OFF":
            return reply
        header = command.partition("?")[0] + " "
        return header + reply if isinstance(reply, str) else header.encode() + reply

    def reject(self) -> None:
        self.registers["CMR"] = 1

    def identify(self) -> str:
        return "LECROY,SIMULATED,0,1"

    def clear_status(self) -> None:
        self.registers = dict.fromkeys(self.registers, 0)

    def read_register(self, name: str) -> str:
        value, self.registers[name] = self.registers[name], 0
        return str(value)

    def choose(self, name: str, choice: str) -> None:
        self.choices[name] = choice

    def get_choice(self, name: str) -> str:
        return self.choices[name]

    def set_number(self, name: str, number: str, multiplier: str | None) -> None:
        value = float(number) * MULTIPLIERS[multiplier]
        division = self.numbers["TDIV"]
        self.numbers[name] = {
            "TDIV": _nearest(value, TIME_BASES),
            "TRDL": clamp(value, -1e4 * division, 10 * division),
            "VDIV": clamp(value, 1e-3, 1.0),
            "OFST": clamp(value, -1.6, 1.6),
            "TRLV": clamp(value, -0.4, 0.4),
        }[name]

    def get_number(self, name: str) -> str:
        unit = "" if self.choices["CHDR"] == "OFF" else f" {SETTINGS[name]}"
        return f"{self.numbers[name]:.5E}{unit}"

    def set_sample_rate(self, hertz: str) -> None:
        if self.choices["MAXIMIZE"] == "FIXEDSAMPLERATE":
            self.sample_rate = _nearest(float(hertz), SAMPLE_RATES)

    def get_sample_rate(self) -> str:
        return f"{self.sample_rate:.0f}"

    def set_sequence(self, segments: str | None) -> None:
        self.choices["MAXIMIZE"] = "SETMAXIMUMMEMORY"
        most = min(10_000, MEMORY // self._samples)
        self.segments = int(clamp(int(segments), 2, most)) if segments else 1
        self.choices["SEQ"] = f"ON,{self.segments},25E+3" if segments else "OFF,2,25E+3"

    def stop(self) -> None:
        self._done_at = math.inf
        self.choices["TRMD"] = "STOP"

    def arm(self) -> None:
        if self.choices["TRMD"] == "SINGLE":
            self._acquire()  # Arming twice forces a trigger.
            return
        self._done_at = time.monotonic() + 0.002
        self.choices["TRMD"] = "SINGLE"
        self.registers["INR"] |= ARMED

    def get_waveform(self) -> bytes:
        block = b""
        if self.latest is not None:
            block = pack_waveform(
                self.latest,
                bits=self.bench.detector.bits,
                byte_order="<" if self.choices["CORD"] == "LO" else ">",
                sample_bytes=2 if "WORD" in self.choices["CFMT"] else 1,
            )
        return b"ALL,#9%09d" % len(block) + block

    @property
    def _samples(self) -> int:
        return round(10 * self.numbers["TDIV"] * self.sample_rate)

    def _acquire(self) -> None:
        """Record the bench as the scope is set; with no trigger delay, T0 is in the middle of a trace."""
        bench, offset = self.bench, self.numbers["OFST"]
        detector, first_flash = bench.detector, bench.first_flash
        bench.first_flash += 5 * self.numbers["TDIV"] + self.numbers["TRDL"]
        bench.detector = _adjusted(
            detector,
            sample_interval=1 / self.sample_rate,
            samples=self._samples,
            volts_per_count=8 * self.numbers["VDIV"] / 2**detector.bits,
            offset=detector.offset + offset,
        )
        self.latest = replace(bench.record(self.segments), offset=-offset)
        bench.detector, bench.first_flash = detector, first_flash
        self.registers["INR"] |= NEW_DATA
        self.stop()


@lru_cache(maxsize=1)
def _adjusted(detector: Detector, **settings: Any) -> Detector:
    """Remembered, since a new Detector has to work out its pulse shape again."""
    return replace(detector, **settings)


def _nearest(value: float, allowed: list[float]) -> float:
    return min(allowed, key=lambda candidate: abs(candidate - value))

"""A Teledyne LeCroy oscilloscope, with the bench's detectors on its inputs and a DG645's T0 on EXT."""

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
PROPERTY = r"APP\.ACQUISITION\.([\w.]+)"
INPUTS = ("C1", "C2", "C3", "C4")
SAMPLE_RATES = [step * 10.0**power for power in range(3, 10) for step in (1, 2.5, 5)]
TIME_BASES = [float(f"{step}e{power}") for power in range(-9, 1) for step in (1, 2, 5)]
MEMORY = 50_000_000  # Samples.
NEW_DATA, ARMED = 1, 1 << 13
CHOICES = {
    "CHDR": "SHORT", "CORD": "HI", "CFMT": "DEF9,BYTE,BIN", "TRSE": "EDGE,SR,C1,HT,OFF", "TRMD": "STOP",
    "BWL": "C1,OFF,C2,OFF,C3,OFF,C4,OFF", "SEQ": "OFF,2,25E+3",
    **{f"{name}:CPL": "D50" for name in INPUTS},
}  # fmt: skip
PROPERTIES = {
    "HORIZONTAL.MAXIMIZE": "SETMAXIMUMMEMORY", "HORIZONTAL.SAMPLERATE": "", "HORIZONTAL.SAMPLINGRATE": "",
    "HORIZONTAL.HOROFFSETORIGIN": "5", "HORIZONTAL.SEQUENCETIMEOUTENABLE": "0",
    **{f"{name}.AVERAGESWEEPS": "1" for name in INPUTS},
    **{f"{name}.INVERT": "0" for name in INPUTS},
    **{f"{name}.ENHANCERESTYPE": "None" for name in INPUTS},
}  # fmt: skip


class SimulatedLeCroy(Instrument):
    """A scope that starts with headers on and the high byte first, and rounds settings without an error.

    A second detector of the bench is on C2. Every other input sees the first detector.
    Delete entries of `properties` to make a model that lacks them, such as a WaveSurfer 3000.
    """

    commands: ClassVar = {
        r"\*IDN\?": "identify",
        r"\*CLS": "clear_status",
        r"(CMR|EXR|INR)\?": "read_register",
        r"(CHDR) (OFF|SHORT)": "choose",
        r"(CORD) (HI|LO)": "choose",
        r"(CFMT) (DEF9,(?:BYTE|WORD),BIN)": "choose",
        r"(WFSU) (SP,0,NP,0,FP,0,SN,0)": "choose",
        r"(TRSE) (EDGE,SR,(?:C[1-4]|EX|LINE),HT,OFF)": "choose",
        r"(C[1-4]:CPL) (D50|D1M|A1M|GND)": "choose",
        r"(C[1-4]:TRA) (ON|OFF)": "choose",
        r"((?:C[1-4]|EX):TRSL) (POS|NEG)": "choose",
        rf"({'|'.join(CHOICES)})\?": "get_choice",
        rf"(TDIV|TRDL|MSIZ|C[1-4]:(?:VDIV|OFST|TRLV)|EX:TRLV) {QUANTITY}": "set_number",
        r"(TDIV|TRDL|C[1-4]:(?:VDIV|OFST|TRLV)|EX:TRLV)\?": "get_number",
        rf"VBS '{PROPERTY} ?= ?\"?([^\"]*)\"?'": "set_property",
        rf"VBS\? 'RETURN ?= ?{PROPERTY}'": "get_property",
        r"SEQ (?:OFF|ON,(\d+)(?:,(\d+))?)": "set_sequence",
        r"(?:TRMD )?STOP": "stop",
        r"TRMD SINGLE|ARM": "arm",
        r"(C[1-4]):WF\? ALL": "get_waveform",
    }

    def __init__(self, bench: Bench, is_triggered: Callable[[], bool] = lambda: True) -> None:
        self.bench = bench
        self.is_triggered = is_triggered
        self.choices, self.properties = dict(CHOICES), dict(PROPERTIES)
        first = bench.detector
        self.numbers = {"TDIV": first.samples * first.sample_interval / 10, "TRDL": 0.0, "EX:TRLV": 0.0}
        for name in INPUTS:
            detector = self._detector_on(name)
            volts_per_division = detector.volts_per_count * 2**detector.bits / 8
            self.numbers |= {f"{name}:VDIV": volts_per_division, f"{name}:OFST": 0.0, f"{name}:TRLV": 0.0}
        self.sample_rate = 1 / first.sample_interval
        self.segments = 1
        self.registers = {"CMR": 0, "EXR": 0, "INR": 0}
        self.latest: dict[str, Traces] = {}  # By input.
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
        if name == "MSIZ":  # The scope takes the highest rate that fits in this memory.
            self.sample_rate = max(rate for rate in SAMPLE_RATES if round(10 * division * rate) <= value)
            return
        self.numbers[name] = {
            "TDIV": _nearest(value, TIME_BASES),
            "TRDL": clamp(value, -1e4 * division, 10 * division),
            "VDIV": clamp(value, 1e-3, 1.0),
            "OFST": clamp(value, -1.6, 1.6),
            "TRLV": clamp(value, -0.4, 0.4),
        }[name[-4:]]

    def get_number(self, name: str) -> str:
        unit = "" if self.choices["CHDR"] == "OFF" else " V" if ":" in name else " S"
        return f"{self.numbers[name]:.5E}{unit}"

    def set_property(self, name: str, value: str) -> None:
        if name not in self.properties or name == "HORIZONTAL.SAMPLINGRATE":
            self.registers["EXR"] = 22  # A parameter error.
        elif name != "HORIZONTAL.SAMPLERATE":
            self.properties[name] = value
        elif self.properties["HORIZONTAL.MAXIMIZE"] == "FIXEDSAMPLERATE":
            self.sample_rate = _nearest(float(value), SAMPLE_RATES)

    def get_property(self, name: str) -> str:
        if name not in self.properties:
            self.registers["EXR"] = 22
            return f"Object doesn't support this property or method: 'app.Acquisition.{name}'"
        return f"{self.sample_rate:.0f}" if name.endswith("RATE") else self.properties[name]

    def set_sequence(self, segments: str | None, size: str | None) -> None:
        if "HORIZONTAL.MAXIMIZE" in self.properties:
            self.properties["HORIZONTAL.MAXIMIZE"] = "SETMAXIMUMMEMORY"
        if size:
            self.set_number("MSIZ", size, None)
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

    def get_waveform(self, name: str) -> bytes:
        block = b""
        if name in self.latest:
            block = pack_waveform(
                self.latest[name],
                bits=self._detector_on(name).bits,
                byte_order="<" if self.choices["CORD"] == "LO" else ">",
                sample_bytes=2 if "WORD" in self.choices["CFMT"] else 1,
                first_sample=-self._pre_trigger,
            )
        return b"ALL,#9%09d" % len(block) + block

    @property
    def _samples(self) -> int:
        return round(10 * self.numbers["TDIV"] * self.sample_rate)

    @property
    def _pre_trigger(self) -> float:
        """Seconds from the first sample to the trigger. The delay counts from HorOffsetOrigin."""
        origin = float(self.properties.get("HORIZONTAL.HOROFFSETORIGIN", 5))
        return round(origin * self.numbers["TDIV"] + self.numbers["TRDL"], 15)

    def _detector_on(self, name: str) -> Detector:
        return (name == "C2" and self.bench.second_detector) or self.bench.detector

    def _acquire(self) -> None:
        """Record the bench with the scope's settings. A sequence timeout ends the sequence half way."""
        bench = self.bench
        shown = [name for name in INPUTS if self.choices.get(f"{name}:TRA") == "ON"] or ["C1"]
        wired = ["C1", "C2"] if bench.second_detector else shown[:1]
        times_out = self.properties.get("HORIZONTAL.SEQUENCETIMEOUTENABLE", "0") != "0"
        before = bench.detector, bench.second_detector, bench.first_flash
        bench.detector, bench.second_detector = (
            self._as_set(wired[0]),
            self._as_set("C2") if bench.second_detector else None,
        )
        bench.first_flash += self._pre_trigger
        try:
            recorded = bench.record_channels(max(self.segments // 2, 1) if times_out else self.segments)
        finally:
            bench.detector, bench.second_detector, bench.first_flash = before
        offsets = [-self.numbers[f"{name}:OFST"] for name in wired]
        channels = [replace(traces, offset=offset) for traces, offset in zip(recorded, offsets, strict=True)]
        self.latest = dict.fromkeys(shown, channels[0]) | dict(zip(wired, channels, strict=True))
        self.registers["INR"] |= NEW_DATA
        self.stop()

    def _as_set(self, name: str) -> Detector:
        detector = self._detector_on(name)
        return _adjusted(
            detector,
            sample_interval=1 / self.sample_rate,
            samples=self._samples,
            volts_per_count=8 * self.numbers[f"{name}:VDIV"] / 2**detector.bits,
            offset=detector.offset + self.numbers[f"{name}:OFST"],
        )


@lru_cache(maxsize=2)
def _adjusted(detector: Detector, **settings: Any) -> Detector:
    """Cached, because a new Detector has to compute its pulse shape again."""
    return replace(detector, **settings)


def _nearest(value: float, allowed: list[float]) -> float:
    return min(allowed, key=lambda candidate: abs(candidate - value))

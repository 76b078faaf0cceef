"""A DG645 behind the records of the EPICS delaygen module (its drvDG645.db)."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from caproto import (
    AlarmSeverity,
    AlarmStatus,
    ChannelData,
    ChannelDouble,
    ChannelEnum,
    ChannelInteger,
    ChannelString,
)

from .dg645 import SimulatedDG645

REFERENCES = ("T0", *"ABCDEFGH")
WIRE_NUMBERS = (0, *range(2, 10))  # Of the references. Delaygen leaves out T1, which is 1.
OUTPUTS = ("T0", "AB", "CD", "EF", "GH")
SOURCES = (
    "Internal", "Ext rising edge", "Ext falling edge", "SS ext rise edge", "SS ext fall edge", "Single shot",
    "Line",
)  # fmt: skip
INHIBITS = ("Off", "Triggers", "AB", "AB,CD", "AB,CD,EF", "AB,CD,EF,GH")
MODES = ("Disabled", "Enabled")
POLARITIES = ("NEG", "POS")


class _Output(ChannelData):
    """A PV that acts when a client writes it."""

    act: Callable[[Any], Awaitable[None]]

    async def verify_value(self, value: Any) -> Any:
        value = await super().verify_value(value)
        await self.act(value)
        return value


class _NumberOutput(_Output, ChannelDouble):
    pass


class _ChoiceOutput(_Output, ChannelEnum):
    pass


class Delaygen:
    """The records that our driver uses.

    As in the real IOC, the read-backs are passive: they ask the instrument only at start-up, after a write,
    and when ``.PROC`` is written. If the instrument is silent, they keep their value and become INVALID.
    """

    def __init__(self, prefix: str, dg645: SimulatedDG645) -> None:
        self.prefix, self.dg645 = prefix, dg645
        self.pvdb: dict[str, ChannelData] = {}
        self._inputs: dict[str, Callable[[], Awaitable[None]]] = {}
        self._add_input("IdentSI", ChannelString(value=""), "*IDN?", lambda reply: reply[:39])
        self._add_number("TriggerRateAI", "TRAT?")
        self._add_output("TriggerRateAO", "TriggerRateAI", lambda hertz: f"TRAT {hertz:.6f}")
        self._add_number("TriggerHoldoffAI", "HOLD?")
        self._add_choice("TriggerSourceMI", "TSRC?", SOURCES)
        self._add_output("TriggerSourceMO", "TriggerSourceMI", "TSRC {}".format, SOURCES)
        self._add_choice("TriggerInhibitMI", "INHB?", INHIBITS)
        self._add_choice("TriggerAdvancedModeBI", "ADVT?", MODES)
        self._add_choice("BurstModeBI", "BURM?", MODES)
        for number, output in enumerate(OUTPUTS):
            polarity = f"{output}OutputPolarityBI"
            self._add_choice(polarity, f"LPOL?{number}", POLARITIES)
            self._add_output(f"{output}OutputPolarityBO", polarity, f"LPOL {number},{{}}".format, POLARITIES)
            self._add_number(f"{output}OutputAmpAI", f"LAMP?{number}")
            self._add_number(f"{output}OutputOffsetAI", f"LOFF?{number}")
            prescale = f"{output if number else ''}TriggerPrescaleLI"
            self._add_input(prescale, ChannelInteger(value=0), f"PRES?{number}", int)
        for edge, number in zip(REFERENCES[1:], WIRE_NUMBERS[1:], strict=True):
            self._add_edge(edge, number)

    async def start(self) -> None:
        for process in self._inputs.values():
            await process()

    def _add_edge(self, edge: str, number: int) -> None:
        """The IOC writes an edge's delay and its reference separately, each with the other as it is."""
        query, delay, reference = f"DLAY?{number}", f"{edge}DelayAI", f"{edge}ReferenceMI"

        def set_delay(seconds: float) -> str:
            return f"DLAY {number},{self.dg645.edges[number][0]},{seconds:e}"

        def set_reference(index: int) -> str:
            return f"DLAY {number},{WIRE_NUMBERS[index]},{self.dg645.edges[number][1]:e}"

        self._add_input(delay, ChannelDouble(value=0.0), query, lambda reply: float(reply.split(",")[1]))
        references = ChannelEnum(value="T0", enum_strings=REFERENCES)
        self._add_input(reference, references, query, lambda reply: REFERENCES[max(int(reply[0]) - 1, 0)])
        self._add_output(f"{edge}DelayAO", delay, set_delay)
        self._add_output(f"{edge}ReferenceMO", reference, set_reference, REFERENCES)

    def _add_number(self, record: str, query: str) -> None:
        self._add_input(record, ChannelDouble(value=0.0), query, float)

    def _add_choice(self, record: str, query: str, choices: Sequence[str]) -> None:
        pv = ChannelEnum(value=choices[0], enum_strings=choices)
        self._add_input(record, pv, query, lambda reply: choices[int(reply)])

    def _add_input(self, record: str, pv: ChannelData, query: str, decode: Callable[[str], Any]) -> None:
        async def process(_: object = None) -> None:
            if reply := self.dg645.respond(query).decode().strip():
                value, status, severity = decode(reply), AlarmStatus.NO_ALARM, AlarmSeverity.NO_ALARM
            else:
                value, status, severity = pv.value, AlarmStatus.READ, AlarmSeverity.INVALID_ALARM
            await pv.write(value, verify_value=False, status=status, severity=severity)

        proc = _NumberOutput(value=0.0)
        proc.act = self._inputs[record] = process
        self.pvdb |= {self.prefix + record: pv, f"{self.prefix}{record}.PROC": proc}

    def _add_output(
        self, record: str, read_back: str, command: Callable[[Any], str], choices: Sequence[str] = ()
    ) -> None:
        async def send(value: Any) -> None:
            self.dg645.respond(command(choices.index(value) if choices else value))
            await self._inputs[read_back]()

        pv = _ChoiceOutput(value=choices[0], enum_strings=choices) if choices else _NumberOutput(value=0.0)
        pv.act = send
        self.pvdb[self.prefix + record] = pv

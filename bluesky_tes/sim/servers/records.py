"""The bench's DG645 as the records of delaygen, and its attenuator as a filter wheel with a shutter."""

import asyncio
from typing import Any

from caproto.server import PVGroup, pvproperty

from ..bench import Bench
from .area_detector import choice, readback
from .dg645 import SimulatedDG645

REFERENCES = ("T0", *"ABCDEFGH")
WIRE_NUMBERS = dict(zip(REFERENCES, (0, *range(2, 10)), strict=True))
SOURCES = (
    "Internal", "Ext rising edge", "Ext falling edge", "SS ext rise edge", "SS ext fall edge", "Single shot",
    "Line",
)  # fmt: skip
DEGREES_PER_DB = 5.0
TRAVEL = (0.0, 300.0)
TRAVEL_TIME = 0.03


class Edge(PVGroup):
    """One edge of the DG645. Its read-backs change only after a write, as in delaygen."""

    delay = pvproperty(name="DelayAO", value=0.0, precision=12)
    delay_readback = readback("DelayAI", 0.0, precision=12)
    reference = choice("ReferenceMO", *REFERENCES)
    reference_readback = choice("ReferenceMI", *REFERENCES, read_only=True)

    def __init__(self, prefix: str, edge: str, dg645: SimulatedDG645) -> None:
        super().__init__(prefix + edge)
        self.number = WIRE_NUMBERS[edge]
        self.dg645 = dg645

    async def start(self) -> None:
        await self._read_back()

    @delay.putter
    async def _set_delay(self, _: Any, seconds: float) -> None:
        await self._send(self.dg645.edges[self.number][0], seconds)

    @reference.putter
    async def _set_reference(self, _: Any, reference: str) -> None:
        await self._send(WIRE_NUMBERS[reference], self.dg645.edges[self.number][1])

    async def _send(self, reference: int, seconds: float) -> None:
        self.dg645.respond(f"DLAY {self.number},{reference},{seconds:e}")
        await self._read_back()

    async def _read_back(self) -> None:
        reference, seconds = self.dg645.edges[self.number]
        await self.reference_readback.write(REFERENCES[max(reference - 1, 0)])
        await self.delay_readback.write(round(seconds, 12))


class Panel(PVGroup):
    """The DG645's identity, its trigger and the polarity of EF."""

    identity = readback("IdentSI", "", dtype=str, report_as_string=True, max_length=40)
    source = choice("TriggerSourceMO", *SOURCES)
    source_readback = choice("TriggerSourceMI", *SOURCES, read_only=True)
    rate = pvproperty(name="TriggerRateAO", value=0.0, precision=6)
    rate_readback = readback("TriggerRateAI", 0.0, precision=6)
    polarity = choice("EFOutputPolarityBO", "NEG", "POS", value="POS")
    polarity_readback = choice("EFOutputPolarityBI", "NEG", "POS", value="POS", read_only=True)

    def __init__(self, prefix: str, dg645: SimulatedDG645) -> None:
        super().__init__(prefix)
        self.dg645 = dg645

    async def start(self) -> None:
        await self.identity.write(self.dg645.identify()[:39])
        await self.source.write(SOURCES[self.dg645.source])
        await self.rate.write(self.dg645.rate)

    @source.putter
    async def _set_source(self, _: Any, source: str) -> None:
        self.dg645.respond(f"TSRC {SOURCES.index(source)}")
        await self.source_readback.write(SOURCES[self.dg645.source])

    @rate.putter
    async def _set_rate(self, _: Any, hertz: float) -> None:
        self.dg645.respond(f"TRAT {hertz:e}")
        await self.rate_readback.write(self.dg645.rate)

    @polarity.putter
    async def _set_polarity(self, _: Any, polarity: str) -> None:
        self.dg645.respond(f"LPOL 3,{polarity == 'POS':d}")
        await self.polarity_readback.write(int(self.dg645.polarities["3"]))


class FilterWheel(PVGroup):
    """A motor record that turns a graded filter, from 0 dB at 0° to 60 dB at 300°, and a shutter."""

    wheel = pvproperty(
        value=0.0, record="motor", precision=3, lower_ctrl_limit=TRAVEL[0], upper_ctrl_limit=TRAVEL[1]
    )
    shutter = choice("shutter", "Closed", "Open")

    def __init__(self, prefix: str, bench: Bench) -> None:
        super().__init__(prefix)
        self.bench = bench

    async def start(self) -> None:
        fields = self.wheel.field_inst
        await fields.engineering_units.write("deg")
        await fields.user_low_limit.write(TRAVEL[0])
        await fields.user_high_limit.write(TRAVEL[1])
        await self.wheel.write(self.bench.attenuation * DEGREES_PER_DB)
        await self.shutter.write("Open" if self.bench.shutter_open else "Closed")

    @wheel.putter
    async def _turn(self, instance: Any, degrees: float) -> None:
        fields = instance.field_inst
        await fields.done_moving_to_value.write(0)
        await fields.motor_is_moving.write(1)
        await asyncio.sleep(TRAVEL_TIME)
        self.bench.attenuation = degrees / DEGREES_PER_DB
        await fields.user_readback_value.write(degrees)
        await fields.motor_is_moving.write(0)
        await fields.done_moving_to_value.write(1)

    @shutter.putter
    async def _open_or_close(self, _: Any, state: str) -> None:
        self.bench.shutter_open = state == "Open"

"""The bench's attenuator as a motor record and a shutter."""

import asyncio
from typing import Any

from caproto.server import PVGroup, pvproperty

from ..bench import Bench
from .area_detector import choice
from .instrument import clamp

DEGREES_PER_DB = 5.0
TRAVEL = (0.0, 300.0)  # Degrees.
TICK = 0.01  # Seconds between updates of the read-back.


class FilterWheel(PVGroup):
    """A motor record that turns a graded filter, from 0 dB at 0° to 60 dB at 300°, and a shutter.

    The wheel turns at the speed in its field VELO, and STOP halts it where it is.
    """

    wheel = pvproperty(
        value=0.0, record="motor", precision=3, lower_ctrl_limit=TRAVEL[0], upper_ctrl_limit=TRAVEL[1]
    )
    shutter = choice("shutter", "Closed", "Open", alarm_group="shutter")

    def __init__(self, prefix: str, bench: Bench) -> None:
        super().__init__(prefix)
        self.bench = bench
        self._position = self._target = bench.attenuation * DEGREES_PER_DB

    async def start(self) -> None:
        fields = self.wheel.field_inst
        await fields.engineering_units.write("deg")
        await fields.velocity.write(10_000.0)
        await fields.user_low_limit.write(TRAVEL[0])
        await fields.user_high_limit.write(TRAVEL[1])
        await self.wheel.write(self._position)
        await self.shutter.write("Open" if self.bench.shutter_open else "Closed")

    @wheel.putter
    async def _turn(self, instance: Any, degrees: float) -> None:
        fields, self._target = instance.field_inst, degrees
        if fields.motor_is_moving.value:
            return
        await fields.motor_is_moving.write(1)
        await fields.done_moving_to_value.write(0)
        while True:
            await asyncio.sleep(TICK)
            step = fields.velocity.value * TICK
            self._position = clamp(self._target, self._position - step, self._position + step)
            self.bench.attenuation = self._position / DEGREES_PER_DB
            await fields.user_readback_value.write(self._position)
            if self._position == self._target:
                break
        await fields.done_moving_to_value.write(1)
        await fields.motor_is_moving.write(0)

    @wheel.fields.stop.putter
    async def _stop(fields: Any, _: Any, value: int) -> int:
        wheel = fields.parent.group
        wheel._target = wheel._position
        return 0

    @shutter.putter
    async def _open_or_close(self, _: Any, state: str) -> None:
        self.bench.shutter_open = state == "Open"

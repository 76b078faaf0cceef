"""The bench's digitizer as an areaDetector driver with a StdArrays plugin."""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np
from caproto import ChannelType
from caproto.server import PVGroup, pvproperty

from ...analysis.traces import Traces
from ..bench import Bench

ELEMENTS = 14_000_000  # Of the waveform record; caproto logs a warning from 15 million.
MOST_TRACES = 10_000
PLUGIN_LAG = 0.01
STATES = (
    "Idle", "Acquire", "Readout", "Correct", "Saving", "Aborting", "Error", "Waiting", "Initializing",
    "Disconnected", "Aborted",
)  # fmt: skip
DATA_TYPES = ("Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Float32", "Float64")
FIELD_TYPES = ("STRING", "CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "FLOAT", "DOUBLE")


def choice(name: str, *choices: str, value: str = "", **keywords: Any) -> pvproperty:
    """An enumerated PV, which starts at its first choice unless given a value."""
    return pvproperty(
        name=name, value=value or choices[0], enum_strings=choices, dtype=ChannelType.ENUM, **keywords
    )


def readback(name: str, value: Any = 0, **keywords: Any) -> pvproperty:
    return pvproperty(name=name, value=value, read_only=True, **keywords)


def text(name: str, value: str) -> pvproperty:
    return readback(name, value, dtype=ChannelType.STRING)


class AreaDetector(PVGroup):
    """A digitizer whose arrays hold SizeY traces, and one such plane for each detector of the bench.

    As in a new IOC, callbacks are off and acquisition is continuous. A stop leaves the state Aborted.
    """

    manufacturer = text("cam1:Manufacturer_RBV", "bluesky-tes")
    model = text("cam1:Model_RBV", "simulated digitizer")
    port = text("cam1:PortName_RBV", "SIM1")
    bin_x = readback("cam1:BinX_RBV", 1)
    bin_y = readback("cam1:BinY_RBV", 1)
    reverse_x = choice("cam1:ReverseX_RBV", "No", "Yes", read_only=True)
    acquire = choice("cam1:Acquire", "Done", "Acquire")
    busy = choice("cam1:AcquireBusy", "Done", "Acquiring", read_only=True)
    state = choice("cam1:DetectorState_RBV", *STATES, read_only=True)
    image_mode = choice("cam1:ImageMode", "Single", "Multiple", "Continuous", value="Continuous")
    trigger_mode = choice("cam1:TriggerMode", "Internal", "External")
    array_callbacks = choice("cam1:ArrayCallbacks", "Disable", "Enable")
    wait_for_plugins = choice("cam1:WaitForPlugins", "No", "Yes")
    traces = pvproperty(name="cam1:SizeY", value=100)
    acquired = readback("cam1:ArrayCounter_RBV")
    time_step = readback("cam1:TimeStep", 0.0, precision=12)
    start_times = readback("cam1:StartTimes_RBV", [0.0], max_length=MOST_TRACES)  # Not in ADCore.

    source = text("image1:NDArrayPort_RBV", "SIM1")
    enable = choice("image1:EnableCallbacks", "Disable", "Enable")
    data = readback(
        "image1:ArrayData", [0], dtype=ChannelType.INT, max_length=ELEMENTS, max_subscription_backlog=1
    )
    field_type = choice("image1:ArrayData.FTVL", *FIELD_TYPES, value="SHORT", read_only=True)
    data_type = choice("image1:DataType_RBV", *DATA_TYPES, value="Int16", read_only=True)
    size0 = readback("image1:ArraySize0_RBV")
    size1 = readback("image1:ArraySize1_RBV")
    size2 = readback("image1:ArraySize2_RBV")
    unique_id = readback("image1:UniqueId_RBV")
    published = readback("image1:ArrayCounter_RBV")
    dropped = readback("image1:DroppedArrays_RBV")

    def __init__(self, prefix: str, bench: Bench, is_triggered: Callable[[], bool]) -> None:
        super().__init__(prefix)
        self.bench = bench
        self.is_triggered = is_triggered
        for setting in (self.image_mode, self.trigger_mode, self.array_callbacks, self.traces, self.enable):
            self.pvdb[f"{setting.pvname}_RBV"] = setting
        self._wanted = False
        self._plugin: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await self.time_step.write(self.bench.detector.sample_interval)

    @traces.putter
    async def _clamp_traces(self, _: Any, traces: int) -> int:
        channels = 1 if self.bench.second_detector is None else 2
        return max(1, min(traces, MOST_TRACES, ELEMENTS // (channels * self.bench.detector.samples)))

    @acquire.putter
    async def _start_or_stop(self, instance: Any, value: str) -> str:
        """Return only when the acquisition has ended, so that a put with completion waits for it."""
        self._wanted = value == "Acquire"
        if not self._wanted or self.busy.value == "Acquiring":
            return value
        await self.busy.write("Acquiring")
        await instance.write(value, verify_value=False)
        await self.state.write("Acquire")
        is_complete = False
        while self._wanted and not is_complete:
            if self.trigger_mode.value == "External" and not self.is_triggered():
                await asyncio.sleep(0.01)
                continue
            await self._take_array()
            is_complete = self.image_mode.value != "Continuous"
        await self.state.write("Idle" if is_complete else "Aborted")
        await self.busy.write("Done")
        return "Done"

    async def _take_array(self) -> None:
        channels = await asyncio.to_thread(self.bench.record_channels, int(self.traces.value))
        await self.acquired.write(self.acquired.value + 1)
        if self.array_callbacks.value == self.enable.value == "Enable":
            if self.wait_for_plugins.value == "Yes":
                await self.publish(*channels)
            else:
                self._plugin = asyncio.create_task(self._publish_late(*channels))

    async def _publish_late(self, *channels: Traces) -> None:
        await asyncio.sleep(PLUGIN_LAG)
        await self.publish(*channels)

    async def publish(self, traces: Traces, *more_channels: Traces) -> None:
        """Post an array, and last of all the counter that announces it."""
        counts = np.stack([channel.counts for channel in (traces, *more_channels)])
        await self.data.write(counts.ravel(), verify_value=False)
        await self.start_times.write(np.asarray(traces.start_times_ps) * 1e-12, verify_value=False)
        await self.size0.write(traces.samples)
        await self.size1.write(len(traces))
        await self.size2.write(len(counts) if more_channels else 0)
        await self.unique_id.write(self.acquired.value)
        await self.published.write(self.published.value + 1)

"""The examples for areaDetector's own two simulators, on stand-ins that follow those drivers' C++ source.

The stand-ins keep the races of the originals: each has a thread of its own, woken by start and stop events.
"""

import asyncio
import runpy
import threading
from contextlib import suppress

import numpy as np
import pytest
from bluesky import plans as bp
from bluesky.utils import FailedStatus
from caproto import ChannelType
from caproto.server import PVGroup, pvproperty

from bluesky_tes import devices
from bluesky_tes.devices import DeviceError
from bluesky_tes.sim.servers.area_detector import DATA_TYPES, FIELD_TYPES, STATES, choice, readback


class Driver(PVGroup):
    """What NDArrayBase.template and NDStdArrays.template give to every IOC."""

    acquire = choice("{cam}Acquire", "Done", "Acquire")
    array_callbacks = choice("{cam}ArrayCallbacks", "Disable", "Enable")
    wait_for_plugins = choice("{cam}WaitForPlugins", "No", "Yes")
    acquired = readback("{cam}ArrayCounter_RBV")
    enable = choice("image1:EnableCallbacks", "Disable", "Enable")
    size0 = readback("image1:ArraySize0_RBV")
    size1 = readback("image1:ArraySize1_RBV")
    size2 = readback("image1:ArraySize2_RBV")
    published = readback("image1:ArrayCounter_RBV")
    dropped = readback("image1:DroppedArrays_RBV")

    def __init__(self, prefix):
        super().__init__(prefix, macros={"cam": self.cam})
        for name in ("array_callbacks", "enable", "image_mode", "trigger_mode"):
            if pv := getattr(self, name, None):
                self.pvdb[f"{pv.pvname}_RBV"] = pv
        self.start_event, self.stop_event = asyncio.Event(), asyncio.Event()
        self.sent = []

    async def start(self):
        self.thread = asyncio.create_task(self.run())

    @acquire.putter
    async def _write_acquire(self, _, value):
        await self.write_acquire(value == "Acquire")

    async def publish(self, array):
        self.sent.append(array)
        await self.acquired.write(self.acquired.value + 1)
        await self.data.write(array.ravel(), verify_value=False)
        await self.size0.write(array.shape[1])
        await self.size1.write(array.shape[0])
        await self.published.write(self.published.value + 1)


class AdcSimDetector(Driver):
    """Makes arrays of eight signals until it is stopped. It has no image mode, trigger mode or state."""

    cam = "det1:"
    time_step = pvproperty(name="det1:TimeStep", value=1e-3)
    time_points = pvproperty(name="det1:NumTimePoints", value=20)
    acquire_time = pvproperty(name="det1:AcquireTime", value=0.0)
    data = readback("image1:ArrayData", [0.0], max_length=8000)
    field_type = choice("image1:ArrayData.FTVL", *FIELD_TYPES, value="DOUBLE")
    data_type = choice("image1:DataType_RBV", *DATA_TYPES, value="Float64")
    is_acquiring = False

    async def write_acquire(self, start):
        if start != self.is_acquiring:
            (self.start_event if start else self.stop_event).set()

    async def run(self):
        while True:
            if self.stop_event.is_set() or not self.is_acquiring:
                self.is_acquiring = False
                self.stop_event.clear()
                await self.start_event.wait()
                self.start_event.clear()
                self.is_acquiring = True
            points = self.time_points.value
            await self.publish(np.random.default_rng(len(self.sent)).random((points, 8)))
            await asyncio.sleep(points * self.time_step.value)


class SimDetector(Driver):
    """Makes 8-bit images. A stop during the readout stays pending, and aborts the next exposure."""

    cam = "cam1:"
    state = choice("cam1:DetectorState_RBV", *STATES)
    image_mode = choice("cam1:ImageMode", "Single", "Multiple", "Continuous", value="Continuous")
    trigger_mode = choice("cam1:TriggerMode", "Internal", "External")
    rows = pvproperty(name="cam1:SizeY", value=1024)
    data = readback("image1:ArrayData", [0], dtype=ChannelType.INT, max_length=64_000)
    field_type = choice("image1:ArrayData.FTVL", *FIELD_TYPES, value="UCHAR")
    data_type = choice("image1:DataType_RBV", *DATA_TYPES, value="UInt8")
    clears_acquire_on_abort = False  # The original does not, and so it never recovers.
    readout_time = 0.0

    def __init__(self, prefix):
        super().__init__(prefix)
        self.is_reading_out = threading.Event()
        self.is_on = False

    async def write_acquire(self, start):
        if start != self.is_on:
            (self.start_event if start else self.stop_event).set()
            if not start:
                await self.state.write("Acquire")
        self.is_on = start

    async def finish(self):
        self.is_on = False
        await self.acquire.write("Done", verify_value=False)

    async def run(self):
        while await self.start_event.wait():
            self.start_event.clear()
            await self.state.write("Acquire")
            with suppress(TimeoutError):
                await asyncio.wait_for(self.stop_event.wait(), 0.005)
                self.stop_event.clear()
                await self.state.write("Aborted")
                if self.clears_acquire_on_abort:
                    await self.finish()
                continue
            await self.state.write("Readout")
            self.is_reading_out.set()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.stop_event.wait(), self.readout_time)
            ramp = np.add.outer(np.arange(min(self.rows.value, 50)), np.arange(1024)) + len(self.sent)
            await self.publish(ramp.astype(np.uint8))
            await self.state.write("Idle")
            await self.finish()


@pytest.fixture
def example(start_ioc, checkout, own, tmp_path, monkeypatch):
    """Start a stand-in, and return it with the digitizer of an example file."""
    monkeypatch.setattr("bluesky_tes.devices.channel_access.LONGEST_SPREAD", 0.1)

    def example(driver, file, prefix):
        ioc = start_ioc(lambda prefix: [driver(prefix)])
        text = (checkout / "devices" / file).read_text(encoding="utf-8")
        (tmp_path / file).write_text(text.replace(f'"{prefix}"', f'"{ioc.prefix}"'))
        tes = own(runpy.run_path(str(tmp_path / file))["tes"])
        tes.directory = tmp_path
        return ioc.groups[0], tes

    return example


@pytest.fixture
def adc(example):
    return example(AdcSimDetector, "adc_sim_detector.py", "13ADCSIM1:")


@pytest.fixture
def camera(example):
    return example(SimDetector, "sim_detector.py", "13SIM1:")


@pytest.mark.parametrize("time_step", [1e-4, 1e-2], ids=["faster than we read", "misses a start"])
def test_adcsimdetector(adc, poke, engine, stored, eventually, time_step):
    ioc, tes = adc
    poke(ioc.time_step, time_step)
    tes.traces_per_batch.put(2)
    engine(bp.count([tes], 2))
    traces, sent = stored(), [array[:, 4].tolist() for array in ioc.sent]
    numbers = [sent.index(trace) for trace in traces.volts.tolist()]
    assert (len(numbers), traces.sample_interval) == (4, time_step)
    assert (np.diff(numbers) > 0).all()
    eventually(lambda: not ioc.is_acquiring)


def test_adcsimdetector_would_fill_an_array_with_zeros(adc, poke, engine, eventually):
    ioc, tes = adc
    poke(ioc.acquire_time, 0.01)
    eventually(lambda: "time_points" in tes._pvs and "acquire_time" in tes._pvs)
    with pytest.raises(FailedStatus, match=r"tes: .*AcquireTime is 0.01 s"):
        engine(bp.count([tes]))


@pytest.mark.parametrize(
    ("driver", "options", "message"),
    [
        (
            AdcSimDetector,
            {"cam": "det1:", "axes": ("samples", "channels")},
            "DetectorState_RBV.*'state': None",
        ),
        (SimDetector, {}, "cam1:TimeStep. Pass sample_interval="),
    ],
    ids=["ADCSimDetector", "simDetector"],
)
def test_the_defaults_name_what_is_missing(start_ioc, own, impatient, tmp_path, driver, options, message):
    prefix = start_ioc(lambda prefix: [driver(prefix)]).prefix
    tes = devices.AreaDetectorDigitizer(prefix, name="tes", volts_per_count=1, directory=tmp_path, **options)
    with pytest.raises(DeviceError, match=f"tes: the IOC answers, but has no .*{message}"):
        impatient(own(tes)).stage()


def test_simdetector(camera, engine, stored):
    ioc, tes = camera
    engine(bp.count([tes]))
    np.testing.assert_array_equal(stored().counts, np.concatenate(ioc.sent))
    assert (stored().counts.shape, stored().counts.max()) == ((100, 1024), 255)


def pause_in_the_readout(ioc, tes, seconds):
    ioc.readout_time = seconds
    tes.traces_per_batch.put(10)
    tes.stage()
    tes.trigger()
    assert ioc.is_reading_out.wait(60)
    tes.pause()
    ioc.readout_time = 0
    return tes.trigger()


def test_a_pause_lets_a_short_acquisition_finish(camera, monkeypatch):
    ioc, tes = camera
    monkeypatch.setattr("bluesky_tes.devices.area_acquisition.TIME_TO_FINISH", 60)
    pause_in_the_readout(ioc, tes, 0.2).wait(60)
    np.testing.assert_array_equal(tes.latest.counts, ioc.sent[1])
    tes.unstage()


@pytest.mark.parametrize("recovers", [True, False])
def test_an_abort_that_echoes_our_own_stop_is_retried(camera, monkeypatch, recovers):
    ioc, tes = camera
    monkeypatch.setattr("bluesky_tes.devices.area_acquisition.PROMPT_ABORT", 60)
    ioc.clears_acquire_on_abort, tes.timeout = recovers, 1000
    status = pause_in_the_readout(ioc, tes, 60)
    if recovers:
        status.wait(60)
        np.testing.assert_array_equal(tes.latest.counts, ioc.sent[1])
    else:
        with pytest.raises(DeviceError, match=r"tes: .*is Aborted.*restart it"):
            status.wait(60)
    tes.unstage()

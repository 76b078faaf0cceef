import threading

import numpy as np
import pytest
from bluesky import plans as bp
from bluesky.utils import FailedStatus
from caproto import AlarmSeverity, AlarmStatus
from ophyd import EpicsSignal

from bluesky_tes import devices
from bluesky_tes.devices import DeviceError
from bluesky_tes.sim.servers.area_detector import AreaDetector


def test_connecting_leaves_the_ioc_as_it_was(make_digitizer):
    assert make_digitizer("epics").trigger_mode.get() == "Internal"


@pytest.fixture
def publish_as(monkeypatch):
    """Make the IOC publish `change(counts)`, whose shape is slowest first."""

    def publish_as(change, data_type="Int16"):
        async def publish(self, traces):
            array = change(traces.counts)
            await self.data.write(array.ravel().astype(np.int16), verify_value=False)
            await self.data_type.write(data_type)
            for pv, size in zip([self.size0, self.size1, self.size2], array.shape[::-1], strict=False):
                await pv.write(size)
            await self.published.write(self.published.value + 1)

        monkeypatch.setattr(AreaDetector, "publish", publish)

    return publish_as


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (np.transpose, {"axes": ("samples", "traces")}),
        (lambda a: np.stack([0 * a, a]), {"axes": ("channels", "traces", "samples"), "channel": 1}),
    ],
    ids=["transposed", "channels"],
)
def test_layouts(make_digitizer, bench, engine, stored, publish_as, change, options):
    publish_as(change)
    engine(bp.count([make_digitizer("epics", pvs={}, **options)]))
    np.testing.assert_array_equal(stored().counts, bench.truth.traces.counts)
    assert stored().start_times_ps is None


def test_unsigned_codes_with_a_scale_of_ones_own(make_digitizer, bench, engine, stored, publish_as):
    publish_as(lambda counts: counts.astype(int) + 2**15, "UInt16")
    scale = {"offset": -50e-6 * 2**15, "sample_interval": 8e-9}
    engine(bp.count([make_digitizer("epics", pvs={"wait_for_plugins": None}, **scale)]))
    np.testing.assert_allclose(stored().volts, bench.truth.traces.volts, atol=1e-12)
    assert stored().sample_interval == 8e-9


@pytest.mark.parametrize(
    ("data_type", "options", "message"),
    [
        ("Float32", {}, "of type SHORT, which cannot hold float32"),
        ("Int16", {"axes": ("samples",)}, "do not fit the axes"),
        ("Int16", {"channel": 1}, "no channel 1"),
    ],
)
def test_arrays_it_would_misread(make_digitizer, engine, publish_as, data_type, options, message):
    publish_as(lambda counts: counts, data_type)
    with pytest.raises(FailedStatus, match=f"tes: .*{message}"):
        engine(bp.count([make_digitizer("epics", pvs={}, **options)]))


def test_an_unknown_trigger_mode_lists_the_known(make_digitizer, engine):
    with pytest.raises(DeviceError, match=r"tes: .*TriggerMode takes one of .*External"):
        engine(bp.count([make_digitizer("epics", trigger_mode="Rising")]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cam": "cam2:"}, r"has no \w+:cam2:Acquire.*cam="),
        ({"image": "image2:"}, r"has no \w+:image2:EnableCallbacks.*image="),
        ({"pvs": {"data": "{image}Samples"}}, r"has no \w+:image1:Samples.*pvs=\{'data': 'NAME'\}"),
    ],
    ids=["cam", "image", "one"],
)
def test_a_missing_pv_is_named_with_its_keyword(make_digitizer, engine, impatient, options, message):
    tes = impatient(make_digitizer("epics", **options))
    with pytest.raises(DeviceError, match=f"tes: .*{message}"):
        engine(bp.count([tes]))


def test_an_ioc_that_is_not_there(own, tmp_path):
    tes = own(
        devices.AreaDetectorDigitizer("no:", name="tes", volts_per_count=1, directory=tmp_path, timeout=0.1)
    )
    with pytest.raises(DeviceError, match=r"tes: no connection to no:cam1:Acquire.*is its IOC running"):
        tes.stage()


@pytest.mark.parametrize(
    ("pv", "value", "message"),
    [("bin_x", 2, "BinX_RBV is 2"), ("bin_y", 4, "BinY_RBV is 4"), ("reverse_x", "Yes", "ReverseX_RBV is 1")],
)
def test_leftover_settings_are_refused_by_name(make_digitizer, ioc, poke, engine, pv, value, message):
    engine.after_events(1, lambda: poke(getattr(ioc.detector, pv), value))
    with pytest.raises(FailedStatus, match=f"tes: .*{message}"):
        engine(bp.count([make_digitizer("epics")], 2))


def test_records_the_model_and_where_the_plugin_gets_its_arrays(make_digitizer, ioc, poke, engine):
    poke(ioc.detector.source, "PROC1")
    engine(bp.count([make_digitizer("epics")]))
    settings = engine.configuration("tes")
    assert settings["tes_identity"] == "bluesky-tes simulated digitizer"
    assert settings["tes_array_source"] == "PROC1, not the driver's port SIM1"


def test_an_invalid_scale_is_not_recorded(make_digitizer, ioc, poke, engine):
    poke(ioc.detector.time_step, 2e-9, status=AlarmStatus.COMM, severity=AlarmSeverity.INVALID_ALARM)
    with pytest.raises((DeviceError, FailedStatus), match=r"tes: .* is INVALID"):
        engine(bp.count([make_digitizer("epics")]))


def test_an_operators_stop_is_reported_as_such(make_digitizer, ioc, dg645, own, monkeypatch):
    armed = threading.Event()
    monkeypatch.setattr(dg645, "is_triggering", armed.set)
    tes = make_digitizer("epics", timeout=1000)
    tes.stage()
    status = tes.trigger()
    assert armed.wait(60)
    own(EpicsSignal(f"{ioc.prefix}cam1:Acquire", name="stop_button", connection_timeout=30)).put(0)
    with pytest.raises(DeviceError, match=r"tes: the acquisition was stopped at the IOC.*Aborted"):
        status.wait(60)
    tes.unstage()


@pytest.mark.parametrize(
    "options", [{"pvs": {"date": "x"}}, {"pvs": {"data": None}}, {"axes": ("x", "samples")}]
)
def test_refuses_nonsense(options):
    with pytest.raises(ValueError, match="tes: "):
        devices.AreaDetectorDigitizer("TES:", name="tes", volts_per_count=1, **options)

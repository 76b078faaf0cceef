"""What is particular to each driver."""

import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import ophyd
import pytest
from bluesky import plans as bp
from bluesky.utils import FailedStatus
from ophyd import EpicsSignal, Signal, SoftPositioner

from bluesky_tes import devices, sim
from bluesky_tes.devices import DeviceError
from bluesky_tes.sim.servers.area_detector import AreaDetector
from bluesky_tes.sim.servers.attenuator import SimulatedScpiAttenuator
from bluesky_tes.sim.servers.dg645 import SimulatedDG645
from bluesky_tes.sim.servers.lecroy import SimulatedLeCroy
from bluesky_tes.sim.servers.sockets import InstrumentServer, LineHandler


@pytest.fixture
def serve(stack):
    return lambda instrument: stack.enter_context(closing(InstrumentServer(instrument, LineHandler))).address


def configuration(engine, name):
    return engine.all("descriptor")[0]["configuration"][name]["data"]


def test_connecting_leaves_a_digitizer_as_it_was(make_digitizer):
    assert make_digitizer("sockets").trigger_select.get() == "EDGE,SR,C1,HT,OFF"
    assert make_digitizer("epics").trigger_mode.get() == "Internal"


class TestLeCroy:
    def test_sets_the_scope_and_records_what_it_reads(self, make_digitizer, bench, engine, stored):
        bench.shutter_open, bench.pulsed, bench.attenuation, bench.delay = True, True, 17, 0
        options = {
            "sample_interval": 4e-9,
            "samples": 1500,
            "volts_per_division": 0.05,
            "vertical_offset": -0.1,
        }
        engine(bp.count([make_digitizer("sockets", channel=2, trigger_level=0.3, **options)]))

        traces = stored()
        assert (traces.samples, traces.sample_interval) == (1500, 4e-9)
        assert np.multiply(traces.clip_levels, traces.volts_per_count) + traces.offset == pytest.approx(
            [-0.1, 0.3], abs=2e-4
        )
        mean = traces.volts.mean(axis=0)
        assert mean[:400].mean() == pytest.approx(bench.detector.offset, abs=1e-3)
        assert 2e-6 < traces.time[mean.argmax()] < 2.4e-6
        settings = configuration(engine, "tes")
        assert (settings["tes_volts_per_division"], settings["tes_trigger_level"]) == (0.05, 0.3)
        assert settings["tes_trigger_select"] == "EDGE,SR,EX,HT,OFF"

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"sample_interval": 3e-9}, "samples every 4 ns in place of 3 ns"),
            ({"volts_per_division": 5}, "set C1:VDIV to 1 in place of 5"),
            ({"trigger_level": 1.2}, "set EX:TRLV to 0.4 in place of 1.2"),
            ({"traces_per_batch": 20_000}, "takes 10000 segments in place of 20000"),
            ({"channel": 7}, "refused C7:TRA ON"),
        ],
    )
    def test_a_setting_that_was_not_taken_stops_the_run(self, make_digitizer, engine, options, message):
        with pytest.raises(DeviceError, match=f"tes: the scope {message}"):
            engine(bp.count([make_digitizer("sockets", **options)]))

    @pytest.mark.parametrize(
        ("knob", "message"),
        [({"sample_rate": 1e9}, "samples every 1 ns"), ({"coupling": "OVL"}, "overload")],
        ids=["rate", "overload"],
    )
    def test_a_change_in_mid_run_is_seen(self, serve, own, bench, engine, tmp_path, knob, message):
        scope = SimulatedLeCroy(bench)
        tes = own(devices.LeCroyDigitizer(serve(scope), name="tes", directory=tmp_path, traces_per_batch=2))
        engine.after_events(
            1, lambda: (vars(scope).update(knob), scope.choose("CPL", knob.get("coupling", "D50")))
        )
        with pytest.raises(FailedStatus, match=f"tes: .*{message}"):
            engine(bp.count([tes], 2))

    def test_a_run_counts_time_across_the_scopes_midnight(self, make_digitizer, bench, engine, stored):
        bench._clock_ps = 86_400 * 10**12 - 10**8
        engine(bp.count([make_digitizer("sockets")], 2))
        np.testing.assert_array_equal(stored().start_times_ps, 20_000_000 * np.arange(20))

    @pytest.mark.parametrize(
        "options", [{"channel": "1;*RST"}, {"trigger_source": "EX;*RST"}, {"samples": 0}]
    )
    def test_refuses_nonsense(self, options):
        with pytest.raises(ValueError, match="tes: "):
            devices.LeCroyDigitizer("VICP::127.0.0.1::INSTR", name="tes", **options)


class TestAreaDetector:
    @pytest.fixture
    def publish_as(self, monkeypatch):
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
    def test_layouts(self, make_digitizer, bench, engine, stored, publish_as, change, options):
        publish_as(change)
        engine(bp.count([make_digitizer("epics", pvs={}, **options)]))
        np.testing.assert_array_equal(stored().counts, bench.truth.traces.counts)
        assert stored().start_times_ps is None

    def test_one_trace_an_array_as_in_adcsimdetector(self, make_digitizer, engine, stored, publish_as):
        sent = []
        publish_as(lambda a: sent.append(a[0]) or np.stack([0 * a[0], 0 * a[0], a[0]], axis=1))
        tes = make_digitizer("epics", axes=("samples", "channels"), channel=2, pvs={}, traces_per_batch=3)
        engine(bp.count([tes]))
        np.testing.assert_array_equal(stored().counts, sent)

    def test_unsigned_codes_with_a_scale_of_ones_own(self, make_digitizer, bench, engine, stored, publish_as):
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
    def test_arrays_it_would_misread(self, make_digitizer, engine, publish_as, data_type, options, message):
        publish_as(lambda counts: counts, data_type)
        with pytest.raises(FailedStatus, match=f"tes: .*{message}"):
            engine(bp.count([make_digitizer("epics", pvs={}, **options)]))

    def test_an_unknown_trigger_mode_lists_the_known(self, make_digitizer, engine):
        with pytest.raises(DeviceError, match=r"tes: .*TriggerMode takes one of .*External"):
            engine(bp.count([make_digitizer("epics", trigger_mode="Rising")]))

    def test_a_wrong_pv_name_is_named(self, make_digitizer, engine):
        with pytest.raises(DeviceError, match=r"tes: no connection to \w+:cam2:Acquire"):
            engine(bp.count([make_digitizer("epics", cam="cam2:", timeout=0.2)]))

    @pytest.mark.parametrize(
        "options", [{"pvs": {"date": "x"}}, {"pvs": {"data": None}}, {"axes": ("x", "samples")}]
    )
    def test_refuses_nonsense(self, options):
        with pytest.raises(ValueError, match="tes: "):
            devices.AreaDetectorDigitizer("TES:", name="tes", volts_per_count=1, **options)


class TestDG645:
    def test_places_the_pair_and_records_its_trigger(self, make_pulser, real_route, bench, engine):
        pulser = make_pulser(real_route, first_flash=3e-6)
        engine(bp.scan([], pulser, 92e-9, 92e-9, 1))
        assert (bench.first_flash, bench.delay) == (3e-6, 92e-9)
        settings = configuration(engine, "pulser")
        assert (settings["pulser_trigger_source"], settings["pulser_trigger_rate"]) == ("Internal", 1e4)

    def test_gates_the_continuous_laser_only_if_asked(self, make_pulser, real_route, monkeypatch):
        sent, real = [], SimulatedDG645.set_polarity
        monkeypatch.setattr(SimulatedDG645, "set_polarity", lambda *a: sent.append(a[1:]) or real(*a))
        for pulser in (make_pulser(real_route), make_pulser(real_route, cw_gate=True)):
            pulser.enabled.put(True)
            pulser.enabled.put(False)
        assert sent == [("3", "1"), ("3", "0")]

    def test_untangles_edges_that_someone_linked_backwards(self, serve, own, bench):
        dg645 = SimulatedDG645(bench)
        assert dg645.respond("DLAY 4,5,-4E-9;DLAY 2,4,-1E-7;LERR?") == b"0\r\n"
        pulser = own(devices.DG645(serve(dg645), name="pulser"))
        assert pulser.position == 1e-7
        pulser.set(92e-9).wait()
        assert (bench.first_flash, bench.delay) == (2e-6, 92e-9)

    def test_a_refused_delay_is_reported(self, make_pulser, real_route, monkeypatch):
        monkeypatch.setattr(SimulatedDG645, "set_delay", lambda self, *_: self.errors.append(12))
        with pytest.raises(
            DeviceError, match=r"pulser: (refused DLAY.*illegal delay|B was set to A .* reads T0)"
        ):
            make_pulser(real_route).set(92e-9).wait()


class TestScpiAttenuator:
    def test_tunes_before_it_lets_light_through(self, make_attenuator, bench):
        attenuator = make_attenuator("sockets", wavelength=810e-9, slot=1)
        assert attenuator.wavelength.get() == 1310e-9
        attenuator.shutter_open.put(True)
        assert (attenuator.wavelength.get(), bench.shutter_open) == (810e-9, True)

    def test_refuses_a_wavelength_it_is_not_calibrated_for(self, make_attenuator, bench):
        with pytest.raises(DeviceError, match="attenuator: is calibrated from 750 to 1700 nm, not at 532 nm"):
            make_attenuator("sockets", wavelength=532e-9).shutter_open.put(True)
        assert not bench.shutter_open

    def test_waits_for_a_model_that_answers_opc_at_once(self, make_attenuator, bench, monkeypatch):
        monkeypatch.setattr(SimulatedScpiAttenuator, "wait_until_settled", lambda _: "1")
        make_attenuator("sockets").set(33).wait()
        assert bench.attenuation == 33

    def test_a_refused_command_is_reported(self, make_attenuator, monkeypatch):
        monkeypatch.setattr(SimulatedScpiAttenuator, "set_attenuation", lambda self, _: self.reject())
        with pytest.raises(DeviceError, match=r"attenuator: refused :INP:ATT 30.000: -113"):
            make_attenuator("sockets").set(30).wait()


class TestPositionerAttenuator:
    @pytest.fixture
    def wheel(self):
        return SoftPositioner(name="wheel", init_pos=1.0)

    def make(self, wheel, table, shutter=None, **options):
        shutter = shutter or Signal(name="shutter", value=0)
        return devices.PositionerAttenuator(wheel, table, shutter, name="attenuator", **options)

    def test_interpolates_a_falling_table(self, wheel):
        attenuator = self.make(wheel, {10: 0, 0: 40, 2: 20})
        assert attenuator.position == 30
        attenuator.set(5).wait()
        assert wheel.position == 8
        assert attenuator.read_configuration()["attenuator_table_attenuations"]["value"] == [40, 20, 0]

    def test_separate_filters_are_not_interpolated(self, wheel):
        attenuator = self.make(wheel, {1: 20, 2: 0, 3: 30.5}, discrete=True)
        attenuator.set(30.5).wait()
        assert wheel.position == 3
        with pytest.raises(DeviceError, match="no filter has 25 dB"):
            attenuator.set(25).wait()

    @pytest.mark.parametrize(("position", "discrete"), [(2.5, False), (1.5, True)])
    def test_stays_dark_where_the_table_says_nothing(self, wheel, position, discrete):
        attenuator = self.make(wheel, {1: 20, 2: 30}, discrete=discrete)
        wheel.move(position)
        with pytest.raises(DeviceError, match=f"attenuator: wheel is at {position}, for which the table"):
            attenuator.shutter_open.put(True)
        attenuator.set(30).wait()
        assert (attenuator.position, attenuator.shutter_open.get()) == (30, False)

    def test_a_stuck_wheel_leaves_the_shutter_closed(self, wheel, monkeypatch):
        attenuator = self.make(wheel, {1: 20, 2: 30}, timeout=0.05)
        attenuator.shutter_open.put(True)
        monkeypatch.setattr(wheel, "_setup_move", lambda *_: None)
        with pytest.raises(DeviceError, match=r"attenuator: waited .* for wheel to reach 2"):
            attenuator.set(30).wait()
        assert not attenuator.shutter_open.get()

    @pytest.mark.parametrize("string", [False, True])
    def test_a_shutter_whose_states_have_names(self, wheel, ioc, own, bench, string):
        shutter = own(EpicsSignal(f"{ioc}shutter", name="shutter", string=string, timeout=30))
        attenuator = self.make(wheel, {1: 20, 2: 30}, shutter, open_value="Open", closed_value=0)
        for is_open in (True, False):
            attenuator.shutter_open.put(is_open)
            assert bench.shutter_open == is_open

    @pytest.mark.parametrize("table", [{0: 0}, {0: 0, 1: np.nan}, {0: 0, 1: 20, 2: 10}])
    def test_refuses_a_bad_table(self, wheel, table):
        with pytest.raises(ValueError, match="attenuator: the table"):
            self.make(wheel, table)


def test_a_missing_library_names_its_extra(monkeypatch, bench):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    monkeypatch.setitem(sys.modules, "caproto", None)
    monkeypatch.setattr(ophyd, "get_cl", lambda: SimpleNamespace(name="dummy"))
    with pytest.raises(ImportError, match=r"bluesky-tes\[visa\]"):
        devices.DG645("TCPIP::127.0.0.1::5025::SOCKET", name="pulser")
    with pytest.raises(ImportError, match=r"bluesky-tes\[epics\]"):
        devices.EpicsDG645("TES:DG645:", name="pulser")
    with pytest.raises(ImportError, match=r"bluesky-tes\[epics\]"), sim.serve_ioc(bench, port=0):
        pass

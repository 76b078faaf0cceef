import numpy as np
import pytest
from bluesky import plans as bp
from bluesky.utils import FailedStatus

from bluesky_tes import devices
from bluesky_tes.devices import DeviceError
from bluesky_tes.devices.links import VICP_HEADER
from bluesky_tes.sim.servers.sockets import VicpHandler


def test_connecting_leaves_the_scope_as_it_was(make_digitizer):
    assert make_digitizer("sockets").trigger_select.get() == "EDGE,SR,C1,HT,OFF"


def test_sets_the_scope_and_records_what_it_reads(make_digitizer, bench, engine, stored):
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
    settings = engine.configuration("tes")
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
def test_a_setting_that_was_not_taken_stops_the_run(make_digitizer, engine, options, message):
    with pytest.raises(DeviceError, match=f"tes: the scope {message}"):
        engine(bp.count([make_digitizer("sockets", **options)]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda scope: setattr(scope, "sample_rate", 1e9), "samples every 1 ns"),
        (lambda scope: scope.choose("C1:CPL", "OVL"), "overload"),
        (lambda scope: scope.choose("C1:CPL", "GND"), "C1 is coupled to ground"),
        (lambda scope: scope.respond("TRDL -4US"), "first sample is at -1000 ns"),
        (lambda scope: scope.set_property("C1.AVERAGESWEEPS", "16"), "C1.AverageSweeps is 16"),
    ],
    ids=["rate", "overload", "grounded", "delay", "averaging"],
)
def test_a_change_in_mid_run_is_seen(make_digitizer, scope, engine, change, message):
    engine.after_events(1, lambda: change(scope))
    with pytest.raises(FailedStatus, match=f"tes: .*{message}"):
        engine(bp.count([make_digitizer("sockets", traces_per_batch=2)], 2))


def test_a_leftover_delay_origin_and_sequence_timeout_are_reset(make_digitizer, scope, bench, engine, stored):
    bench.shutter_open, bench.pulsed, bench.delay = True, True, 0
    scope.set_property("HORIZONTAL.HOROFFSETORIGIN", "8")
    scope.set_property("HORIZONTAL.SEQUENCETIMEOUTENABLE", "-1")
    scope.set_property("C1.INVERT", "-1")
    engine(bp.count([make_digitizer("sockets")]))
    traces = stored()
    assert len(traces) == 10
    assert 2e-6 < traces.time[traces.volts.mean(axis=0).argmax()] < 2.4e-6
    assert "C1.Invert=-1" in engine.configuration("tes")["tes_processing"]


@pytest.mark.parametrize("size", [1, 10])
@pytest.mark.parametrize("kept", [["HORIZONTAL.SAMPLINGRATE"], []], ids=["WaveSurfer 3000", "no properties"])
def test_a_model_without_the_sample_rate_properties(make_digitizer, scope, engine, stored, kept, size):
    scope.properties, scope.sample_rate = {name: scope.properties[name] for name in kept}, 2.5e9
    engine(bp.count([make_digitizer("sockets", traces_per_batch=size)]))
    assert (stored().counts.shape, stored().sample_interval) == ((size, 5000), 2e-9)
    with pytest.raises((DeviceError, FailedStatus), match="samples every 4 ns in place of 3 ns"):
        engine(bp.count([make_digitizer("sockets", sample_interval=3e-9)]))


@pytest.mark.parametrize(
    ("stray", "age"), [(b"", 0), (b"\n", 0), (b"late reply\n", 1)], ids=["empty", "newline", "old"]
)
def test_stray_vicp_blocks_are_skipped(make_digitizer, monkeypatch, stray, age):
    def send_blocks(self, reply, sequence):
        for block, number in ((stray, (sequence - 1 - age) % 255 + 1), (reply, sequence)):
            self.send(VICP_HEADER.pack(0x81, 1, number, len(block)) + block)

    monkeypatch.setattr(VicpHandler, "_send_blocks", send_blocks)
    tes = make_digitizer("sockets")
    assert (tes.identity.get(), tes.coupling.get()) == ("LECROY,SIMULATED,0,1", "D50")


def test_an_old_scope_that_numbers_no_blocks(make_digitizer, monkeypatch):
    send = VicpHandler._send_blocks
    monkeypatch.setattr(VicpHandler, "_send_blocks", lambda self, reply, _: send(self, reply, 0))
    assert make_digitizer("sockets").coupling.get() == "D50"


def test_a_run_counts_time_across_the_scopes_midnight(make_digitizer, bench, engine, stored):
    bench._clock_ps = 86_400 * 10**12 - 10**8
    engine(bp.count([make_digitizer("sockets")], 2))
    np.testing.assert_array_equal(stored().start_times_ps, 20_000_000 * np.arange(20))


@pytest.mark.parametrize("options", [{"channel": "1;*RST"}, {"trigger_source": "EX;*RST"}, {"samples": 0}])
def test_refuses_nonsense(options):
    with pytest.raises(ValueError, match="tes: "):
        devices.LeCroyDigitizer("VICP::127.0.0.1::INSTR", name="tes", **options)

"""What every device of a role must do, whether simulated, behind EPICS or on a socket."""

import math

import event_model
import numpy as np
import pytest
from bluesky import RunEngineInterrupted, SupplementalData
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from bluesky.protocols import Flyable, Movable, Readable, Triggerable
from bluesky.suspenders import SuspendCeil
from bluesky.utils import FailedStatus
from ophyd.sim import SynAxis

from bluesky_tes import Traces, plans, sim
from bluesky_tes.callbacks import Analyzer
from bluesky_tes.devices import DeviceError


@pytest.fixture
def tes(make_digitizer, route):
    return make_digitizer(route)


@pytest.fixture
def attenuator(make_attenuator, route):
    return make_attenuator(route)


@pytest.fixture
def pulser(make_pulser, route):
    return make_pulser(route)


def validate(documents):
    for name, doc in documents:
        event_model.schema_validators[event_model.DocumentNames[name]].validate(doc)


class TestDigitizer:
    @pytest.mark.parametrize("size", [1, 10])
    def test_stores_what_the_bench_recorded(self, tes, bench, engine, stored, size):
        bench.shutter_open = True
        twin = sim.Bench(seed=bench.seed, shutter_open=True)
        expected = Traces.concatenate([twin.record(size) for _ in range(3)])
        tes.traces_per_batch.put(size)

        engine(bp.count([tes], 3))

        traces = stored()
        np.testing.assert_allclose(traces.volts, expected.volts, rtol=1e-6, atol=1e-9)
        np.testing.assert_array_equal(traces.start_times_ps, expected.start_times_ps)
        assert traces.sample_interval == 2e-9
        validate(engine.documents)

    def test_records_its_settings(self, tes, engine):
        assert all(isinstance(tes, role) for role in (Readable, Triggerable, Flyable))
        engine(bp.count([tes]))
        settings = engine.all("descriptor")[0]["configuration"]["tes"]["data"]
        assert (settings["tes_samples"], settings["tes_sample_interval"]) == (5000, 2e-9)

    @pytest.mark.parametrize("flying", [False, True], ids=["step", "fly"])
    def test_feeds_the_analyzer(self, tes, bench, engine, calibration, flying):
        bench.shutter_open, bench.attenuation = True, 15
        tes.batches_per_flight.put(3)
        analyzer = Analyzer(calibration)
        engine.subscribe(analyzer)

        if flying:
            engine(bp.fly([tes], stream_name="primary", collect=True), bluesky_tes={"experiment": "scan"})
        else:
            engine(bp.scan([tes], SynAxis(name="motor"), 0, 1, 3))

        latest, truth = analyzer.latest["tes"], bench.truth
        assert latest.trace_count == 30
        inside = (truth.time > 1e-6) & (truth.time < 9e-6)
        in_last_batch = latest.tags.time[latest.tags.trace >= len(latest.traces) - 10]
        assert ((in_last_batch > 1e-6) & (in_last_batch < 9e-6)).sum() == pytest.approx(inside.sum(), abs=2)
        validate(engine.documents)

    def test_goes_on_after_a_pause(self, tes, engine, stored):
        def plan():
            yield from bps.checkpoint()
            yield from bps.trigger(tes)
            if len(engine.all("event")) == 1:
                yield from bps.pause()
            yield from bps.trigger_and_read([tes])

        with pytest.raises(RunEngineInterrupted):
            engine(bp.count([tes], 3, per_shot=lambda _: plan()))
        engine.resume()
        assert len(stored()) == 30
        assert (np.diff(stored().start_times_ps) > 0).all()


class TestAttenuator:
    def test_connecting_changes_nothing(self, bench, make_attenuator, route):
        bench.attenuation, bench.shutter_open = 31.0, True
        attenuator = make_attenuator(route)
        attenuator.read_configuration()
        assert isinstance(attenuator, Movable)
        assert (attenuator.position, attenuator.shutter_open.get()) == (pytest.approx(31), True)
        assert (bench.attenuation, bench.shutter_open) == (pytest.approx(31), True)

    @pytest.mark.parametrize("decibels", [0, 12.5, 20, 60])
    def test_a_move_ends_when_the_light_has_changed(self, attenuator, bench, decibels):
        attenuator.set(decibels).wait()
        assert bench.attenuation == pytest.approx(decibels)
        assert attenuator.read()["attenuator_attenuation"]["value"] == pytest.approx(decibels)

    @pytest.mark.parametrize("decibels", [9.9, 60.1, math.nan])
    def test_refuses_what_is_outside_its_limits(self, attenuator, bench, decibels):
        attenuator.minimum.put(10)
        assert attenuator.limits == (10, 60)
        with pytest.raises(DeviceError, match=r"attenuator: .* outside the limits"):
            attenuator.set(decibels).wait()
        assert bench.attenuation == 20

    def test_keeps_the_shutter_closed_below_the_minimum(self, attenuator, bench):
        attenuator.minimum.put(30)
        with pytest.raises(DeviceError, match="attenuator: the shutter stays closed"):
            attenuator.shutter_open.put(True)
        assert not bench.shutter_open

    def test_blocks_the_light_on_abort(self, attenuator, make_digitizer, bench, engine):
        def pause_in_the_light(msg):
            if msg.command == "save" and bench.shutter_open:
                engine.msg_hook = None
                engine.loop.create_task(engine._request_pause_coro())

        engine.msg_hook = pause_in_the_light
        with pytest.raises(RunEngineInterrupted):
            engine(plans.acquire_cw(make_digitizer("simulated"), attenuator, traces=1e5))
        engine.abort()
        assert engine.all("event")[0]["data"]["attenuator_shutter_open"]
        assert not bench.shutter_open

    def test_blocks_the_light_on_failure(self, attenuator, make_digitizer, bench, engine):
        engine.after_events(1, lambda: setattr(bench, "light", None))
        with pytest.raises(FailedStatus, match="tes: "):
            engine(plans.acquire_cw(make_digitizer("simulated"), attenuator, traces=100))
        assert engine.all("event")[0]["data"]["attenuator_shutter_open"]
        assert not bench.shutter_open


class TestPulseGenerator:
    def test_connecting_changes_nothing(self, bench, make_pulser, route):
        bench.delay, bench.pulsed, bench.first_flash = 493e-9, True, 1e-6
        pulser = make_pulser(route)
        pulser.read_configuration()
        assert (pulser.position, pulser.enabled.get()) == (493e-9, True)
        assert (bench.delay, bench.pulsed, bench.first_flash) == (493e-9, True, 1e-6)

    def test_delay_and_switch_are_independent(self, pulser, bench):
        for delay, enabled in [(92e-9, True), (0.0, True), (950e-9, False), (170e-9, False)]:
            before = bench.pulsed
            pulser.set(delay).wait()
            assert (bench.delay, bench.pulsed) == (delay, before)
            pulser.enabled.put(enabled)
            assert (bench.delay, bench.pulsed) == (delay, enabled)
            assert [reading["value"] for reading in pulser.read().values()] == [delay, enabled]

    @pytest.mark.parametrize("delay", [-1e-9, 1.0, math.nan])
    def test_refuses_what_is_outside_its_limits(self, pulser, bench, delay):
        with pytest.raises(DeviceError, match=r"pulser: .* outside the limits"):
            pulser.set(delay).wait()
        assert bench.delay == 239e-9

    def test_the_digitizer_is_triggered_while_the_pulses_are_off(self, pulser, tes, bench, engine, stored):
        pulser.enabled.put(True)
        engine(bp.count([pulser]))
        assert not bench.pulsed
        engine(bp.count([tes]))
        assert len(stored()) == 10


class TestSignals:
    """Monitors, suspenders and subscriptions work on our signals as on any of ophyd's."""

    @pytest.fixture(
        params=["attenuator.attenuation", "attenuator.shutter_open", "pulser.delay", "pulser.enabled"]
    )
    def case(self, request):
        """A signal, its value at first, and another value."""
        device, name = request.param.split(".")
        values = {"attenuation": (20, 30), "delay": (239e-9, 92e-9)}.get(name, (False, True))
        return getattr(request.getfixturevalue(device), name), *values

    def test_set_notifies_and_get_does_not(self, route, case, engine):
        signal, first, second = case
        seen = []
        token = signal.subscribe(lambda value, **_: seen.append(value))
        assert (signal.get(), signal.read()[signal.name]["value"], seen) == (first, first, [first])
        signal.set(second).wait()
        assert seen == [first, second]
        signal.unsubscribe(token)
        signal.put(first)
        assert seen == [first, second]

        engine(bpp.monitor_during_wrapper(bpp.run_wrapper(bps.mv(signal, second)), [signal]))
        assert [event["data"][signal.name] for event in engine.all("event")] == [first, second]
        assert engine.all("stop")[0]["exit_status"] == "success"
        validate(engine.documents)

    def test_every_signal_of_every_device_can_be_monitored(self, tes, attenuator, pulser, engine, stored):
        devices = (tes, attenuator, pulser)
        signals = [getattr(device, name) for device in devices for name in device.component_names]
        engine.preprocessors.append(SupplementalData(monitors=signals))
        engine(bp.scan([tes], attenuator, 30, 40, 2))
        (stop,) = engine.all("stop")
        assert (stop["exit_status"], stop["num_events"]["primary"], len(stored())) == ("success", 2, 20)
        assert stop["num_events"]["attenuator_attenuation_monitor"] == 3
        assert stop["num_events"]["tes_batch_monitor"] == 2
        validate(engine.documents)

    def test_a_monitor_sees_the_shutter_close_during_a_move(self, attenuator):
        attenuator.shutter_open.put(True)
        seen = []
        attenuator.shutter_open.subscribe(lambda value, **_: seen.append(value))
        attenuator.set(30).wait()
        assert seen == [True, False, True]

    def test_a_subscriber_can_close_the_shutter(self, attenuator, bench):
        attenuator.shutter_open.put(True)
        attenuator.attenuation.subscribe(lambda value, **_: value < 10 and attenuator.shutter_open.put(False))
        attenuator.set(5).wait(60)
        assert not bench.shutter_open

    @pytest.mark.parametrize("role", ["attenuator", "pulser"])
    def test_a_suspender_sees_what_another_program_does(self, request, route, role, engine, monkeypatch):
        monkeypatch.setattr("bluesky_tes.devices.setting.WATCH_INTERVAL", 0.02, raising=False)
        ours, theirs = request.getfixturevalue(role), request.getfixturevalue(f"make_{role}")(route)
        signal, good, bad = (ours.attenuation, 20, 30) if role == "attenuator" else (ours.delay, 2e-7, 4e-7)
        steps = []

        def note(step):
            steps.append(step)
            yield from bps.mv(theirs, good) if step == "suspended" else bps.null()

        def plan():
            yield from bps.checkpoint()
            for tick in range(6000):
                if "resumed" in steps:
                    return
                if not steps and tick % 300 == 0:  # A suspender misses a value if its loop is 0.1 s late.
                    theirs.set(bad * (1 + tick / 10_000))
                yield from bps.sleep(0.01)

        hooks = {"pre_plan": lambda: note("suspended"), "post_plan": lambda: note("resumed")}
        engine.install_suspender(SuspendCeil(signal, (good + bad) / 2, **hooks))
        engine(plan())
        assert (steps, signal.get()) == (["suspended", "resumed"], good)

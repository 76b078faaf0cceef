"""After a stop, pause, abort or failure, no device sends a command that lets light through."""

import threading
from contextlib import suppress

import pytest
from bluesky import Msg, RunEngineInterrupted
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import FailedStatus
from ophyd import EpicsSignal

from bluesky_tes import plans, sim
from bluesky_tes.devices import DeviceError

STEPS = (
    "_read_limits", "_read_attenuation", "_write_attenuation", "_read_shutter", "_write_shutter",
    "_read_delay", "_write_delay", "_read_enabled", "_write_enabled", "_write_edge", "_write",
)  # fmt: skip


class WatchedBench(sim.Bench):
    """Counts each time that the shutter opens or the pulses start."""

    lightings = 0

    def __setattr__(self, name, value):
        if name in ("shutter_open", "pulsed") and value and not getattr(self, name):
            self.lightings += 1
        super().__setattr__(name, value)


@pytest.fixture
def bench():
    return WatchedBench(seed=7)


@pytest.fixture
def at_every_step(bench, monkeypatch):
    """Do `act` again and again, and `interrupt` it one exchange with the hardware later each time."""

    def at_every_step(device, prepare, act, interrupt):
        countdown, lightings = None, None

        def counted(method):
            def step(*arguments):
                nonlocal countdown, lightings
                result = method(*arguments)
                if countdown is not None and (countdown := countdown - 1) == 0:
                    lightings = bench.lightings
                    interrupt()
                return result

            return step

        for name in STEPS:
            if hasattr(device, name):
                monkeypatch.setattr(device, name, counted(getattr(device, name)))
        for steps in range(1, 100):
            countdown = lightings = None
            prepare()
            countdown = steps
            act()
            countdown = None
            if lightings is None:
                return steps - 1
            assert bench.lightings == lightings, f"light after step {steps}"
        raise AssertionError("the steps never end")

    return at_every_step


@pytest.fixture(params=["move", "open", "enable"])
def case(request, route, bench, dg645, make_attenuator, make_pulser):
    """A device, a function that prepares it, and a signal with the value that ends in light."""
    if request.param == "enable":
        pulser = make_pulser(route)
        return pulser, lambda: pulser.enabled.put(False), pulser.enabled, True
    attenuator = make_attenuator(route)

    def prepare():
        attenuator.shutter_open.put(False)
        attenuator.set(30).wait()
        attenuator.shutter_open.put(request.param == "move")

    target = (attenuator, 5) if request.param == "move" else (attenuator.shutter_open, True)
    return attenuator, prepare, *target


def test_a_stop_at_any_step(case, at_every_step):
    device, prepare, signal, value = case
    stoppers = []

    def stop():
        stoppers.append(threading.Thread(target=signal.stop, kwargs={"success": True}))
        stoppers[-1].start()
        assert device._interrupt.wait(60)

    def act():
        signal.set(value).wait(60)
        for stopper in stoppers:
            stopper.join()

    assert at_every_step(device, prepare, act, stop) >= 2


def test_a_failure_at_any_step(case, at_every_step, bench):
    device, prepare, signal, value = case

    def fail():
        raise OSError("a cable came off")

    def act():
        if signal.set(value).exception(60):
            assert (bench.shutter_open, bench.pulsed) == (False, False)

    assert at_every_step(device, prepare, act, fail) >= 2


@pytest.mark.parametrize("route", ["simulated", "sockets"])
@pytest.mark.parametrize("how", ["request_pause", "abort", "stop", "halt"])
def test_the_run_engine_interrupts_at_any_step(case, at_every_step, engine, eventually, how):
    device, prepare, signal, value = case
    users, is_interrupted = [], threading.Event()
    engine.state_hook = lambda new, _: new in ("running", "idle") or is_interrupted.set()

    def interrupt():
        users.append(threading.Thread(target=getattr(engine, how)))
        users[-1].start()
        assert is_interrupted.wait(60)
        eventually(lambda: engine._task.cancelling())

    def act():
        is_interrupted.clear()
        slow_clean_up = [Msg("sleep", None, 0.01)]  # It delays the RunEngine's own call of `stop`.
        with suppress(RunEngineInterrupted):
            engine(bpp.finalize_wrapper(bps.mv(signal, value), slow_clean_up))
        for user in users:
            user.join()
        if engine.state == "paused":
            engine.abort()

    assert at_every_step(device, prepare, act, interrupt) >= 2


def test_relinking_a_dg645_never_fires_the_laser(make_pulser, real_route, bench):
    pulser = make_pulser(real_route, first_flash=3e-6)
    pulser.set(92e-9).wait()
    assert (bench.first_flash, bench.delay, bench.lightings) == (3e-6, 92e-9, 0)
    assert pulser.trigger_source.get() == "Internal"


@pytest.fixture
def slow_wheel(make_attenuator, bench, ioc, own, engine, eventually):
    """An attenuator at 60 dB with its shutter open. Its next move is slow, and is interrupted on the way."""
    attenuator = make_attenuator("epics")
    attenuator.set(60).wait()
    attenuator.shutter_open.put(True)
    speed = own(EpicsSignal(f"{ioc.prefix}wheel.VELO", name="speed", timeout=30, connection_timeout=30))
    speed.put(1, wait=True)

    def run(plan, interrupt):
        user = threading.Thread(target=lambda: (eventually(lambda: bench.attenuation < 60), interrupt()))
        user.start()
        with pytest.raises(RunEngineInterrupted):
            engine(plan)
        user.join()
        assert not ioc.wheel.wheel.field_inst.motor_is_moving.value
        assert (bench.attenuation > 50, bench.shutter_open, bench.lightings) == (True, False, 1)
        speed.put(1e4, wait=True)

    return attenuator, run


def test_an_abort_stops_the_wheel(slow_wheel, make_digitizer, engine):
    attenuator, run = slow_wheel
    run(plans.acquire_cw(make_digitizer("simulated"), attenuator, traces=10, attenuation=5), engine.abort)


def test_a_move_that_is_resumed_ends_with_the_shutter_open(slow_wheel, bench, engine):
    attenuator, run = slow_wheel
    run(bps.mv(attenuator, 5), engine.request_pause)
    engine.resume()
    assert (bench.attenuation, bench.shutter_open) == (5, True)


def test_a_shutter_closed_during_the_pause_stays_closed(slow_wheel, bench, engine):
    attenuator, run = slow_wheel
    run(bps.mv(attenuator, 5), engine.request_pause)
    attenuator.shutter_open.put(False)
    engine.resume()
    assert (bench.attenuation, bench.lightings) == (5, 1)


def test_neither_a_clean_up_nor_a_later_plan_opens_the_shutter(slow_wheel, bench, engine):
    attenuator, run = slow_wheel
    run(bpp.finalize_wrapper(bps.mv(attenuator, 5), bps.mv(attenuator, 10)), engine.request_pause)
    engine.abort()
    assert bench.attenuation == 10
    with pytest.raises(RunEngineInterrupted):
        engine(bpp.pchain(bps.rd(attenuator), bps.checkpoint(), bps.pause(), bps.mv(attenuator, 5)))
    engine.resume()
    assert (bench.attenuation, bench.lightings) == (5, 1)


def test_a_move_that_the_user_stops_has_failed(slow_wheel, bench, eventually):
    attenuator, _ = slow_wheel
    status = attenuator.set(5)
    eventually(lambda: bench.attenuation < 60)
    attenuator.stop()
    with pytest.raises(DeviceError, match="attenuator: was stopped"):
        status.wait(60)
    assert (bench.attenuation > 50, bench.lightings) == (True, 1)


def test_closing_the_shutter_during_a_move_cancels_the_reopening(make_attenuator, bench, monkeypatch):
    attenuator, closings = make_attenuator("simulated"), []
    attenuator.shutter_open.put(True)
    write = attenuator._write_attenuation
    close_and_write = lambda dB: (closings.append(attenuator.shutter_open.set(False)), write(dB))  # noqa: E731
    monkeypatch.setattr(attenuator, "_write_attenuation", close_and_write)
    attenuator.set(5).wait()
    closings[0].wait()
    assert (bench.attenuation, bench.lightings) == (5, 1)


def test_a_failed_move_cancels_the_opening_that_came_with_it(make_attenuator, bench, engine):
    attenuator = make_attenuator("simulated")
    for _ in range(20):  # The two commands race.
        with pytest.raises(FailedStatus, match="outside the limits"):
            engine(bps.mv(attenuator, 99, attenuator.shutter_open, True))
    assert bench.lightings == 0
    engine(bps.mv(attenuator.shutter_open, True))
    assert bench.shutter_open

import threading

import numpy as np
import pytest
from bluesky import FailedStatus, RunEngineInterrupted
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from ophyd.sim import SynAxis

from bluesky_tes import Traces, read_traces, sim
from bluesky_tes.devices import DeviceError
from bluesky_tes.sim.devices import SimulatedAttenuator, SimulatedDigitizer
from bluesky_tes.streams.keys import path_of


def fly(*digitizers, **options):
    return bp.fly(list(digitizers), stream_name="primary", collect=True, **options)


class GatedDigitizer(SimulatedDigitizer):
    """Gets no trigger for one batch, until it is disarmed."""

    gated_batch, batches, disarmed = 1, 0, 0
    on_waiting = None

    def _acquire(self, traces):
        if self.batches == self.gated_batch and not self.disarmed:
            if self.on_waiting:
                threading.Thread(target=self.on_waiting).start()
            self.wait_until(lambda: False, "a trigger")
        self.batches += 1
        return super()._acquire(traces)

    def _example(self, traces):
        return super()._acquire(traces)

    def _disarm(self):
        self.disarmed += 1


@pytest.fixture
def gated(bench, tmp_path):
    digitizer = GatedDigitizer(
        bench, name="tes", directory=tmp_path, traces_per_batch=4, batches_per_flight=3
    )
    yield digitizer
    digitizer.unstage()


def test_count_stores_what_the_bench_recorded(engine, devices, documents):
    engine(bp.count(devices[:1], 3), documents)
    twin = sim.Bench()
    expected, stored = Traces.concatenate([twin.record(4) for _ in range(3)]), documents.traces()
    np.testing.assert_array_equal(stored.counts, expected.counts)
    np.testing.assert_array_equal(stored.start_times_ps, expected.start_times_ps)
    assert (stored.volts_per_count, stored.clip_levels) == (50e-6, (-2048, 2047))
    configuration = documents.named("descriptor")[0]["configuration"]["tes"]["data"]
    assert (configuration["tes_sample_interval"], configuration["tes_samples"]) == (2e-9, 5000)
    assert "tes_traces" not in documents.events()[0]["data"]


def test_grid_scan_beside_motors(engine, devices, documents):
    tes, attenuator, _ = devices
    engine(bp.grid_scan([tes], SynAxis(name="x"), 0, 1, 2, attenuator, 20, 30, 2), documents)
    assert documents.column("attenuator_attenuation") == [20, 30, 20, 30]
    assert documents.column("tes_batch") == documents.rows() == [0, 1, 2, 3]


@pytest.mark.parametrize("staged", [False, True])
def test_flights_in_successive_runs_have_their_own_files(engine, devices, documents, staged):
    tes = devices[0]
    for _ in range(2):
        documents.clear()
        plan = fly(tes, collect_flush_period=0.005)
        engine(bpp.stage_wrapper(plan, [tes]) if staged else plan, documents)
        assert documents.rows() == list(range(10))
        assert len(documents.traces()) == 40


def test_a_flight_without_a_declared_stream_says_how_to_fly(engine, devices):
    with pytest.raises(DeviceError, match=r"tes: .*stream_name"):
        engine(bp.fly(devices[:1]))


def test_stock_count_stays_aligned_wherever_it_is_paused(engine, devices, pause_everywhere):
    for documents in pause_everywhere(lambda: bp.count(devices[:1], 2)):
        engine.resume()
        # After `save`, Bluesky repeats the point under the same seq_num; it gets a batch of its own.
        assert {event["seq_num"] for event in documents.events()} == {1, 2}
        assert documents.column("tes_batch") == documents.rows() == list(range(len(documents.events())))
        assert (np.diff(documents.traces().start_times_ps) > 0).all()


def test_a_flight_is_whole_wherever_it_is_paused(engine, devices, pause_everywhere):
    for documents in pause_everywhere(lambda: fly(devices[0])):
        engine.resume()
        assert documents.rows() == list(range(10))


@pytest.mark.parametrize(
    "make_plan",
    [lambda tes: bp.count([tes], 3), lambda tes: bpp.rewindable_wrapper(bp.count([tes], 3), False), fly],
    ids=["count", "count that cannot rewind", "fly"],
)
def test_a_pause_interrupts_the_wait_for_triggers(engine, gated, documents, make_plan):
    gated.on_waiting = engine.request_pause
    with pytest.raises(RunEngineInterrupted):
        engine(make_plan(gated), documents)
    assert gated.disarmed == 1
    engine.resume()
    assert documents.rows() == [0, 1, 2]


@pytest.mark.parametrize("make_plan", [lambda tes: bp.count([tes], 3), fly], ids=["count", "fly"])
def test_no_trigger_ends_the_run_with_the_finished_batch_kept(engine, gated, documents, make_plan):
    gated.timeout = 0.05
    with pytest.raises(FailedStatus, match=r"tes: waited 0\.05 s in vain for a trigger"):
        engine(make_plan(gated), documents)
    assert "a trigger" in documents.stop["reason"]
    source = documents.named("descriptor")[0]["data_keys"]["tes_traces"]["source"]
    assert len(read_traces(path_of(source))) == 4


def test_a_flight_that_fails_after_resuming_fails_the_run(engine, gated, bench, monkeypatch):
    gated.on_waiting = engine.request_pause
    with pytest.raises(RunEngineInterrupted):
        engine(fly(gated))
    monkeypatch.setattr(bench, "record", lambda _: 1 / 0)
    with pytest.raises(FailedStatus, match="tes: division by zero"):
        engine.resume()


def test_a_staged_digitizer_flies_twice_into_one_file(engine, devices, documents):
    def twice():
        yield from bps.declare_stream(devices[0], name="primary", collect=True)
        for _ in range(2):
            yield from bps.kickoff(devices[0], wait=True)
            yield from bps.complete(devices[0], wait=True)
            yield from bps.collect(devices[0])

    engine(bpp.stage_wrapper(bpp.run_wrapper(twice()), devices[:1]), documents)
    assert documents.rows() == list(range(20))
    with pytest.raises(DeviceError, match="must be staged to fly twice"):
        engine(bpp.run_wrapper(twice()))


def test_a_flight_that_is_collected_as_it_goes_resumes_whole(engine, gated, documents):
    gated.batches_per_flight.put(30)
    gated.gated_batch = 3
    collected = threading.Event()
    engine.subscribe(lambda *_: collected.set(), "stream_datum")
    gated.on_waiting = lambda: (collected.wait(30), engine.request_pause())
    with pytest.raises(RunEngineInterrupted):
        engine(fly(gated, collect_flush_period=0.002), documents)
    engine.resume()
    assert documents.rows() == list(range(30))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda traces: traces[:3], "tes: gave 3 traces in place of 4"),
        (lambda traces: Traces(traces.counts[:, :99], 2e-9), "tes: the batches changed in mid-run"),
    ],
)
def test_an_odd_batch_is_refused(engine, devices, bench, documents, monkeypatch, spoil, message):
    batches = iter([bench.record(4), spoil(bench.record(4))])
    monkeypatch.setattr(bench, "record", lambda _: next(batches))
    with pytest.raises(FailedStatus, match=message):
        engine(bp.count(devices[:1], 2), documents)
    assert documents.rows() == [0]


def test_reading_a_digitizer_in_two_streams_or_runs_is_refused(engine, devices):
    tes = devices[:1]

    def two_runs():
        for _ in range(2):
            yield from bpp.run_wrapper(bps.trigger_and_read(tes))

    def two_declared_streams():
        for name in "ab":
            yield from bps.declare_stream(*tes, name=name)
        for name in "aba":
            yield from bps.trigger_and_read(tes, name)

    for plan in (bpp.baseline_wrapper(bp.count(tes), tes), bpp.stage_wrapper(two_runs(), tes)):
        with pytest.raises(DeviceError, match="tes: one staging serves one stream of one run"):
            engine(plan)
    with pytest.raises(FailedStatus, match="tes: reading it in two streams"):
        engine(bpp.stage_wrapper(bpp.run_wrapper(two_declared_streams()), tes))


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "no directory"), ({"directory": ".", "traces_per_batch": 0}, "whole number")],
)
def test_bad_settings_are_refused_at_staging(bench, options, message):
    with pytest.raises(DeviceError, match=message):
        SimulatedDigitizer(bench, name="tes", **options).stage()


def test_the_minimum_guards_moves_and_the_shutter(bench):
    attenuator = SimulatedAttenuator(bench, name="nd", minimum=25)
    with pytest.raises(DeviceError, match="nd: the shutter stays closed at 20 dB"):
        attenuator.shutter_open.put(True)
    for attenuation in (24, 61, float("nan")):
        with pytest.raises(DeviceError, match="outside the limits, 25 to 60 dB"):
            attenuator.set(attenuation).wait()
    assert (bench.attenuation, bench.shutter_open) == (20, False)


def test_the_shutter_is_closed_during_a_move_and_after_a_failed_one(bench, devices, monkeypatch):
    attenuator, light_while_moving = devices[1], []
    monkeypatch.setattr(
        attenuator, "_write_attenuation", lambda _: light_while_moving.append(bench.shutter_open)
    )
    attenuator.shutter_open.put(True)
    attenuator.set(20).wait()
    assert bench.shutter_open
    with pytest.raises(DeviceError, match="was set to 30 dB but reads 20 dB"):
        attenuator.set(30).wait()
    assert light_while_moving == [False, False]
    assert not bench.shutter_open


def test_text_does_not_count_as_true(bench, devices):
    for setting in (devices[1].shutter_open, devices[2].enabled):
        with pytest.raises(DeviceError, match="True or False"):
            setting.put("off")
    assert (bench.shutter_open, bench.pulsed) == (False, False)


def test_the_shutter_stays_as_set_until_a_plan_stages_the_attenuator(engine, bench, devices):
    tes, attenuator, _ = devices
    engine(bps.mv(attenuator.shutter_open, True))
    engine(bp.count([tes]))
    assert bench.shutter_open
    engine(bp.count([tes, attenuator]))
    assert not bench.shutter_open


def test_a_delay_that_does_not_take_is_an_error(devices, monkeypatch):
    monkeypatch.setattr(devices[2], "_write_delay", lambda _: None)
    with pytest.raises(DeviceError, match=r"pulser: was set to a delay of 1e-07 s but reads 2\.39e-07 s"):
        devices[2].set(100e-9).wait()


@pytest.fixture
def two_channels(tmp_path):
    bench = sim.Bench(second_detector=sim.Detector(height=5e-3), shutter_open=True)
    tes = SimulatedDigitizer(bench, name="tes", directory=tmp_path, traces_per_batch=4, batches_per_flight=2)
    yield tes
    tes.unstage()


@pytest.mark.parametrize("make_plan", [lambda tes: bp.count([tes], 2), fly], ids=["count", "fly"])
def test_each_channel_of_one_arming_has_its_own_file(engine, two_channels, documents, make_plan):
    engine(make_plan(two_channels), documents)
    twin = sim.Bench(second_detector=sim.Detector(height=5e-3), shutter_open=True)
    recorded = zip(*(twin.record_channels(4) for _ in range(3)), strict=True)
    first = 1 if make_plan is fly else 0  # A flight is described from a batch that is not stored.
    for name, batches in zip(("tes_a", "tes_b"), recorded, strict=True):
        expected = Traces.concatenate(batches[first : first + 2])
        np.testing.assert_array_equal(documents.traces(name).counts, expected.counts)


def test_channels_are_checked(engine, two_channels, monkeypatch):
    for channels in ("ab", ("a", "a"), ("a/b",), (1, 2)):
        with pytest.raises(ValueError, match="channels must be different names"):
            SimulatedDigitizer(sim.Bench(), name="tes", channels=channels)
    monkeypatch.setattr(two_channels, "_acquire", two_channels.bench.record)
    with pytest.raises(FailedStatus, match=r"gave the channels \[\] in place of \['a', 'b'\]"):
        engine(bp.count([two_channels]))

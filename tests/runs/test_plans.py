import numpy as np
import pytest
from bluesky import FailedStatus, RunEngineInterrupted
from bluesky import plans as bp
from bluesky.simulators import summarize_plan

from bluesky_tes import AnalysisWarning, save_calibration
from bluesky_tes.plans import (
    acquire_cw,
    acquire_pulsed,
    calibrate_detector,
    calibrate_flashes,
    scan_delay,
    set_rate,
    with_light,
)


def test_calibration_takes_darkness_light_and_flashes(engine, bench, devices, documents):
    bench.shutter_open = bench.pulsed = True
    engine(calibrate_detector(*devices, dark=4, light=5, flashes=4, attenuation=23), documents)
    assert documents.column("attenuator_shutter_open") == [False, True, True, True]
    assert documents.column("pulser_enabled") == [False, False, False, True]
    assert set(documents.column("attenuator_attenuation")) == {23}
    assert (bench.shutter_open, bench.pulsed) == (False, False)


def test_the_calibration_for_flashes_steps_from_dim_to_bright_within_the_limits(
    engine, bench, devices, documents
):
    devices[1].minimum.put(9)
    engine(calibrate_flashes(*devices, traces=4, dark=4), documents)
    assert documents.column("attenuator_shutter_open") == [False, True, True, True, True]
    assert documents.column("attenuator_attenuation")[1:] == [20, 14, 10.5, 9]
    assert set(documents.column("pulser_delay")) == {0}
    assert (bench.attenuation, bench.shutter_open, bench.pulsed) == (20, False, False)


@pytest.mark.parametrize("has_pulser", [True, False])
def test_flashes_are_recorded_with_or_without_a_pulser(engine, bench, devices, documents, has_pulser):
    engine(acquire_pulsed(*devices[: 2 + has_pulser], traces=8, attenuation=17), documents)
    assert [event["data"].get("pulser_enabled", False) for event in documents.events()] == [has_pulser] * 2
    assert documents.column("attenuator_shutter_open") == [True, True]
    assert (bench.attenuation, bench.shutter_open, bench.pulsed) == (17, False, False)


def test_with_light_opens_the_shutter_for_any_plan_and_closes_it_after_a_failure(engine, bench, devices):
    def fail():
        yield from bp.count(devices[:1])
        raise RuntimeError(f"open: {bench.shutter_open}")

    with pytest.raises(RuntimeError, match="open: True"):
        engine(with_light(fail(), devices[1]))
    assert not bench.shutter_open


def test_cw_stops_at_the_wanted_error_or_says_that_it_did_not(engine, devices, analyzer):
    engine(acquire_cw(*devices[:2], g2_error=0.3, attenuation=12))
    snapshot = analyzer.latest["tes"]
    assert 0.12 < snapshot.g2.error[0] <= 0.33  # The analyzer may be a few batches behind the plan.
    assert snapshot.trace_count < 2000
    with pytest.warns(AnalysisWarning, match="too short for the error of g2.0. to fall to 0.01"):
        engine(acquire_cw(*devices[:2], g2_error=0.01, traces=100))


def test_cw_cannot_stop_at_an_error_without_an_analyzer(engine, bench, devices):
    with pytest.raises(ValueError, match="g2_error needs an analyzer"):
        engine(acquire_cw(*devices[:2], g2_error=0.1))
    assert not bench.shutter_open


def test_the_delay_scan_defaults_to_the_papers_delays(engine, devices, documents):
    engine(scan_delay(*devices, traces=4, md={"plan_name": "mine"}), documents)
    assert documents.column("pulser_delay") == [92e-9, 170e-9, 239e-9, 493e-9, 950e-9]
    assert documents.named("start")[0]["plan_name"] == "mine"


@pytest.mark.parametrize(
    ("length", "batches"), [({"traces": 9}, 3), ({"live_time": 120e-6}, 3), ({"live_time": 121e-6}, 4)]
)
def test_cw_rounds_up_to_whole_batches(engine, devices, documents, length, batches):
    engine(acquire_cw(*devices[:2], **length), documents)
    assert len(documents.events()) == batches


def test_a_plan_can_be_summarized_without_hardware(devices, bench, capsys):
    summarize_plan(acquire_cw(*devices[:2], live_time=1))
    assert "Read ['tes', 'attenuator']" in capsys.readouterr().out
    assert bench.truth is None


@pytest.mark.parametrize(
    ("make_plan", "message"),
    [
        (lambda devices: acquire_cw(*devices[:2]), "either traces or live_time"),
        (lambda devices: acquire_cw(*devices[:2], traces=0), "must be positive"),
        (lambda devices: acquire_cw(*devices[:2], live_time=-1), "must be positive"),
        (lambda devices: scan_delay(*devices, [92e-9, 170]), "170 s is outside the limits"),
        (lambda devices: scan_delay(*devices, []), "at least one delay"),
        (lambda devices: acquire_cw(*devices[:2], g2_error=0), "must be positive"),
        (lambda devices: acquire_pulsed(*devices, traces=0), "must be positive"),
        (lambda devices: calibrate_flashes(*devices, attenuations=[]), "at least one attenuation"),
        (lambda devices: calibrate_flashes(*devices, attenuations=[20, -3]), "outside the limits"),
        (lambda devices: set_rate(*devices[:2], 0, None), "must be positive"),
        (lambda devices: set_rate(*devices[:2], 1e5, None), "needs a calibration"),
    ],
)
def test_bad_arguments_open_no_run(engine, devices, documents, make_plan, message):
    with pytest.raises(ValueError, match=message):
        engine(make_plan(devices), documents)
    assert not documents


def test_devices_in_the_wrong_order_are_refused(engine, devices):
    tes, attenuator, pulser = devices
    with pytest.raises(TypeError, match="'pulser' cannot be the attenuator; the order is digitizer, atten"):
        engine(scan_delay(tes, pulser, attenuator))


def test_no_batch_is_lost_doubled_or_misaligned_wherever_the_pause_falls(engine, devices, pause_everywhere):
    for documents in pause_everywhere(lambda: scan_delay(*devices, [1e-7, 2e-7], traces=4)):
        engine.resume()
        assert [event["seq_num"] for event in documents.events()] == [1, 2]
        assert documents.column("tes_batch") == documents.rows() == [0, 1]
        assert documents.column("pulser_delay") == [1e-7, 2e-7]
        assert all(documents.column("attenuator_shutter_open"))
        assert (np.diff(documents.traces().start_times_ps) > 0).all()


@pytest.mark.parametrize("ending", ["abort", "halt"])
def test_the_light_ends_off_wherever_the_run_is_ended(engine, bench, devices, pause_everywhere, ending):
    was_lit = False
    for documents in pause_everywhere(lambda: scan_delay(*devices, [1e-7], traces=4)):
        was_lit |= bench.shutter_open
        getattr(engine, ending)()
        assert (bench.shutter_open, bench.pulsed) == (False, False)
        assert len(documents.named("stream_datum")) == 3 * len(documents.events())
    assert was_lit


def test_the_light_ends_off_when_the_other_instruments_die(engine, bench, devices, monkeypatch):
    def die(_):
        monkeypatch.setattr(devices[2], "_write_enabled", die)
        raise ConnectionError("connection lost")

    monkeypatch.setattr(bench, "record", die)
    with pytest.raises((FailedStatus, RuntimeError), match="connection lost"):
        engine(scan_delay(*devices))
    assert not bench.shutter_open


def test_failures_in_cleaning_up_do_not_hide_the_cause(engine, bench, devices, documents, monkeypatch):
    def die(_):
        monkeypatch.setattr(devices[1], "_write_shutter", die)
        monkeypatch.setattr(devices[2], "_write_enabled", die)
        raise ConnectionError("connection lost")

    monkeypatch.setattr(bench, "record", die)
    with pytest.raises(FailedStatus) as failure:
        engine(scan_delay(*devices), documents)
    assert str(failure.value) == documents.stop["reason"] == "tes: connection lost"
    notes = "".join(failure.value.__notes__)
    assert "attenuator: the light may still be on" in notes
    assert "pulser: the light may still be on: connection lost" in notes


def test_an_abort_that_cannot_close_the_shutter_says_so(engine, devices, monkeypatch):
    engine.subscribe(lambda *_: setattr(engine, "_deferred_pause_requested", True), "event")
    with pytest.raises(RunEngineInterrupted):
        engine(acquire_cw(*devices[:2], traces=8))
    monkeypatch.setattr(devices[1], "_write_shutter", lambda _: None)
    with pytest.raises(FailedStatus, match="the light may still be on"):
        engine.abort()


def test_set_rate_reaches_the_rate_from_the_dark_side(
    engine, bench, devices, documents, calibration, tmp_path
):
    tes, attenuator, _ = devices
    tes.traces_per_batch.put(100)
    save_calibration(calibration, tmp_path / "calibration.h5")
    engine(set_rate(tes, attenuator, 6e5, str(tmp_path / "calibration.h5"), tolerance=0.1), documents)
    assert bench.light.rate * 10 ** (-bench.attenuation / 10) == pytest.approx(6e5, rel=0.1)
    assert documents.column("attenuator_attenuation")[0] == 60
    assert min(documents.column("attenuator_attenuation")) > 10
    assert not bench.shutter_open


def test_set_rate_stops_at_the_minimum_attenuation(engine, bench, devices, calibration):
    tes, attenuator, _ = devices
    attenuator.minimum.put(25)
    tes.traces_per_batch.put(20)
    with pytest.raises(RuntimeError, match=r"out of reach; its limit, 25 dB"):
        engine(set_rate(tes, attenuator, 2e6, calibration))
    assert (bench.attenuation, bench.shutter_open) == (25, False)


def test_set_rate_gives_up_at_once_on_a_rate_too_low_to_count(engine, devices, documents, calibration):
    with pytest.raises(ValueError, match="takes over 160000 batches"):
        engine(set_rate(*devices[:2], 1e3, calibration), documents)
    assert len(documents.events()) == 1

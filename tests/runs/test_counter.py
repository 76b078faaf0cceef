import threading

import numpy as np
import pytest
from bluesky import FailedStatus, RunEngineInterrupted
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.callbacks.fitting import PeakStats
from bluesky.suspenders import SuspendFloor
from ophyd.sim import SynAxis

from bluesky_tes import AnalysisWarning, sim
from bluesky_tes.devices import PhotonCounter

PEAK, WAIST = 1.3, 2.0


@pytest.fixture
def x():
    return SynAxis(name="x")


@pytest.fixture
def counter(bench, devices, calibration, x):
    """A counter behind a fibre that the motor x aligns."""
    bench.light = sim.Sample([x], [((PEAK,), sim.CoherentLight(5e5))], waist=WAIST)
    bench.shutter_open, bench.attenuation = True, 0
    devices[0].traces_per_batch.put(100)
    counter = PhotonCounter(devices[0], calibration)
    yield counter
    counter.stop_counting()


def test_a_reading_has_the_rate_with_an_honest_error_and_stores_nothing(
    engine, counter, x, documents, tmp_path
):
    x.set(PEAK).wait()
    counter.digitizer.directory = None
    counter.configure({"batches": 2})
    counter.digitizer.traces_per_batch.put(25)
    engine(bp.count([counter], 30), documents)
    rate, error = (np.array(documents.column(key)) for key in ("counter_rate", "counter_rate_error"))
    assert np.sqrt(np.mean(((rate - 5e5) / error) ** 2)) == pytest.approx(1, abs=0.35)
    assert documents.column("counter_live_time")[0] == pytest.approx(50 * 10e-6, rel=0.1)
    assert np.mean(documents.column("counter_gain")) == pytest.approx(1, abs=0.02)
    assert not documents.named("stream_resource")
    assert not list(tmp_path.iterdir())


def test_tune_centroid_finds_the_peak_of_a_fibre(engine, counter, x):
    engine(bp.tune_centroid([counter], "counter_rate", x, -5, 5, min_step=0.3, num=9))
    assert x.position == pytest.approx(PEAK, abs=0.15)


def test_peak_stats_give_the_centre_and_width(engine, counter, x):
    peaks = PeakStats("x", "counter_rate")
    engine(bp.scan([counter], x, -3, 5, 17), peaks)
    assert peaks.com == pytest.approx(PEAK, abs=0.1)
    assert peaks.fwhm == pytest.approx(WAIST * np.sqrt(2 * np.log(2)), rel=0.15)


def test_adaptive_scan_slows_down_on_the_slopes(engine, counter, x, documents):
    engine(bp.adaptive_scan([counter], "counter_rate", x, -9, 5, 0.1, 1.5, 2e4, backstep=False), documents)
    position = np.array(documents.column("x"))
    steps, is_near = np.diff(position), position[:-1] > PEAK
    assert steps[is_near].mean() < 0.7 * steps[position[:-1] < -3].mean()


def test_a_suspender_holds_a_run_until_the_light_is_back(engine, bench, counter, x, documents):
    x.set(PEAK).wait()
    counter.start_counting(0.01)
    is_dark, log = threading.Event(), []
    counter.rate.subscribe(lambda value, **_: value < 1e5 and is_dark.set(), run=False)

    def realign():
        log.append("suspended")
        bench.attenuation = 0
        yield from bps.null()

    def lose_light_once(detectors):
        if len(documents.events()) == 1 and not log:
            bench.attenuation = 60
            while not log:
                yield from bps.sleep(0.01)
        yield from bps.trigger_and_read(detectors)

    suspender = SuspendFloor(counter.rate, 1e5, pre_plan=realign)
    engine.install_suspender(suspender)
    try:
        engine(bp.count([counter.digitizer], 3, per_shot=lose_light_once), documents)
    finally:
        engine.remove_suspender(suspender)
    assert (is_dark.is_set(), log) == (True, ["suspended"])
    assert documents.column("tes_batch") == documents.rows() == [0, 1, 2]
    assert (documents.traces().volts.reshape(3, -1).std(axis=1) > 3e-3).all()  # Every batch has light.


def test_a_pause_never_repeats_an_old_reading(engine, counter, x, documents, monkeypatch):
    tes, acquire, waits = counter.digitizer, counter.digitizer._acquire, [False, True]

    def no_trigger_once(traces):
        if waits and waits.pop(0):
            threading.Thread(target=engine.request_pause).start()
            tes.wait_until(lambda: False, "a trigger")
        return acquire(traces)

    monkeypatch.setattr(tes, "_acquire", no_trigger_once)
    engine.rewindable = False
    with pytest.raises(RunEngineInterrupted):
        engine(bp.list_scan([counter], x, [-20, PEAK]), documents)
    engine.resume()
    assert documents.column("counter_rate") == pytest.approx([0, 5e5], rel=0.2)


def test_a_changed_detector_is_flagged(engine, bench, counter, x, documents):
    x.set(PEAK).wait()
    bench.gain = 0.8
    with pytest.warns(AnalysisWarning, match="counter: .*gain"):
        engine(bp.count([counter]), documents)
    assert documents.column("counter_doubtful") == [1]
    assert documents.column("counter_gain") == pytest.approx([0.8], abs=0.03)


def test_the_calibration_may_come_from_the_analyzer(engine, devices, analyzer, calibration):
    counter = PhotonCounter(devices[0])
    with pytest.raises(FailedStatus, match="counter: has no calibration"):
        engine(bp.count([counter]))
    devices[0].analyzer = analyzer
    engine(bp.count([counter]))
    assert counter.calibration_id.get() == calibration.id


def test_slips_are_named(devices):
    with pytest.raises(TypeError, match="expected a Calibration"):
        PhotonCounter(devices[0], "calibration.h5")
    with pytest.raises(TypeError, match="counts with a digitizer, not 'attenuator'"):
        PhotonCounter(devices[1])
    with pytest.raises(ValueError, match="has no channel 'b'"):
        PhotonCounter(devices[0], channel="b")

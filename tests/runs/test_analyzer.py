import threading
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.callbacks.best_effort import BestEffortCallback

from bluesky_tes import AnalysisWarning, analyze, load_tags, sim
from bluesky_tes.callbacks import Analyzer, relay, tagging
from bluesky_tes.cli import main
from bluesky_tes.plans import acquire_cw, calibrate_detector, scan_delay
from bluesky_tes.sim.devices import SimulatedDigitizer
from bluesky_tes.streams.keys import path_of


def tag_file(documents):
    return path_of(documents.resource("time_s")["uri"])


def assert_same_tags(first, second):
    for column in ("trace", "time", "amplitude", "flags", "baseline", "start_times_ps"):
        np.testing.assert_array_equal(getattr(first, column), getattr(second, column))


def test_live_results_equal_those_of_the_stored_traces(
    engine, devices, analyzer, documents, calibration, tmp_path, monkeypatch
):
    monkeypatch.setattr(tagging, "STRETCH_SAMPLES", 150 * 5000)
    (uid,) = engine(acquire_cw(*devices[:2], traces=200, attenuation=12))
    tags = analyze(documents.traces(), calibration)
    assert_same_tags(load_tags(tag_file(documents)), tags)
    assert documents.column("tes_photons") == np.bincount(tags.trace[tags.is_live] // 50).tolist()
    assert np.mean(documents.column("tes_rate")) == pytest.approx(6.3e5, rel=0.1)
    singles = np.sum(tags.photon_number[tags.is_live] == 1)
    assert sum(documents.column("tes_n1")) == analyzer.latest["tes"].histogram[1] == singles
    assert documents.stop["run_start"] == uid
    assert documents.stop["analysis"]["tes"]["calibration"] == calibration.id
    assert documents.stop["num_events"]["tes_g2"] == 40

    assert main(["g2", str(tag_file(documents)), "-o", str(tmp_path / "g2.csv")]) == 0
    exported = np.genfromtxt(tmp_path / "g2.csv", delimiter=",", names=True)
    for live, command in (("g2", "g2"), ("error", "g2_error"), ("pairs", "pairs"), ("expected", "expected")):
        np.testing.assert_allclose(documents.column(live, "tes_g2"), exported[command], rtol=1e-5)


def test_a_delay_scan_gives_separations_and_no_g2(engine, devices, analyzer, documents):
    engine(scan_delay(*devices, [239e-9, 950e-9], traces=300), tes="the user's own name for the sensor")
    assert documents.column("delay_s", "tes_separations") == [239e-9, 950e-9]
    assert np.abs(documents.column("bias_s", "tes_separations")).max() < 12e-9
    assert min(documents.column("pairs", "tes_separations")) > 20
    assert "tes_g2" not in documents.stop["num_events"]


def test_a_calibration_run_serves_later_runs(engine, devices, documents):
    devices[0].traces_per_batch.put(300)
    analyzer = Analyzer(method="paper", overrides={"v_high": 9e-3})
    analyzer.subscribe(documents)
    engine.subscribe(analyzer)
    engine(calibrate_detector(*devices, dark=300, light=900, flashes=300))
    learned = analyzer.calibrations["tes"]
    assert learned.template.height == pytest.approx(14.4e-3, rel=0.05)
    assert learned.paper.v_high == 9e-3
    assert documents.column("id", "tes_calibration") == [learned.id]
    engine(scan_delay(*devices, [950e-9], traces=1))
    assert documents.stop["analysis"]["tes"]["calibration"] == learned.id


def test_flights_and_two_digitizers(engine, bench, devices, analyzer, documents, calibration, tmp_path):
    bench.shutter_open = True
    other = SimulatedDigitizer(sim.Bench(seed=1, shutter_open=True), name="idler", directory=tmp_path)
    digitizers = [devices[0], other]
    for digitizer in digitizers:
        digitizer.configure({"traces_per_batch": 30, "batches_per_flight": 2})
    for plan, streams in (
        (bp.count(digitizers, 2), "primary"),
        (bp.fly(digitizers, stream_name="primary", collect=True), "{}_batches"),
    ):
        documents.clear()
        engine(plan)
        for name in ("tes", "idler"):
            tags = analyze(documents.traces(name), calibration)
            assert documents.stop["analysis"][name]["traces"] == 60
            assert sum(documents.column(f"{name}_photons", streams.format(name))) == tags.is_live.sum()
    other.unstage()


def test_a_repeated_point_is_analysed_once(engine, bench, devices, calibration, pause_everywhere):
    analyzer = Analyzer(calibration)
    engine.subscribe(analyzer)
    for documents in pause_everywhere(lambda: bp.count(devices[:1], md={"motors": ["none"]})):
        engine.resume()
        assert analyzer.latest["tes"].trace_count == len(documents.traces())


def test_best_effort_callback_shows_the_results(engine, bench, devices, analyzer, capsys):
    bench.shutter_open = True
    table = BestEffortCallback()
    analyzer.subscribe(table)
    engine(bp.scan(devices[:1], devices[1], 20, 30, 2))
    plotted = {axes.get_ylabel() for axes in plt.gcf().axes}
    assert {"tes_rate", "tes_photons", "tes_n1"} <= plotted
    assert "tes_n4plus" in capsys.readouterr().out
    plt.close("all")


def test_without_a_calibration_the_raw_run_passes_whole(engine, devices, documents):
    analyzer, raw = Analyzer(), []
    analyzer.subscribe(documents)
    with pytest.warns(AnalysisWarning, match="stored, but not analysed: there is no calibration"):
        engine(bp.count(devices[:1], 2), [analyzer, lambda *pair: raw.append(pair)])
    assert documents[:-1] == raw[:-1]
    assert documents.stop["exit_status"] == "success"
    assert "no calibration" in documents.stop["analysis"]["tes"]["failure"]


def test_another_sample_interval_is_refused(engine, bench, devices, analyzer, documents):
    bench.detector = replace(bench.detector, sample_interval=4e-9)
    with pytest.warns(AnalysisWarning, match="sample interval of 2 ns, but the traces have 4 ns"):
        engine(bp.count(devices[:1], 2))
    assert np.isnan(documents.column("tes_rate")).all()
    assert len(documents.traces()) == 100


def test_a_failure_in_mid_run_leaves_no_partial_tags(
    engine, devices, analyzer, documents, monkeypatch, tmp_path
):
    monkeypatch.setattr(tagging, "STRETCH_SAMPLES", 1)
    outcomes = iter([tagging.events_by_photon_number, None])
    monkeypatch.setattr(tagging, "events_by_photon_number", lambda tags: next(outcomes)(tags))
    with pytest.warns(AnalysisWarning, match="not analysed"):
        engine(bp.count(devices[:1], 3))
    assert np.isnan(documents.column("tes_photons")).tolist() == [False, True, True]
    assert list(documents.stop["num_events"]) == ["primary", "tes_gain"]
    assert list(tmp_path.iterdir()) == [path_of(documents.resource("tes_traces")["uri"])]


def test_a_calibration_in_the_dark_is_recorded_as_failed(engine, bench, devices, analyzer, documents):
    bench.light = sim.CoherentLight(0)
    with pytest.warns(AnalysisWarning, match="not analysed"):
        engine(calibrate_detector(*devices[:2], dark=50, light=50))
    assert documents.stop["analysis"]["tes"]["failure"]
    assert not analyzer.calibrations


def test_drift_is_shown_in_the_run_and_recorded_once(
    engine, bench, devices, analyzer, documents, monkeypatch
):
    monkeypatch.setattr(tagging, "STRETCH_SAMPLES", 100 * 5000)
    bench.detector = replace(bench.detector, height=0.85 * bench.detector.height)
    with pytest.warns(AnalysisWarning, match="gain"):
        engine(acquire_cw(*devices[:2], traces=300, attenuation=15))
    summary = documents.stop["analysis"]["tes"]
    assert summary["warning_codes"].count("gain") == 1
    assert summary["gain"] == pytest.approx(0.85, abs=0.02)
    assert documents.column("stop_trace", "tes_gain") == [100, 200, 300]
    assert documents.column("gain", "tes_gain") == pytest.approx([0.85] * 3, abs=0.03)


def test_a_tracked_gain_is_recorded_and_gives_no_warning(
    engine, bench, devices, analyzer, documents, monkeypatch
):
    monkeypatch.setattr(tagging, "STRETCH_SAMPLES", 400 * 5000)
    analyzer.track_gain, bench.gain_drift, bench.shutter_open, bench.attenuation = True, 0.25 / 1200, True, 13
    devices[0].traces_per_batch.put(200)
    engine(bp.count(devices[:1], 6, md={"bluesky_tes": {"experiment": "mixed"}}))
    true_gain = 1 + bench.gain_drift * np.arange(1200)
    np.testing.assert_allclose(documents.tags().gain, true_gain, atol=0.05)
    for column in ("gain", "applied"):
        assert documents.column(column, "tes_gain") == pytest.approx(true_gain[200::400], abs=0.03)
    assert documents.stop["analysis"]["tes"]["track_gain"]


def test_acquisition_runs_ahead_of_analysis_but_not_far(engine, devices, calibration):
    tes, ahead = devices[0], []
    limit = relay.BACKLOG // 4

    def dawdle(name, _):
        if name == "event" and not ahead:
            for target, patience in ((limit - 1, 30), (limit + 2, 0.3)):
                reached = threading.Event()
                tes.batch.subscribe(
                    lambda value, reached=reached, target=target, **_: value >= target and reached.set()
                )
                ahead.append(reached.wait(patience))

    analyzer = Analyzer(calibration)
    analyzer.subscribe(dawdle)
    engine(bp.count([tes], 2 * limit, md={"motors": ["none"]}), analyzer)
    assert ahead == [True, False]


def test_a_broken_subscriber_fails_the_run_but_starves_no_other(
    engine, bench, devices, calibration, documents
):
    bench.shutter_open = True
    analyzer = Analyzer(calibration)
    analyzer.subscribe(lambda name, _: 1 / (name != "descriptor"))
    analyzer.subscribe(documents)
    with pytest.raises(ZeroDivisionError):
        engine(bp.scan(devices[:1], devices[1], 20, 30, 2), analyzer)
    assert documents.events()
    assert documents.stop["analysis"]["tes"]["failure"] is None


def test_a_failing_plot_does_not_hide_failing_storage(engine, devices, caplog):
    def storage(name, _):
        if name == "stop":
            raise OSError("the catalog is gone")

    def plot(*_):
        raise SystemExit("the window was closed")

    analyzer = Analyzer()
    analyzer.subscribe(storage)
    analyzer.subscribe(plot, "event")
    analyzer("start", {"uid": "u", "time": 0})
    gate = threading.Event()
    analyzer.subscribe(lambda *_: gate.wait(30), "descriptor")
    analyzer("descriptor", {"uid": "d", "run_start": "u", "data_keys": {}})
    for _ in range(3):
        analyzer("event", {"descriptor": "d"})
    gate.set()
    with pytest.raises(OSError, match="the catalog is gone") as raised:
        analyzer("stop", {"run_start": "u"})
    assert "plot failed on the event document: SystemExit" in raised.value.__notes__[1]
    assert [type(record.exc_info[1]) for record in caplog.records] == [SystemExit, OSError]


def test_subscribing_works_as_on_a_run_engine(engine, devices, analyzer, documents):
    names = []
    token = analyzer.subscribe(lambda name, _: names.append(name), "event")
    engine(bp.count(devices[1:], 2))
    analyzer.unsubscribe(token)
    analyzer.unsubscribe(documents)
    documents.clear()
    engine(bp.count(devices[1:]))
    assert (names, documents) == (["event", "event"], [])
    with pytest.raises(ValueError, match="no document is called 'events'"):
        analyzer.subscribe(print, "events")
    with pytest.raises(TypeError, match="a callback and then a document name"):
        analyzer.subscribe("stop", print)


def test_a_dark_run_says_so(engine, devices, analyzer, documents):
    tes, attenuator, _ = devices
    with pytest.warns(AnalysisWarning, match="the shutter is closed"):
        engine(bp.scan([tes], attenuator, 20, 30, 2))
    assert documents.stop["analysis"]["tes"]["warning_codes"] == ["shutter_closed"]
    assert documents.column("tes_doubtful") == [1, 1]
    tes.traces_per_batch.put(1000)
    with pytest.warns(AnalysisWarning, match="1000 traces hold next to no light. Is the shutter closed"):
        engine(bp.scan([tes], devices[2], 0, 0, 1))
    engine(bp.scan([tes], attenuator, 20, 20, 1, md={"bluesky_tes": {"dark": True}}))


def test_a_plan_can_ask_whether_g2_is_good_enough(engine, bench, devices, analyzer):
    bench.shutter_open, bench.attenuation, answers = True, 12, []

    def ask(detectors):
        yield from bps.trigger_and_read(detectors)
        assert detectors[0].analyzer is analyzer
        analyzer.wait()
        answers.append(analyzer.g2_reached("tes", 0.3))

    engine(bp.count(devices[:1], 6, per_shot=ask))
    assert (answers[0], answers[-1]) == (False, True)
    assert analyzer.latest["tes"].g2.error[0] <= 0.3
    analyzer.method = "flashes"
    with pytest.warns(AnalysisWarning), pytest.raises(RuntimeError, match="its analysis failed"):
        engine(bp.count(devices[:1], 2, per_shot=ask))


def test_runs_without_a_digitizer_pass_unchanged(engine, devices, analyzer, documents):
    raw = []
    engine(bp.count(devices[1:]), lambda *pair: raw.append(pair))
    assert documents == raw

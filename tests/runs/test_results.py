"""Reading and reporting the results of scans, flashes, two channels, and runs that kept few traces."""

import doctest
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plans as bp
from bluesky_tiled_plugins import TiledWriter
from matplotlib import pyplot
from ophyd import SoftPositioner

import bluesky_tes as bt
from bluesky_tes import plans, sim
from bluesky_tes.callbacks import Analyzer
from bluesky_tes.catalog.opening import last_scan_id
from bluesky_tes.cli import main
from bluesky_tes.devices import PhotonCounter

SHORT = sim.Detector(samples=2500)


@pytest.fixture(scope="module")
def record(lab, calibration):
    """Run a plan on a new bench, into the shared catalog. Return the run and the analyzer."""
    engine = RunEngine(context_managers=[])

    def run(bench, make_plan, **digitizer):
        tes, attenuator, _ = sim.simulated_devices(bench, **digitizer)
        _, analyzer = bt.attach(engine, lab.catalog, tes, calibration=calibration)
        (uid,) = engine(make_plan(tes, attenuator))
        return SimpleNamespace(run=lab.catalog[uid], analyzer=analyzer)

    return run


@pytest.fixture
def page_of(tmp_path):
    def page(*runs):
        bt.write_report(runs, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return page


@pytest.fixture(scope="module")
def grid(record):
    """A 2 × 2 map with a laser spot at the second point. It keeps the traces of points 0 and 2."""
    x, y = (SoftPositioner(name=name, egu="mm", init_pos=0.0) for name in "xy")
    spots = [((1, 0), sim.CoherentLight(6e5))]
    bench = sim.Bench(SHORT, sim.Sample([x, y], spots, 0.3, sim.CoherentLight(1e5)), attenuation=0)

    def plan(tes, attenuator):
        return plans.with_light(bp.grid_scan([tes], y, 0, 1, 2, x, 0, 1, 2), attenuator)

    return record(bench, plan, traces_per_batch=300, keep_every=2)


def test_each_point_of_a_scan_is_read_by_its_number(grid):
    points, everything = bt.run_points(grid.run), bt.run_tags(grid.run)
    assert points[["y", "x"]].to_numpy().tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert points["rate"].tolist() == pytest.approx([1e5, 7e5, 1e5, 1e5], rel=0.3)
    tags = bt.run_tags(grid.run, point=1)
    np.testing.assert_array_equal(tags.time, everything.time[everything.trace // 300 == 1])
    assert (tags.trace_count, tags.rate) == (300, pytest.approx(points["rate"][1]))
    assert bt.run_g2(grid.run, point=1).g2[0] == pytest.approx(points["g2_zero"][1])
    assert bt.run_tags(grid.run, point=-1).rate == pytest.approx(points["rate"][3])


def test_the_points_of_a_scan_are_never_pooled(grid, lab):
    for function in (bt.run_g2, bt.run_pulsed):
        with pytest.raises(ValueError, match=rf"choose one point, as in {function.__name__}\(run, point=0\)"):
            function(grid.run)
    with pytest.raises(ValueError, match="has points 0 to 3, and no point 4"):
        bt.run_tags(grid.run, point=4)
    with pytest.raises(ValueError, match="holds no points"):
        bt.run_tags(lab.cw, point=0)


def test_a_report_says_where_a_scan_is_brightest(grid, page_of):
    page = page_of(grid.run)
    assert "The rate is highest at y = 0 mm, x = 1 mm" in page
    assert '<img alt="Scan"' in page
    assert '<img alt="Fit"' in page  # From a batch that was kept.
    assert "SoftPositioner" not in page


def test_reanalysis_of_a_thinned_scan_flags_the_points_without_traces(grid, lab):
    with pytest.raises(ValueError, match="were not kept"):
        bt.run_traces(grid.run, 300, 301)
    with pytest.warns(bt.AnalysisWarning, match="did not keep all its traces"):
        derived = bt.reanalyze(lab.catalog, grid.run)
    points, original = bt.run_points(derived), bt.run_points(grid.run)
    assert points["x"].tolist() == original["x"].tolist()
    assert points["rate"][2] == original["rate"][2]
    with pytest.warns(bt.AnalysisWarning, match=r"point 1 is flagged \(not_kept"):
        assert len(bt.run_tags(derived, point=1)) == 0


def test_two_channels_that_kept_only_tags(record, lab, page_of):
    bench = sim.Bench(SHORT, sim.SingleEmitter(1.2e6, 200e-9), second_detector=SHORT, attenuation=0)
    made = record(
        bench, lambda *devices: plans.acquire_cw(*devices, traces=500), traces_per_batch=500, keep_every=0
    )
    curve = bt.run_cross_correlation(made.run)
    np.testing.assert_array_equal(curve.g2, made.analyzer.latest_joint["tes_a_b"].cross.g2)
    assert curve.g2[abs(curve.lag) < 25e-9].mean() < 0.3
    np.testing.assert_array_equal(
        bt.run_cross_correlation(made.run, ("tes_b", "tes_a")).pairs, curve.pairs[::-1]
    )
    with pytest.raises(ValueError, match="choose a digitizer among tes_a, tes_b"):
        bt.run_tags(made.run)
    with pytest.raises(ValueError, match="does not hold two analysed channels"):
        bt.run_cross_correlation(lab.cw)
    with pytest.raises(ValueError, match="kept no traces to analyse again"):
        bt.reanalyze(lab.catalog, made.run)
    page = page_of(made.run)
    assert "The cross-correlation within ±25 ns is 0." in page
    assert page.count("kept only its tags") == 2


def test_twin_beams_imported_from_a_file_with_two_channels(lab, calibration, tmp_path, page_of):
    twins = {"second_detector": SHORT, "twin_beams": True, "efficiencies": (0.7, 0.7)}
    bench = sim.Bench(SHORT, sim.Flashes((2e-6,), 1), attenuation=0, shutter_open=True, **twins)
    signal, idler = bench.record_channels(600)
    np.savez(tmp_path / "twins.npz", ch1=signal.volts, ch2=idler.volts)
    herald = {"channel": "tes_b", "photons": 1}
    run = bt.import_files(
        lab.catalog,
        tmp_path / "twins.npz",
        channels={"a": 1, "b": 2},
        calibration=calibration,
        sample_interval=2e-9,
        md={"bluesky_tes": {"experiment": "pulsed", "herald": herald}},
    )
    joint = bt.run_joint(run)
    assert joint.noise_reduction == pytest.approx(1 - 0.7, abs=3 * joint.noise_reduction_error)
    assert joint.noise_reduction == run.stop["joint"]["tes_a_b"]["noise_reduction"]
    flashes = bt.run_pulsed(run, "tes_a")
    assert flashes.mean == run.stop["analysis"]["tes_a"]["pulsed"]["mean"] == pytest.approx(0.7, abs=0.12)
    assert bt.run_heralded(run).mean == run.stop["joint"]["tes_a_b"]["heralded"]["mean"]
    assert bt.run_heralded(run, herald=herald | {"photons": 0}).mean < 0.5 * bt.run_heralded(run).mean
    page = page_of(run)
    assert "below the classical limit of 1" in page
    for title in (
        "Photon-number distribution",
        "Joint photon numbers",
        "Heralded photon-number distribution",
    ):
        assert f'<img alt="{title}"' in page


def test_channels_of_different_lengths_make_no_run(lab, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("bluesky_tes.catalog.opening.open_catalog", lambda *_, **__: lab.catalog)
    np.savez(tmp_path / "odd.npz", ch1=lab.cw_traces.volts[:3], ch2=lab.cw_traces.volts[:2])
    runs, files = len(lab.catalog), set((lab.folder / "traces").iterdir())
    assert main(["import", "runs", str(tmp_path / "odd.npz"), "--channels=1,2", "--sample-interval=2ns"]) == 1
    assert "equally many traces" in capsys.readouterr().err
    assert (len(lab.catalog), set((lab.folder / "traces").iterdir())) == (runs, files)


def test_a_killed_scan_keeps_its_tags_and_motor_readings(lab, calibration, engine, bench, devices, documents):
    analyzer = Analyzer(calibration)
    analyzer.subscribe(documents)
    bench.shutter_open = True
    engine(bp.scan(devices[:1], devices[1], 12, 14, 3), analyzer, scan_id=last_scan_id(lab.catalog) + 1)
    second_event = documents.index(("event", documents.events()[1]))
    store = TiledWriter(lab.catalog, batch_size=1)
    for name, doc in documents[: second_event + 1]:  # The third batch is in the file, but not in the catalog.
        store(name, doc)
    run = lab.catalog[documents[0][1]["uid"]]
    with pytest.warns(bt.AnalysisWarning, match="only the first 12 traces have tags: it has not ended"):
        np.testing.assert_array_equal(bt.run_tags(run).time, documents.tags().time)
    derived = bt.reanalyze(lab.catalog, run, calibration, track_gain=True)
    assert bt.run_tags(derived).gain.shape == (12,)
    np.testing.assert_array_equal(bt.run_points(derived)["attenuator_attenuation"], [12, 13, np.nan])


def test_a_report_plots_a_photon_counter_against_its_motor(record, calibration, page_of):
    def plan(tes, attenuator):
        counter = PhotonCounter(tes, calibration)
        return plans.with_light(bp.scan([counter], attenuator, 15, 25, 3), attenuator)

    page = page_of(record(sim.Bench(SHORT), plan, traces_per_batch=50).run)
    assert "The rate is highest at attenuator_attenuation = 15 dB" in page


def test_the_examples_in_docstrings_work(lab, grid, devices, calibration):
    """They need a bench and a catalog, so plain doctest skips them. Plans run to their first message."""
    tes, attenuator, pulser = devices
    tes.analyzer = Analyzer(calibration)
    names = {"tes": tes, "attenuator": attenuator, "pulser": pulser, "RE": next, "scan": bp.scan}
    names["motor"] = SoftPositioner(name="motor", init_pos=0.0)
    runs = {bt.run_tags: grid.run, bt.run_points: grid.run, bt.run_g2: lab.cw, bt.run_traces: lab.cw}
    runs |= {getattr(plans, name): None for name in plans.__all__}
    for function, run in runs.items():
        (example,) = doctest.DocTestParser().get_examples(function.__doc__)
        result = eval(example.source, names | {function.__name__: function, "catalog": [run]})
        assert example.want.strip() in ("", repr(result)[: len(example.want)])
    pyplot.close("all")

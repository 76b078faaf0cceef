"""Results for each point of a scan, and for pulsed light."""

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
from ophyd import Signal
from ophyd.sim import SynAxis

from bluesky_tes import AnalysisWarning, g2, pulsed_statistics, sim
from bluesky_tes.plans import acquire_cw, acquire_pulsed, calibrate_flashes


def repeated(batches):
    def per_step(detectors, step, pos_cache):
        yield from bps.move_per_step(step, pos_cache)
        for _ in range(batches):
            yield from bps.trigger_and_read([*detectors, *step])

    return per_step


def test_the_batches_at_one_position_make_one_point(engine, bench, devices, analyzer, documents):
    x = SynAxis(name="x", readback_func=lambda value: value + np.random.default_rng().normal(0, 1e-6))
    lights = [((0,), sim.CoherentLight(6.3e5)), ((9,), sim.SingleEmitter(6.3e5, 390e-9))]
    bench.light, bench.attenuation, bench.shutter_open = sim.Sample([x], lights), 0, True
    devices[0].traces_per_batch.put(200)
    engine(bp.list_scan(devices[:1], x, [0, 9, 20], per_step=repeated(2)))

    laser, emitter, nothing = rows = [event["data"] for event in documents.events("tes_points")]
    assert [(row["first_trace"], row["stop_trace"], row["batches"]) for row in rows] == [
        (0, 400, 2),
        (400, 800, 2),
        (800, 1200, 2),
    ]
    assert [row["x"] for row in rows] == pytest.approx([0, 9, 20], abs=1e-4)
    assert laser["g2_zero"] == pytest.approx(1, abs=3 * laser["g2_zero_error"])
    assert emitter["g2_zero"] < 0.2
    assert np.isnan(nothing["g2_zero"])
    tags = documents.tags()[400:800]
    assert emitter["rate"] == pytest.approx(tags.rate)
    assert emitter["g2_zero"] == documents.column("tes_g2_zero")[3] == pytest.approx(g2(tags).g2[0])
    assert analyzer.latest["tes"].points[1] == emitter
    assert "tes_g2" not in documents.stop["num_events"]


def test_a_plan_may_state_the_batches_of_a_point(engine, bench, devices, analyzer, documents):
    bench.shutter_open, md = True, {"bluesky_tes": {"batches_per_point": 2}}
    engine(bp.list_scan(devices[:1], SynAxis(name="rate"), [1, 1], per_step=repeated(2), md=md))
    assert documents.column("stop_trace", "tes_points") == [100, 200]
    assert documents.column("motor_rate", "tes_points") == [1, 1]


def test_each_point_of_a_bias_scan_is_right_or_flagged(engine, bench, devices, analyzer, documents):
    bias, gains = Signal(name="bias", value=1.0), [0.5, 0.7, 0.9, 1, 1.1, 1.4, 1.6, 2]
    bias.subscribe(lambda value, **_: setattr(bench, "gain", value))
    bench.shutter_open, truth = True, []
    devices[0].batch.subscribe(lambda **_: truth.append(bench.truth), run=False)
    devices[0].traces_per_batch.put(200)
    with pytest.warns(AnalysisWarning):
        engine(bp.list_scan(devices[:1], bias, gains))
    assert documents.column("tes_doubtful") == [gain != 1 for gain in gains]
    lowest, *others = documents.column("tes_gain")
    assert others == pytest.approx(gains[1:], rel=0.06)
    assert lowest < 0.65  # The fit misses the smaller of these pulses, so the rest seem too high.
    tags = documents.tags()[600:800]
    assert documents.column("tes_photons")[3] == pytest.approx(
        np.sum(tags.live.index(truth[3].trace, truth[3].time) >= 0), abs=1
    )


def test_a_pulsed_run_stores_the_distribution_with_empty_flashes(engine, bench, devices, analyzer, documents):
    bench.light, bench.shutter_open = sim.Flashes((2e-6,), 80), True
    devices[0].traces_per_batch.put(200)
    engine(bp.count(devices[:1], 3, md={"bluesky_tes": {"experiment": "pulsed"}}))
    figures, expected = documents.stop["analysis"]["tes"]["pulsed"], pulsed_statistics(documents.tags())
    assert figures["flashes"] == sum(documents.column("flashes", "tes_pulsed")) == 600
    assert documents.column("probability", "tes_pulsed") == expected.distribution.tolist()
    empty = documents.events("tes_pulsed")[0]["data"]
    assert empty["probability"] == pytest.approx(np.exp(-0.8), abs=3 * empty["probability_error"])
    for name, value in (("mean", 0.8), ("fano", 1), ("g2", 1), ("g3", 1)):
        assert figures[name] == empty[name] == pytest.approx(value, abs=3 * figures[f"{name}_error"])
    assert analyzer.latest["tes"].flash_counts.sum() == 600
    normalizer = (
        RunNormalizer()
    )  # It is the first stage of Tiled's writer, and refuses some names of columns.
    for name, doc in documents:
        normalizer(name, doc)


def test_a_pulsed_scan_has_the_figures_of_each_point(engine, bench, devices, analyzer, documents):
    bench.light, bench.shutter_open = sim.Flashes((2e-6,), 100), True
    devices[0].traces_per_batch.put(300)
    engine(bp.list_scan(devices[:1], devices[1], [20, 23], md={"bluesky_tes": {"experiment": "pulsed_scan"}}))
    assert documents.column("mean", "tes_points") == documents.column("tes_mean_photons")
    assert documents.column("tes_mean_photons") == pytest.approx([1, 0.5], abs=0.15)


def test_flashes_of_several_brightnesses_calibrate_the_next_pulsed_run(
    engine, bench, devices, analyzer, documents, calibration
):
    bench.detector = sim.ElectrothermalDetector(samples=1500, bits=14, amplitude_scatter=0.02, slow_share=0)
    bench.light = sim.Flashes((1e-6,), 100)
    devices[0].traces_per_batch.put(300)
    engine(calibrate_flashes(*devices[:2], attenuations=[20, 15], traces=600, dark=300))
    assert documents.stop["analysis"]["tes"]["serves"] == ["flashes"]
    assert analyzer.calibration_for("tes") is calibration  # Steady light still has its own.

    documents.clear()
    engine(acquire_pulsed(*devices[:2], traces=300, attenuation=17))
    assert documents.stop["analysis"]["tes"]["method"] == "flashes"
    assert np.mean(documents.tags().flashes.photon_number == bench.truth.flashes.photon_number) > 0.98
    assert documents.column("flashes", "tes_pulsed") == analyzer.latest["tes"].flash_counts.tolist()
    assert documents.stop["num_events"]["tes_flashes"] == 1


def test_pulsed_light_gives_no_g2(engine, bench, devices, analyzer, documents):
    bench.light = sim.Flashes((2e-6,), 100)
    with pytest.warns(AnalysisWarning, match="pulsed, so the run has no g2. Use acquire_pulsed"):
        engine(acquire_cw(*devices[:2], traces=100))
    snapshot, summary = analyzer.latest["tes"], documents.stop["analysis"]["tes"]
    assert (snapshot.g2, snapshot.correlations, summary.get("g2_zero")) == (None, None, None)
    assert "tes_g2" not in documents.stop["num_events"]
    assert summary["photons"] > 50

"""Two detectors on one digitizer."""

import numpy as np
import pytest
from bluesky import plans as bp

from bluesky_tes import AnalysisWarning, cross_correlation, sim
from bluesky_tes.callbacks import Analyzer
from bluesky_tes.streams import handoff

PULSED = {"experiment": "pulsed"}


@pytest.fixture
def bench():
    detector = sim.Detector(samples=2500)
    return sim.Bench(detector, second_detector=detector, attenuation=0, shutter_open=True)


@pytest.fixture
def tes(devices, analyzer):
    devices[0].traces_per_batch.put(400)
    return devices[0]


def cross_of(documents):
    return (np.array(documents.column(key, "tes_a_b_cross")) for key in ("lag", "g2", "error"))


def test_the_cross_correlation_of_a_laser_is_flat(engine, bench, tes, analyzer, documents):
    bench.light = sim.CoherentLight(2 * 6.3e5)
    engine(bp.count([tes], 2))
    _, g2, error = cross_of(documents)
    # The true photons of so short a run scatter by 0.23 in this figure, from seed to seed.
    assert np.mean(((g2 - 1) / error) ** 2) == pytest.approx(1, abs=0.7)
    offline = cross_correlation(documents.tags("tes_a"), documents.tags("tes_b"))
    np.testing.assert_allclose(g2, offline.g2)
    np.testing.assert_array_equal(g2, analyzer.latest_joint["tes_a_b"].cross.g2)
    assert documents.stop["joint"]["tes_a_b"]["channels"] == list(documents.stop["analysis"])
    assert "tes_b_rate" in documents.named("descriptor")[0]["hints"]["tes"]["fields"]


def test_an_emitter_gives_a_dip_also_in_a_fly_scan(engine, bench, tes, documents, monkeypatch):
    bench.light, bench.detector = sim.SingleEmitter(2 * 6.3e5, 190e-9), sim.Detector()
    tes.batches_per_flight.put(2)
    monkeypatch.setattr(handoff, "QUEUE_SAMPLES", 0)
    monkeypatch.setattr(handoff, "QUEUE_BATCHES", 1)  # The other batches come from the files.
    engine(bp.fly([tes], stream_name="primary", collect=True))
    lag, g2, _ = cross_of(documents)
    assert g2[abs(lag) < 25e-9].mean() < 0.2
    assert g2[abs(lag) > 700e-9].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("twin_beams", "expected"), [(True, 1 - 0.7), (False, 1)])
def test_twin_beams_give_the_noise_reduction_that_their_loss_predicts(
    engine, bench, tes, documents, twin_beams, expected
):
    bench.light, bench.twin_beams, bench.efficiencies = sim.Flashes((2e-6,), 1), twin_beams, (0.7, 0.7)
    engine(bp.count([tes], 3, md={"bluesky_tes": PULSED}))
    joint = documents.stop["joint"]["tes_a_b"]
    assert joint["noise_reduction_error"] < 0.06
    assert joint["noise_reduction"] == pytest.approx(expected, abs=3 * joint["noise_reduction_error"])
    assert sum(documents.column("flashes", "tes_a_b_joint")) == 1200


def test_a_tes_heralds_single_photons(engine, bench, tes, documents):
    bench.light, bench.twin_beams, bench.efficiencies = sim.Flashes((2e-6,), 0.7), True, (0.8, 1)
    engine(bp.count([tes], 2, md={"bluesky_tes": PULSED | {"herald": {"channel": "tes_b", "photons": 1}}}))
    assert documents.column("probability", "tes_a_b_heralded")[:2] == pytest.approx([0.2, 0.8], abs=0.07)
    assert documents.stop["joint"]["tes_a_b"]["heralded"]["g2"] < 0.05


def test_a_logic_pulse_heralds_and_needs_no_calibration(engine, bench, devices, calibration, documents):
    bench.light, bench.twin_beams, bench.second_detector = (
        sim.Flashes((2e-6,), 0.3),
        True,
        sim.ClickDetector(),
    )
    devices[0].traces_per_batch.put(400)
    analyzer = Analyzer({"tes_a": calibration}, herald={"channel": "tes_b", "threshold": 0.5})
    analyzer.subscribe(documents)
    engine(bp.count(devices[:1], md={"bluesky_tes": PULSED}), analyzer)
    assert list(documents.stop["analysis"]) == ["tes_a"]
    assert documents.column("flashes", "tes_a_b_heralded")[:2] == [
        pytest.approx(0, abs=2),
        pytest.approx(89, abs=25),
    ]


def test_a_channel_without_a_calibration_spoils_only_the_joint_results(
    engine, devices, calibration, documents
):
    analyzer = Analyzer({"tes_a": calibration})
    analyzer.subscribe(documents)
    devices[0].bench.light = sim.Flashes((2e-6,), 2)
    devices[0].traces_per_batch.put(100)
    with pytest.warns(AnalysisWarning, match="tes_b .* no calibration"):
        engine(bp.count(devices[:1], md={"bluesky_tes": PULSED}), analyzer)
    assert documents.stop["analysis"]["tes_a"]["pulsed"]["flashes"] == 100
    assert "joint" not in documents.stop


def test_a_herald_that_is_not_there_is_named(engine, bench, tes, documents):
    bench.light = sim.Flashes((2e-6,), 1)
    with pytest.warns(AnalysisWarning, match="the herald 'b' is not a channel of this run"):
        engine(bp.count([tes], md={"bluesky_tes": PULSED | {"herald": {"channel": "b"}}}))
    with pytest.raises(ValueError, match="a herald is like"):
        Analyzer(herald="tes_b")

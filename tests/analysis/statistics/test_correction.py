"""The short-lag correction, from simulated traces through the fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bluesky_tes import AnalysisWarning, G2Accumulator, Tags, analyze, calibrate, g2
from bluesky_tes.analysis.statistics import response
from bluesky_tes.analysis.statistics.response import Response, attribute
from bluesky_tes.analysis.statistics.unfolding import Unfolding
from bluesky_tes.analysis.weighted.synthesis import synthesize
from bluesky_tes.formats.tag_files import load_tags, save_tags
from bluesky_tes.sim import (
    CoherentLight,
    Detector,
    ElectrothermalDetector,
    Flashes,
    SingleEmitter,
    ThermalLight,
)

DETECTOR = ElectrothermalDetector(sample_interval=4e-9, samples=2500)
CELL = 5e-9
LAG = (np.arange(30) + 0.5) * CELL
SOURCES = {
    "coherent": CoherentLight(8e5),
    "thermal": ThermalLight(8e5, 300e-9),
    "emitter": SingleEmitter(8e5, 300e-9),
}


@pytest.fixture(scope="module")
def batches():
    light = [
        DETECTOR.record(CoherentLight(1e5), 3000, seed=1),
        DETECTOR.record(Flashes((3e-6,), 3), 500, seed=2),
    ]
    dark = DETECTOR.record(CoherentLight(0), 500, seed=3)
    calibration = calibrate([recording.traces for recording in light], dark=dark.traces)

    @cache
    def record(source):
        recordings = (DETECTOR.record(SOURCES[source], 4000, seed) for seed in (10, 11, 12))
        return [analyze(recording.traces, calibration) for recording in recordings]

    return record


def test_coherent_light_is_flat(batches):
    curve = g2(Tags.concatenate(batches("coherent")))
    assert curve.g2[0] == pytest.approx(1, abs=0.15)
    assert curve.g2[:3].mean() == pytest.approx(1, abs=0.05)
    assert np.mean(((curve.g2 - 1) / curve.error)[3:] ** 2) < 1.5
    assert 30e-9 < curve.resolution < 80e-9
    assert curve.uncorrected == pytest.approx(curve.pairs / curve.expected)
    assert np.array_equal(curve.g2[12:], curve.uncorrected[12:])


def test_fine_bins_show_the_artefact_and_its_removal(batches):
    curve = g2(Tags.concatenate(batches("coherent")), bin_width=5e-9, max_lag=50e-9)
    assert curve.uncorrected[0] > 2
    assert curve.uncorrected[2] < 0.6
    assert curve.g2 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("source", "sign", "decay"), [("thermal", 1, 150e-9), ("emitter", -1, 300e-9)])
def test_other_light_follows_its_theory(source, sign, decay, batches):
    curve = g2(Tags.concatenate(batches(source)))
    theory = 1 + sign * np.exp(-curve.lag / decay)
    assert curve.g2[0] == pytest.approx(theory[0], abs=0.06 * theory[0] + 0.04)
    assert np.mean(((curve.g2 - theory) / curve.error) ** 2) < 1.7


def test_batches_give_the_numbers_of_the_saved_whole(batches, tmp_path):
    accumulator = G2Accumulator()
    for tags in batches("coherent"):
        accumulator.add(tags)
    live = accumulator.result()
    save_tags(batches("coherent"), tmp_path / "tags.h5")
    response._round.cache_clear()
    stored = g2(load_tags(tmp_path / "tags.h5"))
    assert live.g2 == pytest.approx(stored.g2, rel=1e-9)
    assert live.error == pytest.approx(stored.error, rel=1e-9)


def test_split_photons_are_not_taken_for_pairs(calibration):
    """With this much scatter, one photon in some hundreds is fitted as two."""
    rough = replace(calibration, weighted=replace(calibration.weighted, amplitude_scatter=0.18))
    rng = np.random.default_rng(0)
    photons = SingleEmitter(1e5, 1e-6).arrivals(rng, 20_000, 0, 10e-6)
    accumulator = G2Accumulator()  # Unlike g2, it does not warn that these false pairs are too low.
    accumulator.add(analyze(synthesize(rough, *photons, traces=20_000, samples=5000, rng=rng), rough))
    curve = accumulator.result()
    assert curve.uncorrected[0] > 4 * curve.uncorrected_error[0]
    assert abs(curve.g2[0]) < min(2.5 * curve.error[0], curve.uncorrected[0] / 2)


def test_a_correction_that_cannot_be_made_is_noted(batches):
    with pytest.warns(AnalysisWarning, match="not corrected: the bins are too narrow"):
        curve = g2(batches("coherent")[0], bin_width=1e-11, max_lag=1e-10)
    assert np.isnan(curve.resolution)


@pytest.mark.parametrize("share", [0, 0.1])
def test_calibration_learns_the_share_of_slow_photons(share):
    learned = calibrate(Detector(slow_share=share).record(CoherentLight(1e5), 1000).traces)
    assert learned.weighted.slow_share == pytest.approx(share, rel=0.35)


def toy_fit(separation, rng):
    """A fit that measures the square of a separation, and loses a fifth of the closest pairs."""
    noise = rng.normal(0, 2 * 10e-9 * np.maximum(separation, 40e-9))
    found = np.flatnonzero((separation > 30e-9) | (rng.random(separation.size) > 0.2))
    return found, np.sqrt((separation**2 + noise).clip(min=0))[found]


def toy_unfolding(probes, rng):
    separation = (np.arange(probes) + 0.5) * 201e-9 / probes
    toy = Response(separation, *toy_fit(separation, rng), np.empty(0), np.ones(10**5, int))
    return Unfolding(toy, CELL, LAG.size, rate=1e6)


def toy_measurement(level, slope, rng):
    separation = rng.uniform(0, 200e-9, 4_000_000)
    separation = separation[rng.uniform(0, 4, separation.size) < level + slope * separation / 200e-9]
    return np.histogram(toy_fit(separation, rng)[1], np.arange(31) * CELL)[0] / 25_000


@pytest.mark.parametrize(("level", "slope"), [(0, 1), (1, 0), (3, 0), (4, -3)])
def test_any_level_and_slope_come_back(level, slope):
    rng = np.random.default_rng(0)
    corrected = toy_unfolding(10**6, rng).matrix @ toy_measurement(level, slope, rng)
    assert corrected == pytest.approx(level + slope * LAG / 200e-9, rel=0.03, abs=0.01)


def test_a_narrow_peak_is_smoothed_but_keeps_its_area():
    rng = np.random.default_rng(0)
    measured = np.histogram(toy_fit(np.zeros(10**5), rng)[1], np.arange(31) * CELL)[0] / 10**5
    corrected = toy_unfolding(10**6, rng).matrix @ measured
    assert corrected.sum() == pytest.approx(1, abs=0.05)
    assert corrected[:5].sum() > 0.4


def test_the_error_of_the_response_matches_its_scatter():
    rng = np.random.default_rng(0)
    measured, average = toy_measurement(1, 0, rng), np.kron(np.eye(6), np.full(5, 0.2))
    trials = [toy_unfolding(4000, rng) for _ in range(200)]
    scatter = np.std([average @ trial.matrix @ measured for trial in trials], axis=0)
    stated = np.sqrt(np.mean([trial.variance(average, measured) for trial in trials], axis=0))
    assert stated == pytest.approx(scatter, rel=0.2)


def test_tags_are_put_down_to_their_photons():
    photons = np.array([50.0, 10.0, 10.4, 20.0, 30.0, 30.5, 40.0])
    merged, split, one_lost, invented = [10.1, 10.1], [19.9, 20.2], [30.4], [43.0]
    source = attribute(np.array([*merged, *split, *one_lost, *invented, 50.1]), photons, reach=1)
    assert source.tolist() == [1, 2, 3, 3, 5, 6, 0]

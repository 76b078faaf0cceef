from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import (
    AnalysisWarning,
    Flag,
    Tags,
    analyze,
    calibrate,
    drift_warnings,
    load_tags,
    save_tags,
)
from bluesky_tes.analysis.gain import measure_gain
from bluesky_tes.analysis.methods import Tagger
from bluesky_tes.sim import CoherentLight, Detector, ElectrothermalDetector, Flashes, Mixture

DETECTOR = Detector()
SHARP = ElectrothermalDetector(
    amplitude_scatter=0.02, slow_share=0, noise=0.7e-3, sample_interval=20e-9, samples=1000
)


def notes_of(tags):
    return {note.code: note for note in drift_warnings(tags)}


def two_colours(energy, rate=4e4):
    return Mixture([CoherentLight(0.7 * rate), CoherentLight(0.3 * rate)], energies=[1, energy])


@pytest.fixture(scope="module")
def ramp():
    return DETECTOR.record(CoherentLight(3e5), 1000, seed=41, drift=np.linspace(0.75, 1.25, 1000))


@pytest.fixture(scope="module")
def sharp():
    return calibrate(
        [SHARP.record(light, 400, seed=42).traces for light in (CoherentLight(1e5), Flashes((2e-6,), 2))]
    )


@pytest.mark.parametrize("gain", [0.5, 0.7, 1.12, 1.6, 2])
@pytest.mark.parametrize("light", [CoherentLight(1e5), Flashes((3e-6,), 1.5)], ids=["steady", "flashes"])
def test_a_changed_gain_is_measured_and_warned_of(calibration, gain, light):
    tags = analyze(replace(DETECTOR, gain=gain).record(light, 300, seed=40).traces, calibration)
    assert measure_gain(tags).value == pytest.approx(gain, rel=0.25 if gain < 0.6 else 0.08)
    assert "gain" in notes_of(tags)


def test_a_ramp_whose_mean_is_right_is_warned_of(calibration, ramp):
    assert "from 0.7" in notes_of(analyze(ramp.traces, calibration))["gain"]


@pytest.mark.parametrize("batch", [1000, 20])
def test_a_ramp_is_tracked_and_the_gain_is_stored(calibration, score, ramp, batch, tmp_path):
    tagger = Tagger(calibration, track_gain=True)
    tags = Tags.concatenate([tagger(ramp.traces[first : first + batch]) for first in range(0, 1000, batch)])
    result = score(tags, ramp)
    assert result.found > 0.995
    assert result.false < 0.003
    assert not drift_warnings(tags)
    save_tags(tags, tmp_path / "tags.h5")
    assert load_tags(tmp_path / "tags.h5").gain == pytest.approx(np.linspace(0.75, 1.25, 1000), abs=0.06)


@pytest.mark.parametrize("gain", [0.5, 2])
def test_tracking_finds_a_gain_that_is_far_off(calibration, score, gain):
    recording = replace(DETECTOR, gain=gain).record(CoherentLight(2e5), 200, seed=43)
    tags = analyze(recording.traces, calibration, track_gain=True)
    assert tags.gain == pytest.approx(gain, rel=0.08)
    assert tags.rate == pytest.approx(2e5, rel=0.12)
    assert score(tags, recording).false < 0.04


def test_darkness_leaves_the_tracked_gain_alone(calibration):
    assert set(analyze(DETECTOR.record(CoherentLight(0), 20).traces, calibration, track_gain=True).gain) == {
        1
    }


@pytest.mark.parametrize("energy", [0.6, 1.46, 2.4])
def test_photons_of_another_energy_stay_single_and_are_named(sharp, score, energy):
    recording = SHARP.record(two_colours(energy), 800, seed=44)
    tags = analyze(recording.traces, sharp)
    odd = tags.flags & Flag.OTHER_ENERGY > 0
    assert score(tags, recording).false < 0.05
    assert odd.mean() == pytest.approx(0.3, abs=0.06)
    assert np.median(tags.amplitude[odd]) == pytest.approx(energy, abs=0.03)
    (note,) = drift_warnings(tags)
    assert float(note.split(" at ")[1].split()[0]) == pytest.approx(energy, abs=0.03)


def test_a_noisy_detector_needs_the_second_line_in_its_calibration(calibration, score):
    recording = DETECTOR.record(two_colours(1.46, 1e5), 1200, seed=45)
    unprepared = analyze(recording.traces, calibration)
    assert "cannot always tell" in notes_of(unprepared)["other_energy"]
    with pytest.warns(AnalysisWarning, match="second spectral line"):
        prepared = calibrate(recording.traces)
    assert prepared.template.height == pytest.approx(DETECTOR.height, rel=0.04)
    assert (
        score(analyze(recording.traces, prepared), recording).false < score(unprepared, recording).false / 2
    )

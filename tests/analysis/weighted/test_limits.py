"""Either the figures are right, or a warning names the cause: on detectors that the model does not fit."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import (
    AnalysisWarning,
    Calibration,
    Flag,
    analyze,
    drift_warnings,
    pulsed_statistics,
)
from bluesky_tes.analysis import weighted
from bluesky_tes.sim import CoherentLight, ElectrothermalDetector, Flashes

SENSOR = ElectrothermalDetector(
    rise_time=200e-9,
    decay_time=1.2e-6,
    amplitude_scatter=0.03,
    slow_share=0,
    noise=0.8e-3,
    sample_interval=40e-9,
    samples=300,
    bits=14,
)
FLASH = 2e-6
CAUSES = {"too_bright", "model_fails", "low_limit", "clipped", "poor_fit", "pile_up", "short_records"}
SWEEP = {
    "error function": {"transition": "gaussian"},
    "sharp corners": {"transition": "linear", "saturation": 4},
    "arctangent": {"transition": "arctan", "saturation": 5},
    "slow tail": {"tail_share": 0.4, "tail_time": 4e-6},
    "ringing": {"ringing": 0.4},
    "AC coupling": {"coupling_time": 8e-6},
    "saturated at 2": {"saturation": 2},
    "saturated at 3": {"saturation": 3},
    "saturated at 15": {"saturation": 15},
}


def learn(light, dark=None):
    """Calibrate the weighted method alone, which halves the time. Return the notes' codes too."""
    model, notes = weighted.calibrate(light, polarity=1, dark=dark)
    return Calibration(light[0].sample_interval, 1, model, None), {note.code for note in notes}


def learn_sensor(detector, seed=0):
    light = [
        detector.record(CoherentLight(1e5), 500, seed=seed + 1).traces,
        detector.record(Flashes((FLASH,), 3), 1500, seed=seed + 2).traces,
    ]
    return learn(light, detector.record(CoherentLight(0), 200, seed=seed + 3).traces)


def errors(detector, calibration, light, seed=9):
    """Return the largest relative error of the figures, the tags, and the codes of their warnings."""
    is_pulsed = isinstance(light, Flashes)
    recording = detector.record(light, 1500 if is_pulsed else 300, seed=seed)
    tags = analyze(recording.traces, calibration)
    if is_pulsed:
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            result = pulsed_statistics(tags)
        true = recording.flashes.photon_number
        ratios = result.mean / true.mean(), result.fano / (true.var(ddof=1) / true.mean())
    else:
        inside = (recording.time >= 0) & (recording.time < tags.trace_duration)
        first, last = calibration.weighted.margins
        inside &= (first <= recording.time) & (recording.time < tags.trace_duration - last)
        ratios = (tags.rate / (inside.sum() / 300 / (tags.trace_duration - first - last)),)
    return np.abs(np.subtract(ratios, 1)).max(), tags, {note.code for note in drift_warnings(tags)}


@pytest.fixture(scope="module")
def learned():
    calibration, codes = learn_sensor(SENSOR)
    assert not codes
    return calibration


@pytest.mark.parametrize(
    "light",
    [Flashes((FLASH,), 1.5), Flashes((FLASH,), 3), CoherentLight(3e5), CoherentLight(1.2e6)],
    ids=repr,
)
def test_a_sensor_that_the_model_fits_is_counted_right_without_a_warning(learned, light):
    error, _, codes = errors(SENSOR, learned, light)
    assert error < 0.01
    assert not codes


def test_the_calibration_says_how_far_it_counts_and_brighter_events_are_flagged(learned):
    limit = learned.weighted.limit
    assert 7 <= limit <= 14
    assert f"counts up to {limit:.0f} photons" in repr(learned)
    recording = SENSOR.record(Flashes((FLASH,), limit), 400, seed=8)
    tags = analyze(recording.traces, learned)
    true, flagged = (
        recording.flashes.photon_number[tags.trace],
        tags.flags & (Flag.TOO_BRIGHT | Flag.CLIPPED) > 0,
    )
    assert flagged[true > limit + 1].mean() > 0.95
    assert flagged[true < limit - 1].mean() < 0.01
    assert any(note.code == "too_bright" and "--method flashes" in note for note in drift_warnings(tags))


@pytest.mark.parametrize("changes", SWEEP.values(), ids=list(SWEEP))
def test_figures_are_right_or_warned_of(changes):
    detector = replace(SENSOR, **changes)
    calibration, doubts = learn_sensor(detector)
    assert calibration.weighted.limit >= 2
    for light in [
        *(Flashes((FLASH,), mean) for mean in (0.7, 2, 4, 8)),
        CoherentLight(2e5),
        CoherentLight(1e6),
    ]:
        error, _, codes = errors(detector, calibration, light)
        assert error < 0.02 or (codes | doubts) & CAUSES, light


def test_a_sensor_that_saturates_sooner_than_at_calibration_is_noticed(learned):
    error, _, codes = errors(replace(SENSOR, saturation=5.5), learned, Flashes((FLASH,), 2.5))
    assert error > 0.02
    assert "model_fails" in codes


@pytest.mark.parametrize(("before", "samples"), [(3, 150), (5, 60), (9, 50)])
def test_short_records_give_the_height_and_keep_the_flash(before, samples):
    detector, light = replace(SENSOR, samples=samples), Flashes((before * SENSOR.sample_interval,), 1.5)
    calibration, doubts = learn([detector.record(light, 1500, seed=4).traces])
    assert calibration.template.height == pytest.approx(SENSOR.height, rel=0.05)
    error, tags, codes = errors(detector, calibration, light)
    assert tags.is_live.mean() > 0.99
    assert error < 0.02 or (codes | doubts) & CAUSES

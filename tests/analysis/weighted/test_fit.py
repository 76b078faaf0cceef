from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import CalibrationError, Flag, Tags, Traces, analyze, drift_warnings
from bluesky_tes.analysis.tags import PHOTON_COLUMNS, TRACE_COLUMNS
from bluesky_tes.sim import CoherentLight, Detector, Flashes

DETECTOR = Detector()
PHOTON = round(DETECTOR.height / DETECTOR.volts_per_count)
SAMPLE = np.arange(DETECTOR.samples)


def cw(rate, traces, detector=DETECTOR):
    return detector.record(CoherentLight(rate), traces, seed=11)


def disturbed(traces, counts):
    return replace(traces, counts=(traces.counts + counts).clip(*traces.clip_levels).astype(np.int16))


def assert_same(first, second):
    for column in PHOTON_COLUMNS + TRACE_COLUMNS:
        np.testing.assert_array_equal(getattr(first, column), getattr(second, column))
    assert first.live.duration == second.live.duration


@pytest.mark.parametrize(
    ("rate", "traces", "found", "false", "jitter"),
    [(1e5, 3000, 0.998, 0.002, 9e-9), (2e6, 200, 0.99, 0.008, 11e-9), (5e6, 100, 0.97, 0.03, 16e-9)],
    ids=["sparse", "piled up", "no quiet baseline"],
)
def test_continuous_light(calibration, score, rate, traces, found, false, jitter):
    recording = cw(rate, traces)
    tags = analyze(recording.traces, calibration)
    result = score(tags, recording)
    assert result.found > found
    assert result.false < false
    assert result.jitter < jitter
    assert result.within_error == pytest.approx(0.68, abs=0.06)
    assert tags.rate == pytest.approx(rate, rel=0.05)
    assert not drift_warnings(tags)


def test_darkness_gives_no_tags(calibration):
    tags = analyze(cw(0, 3000).traces, calibration)
    assert len(tags) < 3
    assert tags.rate == 0
    assert tags.live.duration > 0.94 * 3000 * tags.trace_duration


def test_photons_at_one_instant_are_counted(calibration):
    recording = DETECTOR.record(Flashes((3e-6,), mean=2.5), 1000, seed=12)
    tags = analyze(recording.traces, calibration)
    true = np.bincount(recording.trace, minlength=1000)
    assert np.mean(tags.photons_per_trace == true) > 0.97
    assert np.mean(tags.photon_number == true[tags.trace]) > 0.9
    np.testing.assert_array_equal(tags.flags & Flag.UNRESOLVED > 0, tags.photon_number > 1)


def test_pulses_cut_by_the_ends(calibration):
    recording = DETECTOR.record(Flashes((-0.4e-6, 9.9e-6), mean=1), 300, seed=13)
    tags = analyze(recording.traces, calibration)
    late = tags.time > 9e-6
    assert np.mean(late) > 0.98, "tails from before the trace are not photons in it"
    assert late.sum() == pytest.approx(np.sum(recording.time > 0), rel=0.05)
    assert np.all(tags.flags & Flag.EDGE)
    assert tags.rate == 0


def test_batches_threads_and_memory_layout_change_nothing(calibration):
    traces = cw(1e6, 500).traces
    whole = analyze(traces, calibration, threads=1)
    assert_same(whole, analyze(traces, calibration, threads=3))
    parts = [traces[:1], traces[1:1], traces[1:333], traces[333:]]
    assert_same(whole, Tags.concatenate([analyze(part, calibration) for part in parts]))
    assert_same(whole, analyze(replace(traces, counts=np.asfortranarray(traces.counts)), calibration))


def test_seams_of_a_long_record_neither_lose_nor_double_photons(calibration, score):
    recording = cw(5e5, 1, replace(DETECTOR, samples=3_000_000))
    tags = analyze(recording.traces, calibration)
    assert score(tags, recording).found > 0.998
    assert score(tags, recording).false < 0.002
    assert tags.live.duration > 0.995 * tags.trace_duration

    # Cutting off the start moves every seam.
    shifted = analyze(replace(recording.traces, counts=recording.traces.counts[:, 3200:]), calibration)
    settled = 20e-6
    assert np.sum(shifted.time + 6.4e-6 > settled) == pytest.approx(np.sum(tags.time > settled), abs=3)


@pytest.mark.parametrize(
    ("disturbance", "flag"),
    [
        pytest.param(PHOTON * (SAMPLE > 2000), Flag.GLITCH, id="step up"),
        pytest.param(-2 * PHOTON * (SAMPLE > 2000), Flag.GLITCH, id="step down"),
        pytest.param(
            2 * PHOTON * ((SAMPLE - 2000) / 60).clip(0, 1), Flag.GLITCH, id="step with a photon's edge"
        ),
        pytest.param(3 * PHOTON * (abs(SAMPLE - 2000) < 3), Flag.GLITCH, id="spike"),
        pytest.param(-3 * PHOTON * (abs(SAMPLE - 2000) < 20), Flag.GLITCH, id="dip"),
        pytest.param(2 * PHOTON * (abs(SAMPLE - 2000) < 100), Flag.GLITCH, id="square pulse"),
        pytest.param(9999 * (abs(SAMPLE - 2000) < 200), Flag.CLIPPED, id="burst at the rail"),
        pytest.param(9999, Flag.CLIPPED, id="stuck at the rail"),
    ],
)
def test_disturbances_are_flagged_and_not_counted(calibration, disturbance, flag):
    tags = analyze(disturbed(cw(0, 50).traces, disturbance), calibration)
    assert len(tags) == 0
    assert np.all(tags.trace_flags & flag)
    assert np.all(tags.live.index(np.arange(50), np.full(50, 4e-6)) == -1)
    assert drift_warnings(tags)


def test_light_beside_a_spike_is_still_counted(calibration):
    recording = DETECTOR.record(Flashes((7e-6,)), 100, seed=14)
    tags = analyze(disturbed(recording.traces, 5 * PHOTON * (SAMPLE == 1000)), calibration)
    assert tags.is_live.sum() > 0.9 * len(recording.time)


def test_clipping_is_seen_without_known_levels(calibration):
    traces = DETECTOR.record(Flashes((3e-6,), mean=6), 50, seed=15).traces
    clipped = traces.counts.max(axis=1) > 3.3 * PHOTON
    tags = analyze(Traces(traces.volts.clip(max=3 * DETECTOR.height), traces.sample_interval), calibration)
    assert clipped.sum() > 30
    assert np.all(tags.trace_flags[clipped] & Flag.CLIPPED)
    assert np.mean(tags.flags[clipped[tags.trace]] & Flag.CLIPPED > 0) > 0.95


@pytest.mark.parametrize("photons", [-3, 1, 3])
def test_a_moved_baseline_is_followed(calibration, score, photons):
    recording = cw(1e5, 300)
    tags = analyze(disturbed(recording.traces, photons * PHOTON), calibration)
    assert score(tags, recording).found > 0.99
    assert score(tags, recording).false < 0.01
    assert np.nanmedian(tags.baseline) == pytest.approx(DETECTOR.offset + photons * DETECTOR.height, abs=2e-4)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30, 1e30])
def test_a_trace_of_nonsense_spoils_no_other(calibration, value):
    volts = cw(1e6, 3).traces.volts
    clean = analyze(Traces(volts, 2e-9), calibration)
    volts[1, 100:4900:7] = value
    tags = analyze(Traces(volts, 2e-9), calibration)
    assert tags.trace_flags[1]
    assert tags.live.trace.tolist() == [0, 2]
    np.testing.assert_array_equal(tags.time, clean.time[clean.trace != 1])


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"height": 1.12 * DETECTOR.height}, "gain has drifted"),
        ({"noise": 1.3 * DETECTOR.noise}, "noise has changed"),
    ],
)
def test_drift_is_reported(calibration, change, warning):
    tags = analyze(cw(1e5, 300, replace(DETECTOR, **change)).traces, calibration)
    assert any(line.startswith(warning) for line in drift_warnings(tags))


def test_unsuitable_requests_are_refused(calibration):
    traces = cw(0, 1).traces
    with pytest.raises(CalibrationError, match="2 ns, but the traces have 4 ns"):
        analyze(replace(traces, sample_interval=4e-9), calibration)
    with pytest.raises(ValueError, match="too short"):
        analyze(traces.head(100), calibration)
    with pytest.raises(ValueError, match="not 'optimal'"):
        analyze(traces, calibration, method="optimal")
    with pytest.raises(CalibrationError, match="does not serve method 'weighted'"):
        analyze(traces, replace(calibration, weighted=None))

from dataclasses import replace

import numpy as np
import pytest

import bluesky_tes as tes
from bluesky_tes import CalibrationError, Flag
from bluesky_tes.sim import Flashes


def with_timing(calibration, **timing):
    return replace(calibration, flashes=replace(calibration.flashes, **timing))


@pytest.mark.parametrize(
    ("mean", "period", "locked", "changes"),
    [
        (2, 1.003e-6, True, {}),
        (1, 0.5037e-6, False, {}),
        (0.3, 0.5e-6, True, {}),
        (2, 1e-6, True, {"offset": 0.03}),
        (4, 13.1e-6, False, {}),
    ],
    ids=["1 MHz", "2 MHz, not locked", "dim", "another baseline", "no overlap"],
)
def test_trains_are_counted(mean, period, locked, changes, counter, count, share_right):
    recording = counter.changed(samples=2500, **changes).flashes(mean, 15, period=period, locked=locked)
    tags = count(recording.traces)
    result = tes.pulsed_statistics(tags)
    assert share_right(tags, recording) > 0.985
    assert result.confidence.mean() == pytest.approx(share_right(tags, recording), abs=0.015)
    assert np.median(np.diff(tags.flashes.time)) == pytest.approx(period, rel=1e-4)


def test_a_train_behind_ac_coupling(counter, count, share_right):
    detector = counter.changed(coupling_time=20e-6, ringing=0.3)
    recording = detector.changed(samples=2500).flashes(0.7, 10, period=0.5e-6)
    assert share_right(count(recording.traces, detector.calibrate()), recording) > 0.985


def test_a_train_that_saturates_the_sensor_has_low_confidence(counter, count, share_right):
    recording = counter.changed(samples=1500).flashes(4, 10, period=0.8e-6)
    tags = count(recording.traces)
    assert share_right(tags, recording) < 0.9
    assert tags.flashes.confidence.mean() < 0.9


def test_a_pair_of_flashes_is_not_taken_for_a_train(counter, count, share_right):
    recording = counter.record(Flashes((3e-6, 4e-6), mean=2), 150)
    tags = count(recording.traces)
    assert len(tags.flashes) == 300
    assert share_right(tags, recording) > 0.99


def test_a_given_period_counts_a_train_too_dim_to_show_it(counter, count, flash_calibration):
    recording = counter.changed(samples=1000, flash_time=0.5e-6).flashes(0.01, 10, period=1e-6)
    tags = count(recording.traces, with_timing(flash_calibration, period=1e-6, phase=0.5e-6))
    assert len(tags.flashes) == 400
    counted = tags.flashes.flags & Flag.EDGE == 0
    assert np.array_equal(tags.flashes.photon_number[counted], recording.flashes.photon_number[counted])


@pytest.mark.parametrize("timing", [{"period": 1.1e-6}, {"period": 1e-6, "phase": 2.5e-6}])
def test_a_wrong_timing_is_refused(timing, counter, count, flash_calibration):
    traces = counter.changed(samples=1000).flashes(1, 10, period=1e-6).traces
    with pytest.raises(CalibrationError, match="do not come at"):
        count(traces, with_timing(flash_calibration, **timing))


def test_a_dim_train_calibrates_itself_and_a_bright_one_says_that_it_cannot(counter, count, share_right):
    detector = counter.changed(samples=2500)
    recording = detector.flashes(0.15, 60, period=1.003e-6)
    calibration = tes.calibrate(recording.traces, method="flashes")
    assert share_right(count(recording.traces, calibration), recording) > 0.995
    with pytest.raises(CalibrationError, match=r"flashes overlap.*lower repetition rate"):
        detector.calibrate(means=(2,), traces=30, period=1.003e-6)


def test_a_trace_too_short_for_a_flash_gives_no_tags(counter, count, flash_calibration):
    traces = counter.changed(samples=4).flashes(0, 1).traces
    assert len(count(traces, with_timing(flash_calibration, period=1e-6))) == 0

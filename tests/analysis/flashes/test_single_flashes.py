import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bluesky_tes as tes
from bluesky_tes import AnalysisWarning, CalibrationError, Flag
from bluesky_tes.cli import main
from bluesky_tes.sim import CoherentLight, Flashes, Mixture


def run(command):
    return main(command.split())


def codes(tags):
    return [note.code for note in tes.drift_warnings(tags)]


@pytest.mark.parametrize("mean", [3, 15])
def test_numbers_are_right_and_so_is_their_confidence(mean, counter, count, share_right, flash_calibration):
    recording = counter.flashes(mean, 600)
    tags = count(recording.traces)
    assert flash_calibration.flashes.resolved > 20
    assert share_right(tags, recording) > 0.99
    assert tags.flashes.confidence.mean() == pytest.approx(share_right(tags, recording), abs=0.015)
    assert np.array_equal(tags.photons_per_trace, tags.flashes.photon_number)
    assert codes(tags) == []


@pytest.mark.parametrize(
    "changes",
    [
        {"saturation": 2.5, "transition": "gaussian"},
        {"tail_share": 0.4, "transition": "arctan"},
        {"ringing": 0.85},
        {"ringing": 0.4, "coupling_time": 5e-6, "height": -14e-3},
        {"trigger_jitter": 60e-9},
        {"samples": 50, "sample_interval": 100e-9, "decay_time": 0.7e-6, "flash_time": 0.9e-6},
        {"samples": 10_000, "sample_interval": 10e-9},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_other_detectors_and_records(changes, counter, count, share_right):
    detector = counter.changed(**changes)
    recording = detector.flashes(3, 200)
    calibration = detector.calibrate(means=(3,), traces=250 if changes.get("samples", 0) > 1000 else 600)
    assert share_right(count(recording.traces, calibration), recording) >= 0.985


def test_confidence_is_honest_where_peaks_overlap(counter, count, share_right):
    detector = counter.changed(noise=3e-3)
    recording = detector.flashes(3, 1500)
    tags = count(recording.traces, detector.calibrate(traces=2000))
    assert 0.9 < share_right(tags, recording) < 0.995
    assert tags.flashes.confidence.mean() == pytest.approx(share_right(tags, recording), abs=0.02)


@pytest.mark.parametrize(
    ("light", "law"),
    [
        ({"statistics": "thermal"}, stats.geom(1 / 2.5, loc=-1).pmf(np.arange(6))),
        ({"statistics": (0.5, 0, 0.5), "transmission": 0.9}, [0.505, 0.09, 0.405]),
    ],
    ids=["thermal", "pairs"],
)
def test_light_that_is_not_poissonian_calibrates_itself(light, law, counter, count):
    traces = counter.flashes(1.5, 1500, **light).traces
    result = tes.pulsed_statistics(count(traces, tes.calibrate(traces, method="flashes")))
    assert (abs(result.distribution[: len(law)] - law) < 3 * result.distribution_error[: len(law)]).all()


def test_bright_light_alone_is_not_anchored(counter, count):
    with pytest.warns(AnalysisWarning, match="not anchored"):
        calibration = counter.calibrate(means=(12,), traces=1500)
    tags = count(counter.flashes(12, 100).traces, calibration)
    with pytest.warns(AnalysisWarning):
        result = tes.pulsed_statistics(tags)
    assert "not_anchored" in [note.code for note in result.notes]
    assert result.confidence.max() <= 0.5


def test_a_hump_of_unresolved_numbers_is_refused(counter):
    with pytest.raises(CalibrationError, match="not resolved"):
        counter.changed(amplitude_scatter=0.2).calibrate(means=(15,))


def test_flashes_beyond_the_calibration_are_estimated_and_kept(counter, count):
    recording = counter.flashes(12, 200)
    calibration = counter.calibrate(means=(1.5,))
    tags = count(recording.traces, calibration)
    beyond = tags.flashes.photon_number > calibration.flashes.resolved
    assert len(tags) == pytest.approx(recording.flashes.photon_number.sum(), rel=0.1)
    assert np.array_equal(tags.flashes.flags & Flag.TOO_BRIGHT > 0, beyond)
    assert tags.flashes.confidence[beyond].max() <= 0.5
    assert "too_bright" in codes(tags)


def test_stray_photons_are_flagged_and_not_counted(counter, count, share_right):
    recording = counter.record(Mixture([Flashes((2e-6,), mean=2), CoherentLight(2e4)]), 500)
    tags = count(recording.traces)
    is_stray = (abs(recording.time - 2e-6) > 0.3e-6) & (recording.time > 0) & (recording.time < 9e-6)
    assert np.mean(tags.trace_flags[recording.trace[is_stray]] & Flag.STRAY > 0) > 0.9
    assert share_right(tags, recording) > 0.98
    assert "stray_light" in codes(tags)


def test_glitches_clipping_and_missing_samples_are_flagged(counter, count):
    recording = counter.flashes(2, 100)
    volts = recording.traces.volts
    volts[0, 45] -= 0.05
    volts[1, 120:] -= 0.02
    volts[2, 60] = np.nan
    volts = np.minimum(volts, 0.045)
    table = count(tes.Traces(volts, recording.traces.sample_interval)).flashes
    assert (table.flags[:3] & Flag.GLITCH).all()
    assert np.flatnonzero(table.flags & Flag.EDGE).tolist() == [2]
    assert np.array_equal(table.flags[3:] & Flag.CLIPPED > 0, volts[3:].max(axis=1) == 0.045)
    assert table.confidence[table.flags & Flag.CLIPPED > 0].max() <= 0.5


@pytest.mark.parametrize(("gain", "mean"), [(0.5, 2), (0.8, 2), (1.05, 10), (1.3, 2), (2, 1)])
def test_a_changed_gain_is_named(gain, mean, counter, count):
    note = tes.drift_warnings(count(counter.changed(gain=gain).flashes(mean, 300).traces))[0]
    assert note.code == "gain"
    assert float(note.split()[5]) == pytest.approx(gain, rel=0.06)


def test_a_flash_at_another_time_in_another_record_is_found(counter, count, share_right):
    for detector in (
        counter.changed(flash_time=9e-6, samples=500),
        counter.changed(flash_time=0.4e-6, samples=80),
    ):
        recording = detector.flashes(3, 100)
        tags = count(recording.traces)
        assert share_right(tags, recording) > 0.98
        assert tags.flashes.time == pytest.approx(detector.flash_time, abs=0.06e-6)


def test_batches_do_not_change_the_numbers(counter, count):
    traces = counter.flashes(3, 60).traces
    whole, joined = count(traces), tes.Tags.concatenate([count(traces[rows]) for rows in np.s_[:1, 1:1, 1:]])
    assert np.array_equal(joined.flashes.photon_number, whole.flashes.photon_number)
    assert joined.time == pytest.approx(whole.time, abs=1e-12)


def test_continuous_light_is_refused_and_darkness_is_counted(counter, count):
    steady, dark = (counter.record(CoherentLight(rate), 300).traces for rate in (1e5, 0))
    for use in count, lambda traces: tes.calibrate(traces, method="flashes"):
        with pytest.raises(CalibrationError, match="not pulsed"):
            use(steady)
    with pytest.raises(CalibrationError, match="too little light"):
        tes.calibrate(dark, method="flashes")
    assert count(dark).flashes.photon_number.tolist() == [0] * 300


def test_a_damaged_calibration_is_refused(flash_calibration):
    part = flash_calibration.flashes
    with pytest.raises(ValueError, match="widths"):
        replace(part, widths=part.widths * np.nan)
    with pytest.raises(ValueError, match="knot"):
        replace(part.response, knots=part.response.knots[1:])
    with pytest.raises(ValueError, match="period"):
        replace(part, period=0)


def test_plots(counter, count, flash_calibration):
    from matplotlib.figure import Figure

    pulses, peaks = flash_calibration.plot(Figure()).axes
    assert len(pulses.lines) == flash_calibration.flashes.resolved
    assert "photons" in peaks.get_xlabel()
    traces = counter.flashes(8, 5).traces
    trace, fit, _ = count(traces).plot(traces, 1, Figure().add_subplot()).lines
    assert np.std(fit.get_ydata() - trace.get_ydata()) < 1.5  # mV


def test_the_command_line_from_traces_to_flashes(counter, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    recording = counter.flashes(1, 600)
    np.savez("light.npz", volts=recording.traces.volts, sample_interval=recording.traces.sample_interval)
    assert run("calibrate light.npz --method flashes -o cal.h5") == 0
    assert "resolved up to" in capsys.readouterr().out
    assert run("analyze light.npz --calibration cal.h5 -o no.h5") == 1
    assert "--method flashes" in capsys.readouterr().err
    assert run("analyze light.npz --calibration cal.h5 --method flashes -o tags.h5") == 0
    assert run("pulsed tags.h5 --gate 1ns --flashes flashes.csv") == 0
    assert "ignored" in capsys.readouterr().err
    rows = list(csv.DictReader((tmp_path / "flashes.csv").read_text().splitlines()))
    assert [int(row["photon_number"]) for row in rows] == recording.flashes.photon_number.tolist()

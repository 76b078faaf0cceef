from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import median_abs_deviation

from bluesky_tes import (
    AnalysisWarning,
    CalibrationError,
    Traces,
    analyze,
    calibrate,
    drift_warnings,
    read_template,
    read_traces,
)
from bluesky_tes.sim import CoherentLight, Detector, Flashes

DETECTOR = Detector()


def slowed(times, **changes):
    spectrum = tuple((hertz / times, density) for hertz, density in DETECTOR.noise_spectrum)
    return Detector(rise_time=116e-9 * times, decay_time=635e-9 * times, noise_spectrum=spectrum, **changes)


def test_the_detector_is_learned(calibration):
    model = calibration.weighted
    assert model.template.height == pytest.approx(DETECTOR.height, rel=0.02)
    assert model.template.rise_time == pytest.approx(DETECTOR.rise_time, rel=0.03)
    assert model.template.decay_time == pytest.approx(DETECTOR.decay_time, rel=0.03)
    assert model.amplitude_scatter == pytest.approx(DETECTOR.amplitude_scatter, abs=0.015)
    assert model.baseline == pytest.approx(DETECTOR.offset, abs=1e-4)
    assert model.baseline_wander == pytest.approx(DETECTOR.offset_wander, rel=0.25)
    time = np.arange(-1e-6, 3e-6, 4e-9)
    flashes = replace(DETECTOR, samples=1000).record(Flashes((1e-6,), 6), 2000, seed=20)
    six = flashes.traces.volts[flashes.flashes.photon_number == 6].mean(axis=0) - DETECTOR.offset
    assert model.respond(6 * model.pulse(time), 4e-9).max() == pytest.approx(six.max(), rel=0.03)
    assert not calibration.notes


@pytest.mark.parametrize(
    ("detector", "light", "traces"),
    [
        pytest.param(DETECTOR, CoherentLight(1e5), 300, id="a few hundred traces"),
        pytest.param(DETECTOR, CoherentLight(2e6), 300, id="piled up"),
        pytest.param(DETECTOR, Flashes((3e-6,), 2.5), 800, id="flashes"),
        pytest.param(DETECTOR, Flashes((0.4e-6,), 1), 400, id="early flashes"),
        pytest.param(Detector(samples=2_000_000), CoherentLight(1e5), 1, id="one long record"),
        pytest.param(Detector(height=-14.4e-3, offset=0.02), CoherentLight(2e5), 300, id="downward"),
        pytest.param(slowed(5, sample_interval=20e-9, samples=2000), CoherentLight(4e4), 300, id="slow"),
        pytest.param(Detector(sample_interval=40e-9, samples=400), CoherentLight(1e5), 300, id="coarse"),
        pytest.param(Detector(bits=8, volts_per_count=1e-3), CoherentLight(2e5), 300, id="8 bits"),
        pytest.param(Detector(noise=0.3e-3), CoherentLight(2e5), 300, id="quiet"),
    ],
)
def test_any_detector_calibrates_from_light_alone(score, detector, light, traces):
    learned = calibrate(detector.record(light, traces, seed=21).traces)
    assert learned.polarity * learned.template.height == pytest.approx(detector.height, rel=0.05)
    assert learned.template.rise_time == pytest.approx(detector.rise_time, rel=0.06)

    rate, samples = 0.2 / detector.decay_time, min(detector.samples, 5000)
    recording = replace(detector, samples=samples).record(CoherentLight(rate), 300, seed=22)
    result = score(analyze(recording.traces, learned), recording, reach=detector.rise_time)
    assert result.found > 0.99
    assert result.false < 0.01


def test_a_few_disturbed_traces_do_not_spoil_a_calibration():
    traces = DETECTOR.record(CoherentLight(2e5), 400, seed=23).traces
    traces.counts[::40, 2500:] -= 1000
    traces.counts[1::40, 1000:1003] = 2047
    learned = calibrate(traces)
    assert learned.polarity * learned.template.height == pytest.approx(DETECTOR.height, rel=0.05)


@pytest.mark.parametrize(
    ("detector", "light", "cause"),
    [
        (DETECTOR, CoherentLight(0), "too little light"),
        (DETECTOR, CoherentLight(2e3), "too little light"),
        (Detector(amplitude_scatter=0.35), CoherentLight(2e5), "not resolved"),
        (Detector(saturation=np.inf, bits=16), Flashes((3e-6,), 30), "not resolved"),
        (DETECTOR, CoherentLight(1e7), "dimmer light|too bright"),
    ],
    ids=["dark", "dim", "broad", "one bright flash", "too bright"],
)
def test_hopeless_traces_are_refused(detector, light, cause):
    with pytest.raises(CalibrationError, match=cause):
        calibrate(detector.record(light, 300, seed=24).traces)


def test_pick_up_within_the_pulses_band_is_filtered_out(score, calibration):
    recording = DETECTOR.record(CoherentLight(2e5), 600, seed=28)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (600, 1))
    pick_up = 4e-3 * np.sin(2 * np.pi * 1e6 * recording.traces.time + phases)
    traces = Traces(recording.traces.volts + pick_up, DETECTOR.sample_interval)
    learned = calibrate(traces)
    result = score(analyze(traces, learned), recording)
    assert result.found > 0.99
    assert result.false < 0.01
    assert len(learned.weighted.whitener) > len(calibration.weighted.whitener)


def test_light_in_the_dark_traces_is_warned_of():
    traces = DETECTOR.record(CoherentLight(1e5), 400, seed=29).traces
    with pytest.warns(AnalysisWarning, match="dark traces give"):
        calibrate(traces, dark=traces)


def test_a_template_in_the_wrong_unit_is_warned_of():
    millivolts = replace(DETECTOR.template, volts=1e3 * DETECTOR.template.volts)
    with pytest.warns(AnalysisWarning, match=r"as high as the template, 14\.4 V"):
        calibrate(DETECTOR.record(CoherentLight(2e5), 3, seed=30).traces, template=millivolts)


def test_doubt_is_warned_of_and_kept():
    traces = Detector(amplitude_scatter=0.16).record(CoherentLight(1e5), 800, seed=25).traces
    with pytest.warns(AnalysisWarning, match="barely resolved"):
        assert "barely resolved" in calibrate(traces).notes[0]


def test_light_brighter_than_the_calibration_saw_is_reported():
    learned = calibrate(DETECTOR.record(CoherentLight(3e4), 600, seed=26).traces)
    tags = analyze(DETECTOR.record(Flashes((3e-6,), 5), 100, seed=27).traces, learned)
    assert "too_bright" in [note.code for note in drift_warnings(tags)]


def test_real_flashes(recorded):
    traces = read_traces(recorded / "tes" / "pulsed.npz")
    labels = np.loadtxt(recorded / "tes" / "pulsed_photon_numbers.csv", delimiter=",", skiprows=1)[:, 1]
    tags = analyze(traces, calibrate(traces))
    assert np.mean(tags.photons_per_trace == labels) >= 0.97
    assert median_abs_deviation(tags.time[tags.photons_per_trace[tags.trace] == 1], scale="normal") <= 14e-9


@pytest.mark.parametrize(
    ("trace", "template", "separation"),
    [("pair_170ns", "pair", 178.1e-9), ("pair_239ns", "pair", 250.4e-9), ("cw_trace", "cw", 228.4e-9)],
)
def test_one_real_trace_with_a_template(recorded, trace, template, separation):
    traces = read_traces(recorded / "tes" / f"{trace}.dat")
    tags = analyze(
        traces, calibrate(traces, template=read_template(recorded / "tes" / f"{template}_template.dat"))
    )
    assert np.diff(tags.time[tags.time < 9e-6]) == pytest.approx([separation], abs=10e-9)

"""The paper's method on simulated and hand-made traces."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import (
    Calibration,
    CalibrationError,
    Flag,
    Separations,
    Tags,
    Template,
    Traces,
    analyze,
    drift_warnings,
    separation_statistics,
)
from bluesky_tes.analysis import paper
from bluesky_tes.analysis.paper import fit
from bluesky_tes.analysis.paper.discriminator import Event, discriminate, most_frequent_level
from bluesky_tes.analysis.paper.mixture import fit_mixture, least_overlap_thresholds
from bluesky_tes.sim import CoherentLight, Detector, Flashes

DETECTOR = Detector()
QUIET = Detector(noise=0.3e-3, amplitude_scatter=0.02, slow_share=0, saturation=np.inf)


def calibrated(*inputs, polarity=1, **options):
    part = paper.calibrate(inputs, polarity=polarity, **options)
    return Calibration(inputs[0].sample_interval, polarity, None, part)


@pytest.fixture(scope="module")
def cw():
    return DETECTOR.record(CoherentLight(1e5), 1500, seed=1).traces


@pytest.fixture(scope="module")
def learned(cw):
    return calibrated(cw)


@pytest.fixture(scope="module")
def quiet():
    return calibrated(QUIET.record(Flashes((3e-6,)), 300).traces)


def pulses_at(*times, seed=0):
    noise = QUIET.record(CoherentLight(0), 1, seed).traces
    return Traces(noise.volts + sum(QUIET.template(noise.time - time) for time in times), 2e-9)


def test_discriminator_points():
    #                  0  1  2  3  4  5  6  7  8   9 10 11 12 13 14
    signal = np.array([9, 0, 1, 6, 4, 7, 3, 1, 0, -1, 1, 8, 2, 0, 6.0])
    assert discriminate(signal, v_high=5, v_low=0, extension=3) == [
        Event(a=0, b=1, c=0, d=0, e=1, cut=True),
        Event(a=3, b=8, c=1, d=5, e=8, cut=False),
        Event(a=11, b=13, c=9, d=11, e=13, cut=False),
        Event(a=14, b=15, c=13, d=14, e=15, cut=True),
    ]


def test_the_baseline_ignores_pulses():
    volts = replace(DETECTOR, offset=5e-3, offset_wander=0).record(Flashes((3e-6,), 3), 50).traces.volts
    assert volts.mean() > 8e-3
    assert np.mean([most_frequent_level(trace) for trace in volts]) == pytest.approx(5e-3, abs=0.4e-3)


def test_mixture_recovers_peaks_and_mean_photon_number():
    rng = np.random.default_rng(0)
    photons = rng.poisson(0.6, 40_000)
    areas = rng.normal(photons**0.97, 0.12 * np.sqrt(photons))[photons > 0]
    free, poisson = fit_mixture(areas, 1.1), fit_mixture(areas, 1.1, poisson=True)
    assert free.linearity == pytest.approx(2**0.97, rel=0.005)
    assert free.widths[0] == pytest.approx(0.12, rel=0.03)
    assert poisson.mean_photon_number == pytest.approx(0.6, rel=0.03)
    one, two = free.densities(least_overlap_thresholds(free)[1:2])[0, :2]
    assert one == pytest.approx(two, rel=0.05)


def test_the_papers_detector_gives_the_papers_settings(learned):
    part = learned.paper
    assert part.v_high == pytest.approx(9.5e-3, abs=1e-3)
    assert part.extension == pytest.approx(1700e-9, rel=0.07)
    assert part.filter_width == pytest.approx(82e-9, rel=0.07)
    assert part.timing_estimate == pytest.approx(16e-9, abs=2e-9)
    assert part.mixture.linearity == pytest.approx(1.95, abs=0.15)
    assert part.template.height == pytest.approx(DETECTOR.height, rel=0.05)
    assert np.median(part.template.spread) == pytest.approx(DETECTOR.noise, rel=0.1)


@pytest.mark.parametrize(
    ("changes", "light", "traces"),
    [
        pytest.param({}, Flashes((3e-6,), mean=1.2), 163, id="few flashes"),
        pytest.param({}, Flashes((3e-6,), mean=4), 500, id="bright flashes"),
        pytest.param({"height": -14.4e-3}, CoherentLight(1e5), 400, id="downward"),
        pytest.param({"samples": 1_500_000}, CoherentLight(1e5), 1, id="one long record"),
        pytest.param(
            {"bits": 8, "volts_per_count": 1e-3, "noise": 4e-4}, CoherentLight(1e5), 300, id="8 bits"
        ),
        pytest.param(
            {"sample_interval": 20e-9, "rise_time": 400e-9, "decay_time": 5e-6, "height": 0.05},
            CoherentLight(1e4),
            300,
            id="slow",
        ),
    ],
)
def test_calibration_needs_no_hand_set_number(changes, light, traces):
    detector = replace(DETECTOR, **changes)
    calibration = calibrated(detector.record(light, traces).traces, polarity=np.sign(detector.height))
    truth = replace(detector, samples=5000).record(CoherentLight(0.05 / detector.decay_time), 150, seed=5)
    tags = paper.analyze(truth.traces, calibration)
    assert calibration.template.decay_time == pytest.approx(detector.decay_time, rel=0.12)
    assert tags.is_live.sum() == pytest.approx(
        np.sum(tags.live.index(truth.trace, truth.time) >= 0), rel=0.06
    )


def test_an_input_with_pile_up_is_left_out(cw):
    bright = DETECTOR.record(CoherentLight(3e6), 200).traces
    assert calibrated(cw[:300], bright).id == calibrated(cw[:300]).id


@pytest.mark.parametrize(
    ("changes", "light", "message"),
    [
        ({}, CoherentLight(0), "is the light on"),
        ({}, CoherentLight(3e3), "more traces, or a template"),
        ({}, CoherentLight(1e6), "no separate peaks"),
        ({}, Flashes((3e-6,), mean=10), "no separate peaks"),
        ({"amplitude_scatter": 0.35}, CoherentLight(1e5), "no separate peaks|no valley"),
        ({"samples": 1000}, Flashes((3e-7,)), "needs traces of at least"),
    ],
)
def test_unsuitable_traces_are_refused(changes, light, message):
    with pytest.raises(CalibrationError, match=message):
        calibrated(replace(DETECTOR, **changes).record(light, 400).traces)


def test_every_number_can_be_overridden(cw):
    numbers = {
        "noise": 1.7e-3,
        "v_high": 10e-3,
        "v_low": 1e-3,
        "extension": 1.5e-6,
        "filter_width": 60e-9,
        "area_thresholds": [5e-9, 15e-9, 26e-9],
        "max_amplitude_difference": 0.3,
    }
    part = calibrated(cw[:200], **numbers).paper
    for name, value in numbers.items():
        np.testing.assert_equal(getattr(part, name), value)
    assert [part.photon_number(area) for area in (4e-9, 6e-9, 25e-9, 36e-9, 38e-9)] == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(part.area_range(4), [37e-9, 48e-9])


def test_thresholds_that_leave_out_the_one_below_a_photon_are_refused(cw, learned):
    with pytest.raises(CalibrationError, match="divides noise from one photon"):
        calibrated(cw, area_thresholds=learned.paper.area_thresholds[1:])


@pytest.mark.parametrize(
    "override", [{"extension": -1e-6}, {"v_low": 0.02}, {"area_thresholds": [2e-8, 1e-8]}]
)
def test_senseless_overrides_are_named(cw, override):
    with pytest.raises(ValueError, match=next(iter(override))):
        calibrated(cw[:200], **override)


def test_one_trace_and_a_template_of_any_sign_and_origin_suffice():
    traces = pulses_at(3e-6, 3.25e-6)
    template = replace(QUIET.template, time=QUIET.template.time + 1e-6, volts=-QUIET.template.volts)
    tags = paper.analyze(traces, calibrated(traces, template=template))
    np.testing.assert_allclose(tags.time, [3e-6, 3.25e-6], atol=12e-9)


@pytest.mark.parametrize("photons", [1, 2, 3, 5])
def test_the_fit_times_any_number_of_overlapping_photons(quiet, photons):
    times = 2e-6 + 310e-9 * np.arange(photons)
    tags = paper.analyze(pulses_at(*times), quiet)
    np.testing.assert_allclose(tags.time, times, atol=15e-9)
    np.testing.assert_allclose(tags.amplitude, 1, atol=0.1)
    assert (tags.photon_number == photons).all()
    assert not tags.flags.any()


def test_the_fit_keeps_to_its_bounds(learned):
    part, traces = learned.paper, pulses_at(3e-6)
    signal = traces.volts[0] - QUIET.offset
    (event,) = discriminate(signal, part.v_high, part.v_low, 850)
    times, amplitudes = fit.PulseFitter(part, 2e-9).fit(signal, event, photons=2)
    assert ((event.c <= times) & (times <= event.d)).all()
    assert amplitudes.sum() > 1.25
    assert np.ptp(amplitudes) <= 0.5 + 1e-9


def test_the_compiled_model_interpolates_the_template():
    shape, signal = np.array([0, 1, 4, 3, 2, 1, 0.0]), np.zeros(8)
    times, amplitudes = np.array([0.3, 5.5]), np.array([1.0, 2.0])
    fit._subtract(signal, times, amplitudes, shape, 2)
    pulses = [np.interp(np.arange(8) - time + 2, np.arange(7), shape) for time in times]
    np.testing.assert_allclose(-signal, amplitudes @ pulses)


def test_cut_pulses_are_dropped_with_their_time(quiet):
    tags = paper.analyze(pulses_at(-0.1e-6, 4.5e-6, 9.5e-6), quiet)
    np.testing.assert_allclose(tags.time, [4.5e-6], atol=15e-9)
    assert 1e-6 < tags.live.start[0] < 4.5e-6 < tags.live.stop[0] < 8.3e-6


def test_doubtful_tags_are_flagged(quiet):
    assert (paper.analyze(pulses_at(3e-6, 3.02e-6), quiet).flags == Flag.UNRESOLVED).all()
    traces = pulses_at(3e-6)
    clipped = replace(traces, counts=traces.counts.clip(max=0.012), clip_levels=(-0.012, 0.012))
    assert paper.analyze(clipped, quiet).flags[0] & Flag.CLIPPED
    square = replace(traces, counts=pulses_at().counts + 0.01 * (np.abs(traces.time - 3e-6) < 0.5e-6))
    assert paper.analyze(square, quiet).flags[0] & Flag.POOR_FIT


def test_batches_give_the_same_tags(cw, learned):
    whole = paper.analyze(cw[:60], learned)
    joined = Tags.concatenate([paper.analyze(cw[rows], learned) for rows in np.split(np.arange(60), [1, 25])])
    np.testing.assert_array_equal(joined.time, whole.time)
    np.testing.assert_array_equal(joined.live.stop, whole.live.stop)


def test_darkness_gives_no_tags(learned):
    tags = paper.analyze(DETECTOR.record(CoherentLight(0), 100).traces, learned)
    assert (len(tags), tags.rate) == (0, 0)
    assert np.isnan(separation_statistics(tags, 1e-7).bias)


def test_separation_statistics_keep_one_photon_from_each_flash(quiet):
    truth = QUIET.record(Flashes((3e-6, 3.239e-6), mean=0.7), 200)
    result = separation_statistics(paper.analyze(truth.traces, quiet), 239e-9)
    doubles = truth.time[np.bincount(truth.trace)[truth.trace] == 2].reshape(-1, 2)
    assert len(result.separations) == len(doubles)
    assert result.pairs == np.sum(np.diff(doubles) > 100e-9)
    assert abs(result.bias) < 3e-9
    assert 1e-9 < result.spread < 8e-9


def test_outliers_widen_the_spread_but_not_its_core():
    errors = np.append(np.random.default_rng(0).normal(2e-9, 10e-9, 5000), np.tile([-100e-9, 104e-9], 50))
    result = Separations(500e-9, 500e-9 + errors)
    assert (result.bias, result.spread) == pytest.approx((errors.mean(), errors.std(ddof=1)), rel=1e-6, abs=0)
    assert result.spread > 16e-9
    assert result.core_spread == pytest.approx(10e-9, rel=0.06)


def test_a_template_on_another_scale_is_refused():
    with pytest.raises(CalibrationError, match="is it in volts"):
        calibrated(pulses_at(3e-6), template=replace(QUIET.template, volts=QUIET.template.volts * 1e3))


def test_the_mean_photon_number_is_that_of_the_main_input():
    dim, bright = (DETECTOR.record(Flashes((3e-6,), mean), n).traces for mean, n in ((0.5, 1000), (3, 200)))
    assert calibrated(bright, dim).paper.poisson_mixture.mean_photon_number == pytest.approx(0.5, abs=0.1)


def test_a_trace_with_nan_is_dead_time(quiet):
    traces = Traces.concatenate([pulses_at(3e-6), pulses_at(3e-6)])
    traces.counts[0, 100] = np.nan
    tags = paper.analyze(traces, quiet)
    assert (list(tags.trace), list(tags.live.trace), list(tags.trace_flags)) == ([1], [1], [Flag.GLITCH, 0])


@pytest.mark.parametrize(
    ("changes", "rate", "kinds"),
    [({}, 1e5, []), ({}, 1e6, ["the baseline is unsteady"]), ({"height": 18e-3}, 1e5, ["gain has drifted"])],
)
def test_pile_up_and_gain_drift_are_warned_of(learned, changes, rate, kinds):
    tags = paper.analyze(replace(DETECTOR, **changes).record(CoherentLight(rate), 100).traces, learned)
    assert [text.partition(":")[0] for text in paper.drift_warnings(tags)] == kinds


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("noise", np.nan),
        ("noise", "1 mV"),
        ("v_high", np.inf),
        ("v_low", -np.inf),
        ("extension", -1e-6),
        ("filter_width", 0),
        ("max_amplitude_difference", None),
        ("area_thresholds", np.array([1e-9, np.inf])),
        ("area_thresholds", np.ones((2, 2))),
        ("template", Template(np.arange(9.0), np.zeros(9))),
        ("template", Template(DETECTOR.template.time + 1e-3, DETECTOR.template.volts)),
    ],
)
def test_a_damaged_calibration_is_refused_by_name(name, value, calibration):
    with pytest.raises(ValueError, match=name):
        replace(calibration.paper, **{name: value})


@pytest.mark.parametrize(("gain", "least", "most"), [(0.6, 0.5, 0.88), (1.6, 1.45, 1.7), (2, 1.85, 2.1)])
def test_a_change_of_gain_is_noted_in_the_right_direction(gain, least, most, calibration):
    traces = replace(DETECTOR, gain=gain, samples=3000).record(Flashes((1e-6,), 0.7), 120).traces
    (note,) = drift_warnings(analyze(traces, calibration, method="paper"))
    assert note.code == "gain"
    assert least < float(re.search(r"([\d.]+) times", note)[1]) < most

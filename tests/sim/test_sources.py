"""Flashes, mixtures, samples and the bench's second channel."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from bluesky_tes.sim import Bench, ClickDetector, CoherentLight, Detector, Flashes, Mixture, Sample
from bluesky_tes.sim.photons import draw

COARSE = Detector(sample_interval=50e-9, samples=100)


def photons(light, traces=20_000):
    return draw(light, np.random.default_rng(0), traces, -1e-6, 10e-6)


@pytest.mark.parametrize(
    ("light", "expected"),
    [
        (Flashes((2e-6,), 4), stats.poisson.pmf(range(4), 2)),
        (Flashes((2e-6,), 4, statistics="thermal"), (2 / 3) ** np.arange(4) / 3),
        (Flashes((2e-6,), statistics=(0.5, 0, 0.5), transmission=0.8), [0.68, 0.24, 0.08, 0]),
    ],
)
def test_photon_numbers_after_a_loss(light, expected):
    numbers = photons(light.attenuated(0.5)).flashes_within(10e-6).photon_number
    assert np.bincount(numbers, minlength=4)[:4] / 20_000 == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("locked", [True, False])
def test_a_train_fills_the_trace_and_the_time_before_it(locked):
    train = photons(Flashes((0.2e-6,), 2, period=0.7013e-6, locked=locked), 500)
    flashes = train.flashes_within(10e-6)
    assert np.diff(flashes.time)[np.diff(flashes.trace) == 0] == pytest.approx(0.7013e-6)
    assert len(flashes.time) / 500 == pytest.approx(14 if locked else 10 / 0.7013, abs=0.1)
    assert (np.ptp(flashes.time[flashes.time < 0.7e-6]) < 1e-12) == locked
    assert train.time.min() < -0.4e-6


def test_background_light_does_not_count_towards_a_flash():
    bench = Bench(COARSE, Flashes((2e-6,), statistics=(0, 1)), attenuation=0, background=CoherentLight(1e6))
    bench.record(20)
    assert bench.truth.time.size > 100
    assert not bench.truth.flashes.time.size
    bench.shutter_open = True
    bench.record(20)
    assert bench.truth.flashes.photon_number.tolist() == [1] * 20


def test_a_mixture_keeps_colours_and_flashes_apart():
    one, two = (Flashes((time,), statistics=n) for time, n in [(5e-6, (0, 1)), (2e-6, (0, 0, 1))])
    mixed = photons(Mixture([one, CoherentLight(1e6), two], energies=[1, 1.5, 1]), 100)
    assert mixed.flashes_within(10e-6).photon_number.tolist() == [2, 1] * 100
    assert np.array_equal(mixed.energy == 1.5, mixed.flash < 0)


def test_a_sample_follows_its_motors():
    x, y = SimpleNamespace(position=1.0), SimpleNamespace(position=2.0)
    sample = Sample([x, y], [((1, 2), CoherentLight(2e6))], waist=0.5, background=CoherentLight(2e4))
    for y.position, rate in [(2.0, 1e6), (2.5, 1e6 * np.exp(-2)), (9.0, 0)]:
        assert len(photons(sample.attenuated(0.5))) / (20_000 * 11e-6) == pytest.approx(rate + 1e4, rel=0.06)


@pytest.mark.parametrize(("twin_beams", "means", "covariance"), [(False, (1.6, 1), 0), (True, (3.2, 2), 1.6)])
def test_two_channels_share_the_light_and_the_clock(twin_beams, means, covariance):
    bench = Bench(COARSE, Flashes((2e-6,), 4), attenuation=0, shutter_open=True)
    bench.second_detector, bench.twin_beams, bench.efficiencies = Detector(), twin_beams, (0.8, 0.5)
    first, second = bench.record_channels(2000)
    assert first.counts.shape == second.counts.shape
    assert np.array_equal(first.start_times_ps, second.start_times_ps)
    numbers = [truth.flashes.photon_number for truth in (bench.truth, bench.second_truth)]
    assert np.mean(numbers, axis=1) == pytest.approx(means, abs=0.12)
    assert np.cov(numbers)[0, 1] == pytest.approx(covariance, abs=0.2)


def test_a_click_detector_gives_one_level_for_any_light():
    bench = Bench(COARSE, shutter_open=True, pulsed=True, flashes_per_trace=1, twin_beams=True)
    bench.second_detector = ClickDetector()
    levels = bench.record_channels(200)[1].volts.max(axis=1)
    assert levels == pytest.approx(np.minimum(bench.truth.flashes.photon_number, 1), abs=0.02)


def test_the_gain_drifts_on_from_batch_to_batch():
    quiet = Detector(noise=0, offset=0, offset_wander=0, amplitude_scatter=0, slow_share=0, samples=1000)
    bench = Bench(
        quiet, Flashes((1e-6,), statistics=(0, 1)), attenuation=0, shutter_open=True, gain_drift=0.25
    )
    heights = np.concatenate([bench.record(2).volts.max(axis=1) for _ in range(2)])
    assert heights / quiet.height == pytest.approx([1, 1.25, 1.5, 1.75], rel=0.01)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Flashes((0,), statistics=(0.5, 0.2)), "add up to 1"),
        (lambda: Flashes((0,), statistics="fock"), "'poisson', 'thermal' or P"),
        (lambda: Flashes((0,), locked=False), "need a period"),
        (lambda: Mixture([CoherentLight(1)], [1, 2]), "one positive energy for each"),
        (lambda: Sample([None], [((1, 2), CoherentLight(1))]), "one for each motor"),
    ],
)
def test_impossible_light_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()

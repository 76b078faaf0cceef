"""Each compiled loop against a few obvious lines of numpy."""

import numpy as np
import pytest
from scipy import signal, stats

from bluesky_tes.analysis.flashes import kernels
from bluesky_tes.analysis.flashes.cooling import fit_cooling
from bluesky_tes.analysis.flashes.matching import Matcher

COUNTS = np.random.default_rng(0).integers(-30_000, 30_000, (3, 100), dtype=np.int16)


def test_bins_repeat_the_ends_of_a_trace():
    trace, start, edges = np.array([0, 2, 1]), np.array([-3, 10, 70]), np.array([0, 1, 5, 40])
    bins, first = np.empty((3, 3), np.float32), np.empty(3)
    kernels.bin_windows(COUNTS, trace, start, edges, 0.5, bins, first)
    windows = 0.5 * COUNTS[trace[:, None], (start[:, None] + np.arange(40)).clip(0, 99)]
    assert bins + first[:, None] == pytest.approx(
        np.add.reduceat(windows, edges[:-1], 1) / np.diff(edges), abs=0.01
    )


def test_whitening():
    whitener, white = np.array([1, -0.5, 0.2]), np.empty((3, 50), np.float32)
    kernels.whiten_traces(COUNTS, 2, 1e-4, 0.3, whitener, white)
    expected = signal.lfilter(whitener, 1, COUNTS.reshape(3, 50, 2).mean(axis=2) * 1e-4 + 0.3)
    assert white[:, 2:] == pytest.approx(expected[:, 2:], abs=1e-5)


def test_repeat():
    counts = np.array([0, 9, 1, 0, 17, 0])
    assert np.array_equal(kernels.repeat(np.arange(6), counts, 27), np.repeat(np.arange(6), counts))


def test_confidence_is_the_posterior():
    size, number, confidence = np.array([-0.3, 0.4, 2.5, 7.1]), np.empty(4, np.int64), np.empty(4)
    kernels.round_sizes(size, np.full(4, 0.09), 0.0, number, confidence)
    density = stats.norm.pdf(size[:, None], np.arange(12), 0.3)
    assert number.tolist() == [0, 0, 3, 7]
    assert confidence == pytest.approx(density.max(axis=1) / density.sum(axis=1))


def test_the_nearest_pulse_has_the_true_size(flash_calibration):
    response = flash_calibration.flashes.response
    matcher, sizes = Matcher(response, 0, response.points), np.linspace(0, response.top, 23)
    match = matcher.match(((response(sizes) + 0.01) @ matcher.projection).astype(np.float32))
    assert match.size == pytest.approx(sizes, abs=0.01)
    assert match.chi2.max() < 0.5


def test_the_cooling_law_is_recovered_behind_ac_coupling():
    """A sensor with ds/dt = -s / (30 + 10 s), whose output is its cooling rate."""

    def pulses(sizes):
        heat, rates = sizes.copy(), []
        for _ in range(3000):
            rates.append(heat / (30 + 10 * heat))
            heat = heat - rates[-1] / 10
        return signal.lfilter([1, -1], [1, -np.exp(-1 / 5000)], np.transpose(rates))[:, 5::10]

    sizes = np.linspace(0.5, 12, 30)
    cooling = fit_cooling(sizes, pulses(sizes), (pulses(sizes + 0.01) - pulses(sizes - 0.01)) / 0.02, 2, 200)
    assert cooling.remaining(np.array(8.0), 30 * np.log(8 / 3) + 10 * (8 - 3)) == pytest.approx(3, abs=0.1)
    assert cooling.leak == pytest.approx(1 / 500, rel=0.1)

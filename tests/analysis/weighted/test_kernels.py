import numpy as np
import pytest
from scipy import signal

from bluesky_tes import Flag
from bluesky_tes.analysis.weighted.compression import Compression
from bluesky_tes.analysis.weighted.kernels import algebra
from bluesky_tes.analysis.weighted.kernels.decimate import decimate
from bluesky_tes.analysis.weighted.kernels.prepare import prepare
from bluesky_tes.analysis.weighted.kernels.pulses import place
from bluesky_tes.analysis.weighted.kernels.state import VALUE, new_workspace
from bluesky_tes.analysis.weighted.noise import learn_whitener, whiten
from bluesky_tes.analysis.weighted.tables import build_tables, sampled_pulse
from bluesky_tes.sim import Detector


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_dot_products(rng):
    a, b, x, y = rng.standard_normal((4, 77), np.float32)
    assert algebra.dot(a, b) == pytest.approx(a @ b, abs=1e-4)
    assert algebra.cross_dots(a, b, x, y) == pytest.approx((a @ x, a @ y, b @ x, b @ y), abs=1e-4)


def test_correlate(rng):
    source, taps = rng.standard_normal(50, np.float32), rng.standard_normal(11, np.float32)
    out, dirty_scratch = np.empty_like(source), np.ones(61, np.float32)
    algebra.correlate(source, taps, 5, dirty_scratch, out)
    np.testing.assert_allclose(out, np.correlate(source, taps, "same"), atol=1e-5)


def test_cholesky_solves_a_banded_system_with_a_full_last_row(rng):
    starts = np.array([0, 0, 0, 2, 2, 4, 5, 0])
    lower = np.tril(rng.standard_normal((8, 8))) * (np.arange(8) >= starts[:, None])
    matrix, vector = lower + lower.T + 12 * np.eye(8), rng.standard_normal(8)
    expected = np.linalg.solve(matrix, vector)
    gain = vector @ expected

    algebra.factorize(matrix, starts, 8)
    assert algebra.solve_lower(matrix, starts, 0, vector) == pytest.approx(gain)
    algebra.solve_upper(matrix, starts, vector)
    np.testing.assert_allclose(vector, expected)


@pytest.mark.parametrize("factor", [1, 2, 8, 32])
def test_decimate_averages_and_marks_clipping(rng, factor):
    counts = rng.integers(-1000, 1000, (2, 40 * factor), dtype=np.int16)
    counts[1, 7 * factor] = 2047
    counts.flags.writeable = False
    volts, faults = np.empty((2, 40), np.float32), np.empty((2, 40), np.uint8)
    scratch, origins = np.empty((2, 40 * factor // 2), np.float32), np.array([0, 40 * factor])

    decimate(counts.ravel(), origins, (0.5, 3.0), (-2048.0, 2047.0), 10, scratch, volts, faults)

    np.testing.assert_allclose(volts, counts.reshape(2, 40, factor).mean(axis=2) * 0.5 + 3, atol=1e-3)
    assert np.argwhere(faults == Flag.CLIPPED).tolist() == [[1, 7]]


def test_prepare_undoes_compression_and_whitens(calibration, rng):
    model = calibration.weighted
    tables = build_tables(model, calibration.sample_interval, 200)
    work = new_workspace(tables)
    linear = model.template.height * (3 + 3.5 * np.sin(np.arange(200) / 20))
    volts = (model.compression(linear) + 1e-3).astype(np.float32)

    prepare(tables, work, volts, np.zeros(200, np.uint8), 1e-3)

    expected = whiten(linear, model.whitener) * model.compression.gain(linear)
    np.testing.assert_allclose(work.best.target[:200], expected, rtol=0.01, atol=0.02)


@pytest.mark.parametrize("time", [-3.3, 4.6, 25.0, 90.49, 199.7])
def test_a_placed_pulse_is_the_whitened_template_even_at_the_ends(calibration, time):
    model = calibration.weighted
    tables = build_tables(model, calibration.sample_interval, 200)
    solver = new_workspace(tables).solver
    solver.weight[:200] = 1

    place(tables, solver, 0, time)

    pulse = sampled_pulse(model, calibration.sample_interval, np.arange(200) - time)
    np.testing.assert_allclose(solver.shapes[0, VALUE, :200], whiten(pulse, model.whitener), atol=0.02)


def test_whitened_noise_is_white_from_the_first_sample(rng):
    noise = signal.lfilter([1, 0.5], [1, -0.95], rng.standard_normal((4000, 300)))[:, 200:]
    white = whiten(noise, learn_whitener([noise], Detector().template, 16e-9, 100))
    np.testing.assert_allclose(np.cov(white[:, :40].T), np.eye(40), atol=0.08)


def test_compression_is_consistent():
    compression, linear = Compression(ceiling=5, knee=2.4), np.linspace(-1, 9, 1001)
    np.testing.assert_allclose(compression.undo(compression(linear)), linear, atol=1e-9)
    np.testing.assert_allclose(compression.gain(linear), np.gradient(compression(linear), linear), atol=1e-3)
    assert compression.gain(compression.undo(compression.output_at_gain(0.3))) == pytest.approx(0.3)

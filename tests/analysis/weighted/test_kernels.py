"""Each kernel against a few obvious lines of numpy. Called from Python, a kernel stays Python."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import signal

from bluesky_tes import Flag
from bluesky_tes.analysis.weighted.compression import Compression, Memory
from bluesky_tes.analysis.weighted.kernels import algebra, banded, compiler, lanes
from bluesky_tes.analysis.weighted.kernels.decimate import decimate
from bluesky_tes.analysis.weighted.kernels.lanes import load, store
from bluesky_tes.analysis.weighted.kernels.prepare import prepare
from bluesky_tes.analysis.weighted.kernels.pulses import place
from bluesky_tes.analysis.weighted.kernels.state import GRADIENT, new_workspace
from bluesky_tes.analysis.weighted.noise import learn_whitener, whiten
from bluesky_tes.analysis.weighted.pulses import sampled_pulse, sum_of_pulses, tabulated
from bluesky_tes.analysis.weighted.response import linearize, respond
from bluesky_tes.analysis.weighted.tables import build_tables
from bluesky_tes.sim import Detector

MEMORY = Memory(feedback=0.8, slow_feedback=0.1, edge=0.4, times=(0.7e-6, 3e-6, 70e-9))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def model(calibration):
    return replace(calibration.weighted, compression=Compression(0.12, 1.3), memory=MEMORY)


@pytest.fixture(scope="module")
def tables(model):
    return build_tables(model, 2e-9, 200)


def test_compiled_lanes_equal_their_python_form(rng):
    def work(numbers, counts, out):
        a, b = load(numbers, (1, 3)), load(counts, 5)
        store(out, (0, 0), (a + b) * 2.0 - abs(a) / lanes.root(b + 1))
        store(out, (1, 0), lanes.lesser(a, 0.5) + lanes.greater(a, b) + (a > 0) * 3.0 + (b == 4) * 5.0)
        out[1, 0] += lanes.any_above(a, b + 9) + 2 * lanes.any_above(b, a)
        store(out, (2, 0), lanes.slide(a, b, numbers, (0, 2)) * lanes.totals(a, b, a * b, b * b)[2])
        store(out, (3, 0), lanes.pair_sums(a, b) + lanes.splat(lanes.total(a)) * lanes.largest(b))

    inputs = rng.standard_normal((2, 30), np.float32), rng.integers(0, 16, 21, np.int16)
    compiled, plain = np.zeros((2, 4, 16), np.float32)
    numba.njit(work)(*inputs, compiled)
    work(*inputs, plain)
    np.testing.assert_allclose(compiled, plain, rtol=1e-4)


def test_our_compiler_options_switch_off_the_runtime_that_counts_references():
    with pytest.raises(numba.errors.NumbaError, match="NRT required but not enabled"):
        numba.njit(**compiler.OPTIONS)(lambda size: np.zeros(size).sum())(3)


def test_correlate(rng):
    source, taps = rng.standard_normal(64, np.float32), rng.standard_normal(33, np.float32)
    scratch = np.ones(160, np.float32)
    first = algebra.pad(source, scratch) - 16
    out = np.concatenate([algebra.correlate(scratch, first + i, taps) for i in range(0, 64, 16)])
    np.testing.assert_allclose(out, np.correlate(source, taps, "same"), atol=1e-5)


def test_a_band_with_a_border_is_solved_and_inverted(tables, rng):
    size, equations = 40, new_workspace(tables).equations
    equations.ends[:size] = np.minimum(np.arange(size) // 2 * 2 + 20, size)
    columns = np.arange(size + 3)
    coupled = (columns < np.append(equations.ends[:size], [size] * 3)[:, None]) | (columns >= size)
    upper = np.triu(rng.standard_normal((size + 3, size + 3)) * coupled)
    matrix, gradient = upper + upper.T + 20 * np.eye(size + 3), rng.standard_normal(size + 3)
    equations.band[:size, :size] = matrix[:size, :size]
    equations.border[: size + 3, : GRADIENT + 1] = np.column_stack([matrix[:, size:], gradient])
    equations.pivots[: size + 3] = matrix.diagonal()
    expected, variances = np.linalg.solve(matrix, gradient), np.zeros(32, np.float32)

    assert banded.factorize(equations, size, 3) == pytest.approx(gradient @ expected, rel=1e-4)
    banded.solve(equations, size, 3)
    banded.time_variances(equations, size // 2, 3, variances)

    np.testing.assert_allclose(equations.step[: size + 3], expected, atol=1e-5)
    np.testing.assert_allclose(variances[:20], np.linalg.inv(matrix).diagonal()[1:size:2], rtol=1e-4)


@pytest.mark.parametrize("factor", [1, 2, 8, 32])
def test_decimate_averages_and_marks_clipping(rng, factor):
    counts = rng.integers(-1000, 1000, (2, 41 * factor), dtype=np.int16)
    counts[1, 7 * factor] = 2047
    counts.flags.writeable = False
    volts, faults = np.ones((2, 64), np.float32), np.ones((2, 64), np.uint8)
    scratch, origins = np.zeros(41 * factor + 32, np.float32), np.array([0, 41 * factor])
    scales, limits = np.array([[0.5, 3.0]] * 2), (-2048.0, 2047.0, 10, 1e9)

    decimate(counts.ravel(), origins, (41, factor), scales, limits, scratch, volts, faults)

    expected = counts.reshape(2, 41, factor).mean(axis=2) * 0.5 + 3
    np.testing.assert_allclose(volts, np.pad(expected, [(0, 0), (0, 23)]), atol=1e-3)
    assert np.argwhere(faults).tolist() == [[1, 7]]
    assert faults[1, 7] == Flag.CLIPPED


def test_prepare_undoes_the_response_and_whitens(model, tables):
    work, volts = new_workspace(tables), np.zeros(256, np.float32)
    linear = model.template.height * (2.5 - 3 * np.cos(np.arange(200) / 20))
    output = model.respond(linear, 16e-9)
    volts[:200] = output + 1e-3

    prepare(tables, work, volts, np.zeros(256, np.uint8), 1e-3, 1.0)

    slope = model.compression.gain(model.compression.undo(output))
    weight = slope / (1 - MEMORY.edge * (1 - slope))
    np.testing.assert_allclose(work.best.target[:200], whiten(linear, model.whitener) * weight, atol=0.03)


@pytest.mark.parametrize("time", [-3.3, 4.6, 25.0, 90.49, 199.7])
def test_a_placed_pulse_is_the_whitened_template_even_at_the_ends(model, tables, time):
    fit = new_workspace(tables).best

    place(tables, tables.inside, fit, 0, time, 2.0)

    pulse = sampled_pulse(model.pulse, model.decimation, 2e-9, np.arange(200) - time)
    np.testing.assert_allclose(fit.residual[:200], 2 * whiten(pulse, model.whitener), atol=0.04)


def test_summed_pulses(model):
    row, position, amplitude = np.array([0, 1, 1]), np.array([-20.25, 7.5, 90.125]), np.array([1, 0.5, 2])
    total = sum_of_pulses(*tabulated(model.pulse, 8, 2e-9), (2, 100), row, position, amplitude)
    each = amplitude[:, None] * sampled_pulse(model.pulse, 8, 2e-9, np.arange(100) - position[:, None])
    np.testing.assert_allclose(total, [each[0], each[1] + each[2]], atol=1e-9)


def test_full_feedback_keeps_the_area_of_a_saturated_pulse():
    compression, memory = Compression(ceiling=3, knee=2), Memory(1, 0, 0, (1, 1, 1))
    pulses = np.outer([0.1, 3.5], np.exp(-np.arange(0, 30, 0.01)))
    output = respond(compression, memory, pulses, 0.01)
    assert output[1].max() < 3
    np.testing.assert_allclose(output.sum(axis=1), pulses.sum(axis=1), rtol=1e-3)
    np.testing.assert_allclose(linearize(compression, memory, output, 0.01), pulses, atol=1e-3)


def test_whitened_noise_is_white_from_the_first_sample(rng):
    noise = signal.lfilter([1, 0.5], [1, -0.95], rng.standard_normal((4000, 300)))[:, 200:]
    white = whiten(noise, learn_whitener([noise], Detector().template, 16e-9, 100))
    np.testing.assert_allclose(np.cov(white[:, :40].T), np.eye(40), atol=0.08)


def test_compression_is_consistent():
    compression, linear = Compression(ceiling=5, knee=2.4), np.linspace(-1, 9, 1001)
    np.testing.assert_allclose(compression.undo(compression(linear)), linear, atol=1e-9)
    np.testing.assert_allclose(compression.gain(linear), np.gradient(compression(linear), linear), atol=1e-3)
    assert compression.gain(compression.undo(compression.output_at_gain(0.3))) == pytest.approx(0.3)

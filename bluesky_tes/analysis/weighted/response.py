"""From a sum of pulses to the detector's output, and back."""

import numpy as np
from scipy import linalg

from ..arrays import Floats
from .compression import Compression, Memory

LEAST_GAIN = (
    0.1  # Where the slope is flatter, noise is magnified tenfold, and the detector counts as saturated.
)
TABLE_POINTS = 4096


def respond(compression: Compression, memory: Memory | None, pulses: Floats, step: float) -> Floats:
    """Return the output for sums of pulses. Samples run along the last axis, `step` seconds apart."""
    if memory is None or not pulses.size:
        return compression(pulses)
    from .kernels.forward import run_detector  # Opening a calibration should not import numba.

    signal = np.array(pulses, float, order="C", ndmin=2)
    heat = np.linspace(0, 4 * max(signal.max(), 1e-12), TABLE_POINTS)
    excess = heat - compression(heat)
    drive = heat - memory.edge * excess
    table = np.interp(np.linspace(0, drive[-1], TABLE_POINTS), drive, excess)
    per_volt = (TABLE_POINTS - 1) / drive[-1]
    run_detector(table, per_volt, float(memory.edge), memory.weights, memory.rates(step), signal)
    return signal.reshape(pulses.shape)


def linearize(compression: Compression, memory: Memory | None, output: Floats, step: float) -> Floats:
    """Undo `respond`. A saturated output is taken for the highest that is not."""
    output = np.minimum(output, compression.output_at_gain(LEAST_GAIN))
    heat = compression.undo(output)
    if memory is None:
        return heat
    excess = heat - output
    heat -= memory.edge * excess
    for weight, rate in zip(memory.weights, memory.rates(step), strict=True):
        # state[i] = (1 - rate) * state[i - 1] + rate * excess[i - 1]
        bands = np.repeat([[1.0], [rate - 1]], output.shape[-1] - 1, axis=1)
        heat[..., 1:] -= weight * rate * linalg.solve_banded((1, 0), bands, excess[..., :-1].T).T
    return heat

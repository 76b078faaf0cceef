"""Read the residual for signs of what is not light."""

import math

import numpy as np

from .algebra import dot
from .state import GLITCH, OFFSET, Bytes, Tables, Workspace, kernel

SPIKE_SIGMAS = 6.0
STEP_SIGMAS = 6.0
MISFIT_SIGMAS = 6.0
SHAPE_TOLERANCE = 0.3  # Bright pulses may depart this much from the template and still be light.


@kernel
def noise_ratio(work: Workspace) -> float:
    """Return the residual's size over that of the calibrated noise, in a measure that spikes barely move."""
    residual, weight = work.best.residual, work.solver.weight
    total, used = np.float32(0), np.float32(0)
    for i in range(residual.size):
        total += abs(residual[i])
        used += np.float32(weight[i] > 0)
    return math.sqrt(math.pi / 2) * total / used


@kernel
def mark_spikes(tables: Tables, work: Workspace, noise: float, faults: Bytes) -> bool:
    """Mark samples that neither noise nor a pulse explains, and return whether there were any."""
    residual, target = work.best.residual, work.best.target
    limit = np.float32(SPIKE_SIGMAS * noise)
    outliers = np.int32(0)
    for i in range(residual.size):
        outliers = np.int32(outliers + (abs(residual[i]) > limit))
    if outliers == 0:
        return False
    found, reach = False, math.ceil(tables.rise / 2)
    for i in range(faults.size):
        if abs(residual[i]) > limit:
            signal = 0.0
            for j in range(max(i - reach, 0), min(i + reach + 1, faults.size)):
                signal = max(signal, abs(target[j] - residual[j]))
            if abs(residual[i]) > limit + SHAPE_TOLERANCE * signal:
                faults[max(i - 1, 0) : i + 1] = GLITCH
                found = True
    return found


@kernel
def step_significance(tables: Tables, work: Workspace) -> float:
    """Return by how many standard deviations the baseline differs before and after its most telling point."""
    residual, level = work.best.residual, work.solver.columns[OFFSET]
    whole, before, pull, most = dot(level, level), 0.0, 0.0, 0.0
    stride = 16
    for first in range(0, residual.size - stride, stride):
        part = level[first : first + stride]
        before += dot(part, part)
        pull += dot(part, residual[first:])
        most = max(most, pull**2 * whole / (before * (whole - before) + 1e-2 * whole))
    return math.sqrt(most)


@kernel
def fits_poorly(tables: Tables, work: Workspace, time: float) -> bool:
    """Whether χ² around the edge of the pulse at `time` is too large."""
    near = work.best.residual[max(int(time - tables.rise), 0) : int(time + 3 * tables.rise)]
    return dot(near, near) > near.size + MISFIT_SIGMAS * math.sqrt(2 * near.size)

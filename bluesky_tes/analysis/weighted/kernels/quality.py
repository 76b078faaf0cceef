"""Read the residual for signs of what is not light."""

import math

import numpy as np

from ...arrays import Floats
from .algebra import dot
from .compiler import kernel, vector_sum
from .state import BLOCK, GLITCH, OFFSET, TIME, Bytes, Singles, Tables, Workspace

SPIKE_SIGMAS = 6.0
PLATEAU_CHI2 = 30.0
CHI2_FROM_NOISE = 2.0  # What a photon gains by fitting nothing but noise.
MISFIT_SIGMAS = 6.0
SHAPE_TOLERANCE = 0.3  # Bright pulses may depart this much from the template and still be light.


@vector_sum
def noise_ratio(work: Workspace) -> float:
    """Return the residual's size over that of the calibrated noise, in a measure that spikes barely move."""
    residual, weight = work.best.residual, work.solver.weight
    total, used = np.float32(0), np.float32(0)
    for i in range(residual.size):
        total += min(abs(residual[i]), np.float32(4))
        used += np.float32(weight[i] > 0)
    return math.sqrt(math.pi / 2) * float(total / used)


@kernel
def mark_spikes(tables: Tables, work: Workspace, noise: float, faults: Bytes) -> bool:
    """Mark samples that neither noise nor a pulse explains, and return whether there were any."""
    residual, target = work.best.residual, work.best.target
    limit = np.float32(SPIKE_SIGMAS * noise * math.sqrt(tables.leeway))
    outliers = np.int32(0)
    for i in range(residual.size):
        outliers = np.int32(outliers + (abs(residual[i]) > limit))
    if outliers == 0:
        return False
    found, reach = False, math.ceil(tables.rise)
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
def plateau_evidence(work: Workspace, count: int) -> float:
    """Return the most χ² by which a flat level, over any stretch, beats the photons fitted there.

    A baseline step can be imitated by a regular train of photons, but never quite as well.
    """
    residual, target, level = work.best.residual, work.best.target, work.solver.columns[OFFSET]
    sums, blocks = work.running_sums, residual.size // BLOCK
    photon = 0
    for block in range(blocks):
        first, stop = block * BLOCK, (block + 1) * BLOCK
        r, t, c = residual[first:stop], target[first:stop], level[first:stop]
        gained, level_target, level_residual, level_level = _block_sums(r, t, c)
        while photon < count and work.best.photons[photon, TIME] < stop:
            gained -= CHI2_FROM_NOISE
            photon += 1
        sums[block + 1, 0] = sums[block, 0] + gained
        sums[block + 1, 1] = sums[block, 1] + level_target
        sums[block + 1, 2] = sums[block, 2] + level_residual
        sums[block + 1, 3] = sums[block, 3] + level_level
    most = 0.0
    for first in range(blocks):
        most = max(most, _flat_gain(sums, 0, first), _flat_gain(sums, first, blocks))
        length = 4
        while first + length < blocks:
            most = max(most, _flat_gain(sums, first, first + length))
            length *= 2
    return most


@vector_sum
def _block_sums(residual: Singles, target: Singles, level: Singles) -> tuple[float, float, float, float]:
    gained = level_target = level_residual = level_level = np.float32(0)
    for i in range(BLOCK):
        gained += target[i] * target[i] - residual[i] * residual[i]
        level_target += level[i] * target[i]
        level_residual += level[i] * residual[i]
        level_level += level[i] * level[i]
    return float(gained), float(level_target), float(level_residual), float(level_level)


@kernel
def _flat_gain(sums: Floats, first: int, stop: int) -> float:
    """Drop the photons between two blocks; give that stretch, and the rest, an offset of its own."""
    lost, level = sums[stop, 0] - sums[first, 0], sums[stop, 3] - sums[first, 3]
    inside = (sums[stop, 1] - sums[first, 1]) ** 2 / (level + 1)
    outside = (sums[-1, 2] - sums[stop, 2] + sums[first, 2]) ** 2 / (sums[-1, 3] - level + 1)
    return inside + outside - lost


@kernel
def fits_poorly(tables: Tables, work: Workspace, time: float) -> bool:
    """Whether χ² around the edge of the pulse at `time` is too large."""
    near = work.best.residual[max(int(time - tables.rise), 0) : int(time + 3 * tables.rise)]
    return dot(near, near) > near.size + MISFIT_SIGMAS * math.sqrt(2 * near.size)

"""Read the residual for signs of what is not light."""

import math

from .compiler import inlined, kernel
from .lanes import LANES, Lanes, greater, largest, lesser, load, splat, total, totals
from .state import GLITCH, OFFSET, TIME, Bytes, Singles, Tables, Workspace

SPIKE_SIGMAS = 6.0  # Gaussian noise goes this far once in 5e8 samples.
MISFIT_SIGMAS = 6.0
PLATEAU_CHI2 = 30.0  # Noise gains this much about once in 1e4 segments, over the 200 stretches tried.
CHI2_FROM_NOISE = 2.0  # What a photon's two parameters gain by fitting nothing but noise.
SHAPE_TOLERANCE = 0.3  # Bright pulses may depart from the template by this share and still be light.
GAINED, LEVEL_TARGET, LEVEL_RESIDUAL, LEVEL_LEVEL = range(4)  # Rows of `Workspace.running_sums`.


@kernel
def noise_and_peak(work: Workspace) -> tuple[float, float]:
    """Return the residual's size over that of the calibrated noise, and its largest absolute value.

    The size is the mean absolute value, cut at 4 σ, so that spikes barely move it.
    """
    residual, weight = work.best.residual, work.weight
    size, used, peak = splat(0.0), splat(0.0), splat(0.0)
    for i in range(0, residual.size, LANES):
        value = abs(load(residual, i))
        size, peak = size + lesser(value, 4.0), greater(peak, value)
        used += load(weight, i) > 0
    return math.sqrt(math.pi / 2) * total(size) / total(used), float(largest(peak))


@kernel
def mark_spikes(tables: Tables, work: Workspace, noise: float, peak: float, faults: Bytes) -> bool:
    """Mark samples that neither noise nor a pulse explains, and return whether there were any."""
    residual, target = work.best.residual, work.best.target
    limit = SPIKE_SIGMAS * noise * math.sqrt(tables.leeway)
    found, reach = False, math.ceil(tables.rise)
    for i in range(tables.samples if peak > limit else 0):
        if abs(residual[i]) > limit:
            signal = 0.0
            for j in range(max(i - reach, 0), min(i + reach + 1, tables.samples)):
                signal = max(signal, abs(target[j] - residual[j]))
            if abs(residual[i]) > limit + SHAPE_TOLERANCE * signal:
                faults[max(i - 1, 0)] = faults[i] = GLITCH
                found = True
    return found


@kernel
def plateau_evidence(tables: Tables, work: Workspace, count: int) -> float:
    """Return the most χ² by which a flat level, over any stretch, beats the photons fitted there.

    A baseline step can be imitated by a regular train of photons, but never quite as well. The stretches
    are those that reach either end of the segment, and those of 4, 8, 16... blocks.
    """
    sums, blocks = work.running_sums, (tables.samples + LANES - 1) // LANES
    _accumulate(work, count, blocks)
    nothing, most = (splat(0.0), splat(0.0), splat(0.0), splat(0.0)), splat(0.0)
    everything = _sums_at(sums, blocks)
    for first in range(0, blocks, LANES):
        here = _sums_at(sums, first)
        most = greater(most, _flat_gain(nothing, here, everything))
        most = greater(most, _flat_gain(here, everything, everything))
        length = 4
        while first + length < blocks:
            most = greater(most, _flat_gain(here, _sums_at(sums, first + length), everything))
            length *= 2
    return float(largest(most))


@kernel
def _accumulate(work: Workspace, count: int, blocks: int) -> None:
    """Fill the running sums over the blocks. Beyond the last block they stay constant."""
    residuals, targets, sums, photons = (
        work.best.residual,
        work.best.target,
        work.running_sums,
        work.best.photons,
    )
    gained = level_target = level_residual = level_level = 0.0
    photon = 0
    for block in range(blocks + LANES - 1):
        if block < blocks:
            residual, target = load(residuals, block * LANES), load(targets, block * LANES)
            level = load(work.columns, (OFFSET, block * LANES))
            more = totals(
                target * target - residual * residual, level * target, level * residual, level * level
            )
            gained, level_target = gained + more[GAINED], level_target + more[LEVEL_TARGET]
            level_residual, level_level = (
                level_residual + more[LEVEL_RESIDUAL],
                level_level + more[LEVEL_LEVEL],
            )
            while photon < count and photons[photon, TIME] < (block + 1) * LANES:
                gained -= CHI2_FROM_NOISE
                photon += 1
        sums[GAINED, block + 1], sums[LEVEL_TARGET, block + 1] = gained, level_target
        sums[LEVEL_RESIDUAL, block + 1], sums[LEVEL_LEVEL, block + 1] = level_residual, level_level


@inlined
def _sums_at(sums: Singles, block: int) -> tuple[Lanes, ...]:
    return load(sums, (0, block)), load(sums, (1, block)), load(sums, (2, block)), load(sums, (3, block))


@inlined
def _flat_gain(first: tuple[Lanes, ...], stop: tuple[Lanes, ...], end: tuple[Lanes, ...]) -> Lanes:
    """Drop the photons between two blocks; give that stretch, and the rest, an offset of its own."""
    level = stop[LEVEL_LEVEL] - first[LEVEL_LEVEL]
    inside = stop[LEVEL_TARGET] - first[LEVEL_TARGET]
    outside = end[LEVEL_RESIDUAL] - stop[LEVEL_RESIDUAL] + first[LEVEL_RESIDUAL]
    gain = inside * inside / (level + 1.0) + outside * outside / (end[LEVEL_LEVEL] - level + 1.0)
    return gain - (stop[GAINED] - first[GAINED])


@kernel
def fits_poorly(tables: Tables, work: Workspace, time: float) -> bool:
    """Tell whether χ² is too large from one rise time before `time` to three after it."""
    first, stop = max(int(time - tables.rise), 0), min(int(time + 3 * tables.rise), tables.samples)
    residual, chi2, size = work.best.residual, 0.0, max(stop - first, 0)
    for i in range(first, stop):
        chi2 += residual[i] * residual[i]
    return chi2 > size + MISFIT_SIGMAS * math.sqrt(2 * size)

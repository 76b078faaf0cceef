"""Find photons roughly, as bumps in the output of the edge finder."""

import numpy as np

from .algebra import add_scaled, correlate
from .compiler import kernel
from .state import AMPLITUDE, TIME, Singles, Tables, Workspace

MOST_SEED_ROUNDS = 64
SEED_HEIGHT = 0.55  # Photons.
STRIDE = 64  # Samples that the search for peaks can skip at once.


@kernel
def seed(tables: Tables, work: Workspace) -> int:
    """Peel one photon off every high bump, again and again."""
    bumps, photons, response = work.bumps[: tables.samples], work.best.photons, tables.finder_response
    weight, half = work.solver.weight, response.size // 2
    correlate(work.best.residual, tables.finder, half, work.scratch, work.bumps)
    count = 0
    for _ in range(MOST_SEED_ROUNDS):
        before = count
        i = next_peak(bumps, weight, 1, SEED_HEIGHT)
        while i < bumps.size and count < len(photons):
            # Photons at exactly one time would sit on a saddle, and never part.
            photons[count, AMPLITUDE], photons[count, TIME] = 1, peak_time(bumps, i) + 0.1 * (count % 3 - 1)
            count += 1
            first, stop = max(i - half, 0), min(i + half + 1, bumps.size)
            add_scaled(-weight[i], response[first - i + half :], bumps[first:stop])
            i = next_peak(bumps, weight, i + 1, SEED_HEIGHT)
        if count == before:
            break
    return count


@kernel
def next_peak(bumps: Singles, gain: Singles, start: int, height: float) -> int:
    """Return the first unmasked maximum from `start` on that exceeds `height` times the gain, or the size."""
    least = np.float32(height)
    for first in range(start, bumps.size - 1, STRIDE):
        stop = min(first + STRIDE, bumps.size - 1)
        if _any_above(bumps[first:stop], gain[first:stop], least):
            for i in range(first, stop):
                if bumps[i] > least * gain[i] > 0 and bumps[i - 1] < bumps[i] >= bumps[i + 1]:
                    return i
    return bumps.size


@kernel
def _any_above(bumps: Singles, gain: Singles, height: np.float32) -> bool:
    above = np.int32(0)
    for i in range(bumps.size):
        above = np.int32(above + (bumps[i] > height * gain[i]))
    return bool(above)


@kernel
def peak_time(bumps: Singles, i: int) -> float:
    return i + 0.5 * (bumps[i + 1] - bumps[i - 1]) / (2.0 * bumps[i] - bumps[i - 1] - bumps[i + 1])

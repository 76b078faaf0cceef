"""Find photons roughly, as bumps in the output of the edge finder."""

from .algebra import correlate
from .compiler import kernel
from .lanes import LANES, greater, largest, load, splat
from .state import AMPLITUDE, STRIDE, TIME, Singles, Tables, Workspace

MOST_SEED_ROUNDS = 64  # So a flash of more photons than this starts with too few.


@kernel
def find_edges(tables: Tables, work: Workspace) -> None:
    """Fill `work.bumps`: each edge in the residual becomes a bump, as high as it has photons."""
    correlate(work.best.residual, tables.finder, tables.finder.size // 2, work.scratch, work.bumps)


@kernel
def seed(tables: Tables, work: Workspace) -> int:
    """Peel one photon off every high bump, again and again, and return their number."""
    bumps, photons, response, tuning = work.bumps, work.best.photons, tables.finder_response, tables.tuning
    half, count = response.size // 2, 0
    find_edges(tables, work)
    for _ in range(MOST_SEED_ROUNDS):
        before = count
        i = next_peak(tables, work, 1, tuning.seed_height)
        while i < tables.samples and count < len(photons):
            # Photons at exactly one time would sit on a saddle, and never part.
            photons[count, TIME] = peak_time(bumps, i) + tuning.seed_stagger * (count % 3 - 1)
            photons[count, AMPLITUDE] = 1
            count += 1
            for j in range(max(i - half, 0), min(i + half + 1, tables.samples)):
                bumps[j] -= work.weight[i] * response[j - i + half]
            i = next_peak(tables, work, i + 1, tuning.seed_height)
        if count == before:
            break
    return count


@kernel
def next_peak(tables: Tables, work: Workspace, start: int, height: float) -> int:
    """Return the first unmasked maximum from `start` on that is `height` photons high, or the samples."""
    bumps, gain = work.bumps, work.weight
    for first in range(start & -STRIDE, tables.samples - 1, STRIDE):
        above = splat(0.0)
        for i in range(first, first + STRIDE, LANES):
            above = greater(above, load(bumps, i) - height * load(gain, i))
        if largest(above) > 0:
            for i in range(max(first, start), min(first + STRIDE, tables.samples - 1)):
                if bumps[i] > height * gain[i] > 0 and bumps[i - 1] < bumps[i] >= bumps[i + 1]:
                    return i
    return tables.samples


@kernel
def peak_time(bumps: Singles, i: int) -> float:
    """Return the vertex of the parabola through a maximum and its neighbours."""
    return i + 0.5 * (bumps[i + 1] - bumps[i - 1]) / (2.0 * bumps[i] - bumps[i - 1] - bumps[i + 1])

"""Find photons roughly, as bumps in the output of the edge finder."""

from .algebra import correlate, pad
from .compiler import kernel
from .lanes import LANES, any_above, load, splat, store
from .state import AMPLITUDE, TIME, Singles, Tables, Workspace

NEARLY = 0.9  # Of a hint. Far tails and the baseline change a bump by less than the rest.
MOST_SEED_ROUNDS = 64  # So a flash of more photons than this starts with too few.


@kernel
def find_edges(tables: Tables, work: Workspace, count: int, is_all_new: bool) -> None:
    """Fill `work.bumps`: each edge in the residual becomes a bump, as high as it has photons.

    Unless `is_all_new`, the residual has changed since the last call only by `count` fitted photons and the
    background. Low bumps elsewhere are then left as they are, which spares most of the work in dim light.
    """
    bumps, weight, photons, taps, scratch = (
        work.bumps,
        work.weight,
        work.best.photons,
        tables.finder,
        work.scratch,
    )
    half, low = tables.finder_response.size // 2, NEARLY * tables.tuning.hint_height
    first, photon = pad(work.best.residual, scratch) - half, 0
    for i in range(0, tables.samples, LANES):
        while photon < count and photons[photon, TIME] + tables.core < i:
            photon += 1
        is_near = i < tables.core or (
            photon < count and photons[photon, TIME] < i + LANES + half + tables.lead
        )
        if is_all_new or is_near or any_above(load(bumps, i), low * load(weight, i)):
            store(bumps, i, correlate(scratch, first + i, taps))


@kernel
def seed(tables: Tables, work: Workspace) -> int:
    """Peel one photon off every high bump, again and again, and return their number."""
    bumps, photons, response, tuning = work.bumps, work.best.photons, tables.finder_response, tables.tuning
    half, count = response.size // 2, 0
    find_edges(tables, work, count, True)
    for _ in range(MOST_SEED_ROUNDS):
        before = count
        i = next_peak(tables, work, 1, tuning.seed_height)
        while i < tables.samples and count < len(photons):
            photons[count, AMPLITUDE] = 1
            photons[count, TIME] = peak_time(bumps, i) + tuning.seed_stagger * (count % 3 - 1)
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
    samples, least = tables.samples, splat(height)
    for first in range(start & -LANES, samples - 1, LANES):
        if any_above(load(bumps, first), least * load(gain, first)):
            for i in range(max(first, start), min(first + LANES, samples - 1)):
                if bumps[i] > height * gain[i] > 0 and bumps[i - 1] < bumps[i] >= bumps[i + 1]:
                    return i
    return tables.samples


@kernel
def peak_time(bumps: Singles, i: int) -> float:
    """Return the vertex of the parabola through a maximum and its neighbours."""
    return i + 0.5 * (bumps[i + 1] - bumps[i - 1]) / (2.0 * bumps[i] - bumps[i - 1] - bumps[i + 1])

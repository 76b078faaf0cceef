"""Decide how many photons there are: seed them at edges, then add or remove one while that pays."""

import math

from .compiler import kernel
from .equations import evaluate
from .moves import Move, match, sort, time_limits, try_move
from .peaks import find_edges, next_peak, peak_time, seed
from .refine import refine
from .state import AMPLITUDE, TIME, Tables, Workspace

MOST_SWEEPS = 8  # Bounds the work on data that no hypothesis fits.


@kernel
def search(tables: Tables, work: Workspace) -> int:
    """Explain `work.best.target`; return the number of photons, which are left in order of time."""
    best, limits, tuning = work.best, time_limits(tables), tables.tuning
    work.tried[:] = 0
    evaluate(tables, work, best, 0, 0, best.target.size)
    count = seed(tables, work)
    sort(best.photons, count)
    # In heavy pile-up the last steps of a refinement are slow, and moves would undo them, so they come last.
    is_rough = count * tables.rise > tuning.crowded * tables.samples
    for sweep in range(MOST_SWEEPS + 1):
        is_rough &= sweep < MOST_SWEEPS - 1
        tolerance = (tuning.sweep_tolerance if is_rough else tuning.tolerance) * (count + 4)
        refine(
            tables,
            work,
            best,
            work.equations,
            count,
            limits,
            tolerance if sweep < MOST_SWEEPS else math.inf,
            math.inf,
        )
        if sweep == MOST_SWEEPS:
            break
        count, disturbed = _sweep(tables, work, count, sweep == 0)
        if not (disturbed or is_rough):
            break
        is_rough &= disturbed
    return count


@kernel
def _sweep(tables: Tables, work: Workspace, count: int, is_first: bool) -> tuple[int, bool]:
    """Try every promising move once. Return the new count, and whether the fit needs refining again."""
    photons, tuning = work.best.photons, tables.tuning
    disturbed = sort(photons, count)
    # From the end, so that a move does not shift the photons yet to be looked at.
    for k in range(count - 1, -1, -1):
        excess, energy = _excess(tables, work, count, k)
        if abs(excess) > tuning.hint_excess or energy < tuning.faint_energy:
            move = Move.SPLIT if excess > 0 and energy >= tuning.faint_energy else Move.REMOVE
            before, count = count, try_move(tables, work, count, move, photons[k, TIME])
            disturbed |= count != before

    find_edges(tables, work, count, disturbed or not is_first)
    i = next_peak(tables, work, 1, tuning.hint_height)
    while i < tables.samples:
        before, count = count, try_move(tables, work, count, Move.ADD, peak_time(work.bumps, i))
        disturbed |= count != before
        i = next_peak(tables, work, i + 1, tuning.hint_height)
    return count, disturbed


@kernel
def _excess(tables: Tables, work: Workspace, count: int, photon: int) -> tuple[float, float]:
    """Return how many photons' worth the data hold beyond those fitted near one, and its squared signal."""
    photons, reach = work.best.photons, tables.tuning.reach * tables.rise
    time = photons[photon, TIME]
    product, energy = match(tables, work, time)
    surplus = reach * (photons[photon, AMPLITUDE] - 1)
    for direction in (-1, 1):
        k = photon + direction
        while 0 <= k < count and abs(photons[k, TIME] - time) < reach:
            surplus += (reach - abs(photons[k, TIME] - time)) * (photons[k, AMPLITUDE] - 1)
            k += direction
    return product / (energy + 1e-9) + surplus / reach, energy

"""Decide how many photons there are: seed them at edges, then add or remove one while that pays."""

import math

from .algebra import add_scaled, copy, correlate
from .compiler import kernel
from .moves import REACH, Move, match, sort, time_limits, try_move
from .peaks import next_peak, peak_time, seed
from .refine import refine
from .state import AMPLITUDE, TIME, YOUNG_TAIL, Tables, Workspace

MOST_SWEEPS = 8
TOLERANCE = 0.01  # χ² for each photon.
HINT_HEIGHT = 0.33  # A bump of this many photons, left in the residual, is worth a trial.
HINT_EXCESS = 0.25  # So is this much pulse too many or too few.
FAINT_ENERGY = 25.0  # A photon with less χ² than this in view may be there by default only.


@kernel
def search(tables: Tables, work: Workspace) -> int:
    """Explain `work.best.target`; return the number of photons, which are left in order of time."""
    best, solver = work.best, work.solver
    work.tried[:] = 0
    copy(best.target, best.residual)
    add_scaled(-solver.background[YOUNG_TAIL], solver.columns[YOUNG_TAIL], best.residual)
    count = seed(tables, work)
    sort(best.photons[:count])
    limits = time_limits(tables)
    for _ in range(MOST_SWEEPS):
        refine(tables, solver, best, count, limits, TOLERANCE * (count + 4), math.inf)
        count, disturbed = _sweep(tables, work, count)
        if not disturbed:
            return count
    refine(tables, solver, best, count, limits, math.inf, math.inf)
    return count


@kernel
def _sweep(tables: Tables, work: Workspace, count: int) -> tuple[int, bool]:
    """Try every promising move once. Return the new count, and whether the fit needs refining again."""
    photons, bumps = work.best.photons, work.bumps[: tables.samples]
    disturbed = sort(photons[:count])
    # From the end, so that a move does not shift the photons yet to be looked at.
    for k in range(count - 1, -1, -1):
        excess, energy = _excess(tables, work, count, k)
        if abs(excess) > HINT_EXCESS or energy < FAINT_ENERGY:
            move = Move.SPLIT if excess > 0 and energy >= FAINT_ENERGY else Move.REMOVE
            before, count = count, try_move(tables, work, count, move, photons[k, TIME])
            disturbed |= count != before

    correlate(work.best.residual, tables.finder, tables.finder.size // 2, work.scratch, work.bumps)
    i = next_peak(bumps, work.solver.weight, 1, HINT_HEIGHT)
    while i < bumps.size:
        before, count = count, try_move(tables, work, count, Move.ADD, peak_time(bumps, i))
        disturbed |= count != before
        i = next_peak(bumps, work.solver.weight, i + 1, HINT_HEIGHT)
    return count, disturbed


@kernel
def _excess(tables: Tables, work: Workspace, count: int, photon: int) -> tuple[float, float]:
    """Return how many photons' worth the data hold beyond those fitted near one, and its squared signal."""
    photons = work.best.photons
    overlap, energy = match(tables, work, photons[photon, TIME])
    excess = overlap / (energy + 1e-9)
    for k in range(count):
        nearness = 1 - abs(photons[k, TIME] - photons[photon, TIME]) / (REACH * tables.rise)
        excess += max(nearness, 0.0) * (photons[k, AMPLITUDE] - 1)
    return excess, energy

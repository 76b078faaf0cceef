"""Decide how many photons there are: seed them at edges, then add or remove one while that pays."""

import enum
import math

from ...arrays import Floats
from .algebra import add_scaled, copy, correlate, dot
from .refine import place, prior_cost, refine, span
from .state import AMPLITUDE, TIME, VALUE, YOUNG_TAIL, Singles, Tables, Workspace, kernel

MOST_SWEEPS = 8
MOST_SEED_ROUNDS = 64
SEED_HEIGHT = 0.55  # Bumps of the edge finder, in photons: these are taken for photons at first,
HINT_HEIGHT = 0.33  # and these, left in the residual, are worth a trial.
HINT_EXCESS = 0.25  # So is this much pulse too many or too few.
FAINT_ENERGY = 25.0  # A photon with less χ² than this in view may be there by default only.
REACH = 3.0  # Rise times within which neighbours are refitted in a trial.
MOST_NEIGHBOURS = 24
TOLERANCE, TRIAL_TOLERANCE = 0.01, 0.3  # χ²: for each photon, and for a whole trial.


class Move(enum.Enum):
    """The values are bits of `Workspace.tried`."""

    ADD = 1
    SPLIT = 2
    REMOVE = 4


@kernel
def search(tables: Tables, work: Workspace) -> int:
    """Explain `work.best.target`; return the number of photons, which are left in order of time."""
    best, solver = work.best, work.solver
    work.tried[:] = 0
    copy(best.target, best.residual)
    add_scaled(-solver.background[YOUNG_TAIL], solver.columns[YOUNG_TAIL], best.residual)
    count = _seed(tables, work)
    _sort(best.photons[:count])
    limits = _time_limits(tables)
    for _ in range(MOST_SWEEPS):
        refine(tables, solver, best, count, limits, TOLERANCE * (count + 4), math.inf)
        count, disturbed = _sweep(tables, work, count)
        if not disturbed:
            return count
    refine(tables, solver, best, count, limits, math.inf, math.inf)
    return count


@kernel
def _time_limits(tables: Tables) -> tuple[float, float]:
    return float(tables.earliest), tables.samples + 0.25 * tables.rise


@kernel
def _seed(tables: Tables, work: Workspace) -> int:
    """Peel one photon off every high bump, again and again."""
    bumps, photons, response = work.bumps[: tables.samples], work.best.photons, tables.finder_response
    half = response.size // 2
    correlate(work.best.residual, tables.finder, half, work.scratch, work.bumps)
    count = 0
    for _ in range(MOST_SEED_ROUNDS):
        before = count
        for i in range(1, bumps.size - 1):
            gain = work.solver.weight[i]
            if _is_peak(bumps, i, SEED_HEIGHT * gain) and gain > 0 and count < len(photons):
                # Photons at exactly one time would sit on a saddle, and never part.
                photons[count, AMPLITUDE], photons[count, TIME] = (
                    1,
                    _peak_time(bumps, i) + 0.1 * (count % 3 - 1),
                )
                count += 1
                first, stop = max(i - half, 0), min(i + half + 1, bumps.size)
                add_scaled(-gain, response[first - i + half :], bumps[first:stop])
        if count == before:
            break
    return count


@kernel
def _is_peak(bumps: Singles, i: int, height: float) -> bool:
    return bumps[i] > height and bumps[i - 1] < bumps[i] >= bumps[i + 1]


@kernel
def _peak_time(bumps: Singles, i: int) -> float:
    return i + 0.5 * (bumps[i + 1] - bumps[i - 1]) / (2.0 * bumps[i] - bumps[i - 1] - bumps[i + 1])


@kernel
def _sweep(tables: Tables, work: Workspace, count: int) -> tuple[int, bool]:
    """Try every promising move once. Return the new count, and whether the fit needs refining again."""
    photons, bumps = work.best.photons, work.bumps
    disturbed = _sort(photons[:count])
    # From the end, so that a move does not shift the photons yet to be looked at.
    for k in range(count - 1, -1, -1):
        excess, energy = _excess(tables, work, count, k)
        if abs(excess) > HINT_EXCESS or energy < FAINT_ENERGY:
            move = Move.SPLIT if excess > 0 and energy >= FAINT_ENERGY else Move.REMOVE
            before, count = count, _try_move(tables, work, count, move, photons[k, TIME])
            disturbed |= count != before

    correlate(work.best.residual, tables.finder, tables.finder.size // 2, work.scratch, bumps)
    for i in range(1, tables.samples - 1):
        if _is_peak(bumps, i, HINT_HEIGHT * work.solver.weight[i]) and work.solver.weight[i] > 0:
            before, count = count, _try_move(tables, work, count, Move.ADD, _peak_time(bumps, i))
            disturbed |= count != before
    return count, disturbed


@kernel
def _excess(tables: Tables, work: Workspace, count: int, photon: int) -> tuple[float, float]:
    """Return how many photons' worth the data hold beyond those fitted near one, and its squared signal."""
    photons = work.best.photons
    first, stop = place(tables, work.trial_solver, 0, photons[photon, TIME])
    pulse = work.trial_solver.shapes[0, VALUE, first:stop]
    energy = dot(pulse, pulse)
    excess = dot(pulse, work.best.residual[first:stop]) / (energy + 1e-9)
    for k in range(count):
        nearness = 1 - abs(photons[k, TIME] - photons[photon, TIME]) / (REACH * tables.rise)
        excess += max(nearness, 0.0) * (photons[k, AMPLITUDE] - 1)
    return excess, energy


@kernel
def _try_move(tables: Tables, work: Workspace, count: int, move: Move, time: float) -> int:
    """Refit the photons near `time` with one more or one fewer, keep the better, and return the count."""
    best, trial, solver = work.best, work.trial, work.trial_solver
    site = min(max(int(time), 0), tables.samples - 1)
    if work.tried[site] & move.value or (move != Move.REMOVE and count == len(best.photons)):
        return count
    for i in range(max(site - 1, 0), min(site + 2, tables.samples)):
        work.tried[i] |= move.value

    left, right = _neighbours(best.photons[:count], time, REACH * tables.rise)
    earliest, latest = _time_limits(tables)
    limits = max(time - (REACH + 1) * tables.rise, earliest), min(time + (REACH + 1) * tables.rise, latest)
    first, stop = span(tables, limits[0], limits[1])
    residual, near = best.residual[first:stop], best.photons[left:right]
    penalty = _penalty(tables, best.photons[:count], time, move == Move.REMOVE)
    priors = prior_cost(tables, near) + (penalty if move == Move.REMOVE else -penalty)
    goal = dot(residual, residual) + tables.leeway * priors

    copy(residual, trial.target[first:stop])
    for k in range(len(near)):
        start, end = place(tables, solver, 0, near[k, TIME])
        add_scaled(near[k, AMPLITUDE], solver.shapes[0, VALUE, start:end], trial.target[start:end])
    proposed = _propose(tables, near, move, time, limits, trial.photons)
    cost = refine(tables, solver, trial, proposed, limits, TRIAL_TOLERANCE, goal)
    if not cost + (tables.leeway - 1) * prior_cost(tables, trial.photons[:proposed]) < goal:
        return count

    copy(trial.residual[first:stop], residual)
    work.tried[max(int(limits[0]), 0) : int(limits[1])] = 0
    return _replace(best.photons, count, left, right, trial.photons[:proposed])


@kernel
def _neighbours(photons: Floats, time: float, reach: float) -> tuple[int, int]:
    """Return the range of the photons within `reach` of `time`, or of the nearest ones if they are many."""
    left, right = 0, len(photons)
    while left < right and photons[left, TIME] < time - reach:
        left += 1
    while left < right and photons[right - 1, TIME] > time + reach:
        right -= 1
    while right - left > MOST_NEIGHBOURS:
        if time - photons[left, TIME] > photons[right - 1, TIME] - time:
            left += 1
        else:
            right -= 1
    return left, right


@kernel
def _penalty(tables: Tables, photons: Floats, time: float, is_among_them: bool) -> float:
    """Return -2 ln of the prior odds of a photon at `time`, judging the light by the other photons."""
    left, right = _neighbours(photons, time, tables.rise)
    overall = (len(photons) - is_among_them + 1) / tables.samples
    nearby = (right - left - is_among_them) / (2 * tables.rise)
    return max(-2 * math.log(max(overall, nearby) * tables.jitter * math.sqrt(2 * math.pi)), 1.0)


@kernel
def _propose(
    tables: Tables, near: Floats, move: Move, time: float, limits: tuple[float, float], out: Floats
) -> int:
    count = 0
    pending = move != Move.ADD
    for k in range(len(near)):
        if pending and near[k, TIME] == time:
            pending = False
        else:
            out[count, TIME] = near[k, TIME]
            count += 1
    if move == Move.ADD:
        out[count, TIME] = time
        count += 1
    elif move == Move.SPLIT:
        out[count, TIME] = max(time - 0.2 * tables.rise, limits[0])
        out[count + 1, TIME] = min(time + 0.2 * tables.rise, limits[1])
        count += 2
    out[:count, AMPLITUDE] = 1
    return count


@kernel
def _replace(photons: Floats, count: int, left: int, right: int, new: Floats) -> int:
    """Put `new` in place of ``photons[left:right]``, keep the order, and return the count."""
    for k in range(right, count):
        copy(photons[k], photons[left + k - right])
    count -= right - left
    for k in range(len(new)):
        copy(new[k], photons[count + k])
    _sort(photons[: count + len(new)])
    return count + len(new)


@kernel
def _sort(photons: Floats) -> bool:
    """Order by time; return whether anything moved."""
    moved = False
    for k in range(1, len(photons)):
        amplitude, time = photons[k, AMPLITUDE], photons[k, TIME]
        while k > 0 and photons[k - 1, TIME] > time:
            copy(photons[k - 1], photons[k])
            k -= 1
            moved = True
        photons[k, AMPLITUDE], photons[k, TIME] = amplitude, time
    return moved

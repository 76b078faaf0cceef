"""Try a neighbourhood with one photon more or fewer."""

import enum
import math

from ...arrays import Floats
from .algebra import add_scaled, copy, dot
from .compiler import kernel
from .pulses import place, span
from .refine import prior_cost, refine
from .state import AMPLITUDE, TIME, VALUE, Tables, Workspace

REACH = 3.0  # Rise times within which neighbours are refitted.
MOST_NEIGHBOURS = 24
TRIAL_TOLERANCE = 0.3  # χ²
HOPELESS_CHI2 = 10.0  # More than moving a photon a little can gain.


class Move(enum.Enum):
    """The values are bits of `Workspace.tried`."""

    ADD = 1
    SPLIT = 2
    REMOVE = 4


@kernel
def try_move(tables: Tables, work: Workspace, count: int, move: Move, time: float) -> int:
    """Refit the photons near `time` with one more or one fewer, keep the better, and return the count."""
    best, trial, solver = work.best, work.trial, work.trial_solver
    site = min(max(int(time), 0), tables.samples - 1)
    if work.tried[site] & move.value or (move != Move.REMOVE and count == len(best.photons)):
        return count
    for i in range(max(site - 1, 0), min(site + 2, tables.samples)):
        work.tried[i] |= move.value

    left, right = _neighbours(best.photons[:count], time, REACH * tables.rise)
    if left == right and _gain_of_lone_photon(tables, work, time) < -HOPELESS_CHI2:
        return count
    earliest, latest = time_limits(tables)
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
def time_limits(tables: Tables) -> tuple[float, float]:
    return float(tables.earliest), tables.samples + 0.25 * tables.rise


@kernel
def match(tables: Tables, work: Workspace, time: float) -> tuple[float, float]:
    """Return the products of a pulse at `time` with the residual and with itself."""
    first, stop = place(tables, work.trial_solver, 0, time)
    pulse = work.trial_solver.shapes[0, VALUE, first:stop]
    return dot(pulse, work.best.residual[first:stop]), dot(pulse, pulse)


@kernel
def _gain_of_lone_photon(tables: Tables, work: Workspace, time: float) -> float:
    """Return by how much a photon at exactly `time` would lower the cost; this spares most trials."""
    overlap, energy = match(tables, work, time)
    return (overlap + tables.stiffness) ** 2 / (energy + tables.stiffness) - tables.stiffness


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
    sort(photons[: count + len(new)])
    return count + len(new)


@kernel
def sort(photons: Floats) -> bool:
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

"""Try a neighbourhood with one photon more or fewer."""

import enum
import math

from ...arrays import Floats
from .algebra import copy, sum_of_squares
from .compiler import kernel
from .equations import prior_cost
from .pulses import overlap, place, span
from .refine import refine
from .state import AMPLITUDE, TIME, Tables, Workspace

MOST_NEIGHBOURS = 24  # Bounds the work of a move inside a very bright flash.


class Move(enum.Enum):
    """The values are bits of `Workspace.tried`."""

    ADD = 1
    SPLIT = 2
    REMOVE = 4


@kernel
def try_move(tables: Tables, work: Workspace, count: int, move: Move, time: float) -> int:
    """Refit the photons near `time` with one more or one fewer, keep the better, and return the count.

    All other photons and the background stay as they are. The move is kept if

        χ²(after) + leeway * priors(after)  <  χ²(before) + leeway * priors(before)

    where the priors are those on the amplitudes, and `_penalty` for each photon.
    """
    best, trial, tuning = work.best, work.trial, tables.tuning
    if not _is_new(tables, work, move, time) or (move != Move.REMOVE and count == len(best.photons)):
        return count
    left, right = _neighbours(best.photons, count, time, tuning.reach * tables.rise)

    # The neighbours may move up to one rise time beyond the reach.
    room, (earliest, latest) = (tuning.reach + 1) * tables.rise, time_limits(tables)
    limits = max(time - room, earliest), min(time + room, latest)
    first, stop = span(tables, limits[0], limits[1])
    penalty = _penalty(tables, best.photons, count, time, move == Move.REMOVE)
    priors = prior_cost(tables, best.photons, left, right) + (penalty if move == Move.REMOVE else -penalty)
    goal = sum_of_squares(best.residual, first, stop) + tables.leeway * priors

    # The trial has to explain the residual plus the neighbours' pulses.
    copy(best.residual, trial.residual, first, stop)
    for k in range(left, right):
        place(tables, work.weight, trial, 0, best.photons[k, TIME], best.photons[k, AMPLITUDE])
    copy(trial.residual, trial.target, first, stop)
    proposed = _propose(tables, best.photons[left:right], move, time, limits, trial.photons)
    cost = refine(tables, work, trial, work.trial_equations, proposed, limits, tuning.trial_tolerance, goal)
    if not cost + (tables.leeway - 1) * prior_cost(tables, trial.photons, 0, proposed) < goal:
        return count

    copy(trial.residual, best.residual, first, stop)
    for i in range(max(int(limits[0]), 0), min(int(limits[1]), tables.samples)):
        work.tried[i] = 0
    return _replace(best.photons, count, left, right, trial.photons, proposed)


@kernel
def time_limits(tables: Tables) -> tuple[float, float]:
    """Return the times of the first and the last photon that still show part of their edge."""
    return float(tables.earliest), tables.samples + 0.25 * tables.rise


@kernel
def match(tables: Tables, work: Workspace, time: float) -> tuple[float, float]:
    """Return the products of a pulse at `time` with the residual and with itself."""
    place(tables, work.weight, work.trial, 0, time, 0.0)
    return overlap(work.trial, 0, work.best.residual)


@kernel
def sort(photons: Floats, count: int) -> bool:
    """Order by time; return whether anything moved."""
    moved = False
    for k in range(1, count):
        amplitude, time = photons[k, AMPLITUDE], photons[k, TIME]
        while k > 0 and photons[k - 1, TIME] > time:
            photons[k, AMPLITUDE], photons[k, TIME] = photons[k - 1, AMPLITUDE], photons[k - 1, TIME]
            k -= 1
            moved = True
        photons[k, AMPLITUDE], photons[k, TIME] = amplitude, time
    return moved


@kernel
def _is_new(tables: Tables, work: Workspace, move: Move, time: float) -> bool:
    """Tell whether this move has not yet failed within a sample of `time`, and mark it as tried."""
    site = min(max(int(time), 0), tables.samples - 1)
    if work.tried[site] & move.value:
        return False
    for i in range(max(site - 1, 0), min(site + 2, tables.samples)):
        work.tried[i] |= move.value
    return True


@kernel
def _neighbours(photons: Floats, count: int, time: float, reach: float) -> tuple[int, int]:
    """Return the range of the photons within `reach` of `time`, or of the nearest ones if they are many."""
    left = right = 0
    for k in range(count):
        left += photons[k, TIME] < time - reach
        right += photons[k, TIME] <= time + reach
    while right - left > MOST_NEIGHBOURS:
        if time - photons[left, TIME] > photons[right - 1, TIME] - time:
            left += 1
        else:
            right -= 1
    return left, right


@kernel
def _penalty(tables: Tables, photons: Floats, count: int, time: float, is_among_them: bool) -> float:
    """Return -2 ln of the prior odds of a photon at `time`, judging the rate by the other photons."""
    left, right = _neighbours(photons, count, time, tables.rise)
    overall = (count - is_among_them + 1) / tables.samples
    nearby = (right - left - is_among_them) / (2 * tables.rise)
    return (
        max(-2 * math.log(max(overall, nearby) * tables.jitter * math.sqrt(2 * math.pi)), 1.0)
        + tables.tuning.extra_penalty
    )


@kernel
def _propose(
    tables: Tables, near: Floats, move: Move, time: float, limits: tuple[float, float], out: Floats
) -> int:
    """Fill `out` with the neighbours after the move, each one photon high, and return their number."""
    count = 0
    pending = move != Move.ADD  # The photon at `time` has yet to be left out.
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
        out[count, TIME] = max(time - tables.tuning.split * tables.rise, limits[0])
        out[count + 1, TIME] = min(time + tables.tuning.split * tables.rise, limits[1])
        count += 2
    for k in range(count):
        out[k, AMPLITUDE] = 1
    sort(out, count)
    return count


@kernel
def _replace(photons: Floats, count: int, left: int, right: int, new: Floats, added: int) -> int:
    """Put `added` rows of `new` in place of ``photons[left:right]``, keep the order, and return the count."""
    for k in range(right, count):
        photons[left + k - right, AMPLITUDE] = photons[k, AMPLITUDE]
        photons[left + k - right, TIME] = photons[k, TIME]
    count -= right - left
    for k in range(added):
        photons[count + k, AMPLITUDE], photons[count + k, TIME] = new[k, AMPLITUDE], new[k, TIME]
    sort(photons, count + added)
    return count + added

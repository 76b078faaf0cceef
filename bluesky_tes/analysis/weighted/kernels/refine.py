"""Newton's method on the times and amplitudes of a given number of photons."""

from .banded import factorize, solve
from .compiler import kernel
from .equations import evaluate, set_up
from .pulses import span
from .state import AMPLITUDE, TIME, Equations, Fit, Singles, Tables, Workspace

MOST_STEPS = 12  # These two only bound the work on data that no hypothesis fits.
MOST_RETREATS = 3


@kernel
def refine(
    tables: Tables,
    work: Workspace,
    fit: Fit,
    equations: Equations,
    count: int,
    limits: tuple[float, float],
    tolerance: float,
    goal: float,
) -> float:
    """Lower the cost, keeping times within `limits`, and return it.

    Stops when a step would gain less than `tolerance`, or when `goal` is plainly out of reach.
    `fit` is left with the pulses of the result, and `equations` with its factorized curvature.
    """
    first, stop = span(tables, limits[0], limits[1])
    backgrounds, tuning = fit.background.size, tables.tuning
    cost = evaluate(tables, work, fit, count, first, stop)
    stuck = False
    for iteration in range(MOST_STEPS + 1):
        set_up(tables, work, fit, equations, count)
        gain = factorize(equations, 2 * count, backgrounds)
        is_hopeless = cost - tuning.optimism * gain > goal
        if stuck or gain < tolerance or is_hopeless or iteration == MOST_STEPS:
            break
        solve(equations, 2 * count, backgrounds)
        _limit_step(tables, fit, count, limits, equations.step)
        before, share = cost, 1.0
        for retreat in range(MOST_RETREATS + 1):  # A full step, then back by half of what is left of it.
            _move(fit, count, equations.step, -share if retreat else share)
            cost = evaluate(tables, work, fit, count, first, stop)
            if cost <= before:
                break
            share /= 2
        stuck = before - cost < tolerance / 2
    return cost


@kernel
def _limit_step(tables: Tables, fit: Fit, count: int, limits: tuple[float, float], step: Singles) -> None:
    longest = tables.tuning.longest_step * tables.rise
    for k in range(count):
        time = fit.photons[k, TIME]
        # The slack keeps rounding from carrying a time past a limit, and so past the end of a table.
        least, most = max(-longest, limits[0] + 1e-3 - time), min(longest, limits[1] - 1e-3 - time)
        step[2 * k + TIME] = min(step[2 * k + TIME], most) if step[2 * k + TIME] > least else least


@kernel
def _move(fit: Fit, count: int, step: Singles, share: float) -> None:
    photons, background = fit.photons, fit.background
    for k in range(count):
        photons[k, AMPLITUDE] += share * step[2 * k + AMPLITUDE]
        photons[k, TIME] += share * step[2 * k + TIME]
    for b in range(background.size):
        background[b] += share * step[2 * count + b]

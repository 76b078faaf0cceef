"""Newton's method on the times and amplitudes of a given number of photons."""

import math

from ...arrays import Floats
from .algebra import add_scaled, copy, cross_dots, dot, factorize, solve_lower, solve_upper
from .compiler import kernel
from .pulses import HEAD, place, span
from .state import (
    AMPLITUDE,
    CURVATURE,
    OFFSET,
    SLOPE,
    TIME,
    VALUE,
    Fit,
    Solver,
    Tables,
)

MOST_STEPS = 12
MOST_RETREATS = 3
LONGEST_STEP = 0.5  # rise times
LOOSE_TIME, CROWDED_TIME = 2.0, 0.6  # Rise times: the most that a time is taken to be uncertain by.
FLASH_TIME = 0.1  # Rise times over which the photons of one flash are taken to spread.
TAIL_STIFFNESS = 0.05  # The two tails are nearly alike, so each is held to a few photon heights.


@kernel
def prior_cost(tables: Tables, photons: Floats) -> float:
    cost = 0.0
    for k in range(len(photons)):
        cost += tables.stiffness * (photons[k, AMPLITUDE] - 1) ** 2
    return cost


@kernel
def evaluate(tables: Tables, solver: Solver, fit: Fit, count: int, first: int, stop: int) -> float:
    """Update the residual between two samples, and return its χ² plus the priors."""
    residual = fit.residual[first:stop]
    copy(fit.target[first:stop], residual)
    cost = prior_cost(tables, fit.photons[:count])
    for b in range(solver.background.size):
        add_scaled(-solver.background[b], solver.columns[b, first:stop], residual)
        cost += _background_stiffness(tables, b) * solver.background[b] ** 2
    for k in range(count):
        start, end = place(tables, solver, k, fit.photons[k, TIME])
        add_scaled(-fit.photons[k, AMPLITUDE], solver.shapes[k, VALUE, start:end], fit.residual[start:end])
    return cost + dot(residual, residual)


@kernel
def refine(
    tables: Tables,
    solver: Solver,
    fit: Fit,
    count: int,
    limits: tuple[float, float],
    tolerance: float,
    goal: float,
) -> float:
    """Lower the cost, keeping times within `limits`, and return it.

    Stops when a step would gain less than `tolerance`, or when `goal` is plainly out of reach.
    The solver is left with the shapes and the factorized curvature of the result.
    """
    first, stop = span(tables, limits[0], limits[1])
    step = solver.step[: 2 * count + solver.background.size]
    cost = evaluate(tables, solver, fit, count, first, stop)
    stuck = False
    for iteration in range(MOST_STEPS + 1):
        _photon_equations(tables, solver, fit, count)
        _background_equations(tables, solver, fit, count)
        factorize(solver.matrix, solver.row_starts, step.size)
        gain = solve_lower(solver.matrix, solver.row_starts, 0, step)
        if stuck or gain < tolerance or iteration == MOST_STEPS or cost - 3 * gain - 3 > goal:
            break
        solve_upper(solver.matrix, solver.row_starts, step)
        _limit_step(tables, fit, count, limits, step)
        before, share = cost, 1.0
        _move(solver, fit, count, step, share)
        cost = evaluate(tables, solver, fit, count, first, stop)
        for _ in range(MOST_RETREATS):
            if cost <= before:
                break
            share /= 2
            _move(solver, fit, count, step, -share)
            cost = evaluate(tables, solver, fit, count, first, stop)
        stuck = before - cost < tolerance / 2
    return cost


@kernel
def time_error(tables: Tables, solver: Solver, photons: Floats, photon: int) -> float:
    """Return the standard deviation of a time after `refine`, with everything else free to vary."""
    unit = solver.step[: 2 * len(photons) + solver.background.size]
    unit[:] = 0
    unit[2 * photon + TIME] = 1
    variance = solve_lower(solver.matrix, solver.row_starts, 2 * photon + TIME, unit)
    # The data barely tell unresolved photons apart. The sparser the light, the likelier they came together.
    apart = tables.rise * (FLASH_TIME + 3 * len(photons) * tables.rise / tables.samples)
    return 1 / math.sqrt(1 / variance + _crowding(tables, photons, photon) / apart**2)


@kernel
def _background_stiffness(tables: Tables, column: int) -> float:
    """In heavy pile-up the baseline trades off against the number of photons, so it has a prior too."""
    return tables.wander**-2 if column == OFFSET else TAIL_STIFFNESS


@kernel
def _core(tables: Tables, solver: Solver, photon: int) -> tuple[int, int]:
    """Return the samples that hold nearly all of a pulse. The curvature needs no more, so it stays banded."""
    first = solver.spans[photon, 0]
    return first, min(solver.spans[photon, 1], first + tables.core)


@kernel
def _photon_equations(tables: Tables, solver: Solver, fit: Fit, count: int) -> None:
    """Fill the photons' rows of the normal equations; only pulses that overlap are coupled."""
    matrix, shapes, photons = solver.matrix, solver.shapes, fit.photons
    for k in range(count):
        a, t = 2 * k + AMPLITUDE, 2 * k + TIME
        start, end = _core(tables, solver, k)
        amplitude = photons[k, AMPLITUDE]
        leftmost = 0
        while solver.spans[leftmost, 0] + tables.core <= start:
            leftmost += 1
        solver.row_starts[a] = solver.row_starts[t] = 2 * leftmost
        for j in range(leftmost, k + 1):
            first, stop = _core(tables, solver, j)
            first, stop = max(start, first), min(end, stop)
            aa, at, ta, tt = cross_dots(
                shapes[k, VALUE, first:stop],
                shapes[k, SLOPE, first:stop],
                shapes[j, VALUE, first:stop],
                shapes[j, SLOPE, first:stop],
            )
            matrix[a, 2 * j], matrix[a, 2 * j + 1] = aa, at * photons[j, AMPLITUDE]
            matrix[t, 2 * j], matrix[t, 2 * j + 1] = ta * amplitude, tt * amplitude * photons[j, AMPLITUDE]

        residual = fit.residual[start : solver.spans[k, 1]]
        solver.step[a] = dot(residual, shapes[k, VALUE, start:]) - tables.stiffness * (amplitude - 1)
        solver.step[t] = dot(residual, shapes[k, SLOPE, start:]) * amplitude
        matrix[a, a] += tables.stiffness
        matrix[t, t] += (LOOSE_TIME * tables.rise) ** -2
        crowding = _crowding(tables, photons[:count], k)
        if crowding > 0:
            # Between photons at one instant the Gauss-Newton curvature vanishes, and these are all there is.
            bend = -amplitude * dot(residual[:HEAD], shapes[k, CURVATURE, start:])
            matrix[t, t] += max(bend, 0.0) + crowding * (CROWDED_TIME * tables.rise) ** -2


@kernel
def _crowding(tables: Tables, photons: Floats, photon: int) -> float:
    """Count a photon's unresolved neighbours, each the more the nearer it is."""
    crowding = 0.0
    for k in range(len(photons)):
        if k != photon:
            crowding += max(1 - abs(photons[k, TIME] - photons[photon, TIME]) / tables.resolution, 0.0)
    return crowding


@kernel
def _background_equations(tables: Tables, solver: Solver, fit: Fit, count: int) -> None:
    for b in range(solver.background.size):
        row, column = 2 * count + b, solver.columns[b]
        solver.row_starts[row] = 0
        for k in range(count):
            start, end = _core(tables, solver, k)
            part, shapes = column[start:end], solver.shapes[k]
            solver.matrix[row, 2 * k] = dot(part, shapes[VALUE, start:])
            solver.matrix[row, 2 * k + 1] = dot(part, shapes[SLOPE, start:]) * fit.photons[k, AMPLITUDE]
        for other in range(b + 1):
            solver.matrix[row, 2 * count + other] = dot(column, solver.columns[other])
        stiffness = _background_stiffness(tables, b)
        solver.matrix[row, row] += stiffness
        solver.step[row] = dot(column, fit.residual) - stiffness * solver.background[b]


@kernel
def _limit_step(tables: Tables, fit: Fit, count: int, limits: tuple[float, float], step: Floats) -> None:
    longest = LONGEST_STEP * tables.rise
    for k in range(count):
        time = fit.photons[k, TIME]
        # The slack keeps rounding from carrying a time past a limit, and so past the end of a table.
        least, most = max(-longest, limits[0] + 1e-6 - time), min(longest, limits[1] - 1e-6 - time)
        step[2 * k + TIME] = min(step[2 * k + TIME], most) if step[2 * k + TIME] > least else least


@kernel
def _move(solver: Solver, fit: Fit, count: int, step: Floats, share: float) -> None:
    for k in range(count):
        fit.photons[k, AMPLITUDE] += share * step[2 * k + AMPLITUDE]
        fit.photons[k, TIME] += share * step[2 * k + TIME]
    for b in range(solver.background.size):
        solver.background[b] += share * step[2 * count + b]

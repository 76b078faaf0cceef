"""The compiled loop that follows the sensor's heat through a train of flashes.

All signals are whitened. `table[phase, node]` is the pulse of node / NODES_PER_PHOTON photons, delayed by a
fraction phase / len(table) of a point. A flash of n photons on a sensor that still holds r adds the pulse of
r + n and takes away the pulse of r. That is exact for a sensor with one temperature and a linear readout.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .kernels import Singles, compiled

NODES_PER_PHOTON = 4
OUTPUTS = 7  # The rows of the result, in this order:
SIZE, VARIANCE, HEAT, CHI2, POINTS, DELAY_PULL, DELAY_WEIGHT = range(OUTPUTS)
ITERATIONS = 8
CONVERGED = 0.03  # Photons.
TRIAL_FLASHES = 8  # Flashes on which each guess for the heat at the start of a trace is tried.
HEAT_ERROR = 0.12  # Photons. The error that the cooling law adds from one flash to the next.
SPOILED_MISFIT = 3  # χ² per point from which a flash's number says nothing about the heat it left.


class TrainModel(NamedTuple):
    """The whitened pulses, the cooling clock at each node, and the variance that each photon adds."""

    table: Singles
    heats: Floats
    clock: Floats
    scatter: float
    guesses: Floats
    unsettled: int


@compiled
def add_pulse(
    table: Singles, start: float, size: float, weight: float, slope: float, first: int, out: Singles
) -> None:
    """Add weight * μ + slope * ∂μ/∂s to `out`, which begins at point `first`. The pulse begins at `start`."""
    phases, nodes, length = table.shape
    fine = int(np.floor(start * phases + 0.5))
    point, phase = fine // phases, fine % phases
    node = int(min(max(size * NODES_PER_PHOTON, 0.0), nodes - 2.0))
    upper = np.float32(weight * (size * NODES_PER_PHOTON - node) + slope * NODES_PER_PHOTON)
    lower = np.float32(weight) - upper
    begin, end = max(first, point), min(first + out.size, point + length)
    if begin < end:
        target = out[begin - first : end - first]
        below, above = table[phase, node, begin - point :], table[phase, node + 1, begin - point :]
        for i in range(target.size):
            target[i] += lower * below[i] + upper * above[i]


@compiled
def remaining(model: TrainModel, size: float, points: float) -> float:
    """Return the heat that is left of `size` photons after some time."""
    clock = model.clock
    place = np.log(max(size, model.heats[0]) / model.heats[0]) / np.log(model.heats[1] / model.heats[0])
    i = int(min(place, clock.size - 2.0))
    time = clock[i] + (place - i) * (clock[i + 1] - clock[i]) - points
    i = np.searchsorted(clock, time) - 1
    if i < 0:
        return 0.0
    i = min(i, clock.size - 2)
    return model.heats[i] + (model.heats[i + 1] - model.heats[i]) * (time - clock[i]) / (
        clock[i + 1] - clock[i]
    )


@compiled
def dot(a: Singles, b: Singles) -> float:
    total = np.float32(0)
    for i in range(a.size):
        total += a[i] * b[i]
    return float(total)


@compiled
def follow(
    model: TrainModel, rest: Singles, starts: Floats, count: int, guess: float, work: Singles, out: Floats
) -> float:
    """Fit the first `count` flashes in turn, subtracting each from `rest`. Return the total cost.

    `starts` has one more entry at each end: a flash before the trace, of about `guess` photons, and the point
    at which the last flash's data stop. Each flash is fitted together with the one before, whose size has a
    prior at the nearest whole number. So an error in the heat is corrected, and is not passed on.
    """
    table, length = model.table, model.table.shape[2]
    before, expected, doubt, cost = 0.0, guess, (0.2 + 0.25 * guess) ** 2, 0.0
    for j in range(count):
        earlier, start, gap = starts[j], starts[j + 1], starts[j + 1] - starts[j]
        first = max(int(earlier), int(start) - length, model.unsettled)
        stop = max(min(int(starts[j + 2]), int(start) + length, rest.size), first)
        residual, by_last, by_size = work[0, : stop - first], work[1, : stop - first], work[2, : stop - first]
        last, size, heat, variance = expected, 0.0, 0.0, 1.0
        for iteration in range(ITERATIONS + 1):
            heat = remaining(model, before + last, gap)
            carried = (remaining(model, before + last + 0.1, gap) - heat) / 0.1
            for i in range(residual.size):
                residual[i], by_last[i], by_size[i] = rest[first + i], 0, 0
            add_pulse(table, earlier, before, 1.0, 0.0, first, residual)
            add_pulse(table, earlier, before + last, -1.0, 0.0, first, residual)
            add_pulse(table, start, heat, 1.0, 0.0, first, residual)
            add_pulse(table, start, heat + size, -1.0, 0.0, first, residual)
            add_pulse(table, earlier, before + last, 0.0, 1.0, first, by_last)
            add_pulse(table, start, heat + size, 0.0, carried, first, by_last)
            add_pulse(table, start, heat, 0.0, -carried, first, by_last)
            add_pulse(table, start, heat + size, 0.0, 1.0, first, by_size)
            a, b, c = dot(by_last, by_last) + 1 / doubt, dot(by_last, by_size), dot(by_size, by_size) + 1e-3
            p, q = dot(by_last, residual) - (last - expected) / doubt, dot(by_size, residual)
            variance = a / (a * c - b * b)
            change, growth = (c * p - b * q) / (a * c - b * b), (a * q - b * p) / (a * c - b * b)
            last, size = last + min(max(change, -2.0), 2.0), size + min(max(growth, -3.0), 5.0)
            if abs(change) + abs(growth) < CONVERGED or iteration == ITERATIONS:
                break
        own = residual[max(int(start) - first, 0) :]
        chi2 = dot(own, own)
        by_size[:] = 0  # Now the change that a later start would make.
        for shift in (-0.5, 0.5):
            add_pulse(table, start + shift, heat + size, 2 * shift, 0.0, first, by_size)
            add_pulse(table, start + shift, heat, -2 * shift, 0.0, first, by_size)
        out[SIZE, j], out[VARIANCE, j], out[HEAT, j] = size, variance, heat
        out[CHI2, j], out[POINTS, j] = chi2, own.size
        out[DELAY_PULL, j], out[DELAY_WEIGHT, j] = dot(by_size, residual), dot(by_size, by_size)

        add_pulse(table, earlier, before, 1.0, 0.0, 0, rest)
        add_pulse(table, earlier, before + last, -1.0, 0.0, 0, rest)
        cost += chi2 + (last - expected) ** 2 / doubt
        before, expected = heat, max(np.floor(size + 0.5), 0.0)
        doubt = HEAT_ERROR**2 + model.scatter * expected
        cost += (size - expected) ** 2 / (variance + doubt)
        odds = np.exp(-max(1 - 2 * abs(size - expected), 0.0) / (2 * (variance + doubt)))  # Of a neighbour.
        doubt += odds / (1 + odds) + (chi2 > SPOILED_MISFIT * own.size + 20) + (variance > 1) * variance
    return cost


@compiled
def fit_trains(
    model: TrainModel, white: Singles, rows: Ints, starts: Floats, gap: float, out: Floats
) -> None:
    """Fit each trace, whose flashes are `starts[rows[trace] : rows[trace + 1]]`. `white` is overwritten."""
    length = model.table.shape[2]
    work = np.empty((3, 2 * length + 2), np.float32)
    for trace in range(len(white)):
        count = rows[trace + 1] - rows[trace]
        if not count:
            continue
        padded, result = np.empty(count + 2), np.empty((OUTPUTS, count))
        for j in range(count):
            padded[j + 1] = starts[rows[trace] + j]
        padded[0], padded[-1] = min(padded[1] - gap, 0.0), white.shape[1]
        tried = min(count, TRIAL_FLASHES)
        best, least = 0.0, np.inf
        for guess in model.guesses:
            opening = white[trace, : max(int(padded[tried + 1]), 0)].copy()
            cost = follow(model, opening, padded, tried, guess, work, result)
            if cost < least:
                best, least = guess, cost
        follow(model, white[trace], padded, count, best, work, result)
        for output in range(OUTPUTS):
            for j in range(count):
                out[output, rows[trace] + j] = result[output, j]

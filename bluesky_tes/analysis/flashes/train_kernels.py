"""The compiled Kalman filter that follows the sensor's heat through a train of flashes.

All signals are whitened. `table[phase, node]` is the pulse of node / NODES_PER_PHOTON photons, delayed by a
fraction phase / len(table) of a point. A flash of n photons on a sensor that still holds r adds the pulse of
r + n and takes away the pulse of r. That is exact for a sensor with one temperature and a linear readout.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .kernels import Singles, compiled

NODES_PER_PHOTON = 4
# Fitted from one flash to the next: the last flash's size, the baseline, this flash's size and its delay.
LAST, OFFSET, SIZE, DELAY = range(4)
OUTPUTS = 9  # The rows of the result are those four, and then:
VARIANCE, DELAY_VARIANCE, HEAT, CHI2, POINTS = range(4, OUTPUTS)
ITERATIONS = 8
CONVERGED = 0.1  # Photons. After a smaller step, the next would be negligible.
TRIAL_FLASHES = 8  # Flashes on which each guess for the heat at the start of a trace is tried.
HEAT_ERROR = 0.05  # Photons. The error that the cooling law adds from one flash to the next.
SPOILED_MISFIT = 3  # χ² per point from which a flash's number says nothing about the heat it left.


class TrainModel(NamedTuple):
    """The tables and numbers of the filter. Times are in points, and the offset in whitened units."""

    table: Singles
    heats: Floats  # With `clock`, the cooling law.
    clock: Floats
    tail_factor: float  # By which a pulse's tail falls at each point after the table's end; 0 for no tail.
    scatter: float  # The variance that each photon adds to a flash's size.
    jitter: float  # The variance of a flash's delay.
    wander: float  # The variance that the offset gains at each point.
    offset: float  # At the start of a trace, with its variance.
    offset_variance: float
    guesses: Floats  # For the heat before a trace starts.
    unsettled: int  # Points at the start of a trace in which the whitening filter has not settled.


@compiled
def add_pulse(
    table: Singles, start: float, size: float, weight: float, slope: float, first: int, out: Singles
) -> None:
    """Add weight * μ + slope * ∂μ/∂s to `out`, which begins at point `first`. The onset is `start`."""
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
def invert(matrix: Floats) -> None:
    """Invert a small positive definite matrix in place."""
    for k in range(len(matrix)):
        pivot = 1 / matrix[k, k]
        matrix[k, k] = 1
        for j in range(len(matrix)):
            matrix[k, j] *= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]


@compiled
def linearise(
    model: TrainModel, earlier: float, start: float, before: float, state: Floats, first: int, work: Singles
) -> tuple[float, float]:
    """Fill the rows of `work` with the derivative by each part of `state`, and subtract the model from row 4.

    Return the heat that the flash at `start` finds, and its derivative by the size of the flash at `earlier`.
    """
    table, last = model.table, before + state[LAST]
    heat = remaining(model, last, start - earlier)
    carried = (remaining(model, last + 0.1, start - earlier) - heat) / 0.1
    total = heat + state[SIZE]
    for i in range(work.shape[1]):
        work[LAST, i], work[OFFSET, i], work[SIZE, i], work[DELAY, i] = 0, 1, 0, 0
    add_pulse(table, start, total, 0.0, 1.0, first, work[SIZE])
    add_pulse(table, earlier, last, 0.0, 1.0, first, work[LAST])
    add_pulse(table, start, total, 0.0, carried, first, work[LAST])
    add_pulse(table, start, heat, 0.0, -carried, first, work[LAST])
    for shift in (-0.5, 0.5):
        add_pulse(table, start + shift, total, 2 * shift, 0.0, first, work[DELAY])
        add_pulse(table, start + shift, heat, -2 * shift, 0.0, first, work[DELAY])
    add_pulse(table, earlier, before, 1.0, 0.0, first, work[4])
    add_pulse(table, earlier, last, -1.0, 0.0, first, work[4])
    add_pulse(table, start, heat, 1.0, 0.0, first, work[4])
    add_pulse(table, start, total, -1.0, 0.0, first, work[4])
    for i in range(work.shape[1]):
        work[4, i] -= state[OFFSET] + state[DELAY] * work[DELAY, i]
    return heat, carried


@compiled
def improve(
    work: Singles, prior: Floats, expected: Floats, state: Floats, covariance: Floats
) -> tuple[float, float]:
    """Make one Gauss-Newton step on `state`. `prior` is an inverse covariance. Return the step and χ²."""
    pull, chi2 = np.empty(4), dot(work[4], work[4])
    for p in range(4):
        pull[p] = dot(work[p], work[4])
        for q in range(4):
            pull[p] -= prior[p, q] * (state[q] - expected[q])
            chi2 += prior[p, q] * (state[p] - expected[p]) * (state[q] - expected[q])
        for q in range(p + 1):
            covariance[p, q] = covariance[q, p] = dot(work[p], work[q]) + prior[p, q]
    invert(covariance)
    moved = 0.0
    for p in range(4):
        step = 0.0
        for q in range(4):
            step += covariance[p, q] * pull[q]
        chi2 -= step * pull[p]
        if p in (LAST, SIZE):
            step = min(max(step, -3.0), 5.0)
            moved += abs(step)
        state[p] += step
    return moved, max(chi2, 0.0)


@compiled
def use_whole_number(state: Floats, covariance: Floats, scatter: float) -> float:
    """Update the state with the knowledge that the size is near a whole number. Return the cost of that."""
    size, variance = state[SIZE], covariance[SIZE, SIZE]
    lower = max(np.floor(size), 0.0)
    own = scatter * max(size, 0.0) + HEAT_ERROR**2
    spread = variance + own
    if spread > 0.5 and size > 0:
        return 1.0
    upper_share = 1 / (1 + np.exp(min((1 - 2 * (size - lower)) / (2 * spread), 50.0)))
    gain = variance / spread
    change = gain * (lower + upper_share - size)
    shrinkage = variance - (gain * own + gain**2 * upper_share * (1 - upper_share))
    slopes = covariance[SIZE] / variance
    for p in range(4):
        state[p] += slopes[p] * change
        for q in range(4):
            covariance[p, q] -= slopes[p] * slopes[q] * shrinkage
    return min((size - lower) ** 2, (size - lower - 1) ** 2) / spread


@compiled
def follow(model: TrainModel, rest: Singles, starts: Floats, count: int, guess: float, out: Floats) -> float:
    """Fit the first `count` flashes in turn, subtracting each from `rest`. Return the total cost.

    `starts` has one more entry at each end: a flash before the trace, of about `guess` photons, and the point
    at which the last flash's data stop.
    """
    table, length = model.table, model.table.shape[2]
    highest = table.shape[1] / NODES_PER_PHOTON
    state, expected, prior, covariance = np.zeros(4), np.zeros(4), np.zeros((4, 4)), np.zeros((4, 4))
    expected[LAST], expected[OFFSET] = guess, model.offset
    prior[LAST, LAST], prior[OFFSET, OFFSET] = (0.2 + 0.25 * guess) ** 2, model.offset_variance
    memory, ends, end = (
        np.empty(10 * length, np.float32),
        np.zeros(rest.size + 1, np.float32),
        np.zeros(1, np.float32),
    )
    before, cost, tail, done = 0.0, 0.0, 0.0, model.unsettled
    for j in range(count):
        earlier, start = starts[j], starts[j + 1]
        stop = max(min(int(starts[j + 2]), int(start) + length, rest.size), done)
        first = max(done, stop - 2 * length)
        for i in range(done, stop):  # The tails that have run past the end of the table.
            tail = tail * model.tail_factor + ends[i]
            rest[i] -= tail
        work = memory[: 5 * (stop - first)].reshape(5, stop - first)
        prior[OFFSET, OFFSET] += model.wander * (stop - done)
        prior[SIZE, SIZE], prior[DELAY, DELAY] = 1e3, model.jitter
        invert(prior)
        for p in range(4):
            state[p] = expected[p]
        for _ in range(ITERATIONS):
            for i in range(stop - first):
                work[4, i] = rest[first + i]
            heat, carried = linearise(model, earlier, start, before, state, first, work)
            moved, chi2 = improve(work, prior, expected, state, covariance)
            # In deep saturation the data say little, and the sizes must not run away.
            state[LAST] = min(max(state[LAST], -1.0), highest - before)
            state[SIZE] = min(max(state[SIZE], -1.0), highest - heat)
            if moved < CONVERGED:
                break
        for p in range(4):
            out[p, j] = state[p]
        out[VARIANCE, j], out[DELAY_VARIANCE, j] = covariance[SIZE, SIZE], covariance[DELAY, DELAY]
        out[HEAT, j], out[CHI2, j], out[POINTS, j] = heat, chi2, stop - first
        cost += chi2 + use_whole_number(state, covariance, model.scatter)

        last = before + state[LAST]
        end[0], final = 0, int(earlier) + length - 1
        for size, sign in ((before, 1.0), (last, -1.0)):
            add_pulse(table, earlier, size, sign, 0.0, 0, rest)
            add_pulse(table, earlier, size, -sign, 0.0, final, end)
        ends[min(max(final + 1, stop), rest.size)] += end[0] * model.tail_factor
        # What is passed on is the error of all the heat, whether this flash or an earlier one brought it.
        before = remaining(model, last, start - earlier)
        fall = model.tail_factor ** (stop - done) if model.tail_factor else 1.0
        doubt = covariance[SIZE, SIZE] + carried * (
            2 * covariance[SIZE, LAST] + carried * covariance[LAST, LAST]
        )
        prior[:] = 0
        prior[LAST, LAST] = doubt + HEAT_ERROR**2 + (chi2 > SPOILED_MISFIT * (stop - first) + 20)
        prior[OFFSET, OFFSET] = covariance[OFFSET, OFFSET] * fall**2
        prior[LAST, OFFSET] = (covariance[SIZE, OFFSET] + carried * covariance[LAST, OFFSET]) * fall
        prior[OFFSET, LAST] = prior[LAST, OFFSET]
        expected[LAST], expected[OFFSET], done = state[SIZE], state[OFFSET] * fall, stop
    return cost


@compiled
def fit_trains(
    model: TrainModel, white: Singles, rows: Ints, starts: Floats, gap: float, out: Floats
) -> float:
    """Fit each trace, whose flashes are `starts[rows[trace] : rows[trace + 1]]`. Return the total cost."""
    total = 0.0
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
            cost = follow(
                model, white[trace, : max(int(padded[tried + 1]), 0)].copy(), padded, tried, guess, result
            )
            if cost < least:
                best, least = guess, cost
        total += follow(model, white[trace].copy(), padded, count, best, result)
        for output in range(OUTPUTS):
            for j in range(count):
                out[output, rows[trace] + j] = result[output, j]
    return total

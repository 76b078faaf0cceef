"""Measure flashes whose tails overlap."""

from functools import lru_cache

import numpy as np
from scipy import interpolate, linalg

from ..arrays import Bools, Floats
from ..tags import Flag
from ..traces import Traces
from . import train_kernels as kernels
from .confidence import flag_poor_fits
from .isolated import Measured
from .kernels import Singles, whiten_traces
from .model import FlashCalibration, Response, pulse_end
from .schedule import Schedule
from .train_errors import correct_sizes, fit_errors
from .train_kernels import CHI2, DELAY_PULL, DELAY_WEIGHT, HEAT, POINTS, SIZE, VARIANCE, TrainModel

PHASES = 8  # Fractions of a point for which the pulses are tabulated.
FILTER_RISES = 2.0  # The length of the whitening filter.
MODEL_WANDER = 0.3  # One-photon heights by which the model's level may wander in one pulse's duration.
RETIMINGS = 3
LEAST_DELAY = 0.03  # Rise times. A trace that is mistimed by more is fitted again.


def overlaps(model: FlashCalibration, gap: float) -> bool:
    """Say whether flashes `gap` samples apart are too close to be measured one by one."""
    return gap < model.response.points * model.response.step


def measure_train(traces: Traces, model: FlashCalibration, polarity: int, schedule: Schedule) -> Measured:
    """Measure overlapping flashes. `variance` is that of the whole peak."""
    response, step = model.response, model.response.step
    whitener, tables = _tables(model)
    white = np.empty((len(traces), traces.samples // step), np.float32)
    level = np.empty(len(traces))
    scale = float(polarity * traces.volts_per_count)
    whiten_traces(np.ascontiguousarray(traces.counts), step, scale, whitener, white, level)
    is_finite = np.isfinite(level)
    white[~is_finite] = 0
    edge = model.template.time[_first_point(response)] / traces.sample_interval
    starts = (schedule.sample + edge - (step - 1) / 2) / step
    gap = schedule.gap / step
    out, delay, delay_error = _fit(tables, white, schedule, starts, gap, response.rise)

    flags = np.where(is_finite[schedule.trace], 0, Flag.EDGE | Flag.GLITCH).astype(np.uint8)
    flags[_is_cut(schedule, starts, gap, white.shape[1], response, tables.unsettled)] |= Flag.EDGE.value
    counted = flags == 0
    freedom = np.maximum(out[POINTS] - 1, 1)
    misfit = out[CHI2] / freedom
    flag_poor_fits(misfit, freedom, flags)
    flags[out[HEAT] + out[SIZE] > response.top + 0.5] |= Flag.TOO_BRIGHT.value
    size = correct_sizes(out[SIZE], out[HEAT], out[VARIANCE], counted)
    variance = out[VARIANCE] * np.maximum(misfit, 1) + tables.scatter * size.clip(min=0)
    factor, outliers = fit_errors(size[counted], variance[counted])

    area = response.pulses[:, response.onset :].sum(axis=1)
    added = np.interp(out[HEAT] + size, response.knots, area) - np.interp(out[HEAT], response.knots, area)
    baseline = (
        level + polarity * traces.offset - np.bincount(schedule.trace, added, len(traces)) / white.shape[1]
    )
    return Measured(
        size, factor * variance, delay * step, delay_error * step, np.ones(size.size), misfit,
        baseline[schedule.trace], flags, outliers,
    )  # fmt: skip


def _fit(
    tables: TrainModel, white: Singles, schedule: Schedule, starts: Floats, gap: float, rise: float
) -> tuple[Floats, Floats, Floats]:
    """Fit all traces, and fit again those whose flashes prove early or late. Delays are in points."""
    out = np.empty((kernels.OUTPUTS, starts.size))
    delay, weight = np.zeros(len(white)), np.zeros(len(white))
    again = np.ones(len(white), bool)
    for _ in range(RETIMINGS + 1):
        flashes = again[schedule.trace]
        trace = schedule.trace[flashes]
        rows = np.searchsorted(trace, np.append(np.flatnonzero(again), len(white)))
        part = np.empty((kernels.OUTPUTS, trace.size))
        kernels.fit_trains(tables, white[again], rows, starts[flashes] + delay[trace], gap, part)
        out[:, flashes] = part
        weight[again] = np.bincount(trace, part[DELAY_WEIGHT], len(white))[again] + (0.25 * rise) ** -2
        change = np.bincount(trace, part[DELAY_PULL], len(white)) / weight
        delay += change.clip(-rise / 2, rise / 2)
        again = abs(change) > np.maximum(LEAST_DELAY * rise, 2 / np.sqrt(weight))
        if not again.any():
            break
    return out, delay[schedule.trace], weight[schedule.trace] ** -0.5


def _is_cut(
    schedule: Schedule, starts: Floats, gap: float, points: int, response: Response, unsettled: int
) -> Bools:
    """Say which flashes are too near an end of the trace. At the start, the sensor's heat is not known."""
    index = np.arange(starts.size) - np.searchsorted(schedule.trace, schedule.trace)
    is_early = (index < 2) & (starts < unsettled + min(gap, 3 * response.rise))
    return is_early | (starts > points - min(0.7 * gap, 3 * response.rise))


def _first_point(response: Response) -> int:
    """Return the last point of the window at which no pulse has begun."""
    bright = response.pulses[-1] - response.pulses[0]
    peak = response.onset + int(np.argmax(bright[response.onset :] > bright.max() / 2))
    return max(int(np.flatnonzero(bright[: peak + 1] < 0.01 * bright.max()).max(initial=0)) - 1, 0)


@lru_cache(maxsize=4)
def _tables(model: FlashCalibration) -> tuple[Floats, TrainModel]:
    """Return the whitening filter and the tables of the kernel."""
    response = model.response
    order = min(max(round(FILTER_RISES * response.rise), 4), response.points - 1)
    duration = pulse_end(model.template.volts) - response.onset
    wander = (MODEL_WANDER * model.template.height) ** 2 / max(duration, 1)
    # The filter predicts each point from those before, with weights that add up to 1. So no baseline passes.
    covariance = linalg.toeplitz(response.autocovariance[: order + 1] - wander * np.arange(order + 1) / 2)
    differences = np.eye(order + 1)[1:] - np.eye(order + 1)[0]
    covariance = differences @ covariance @ differences.T
    weights = linalg.solve(covariance, np.ones(order))
    whitener = -(weights @ differences) / np.sqrt(weights.sum())

    sizes = np.arange(kernels.NODES_PER_PHOTON * (1.2 * response.top + 1)) / kernels.NODES_PER_PHOTON
    pulses = (response(sizes) - response.pulses[0])[:, _first_point(response) :]
    pulses[:, 0] = 0
    points = np.arange(pulses.shape[1])
    spline = interpolate.make_interp_spline(points, pulses, axis=1)
    table = np.zeros((PHASES, *pulses.shape), np.float32)
    for phase in range(PHASES):
        delayed = spline((points - phase / PHASES).clip(min=0))
        for lag, weight in enumerate(whitener[: points.size]):
            table[phase, :, lag:] += weight * delayed[:, : points.size - lag]
    numbers = np.arange(1, model.resolved + 1)
    scatter = float(np.median((model.widths[numbers] ** 2 - model.widths[0] ** 2).clip(min=0) / numbers))
    guesses = np.append(0, np.geomspace(1, response.top, 7))
    return whitener, TrainModel(table, *response.cooling, scatter, guesses, order)

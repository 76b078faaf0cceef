"""Measure flashes whose tails overlap."""

from functools import lru_cache

import numpy as np
from scipy import interpolate, linalg, stats

from ..arrays import Bools, Floats, Ints
from ..tags import Flag
from ..traces import Traces
from . import train_kernels as kernels
from .confidence import flag_poor_fits
from .curve import usual_values
from .isolated import Measured
from .kernels import Singles, whiten_traces
from .model import FlashCalibration, Response, pulse_end
from .schedule import Schedule
from .train_errors import correct_sizes, fit_errors
from .train_kernels import CHI2, DELAY, DELAY_VARIANCE, HEAT, OFFSET, POINTS, SIZE, VARIANCE, TrainModel

PHASES = 8  # Fractions of a point for which the pulses are tabulated.
FILTER_RISES = 2.5  # The length of the whitening filter.
JITTER = 0.3  # Rise times. The edge of a warm sensor differs from a cold one's by about this delay.
BASELINE_WANDER = 0.02  # One-photon heights by which the baseline may wander in one pulse's duration.
KNOWN_BASELINE, FREE_BASELINE = 0.1, 3.0  # One-photon heights. The two priors that are tried on the baseline.
LEAST_TAIL = 0.01  # Of a pulse's height. A smaller tail at the end of the window is ignored.
PILOT_FLASHES, PILOT_DEPTH, PILOT_ROUNDS = 600, 30, 3  # In all, in each trace, and how often they are fitted.
WORST_USUAL_MISFIT = 3  # χ² per point. A train that fits worse than this throughout is flagged throughout.
EDGE_MISFIT = 0.1  # The χ² per point that is allowed for each photon of a flash times each photon of heat.
LEAST_DELAY = 0.03  # Rise times. A trace that is mistimed by more is fitted again.


def overlaps(model: FlashCalibration, gap: float) -> bool:
    """Say whether flashes `gap` samples apart are too close to be measured one by one."""
    return gap < model.response.points * model.response.step


def measure_train(traces: Traces, model: FlashCalibration, polarity: int, schedule: Schedule) -> Measured:
    """Measure overlapping flashes. `variance` is that of the whole peak."""
    response, step = model.response, model.response.step
    whitener, tables = _tables(model)
    if not schedule.trace.size or traces.samples // step <= tables.unsettled:
        return Measured.uncounted(schedule.trace.size)
    white = np.empty((len(traces), traces.samples // step), np.float32)
    scale = float(polarity * traces.volts_per_count)
    whiten_traces(
        np.ascontiguousarray(traces.counts),
        step,
        scale,
        polarity * traces.offset - model.baseline,
        whitener,
        white,
    )
    is_finite = np.isfinite(white.sum(axis=1))
    white[~is_finite] = 0
    edge = model.template.time[_first_point(response)] / traces.sample_interval
    starts = (schedule.sample + edge - (step - 1) / 2) / step
    gap = schedule.gap / step
    tables, delay = _adapt(tables, white, schedule.trace, starts, gap)
    out = _fit(tables, white, schedule.trace, starts + delay, gap)[0]
    late, error = (column[schedule.trace] for column in _delays(out, schedule.trace, tables.jitter))
    again = abs(late) > np.maximum(LEAST_DELAY * response.rise, 2 * error)
    out[:, again] = _fit(tables, white, schedule.trace[again], (starts + delay + late)[again], gap)[0]

    flags = np.where(is_finite[schedule.trace], 0, Flag.EDGE | Flag.GLITCH).astype(np.uint8)
    flags[_is_cut(schedule, starts, gap, white.shape[1], response, tables.unsettled)] |= Flag.EDGE.value
    counted = flags == 0
    freedom = np.maximum(out[POINTS] - 1, 1)
    misfit = out[CHI2] / freedom
    # The model is least exact on the edge of a bright flash, so each is compared with flashes of its size.
    usual = usual_values(out[SIZE], misfit, WORST_USUAL_MISFIT)[0].clip(1, WORST_USUAL_MISFIT)
    flag_poor_fits(misfit / (usual * (1 + EDGE_MISFIT * out[HEAT] * out[SIZE].clip(min=0))), freedom, flags)
    flags[out[HEAT] + out[SIZE] > response.top + 0.5] |= Flag.TOO_BRIGHT.value
    size = correct_sizes(out[SIZE], out[HEAT], out[VARIANCE], counted)
    variance = out[VARIANCE] * np.maximum(misfit, 1) + tables.scatter * size.clip(min=0)
    factor, outliers = fit_errors(size[counted], variance[counted])

    baseline = model.baseline + out[OFFSET] / whitener.sum()
    return Measured(
        size, factor * variance, (delay + late) * step, error * step, np.ones(size.size), misfit,
        baseline, flags, outliers,
    )  # fmt: skip


def _adapt(
    tables: TrainModel, white: Singles, trace: Ints, starts: Floats, gap: float
) -> tuple[TrainModel, float]:
    """Find, on the first flashes, the baseline at the start of a trace and the delay of all flashes."""
    rows = np.flatnonzero(np.arange(trace.size) - np.searchsorted(trace, trace) < PILOT_DEPTH)[:PILOT_FLASHES]
    trace, starts = trace[rows], starts[rows]
    white = np.ascontiguousarray(white[: trace[-1] + 1, : int(starts.max() + gap) + 1])
    # The baseline may be that of the calibration, or another. Behind AC coupling it depends on the light.
    trials = [
        tables,
        tables._replace(offset_variance=tables.offset_variance * (FREE_BASELINE / KNOWN_BASELINE) ** 2),
    ]
    delay = 0.0
    for _ in range(PILOT_ROUNDS):
        fits = [(*_fit(trial, white, trace, starts + delay, gap), trial) for trial in trials]
        out, _, best = min(fits, key=lambda fit: fit[1])
        delay += float(_delays(out, np.zeros_like(trace), tables.jitter)[0][0])
        remains = (tables.tail_factor or 1) ** starts.clip(min=0)  # Of the offset at the start.
        used = remains >= min(0.2, remains.max())
        offsets = out[OFFSET, used] / remains[used]
        spread = stats.median_abs_deviation(offsets, scale="normal") ** 2 + tables.offset_variance / 4
        found = tables._replace(offset=float(np.median(offsets)), offset_variance=float(spread))
        # Too low a baseline and too much heat partly cancel, so the search also steps past the estimate.
        trials = [best, *(found._replace(offset=found.offset + k * spread**0.5) for k in (-2, 0, 2))]
    return best, delay


def _fit(tables: TrainModel, white: Singles, trace: Ints, starts: Floats, gap: float) -> tuple[Floats, float]:
    out = np.empty((kernels.OUTPUTS, starts.size))
    return out, kernels.fit_trains(
        tables, white, np.searchsorted(trace, np.arange(len(white) + 1)), starts, gap, out
    )


def _delays(out: Floats, group: Ints, jitter: float) -> tuple[Floats, Floats]:
    """Return each group's mean delay and its error, in points, without the pull of the prior."""
    weight = np.bincount(group, 1 / out[DELAY_VARIANCE] - 1 / jitter).clip(min=0) + 1 / jitter
    return np.bincount(group, out[DELAY] / out[DELAY_VARIANCE]) / weight, weight**-0.5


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
    predictor = linalg.solve_toeplitz(response.autocovariance[: order + 1], np.eye(order + 1)[0])
    whitener = predictor / np.sqrt(predictor[0])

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
    height = model.template.height * whitener.sum()  # One photon's, as an offset of the whitened signal.
    duration = max(pulse_end(model.template.volts) - response.onset, 1)
    return whitener, TrainModel(
        table,
        response.cooling.sizes,
        response.cooling.clock,
        tail_factor=_tail_factor(response),
        scatter=scatter,
        jitter=(JITTER * response.rise) ** 2,
        wander=(BASELINE_WANDER * height) ** 2 / duration,
        offset=0.0,
        offset_variance=(KNOWN_BASELINE * height) ** 2,
        guesses=guesses,
        unsettled=order,
    )


def _tail_factor(response: Response) -> float:
    """Return the factor per point by which the tails fall after the window, or 0 if they have ended."""
    pulse = response(np.linspace(0.1, 0.5, 9) * response.top).mean(axis=0) - response.pulses[0]
    span = max((response.points - response.onset) // 8, 1)
    earlier, later = pulse[-2 * span : -span].mean(), pulse[-span:].mean()
    if abs(later) < LEAST_TAIL * pulse.max():
        return 0.0
    if later < 0 < response.cooling.leak:
        return float(np.exp(-response.cooling.leak))
    return float(np.clip(later / earlier, 0.2, 0.99) ** (1 / span))

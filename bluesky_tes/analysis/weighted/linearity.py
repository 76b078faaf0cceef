"""Learn the detector's response: the saturation and memory that take sums of whole photons to the output."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from ..arrays import Floats
from .compression import Compression, Memory
from .evidence import Evidence, best_segments
from .model import WeightedCalibration
from .noise import whiten

SAMPLES = 200_000  # Averaged samples to learn from.
LEAST_PHOTONS = 40
SLOW_POLE = 4.0  # Decay times. The weight of this pole takes up any slower tail, so its time is not fitted.
PARAMETERS = {  # lowest, highest, usual, width. Dim light says little; they then stay near the usual value.
    "height / ceiling": (1e-3, 0.68, 0.08, 0.2),
    "knee": (1.0, 4.0, 1.5, 0.5),
    "feedback": (0.0, 1.5, 0.8, 0.5),
    "slow feedback": (-0.5, 0.8, 0.0, 0.15),
    "edge": (-2.0, 0.9, 0.0, 0.5),
    "log(feedback's time / decay time)": (-1.0, 1.0, 0.0, 0.3),
    "log(edge's time / rise time)": (-1.2, 1.5, -0.5, 0.5),
}
LOWEST, HIGHEST, USUAL, WIDTH = np.array(list(PARAMETERS.values())).T
SLOW = list(PARAMETERS).index("slow feedback")
# Flashes fix the slow feedback only to about 0.08, and that much changes the rate at 5e6 /s by 2 %.
LEAST_SLOW_FEEDBACK = 0.15
# Starts, as (ceiling in photon heights, knee, feedback), spaced so that two photons differ by 5 to 10 %.
STARTS = [
    (12, 1.5, 0.8),
    (5, 1.5, 0.8),
    (3.5, 2, 0.8),
    (2.6, 2, 0.8),
    (2.1, 2, 0.8),
    (1.75, 2, 0.8),
    (1.5, 2, 0.8),
]
TRIAL_SEGMENTS = 60  # Of each input.
ODD_COST = 16.0  # χ² of an event whose amplitude is 4 σ off; more is not counted, as it may be stray light.
EVENT_COST = 10.0  # χ² that a photon must gain to pay for its own time.


def with_start(
    model: WeightedCalibration, start: tuple[float, float, float] = STARTS[0]
) -> WeightedCalibration:
    """Give a model one of the responses to start from."""
    ceiling, knee, feedback = start
    return _with_parameters(model, np.array([1 / ceiling, knee, feedback, *USUAL[3:]]))


def with_best_start(model: WeightedCalibration, lit: Sequence[Evidence]) -> WeightedCalibration:
    """Try responses from nearly linear to saturated at two photons, on pulses a little above one photon.

    Learning only refines a response. If it starts by taking two photons for one, it confirms the error.
    """
    height, examples = model.template.height, []
    for part in lit:
        peak = part.respond(part.pulses(part.amplitude)).max(axis=1) / height
        rows = np.flatnonzero((peak > 1.25) & (peak < 2.5))[:TRIAL_SEGMENTS]
        examples += [(part.select(rows).as_traces(), part.is_pulsed)] if rows.size else []
    if sum(len(traces) for traces, _ in examples) < LEAST_PHOTONS / 2:
        return model
    trials = [with_start(model, start) for start in STARTS]
    costs = np.array(
        [
            np.concatenate(
                [
                    _costs(Evidence.gather(traces, trial, lit[0].polarity), pulsed)
                    for traces, pulsed in examples
                ]
            )
            for trial in trials
        ]
    )
    # Each segment has a limited vote, so that the few which a trial cannot fit do not decide.
    regret = np.minimum(costs.clip(max=1e12) - costs.clip(max=1e12).min(axis=0), 2 * ODD_COST).mean(axis=1)
    return trials[int(np.argmax(regret < regret.min() + 1))]


def with_response(model: WeightedCalibration, lit: Sequence[Evidence], limit: float) -> WeightedCalibration:
    """Refit the response to segments of whole photons that stay below `limit` photon heights."""
    rng = np.random.default_rng(0)

    def dimness(part: Evidence) -> Floats:
        """A lottery that favours segments with overlapping pulses, yet keeps some of every brightness."""
        overlapping = np.bincount(part.row, ~part.is_alone(model.template.decay_time), len(part))
        return rng.exponential(size=len(part)) / (np.minimum(part.photon_counts, 1) + overlapping**2 + 1e-9)

    if model.other_energies is not None and model.other_energies.size:
        # In steady light, most of what looks like two photons at once is then one of the other line.
        lit = [part for part in lit if part.is_pulsed]
    if not lit:
        return model
    chosen = best_segments(
        [part.of_whole_photons().with_sharp_flashes().below(limit) for part in lit], dimness, SAMPLES
    )
    if sum(len(part.row) for part in chosen) < LEAST_PHOTONS:
        return model
    backgrounds = [part.earlier_tails(part.pulses(part.amplitude)) for part in chosen]
    # Scatter in amplitude is not in χ², which therefore overstates what the data tell by this factor.
    overstated = math.hypot(1, model.amplitude_scatter / model.amplitude_noise)

    def misfit(parameters: Floats) -> Floats:
        trial, rows = _with_parameters(model, parameters), []
        for part, background in zip(chosen, backgrounds, strict=True):
            output = trial.respond(part.pulses(model=trial) + background, part.step)
            rows.append(part.discounted(whiten(part.output + part.wander - output, model.whitener)).ravel())
        return np.concatenate([*rows, overstated * (parameters - USUAL) / WIDTH])

    # A slow tail can pass for a baseline, so it is learned only if empty traces show the baseline.
    least_slow = LEAST_SLOW_FEEDBACK if any(part.empty_level is not None for part in lit) else math.inf
    return _with_parameters(model, _least_squares(misfit, _parameters(model), least_slow))


def _least_squares(misfit: Callable[[Floats], Floats], parameters: Floats, least_slow: float) -> Floats:
    """Take two Gauss-Newton steps within the bounds. The next round of calibration goes on from there."""
    residual = misfit(parameters)
    for _ in range(2):
        slopes = np.array([(misfit(parameters + nudge) - residual) / 1e-3 for nudge in np.diag(1e-3 * WIDTH)])
        step = _bounded_step(slopes, residual, parameters, LOWEST, HIGHEST)
        if abs(parameters + step)[SLOW] < least_slow:
            is_slow = np.arange(step.size) == SLOW
            lowest, highest = np.where(is_slow, -1e-6, LOWEST), np.where(is_slow, 1e-6, HIGHEST)
            step = _bounded_step(slopes, residual, parameters, lowest, highest)
        for share in (1, 0.5, 0.2):
            trial = misfit(parameters + share * step)
            if trial @ trial < residual @ residual:
                parameters, residual = parameters + share * step, trial
                break
    return parameters


def _bounded_step(slopes: Floats, residual: Floats, start: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Solve the linearised problem. The slopes are per `WIDTH`, and no parameter moves by more than two."""
    factor = np.linalg.cholesky(slopes @ slopes.T)  # The same problem in a few rows.
    least, most = ((bound - start) / WIDTH for bound in (lowest, highest))
    bounds = np.clip(least, -2, most - 1e-9), np.clip(most, least + 1e-9, np.maximum(least + 1e-9, 2))
    return (
        WIDTH * optimize.lsq_linear(factor.T, -np.linalg.solve(factor, slopes @ residual), bounds, "bvls").x
    )


def _costs(part: Evidence, is_pulsed: bool) -> Floats:
    """Return the cost of each trace's fit, in a form that can be compared between responses."""
    residual = part.without_background(whiten(part.residual, part.model.whitener))
    events = part.events
    off = np.minimum(
        ((events.energy - events.size) / part.model.spread(events.size.astype(float))) ** 2, ODD_COST
    )
    # The photons of a flash share one time; in steady light, each needs a coincidence of its own.
    priors = off + EVENT_COST * (1 if is_pulsed else events.size)
    costs = np.full(len(part.traces), np.inf)
    costs[part.segment] = np.sum(residual**2, axis=1) / part.tables.leeway + np.bincount(
        events.trace, priors, len(part)
    )
    return costs


def _with_parameters(model: WeightedCalibration, parameters: Floats) -> WeightedCalibration:
    load, knee, feedback, slow_feedback, edge, log_time, log_edge_time = parameters.tolist()
    rise, decay = model.template.rise_time, model.template.decay_time
    times = decay * math.exp(log_time), decay * SLOW_POLE, rise * math.exp(log_edge_time)
    compression = Compression(model.template.height / load, knee)
    return replace(model, compression=compression, memory=Memory(feedback, slow_feedback, edge, times))


def _parameters(model: WeightedCalibration) -> Floats:
    template, compression, memory = model.template, model.compression, model.memory
    assert memory
    curve = template.height / compression.ceiling, compression.knee
    times = np.log([memory.times[0] / template.decay_time, memory.times[2] / template.rise_time])
    return np.clip([*curve, memory.feedback, memory.slow_feedback, memory.edge, *times], LOWEST, HIGHEST)

"""Traces drawn from a calibration's own model, to find out how the fit responds to known photons."""

import math

import numpy as np
from scipy import linalg, signal

from ..arrays import Floats, Ints
from ..calibration import Calibration
from ..template import Template
from ..traces import Traces
from .model import WeightedCalibration
from .noise import whiten
from .pulses import sampled_pulse, sum_of_pulses, tabulated

SMEAR_POINTS = 32


def synthesize(
    calibration: Calibration,
    trace: Ints,
    time: Floats,
    *,
    traces: int,
    samples: int,
    rng: np.random.Generator,
) -> Traces:
    """Return traces with photons at (`trace`, `time`), with the calibrated shapes, scatter and noise.

    The model knows only averaged samples, so each is repeated to fill its share of the trace.
    """
    model, interval = calibration.weighted, calibration.sample_interval
    assert model is not None
    averaged = -(-samples // model.decimation)
    position = (time / interval - (model.decimation - 1) / 2) / model.decimation
    amplitude = rng.normal(1, _scatter_within_a_kind(model, interval), len(time))
    is_slow = rng.random(len(time)) < model.slow_share
    # The detector remembers photons from before the trace, so the sum begins with the earliest.
    run_up = max(-math.floor(position.min(initial=0)), 0) if model.memory else 0
    linear, position = np.zeros((traces, run_up + averaged)), position + run_up
    # A slow pulse sets in with its photon, so its edge comes late.
    position = position + is_slow * _median_delay(model) / (model.decimation * interval)
    for pulse, chosen in zip(usual_and_slow(model), (~is_slow, is_slow), strict=True):
        photons = trace[chosen], position[chosen], amplitude[chosen]
        table, delays = tabulated(pulse, model.decimation, interval)
        linear += sum_of_pulses(table, delays, linear.shape, *photons)
    output = model.respond(linear, model.decimation * interval)[:, run_up:]
    volts = calibration.polarity * (model.baseline + output + _noise(model, output.shape, rng))
    repeated = np.repeat(volts.astype(np.float32), model.decimation, axis=1)[:, :samples]
    # A ripple that averages to zero keeps the repeats from looking like a clipped stretch.
    ripple = np.resize(np.array([1, -1], np.float32), samples) * np.float32(1e-4 * model.template.height)
    return Traces(repeated + ripple * (model.decimation > 1), interval)


def usual_and_slow(model: WeightedCalibration) -> tuple[Template, Template]:
    """Return the two pulses of which the template is the mean, with their edges lined up."""
    template, share = model.pulse, model.slow_share
    if not share:
        return template, template
    delays = -model.slow_smear * np.log((np.arange(SMEAR_POINTS) + 0.5) / SMEAR_POINTS)
    slow = template(template.time + _median_delay(model) - delays[:, None]).mean(axis=0)
    usual = (template.volts - share * slow) / (1 - share)
    return Template(template.time, usual), Template(template.time, slow)


def _scatter_within_a_kind(model: WeightedCalibration, sample_interval: float) -> float:
    """Slow pulses are fitted as lower ones, so the calibrated scatter already holds their difference."""
    first, last = model.template.time[[0, -1]] / (model.decimation * sample_interval)
    delays = np.arange(first - len(model.whitener), last, dtype=float)
    mean, usual, slow = (
        whiten(sampled_pulse(pulse, model.decimation, sample_interval, delays), model.whitener)
        for pulse in (model.pulse, *usual_and_slow(model))
    )
    between = model.slow_share * (1 - model.slow_share) * float((usual - slow) @ mean / (mean @ mean)) ** 2
    return math.sqrt(max(model.amplitude_scatter**2 - between, 0))


def _median_delay(model: WeightedCalibration) -> float:
    return math.log(2) * model.slow_smear


def _noise(model: WeightedCalibration, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Run the whitener backwards."""
    order = len(model.whitener) - 1
    white = rng.standard_normal(shape)
    opening = linalg.solve_triangular(model.whitener[:order, :order], white[:, :order].T, lower=True).T
    taps = model.whitener[-1, ::-1]
    white[:, :order] = signal.lfilter(taps, [1.0], opening)
    return signal.lfilter([1.0], taps, white)

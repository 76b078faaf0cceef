"""Correct g2 at short lags, where the fit moves pairs between bins, loses some and invents others."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..calibration import Calibration
from ..notes import Note
from .curve import G2
from .response import PROBES_PER_ROUND, measure_response, round_duration
from .tally import Tally
from .unfolding import Unfolding

CELLS_PER_RISE = 16
PROBED_RISES = 6  # No fit worth having disturbs pairs further apart than this.
MOST_CELLS = 2000
SPARE_ROUNDS, MOST_ROUNDS = 5, 32


def fine_cells(calibration: Calibration, bin_width: float) -> tuple[float, int]:
    """Return the width and number of the cells in which to count short lags. Whole cells make up a bin."""
    rise_time = calibration.template.rise_time
    width = bin_width / math.ceil(bin_width * CELLS_PER_RISE / rise_time)
    return width, min(math.ceil(PROBED_RISES * rise_time / width), MOST_CELLS)


def corrected(curve: G2, bins: Tally, cells: Tally, calibration: Calibration) -> G2:
    """Return the curve of `bins` with short lags corrected, or with a note that says why they are not."""
    width, count = fine_cells(calibration, curve.bin_width)
    background = _rounded_rate(cells.rates[0], calibration)
    pilot = measure_response(calibration, background, PROBED_RISES * calibration.template.rise_time, rounds=1)
    # Correct as far as the fit disturbs pairs, and probe as far as pairs can stray into that range.
    reach = max(2.5 * pilot.resolution, pilot.resolution + pilot.stray)
    span, used = reach + 1.25 * pilot.stray, math.ceil(min(reach, pilot.span) / width)
    if span > pilot.span:
        return _noted(curve, "at this rate and noise the fit does not resolve pairs well enough")
    if span > count * width:
        return _noted(curve, "the bins are too narrow")
    if not cells.expected[:used].all():
        return _noted(curve, "the live windows are too short")

    response = measure_response(calibration, background, span, _rounds(cells, calibration, span))
    unfolding = Unfolding(response, width, used, cells.rates[0])
    # Row k averages the cells of bin k. Bins beyond the reach have no row, and stay as they are.
    owner = np.arange(used) // round(curve.bin_width / width)
    near = np.arange(min(owner[-1] + 1, len(curve.lag)))
    average = (owner == near[:, None]) * cells.expected[:used] / bins.expected[near, None]
    unfold, measured = average @ unfolding.matrix, cells.ratio[:used]

    value, deviations, from_response = curve.g2.copy(), bins.deviations, np.zeros(len(curve.lag))
    value[near] += unfold @ (measured - unfolding.splits) - average @ measured
    deviations[:, near] += cells.deviations[:, :used] @ (unfold - average).T
    template_error = _template_error(calibration, curve, response.resolution)[near]
    from_response[near] = unfolding.variance(average, measured) + (template_error * value[near]) ** 2
    error = np.sqrt(bins.error(deviations) ** 2 + from_response)
    return replace(curve, g2=value, error=error, resolution=response.resolution)


def _rounded_rate(rate: float, calibration: Calibration) -> float:
    """Round to steps of a fifth, and a background that rarely touches a probe to none, to reuse responses."""
    return 0.0 if rate * calibration.template.decay_time < 0.02 else 2 ** (round(4 * math.log2(rate)) / 4)


def _rounds(cells: Tally, calibration: Calibration, span: float) -> int:
    """Probe until the response is better known than the data, but fit little more than half as much again."""
    rate, live_time = cells.rates[0], cells.live_time[:, 0].sum()
    for_pairs = 4 * rate**2 * span * live_time
    for_splits = 6 * math.sqrt(live_time / span)
    # Even a short run can spare a few rounds, unless pile-up makes them slow.
    spare = SPARE_ROUNDS / (1 + (rate * calibration.template.decay_time) ** 2)
    affordable = spare + live_time / (2 * round_duration(calibration, span))
    return math.ceil(min(max(for_pairs, for_splits) / PROBES_PER_ROUND, affordable, MOST_ROUNDS))


def _template_error(calibration: Calibration, curve: G2, resolution: float) -> Floats:
    """Return the relative error of each bin from noise in the template, which the probes cannot show.

    A template of N photons keeps 1/√N of the noise, so each photon of a close pair mistimes the other by
    jitter/√N. That moves the two edges of a bin independently. Where the two rising edges run together,
    calibrations of one detector were found to disagree by twice as much.
    """
    model = calibration.weighted
    if model is None or not model.template_photons:
        return np.zeros_like(curve.lag)
    error = 2 * model.jitter / math.sqrt(model.template_photons) / max(curve.bin_width, resolution / 2)
    return np.where(curve.lag < 1.5 * resolution, 2 * error, error)


def _noted(curve: G2, reason: str) -> G2:
    note = Note("uncorrected", f"short lags are not corrected: {reason}")
    return replace(curve, notes=(*curve.notes, note))

"""Correct g2 at short lags, where the fit moves pairs between bins, loses some and invents others."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..calibration import Calibration
from ..notes import Note
from .curve import G2
from .response import PROBES_PER_ROUND, measure_response
from .tally import Tally
from .unfolding import Unfolding

CELLS_PER_RISE = 16  # Cells are then about as wide as a single photon's timing jitter, or narrower.
PILOT_RISES = 6  # The first probes reach this many rise times; a working fit needs about 2.
MOST_CELLS = 2000  # The unfolding inverts a matrix of this size.
PROBE_ERROR = 0.5  # The wanted error from the probes, over that from counting. It adds 12 % to the total.
MOST_ROUNDS = 32  # Rounds of probes. Each takes 0.1 to 0.2 s, so the correction stays within seconds.
NO_BACKGROUND = 0.02  # Below this many photons in a decay time, probes are simulated without other light.


def fine_cells(calibration: Calibration, bin_width: float) -> tuple[float, int]:
    """Return the width and number of the cells in which to count short lags. Whole cells make up a bin."""
    rise_time = calibration.template.rise_time
    width = bin_width / math.ceil(bin_width * CELLS_PER_RISE / rise_time)
    return width, min(math.ceil(PILOT_RISES * rise_time / width), MOST_CELLS)


def corrected(curve: G2, bins: Tally, cells: Tally, calibration: Calibration) -> G2:
    """Return `curve` with its short lags corrected, or with a note that says why they are not.

    `bins` holds the pairs of the curve's bins, and `cells` those of the `fine_cells`.
    docs/equations.md gives the steps as equations.
    """
    width, count = fine_cells(calibration, curve.bin_width)
    background = _rounded_rate(cells.rates[0], calibration)
    pilot = measure_response(calibration, background, PILOT_RISES * calibration.template.rise_time, rounds=1)
    # The fit misplaces unresolved pairs by up to `stray`, so lags are disturbed as far as `reach`. Pairs
    # from another `stray` beyond can land within the reach, so the probes must `span` those too.
    reach = pilot.resolution + pilot.stray
    span, used = reach + pilot.stray + width, math.ceil(min(reach, pilot.span) / width)
    if span > pilot.span:
        return _noted(curve, "at this rate and noise the fit does not resolve pairs well enough")
    if span > count * width:
        return _noted(curve, "the bins are too narrow")
    if not cells.expected[:used].all():
        return _noted(curve, "the live windows are too short")

    rounds = _rounds(cells, calibration, span, pilot.resolution)
    response = measure_response(calibration, background, span, rounds)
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
    """Round a rate to a quarter of an octave, so that similar runs share one cached response."""
    if rate * calibration.template.decay_time < NO_BACKGROUND:
        return 0.0
    return 2 ** (round(4 * math.log2(rate)) / 4)


def _rounds(cells: Tally, calibration: Calibration, span: float, resolution: float) -> int:
    """Return how many rounds of probes reach `PROBE_ERROR`, or as many as a few seconds allow."""
    rate, live_time = cells.rates[0], cells.live_time[:, 0].sum()
    # The error from N probe pairs is at most that of counting N measured pairs.
    for_pairs = rate**2 * span * live_time / PROBE_ERROR**2
    # One split among N lone probes adds 1 / (N rate w) to a first bin of width w, whose counting error is
    # 1 / (rate √(w live_time)). The narrowest bin that is worth using is half the resolution.
    for_splits = math.sqrt(live_time / (resolution / 2)) / PROBE_ERROR
    # Once pulses pile up, the fit's cost grows about as the square of the rate.
    affordable = MOST_ROUNDS / max(rate * calibration.template.decay_time, 1) ** 2
    return math.ceil(min(max(for_pairs, for_splits) / PROBES_PER_ROUND, affordable))


def _template_error(calibration: Calibration, curve: G2, resolution: float) -> Floats:
    """Return each bin's relative error from noise in the template, which the probes cannot show.

    A template of N photons keeps 1/√N of the noise, so each photon of a close pair mistimes the other by
    jitter/√N. Two photons and the two edges of a bin give a factor of √4. Below 1.5 resolutions, where the
    rising edges overlap, calibrations of one simulated detector were found to differ twice as much.
    """
    model = calibration.weighted
    if model is None or not model.template_photons:
        return np.zeros_like(curve.lag)
    error = 2 * model.jitter / math.sqrt(model.template_photons) / max(curve.bin_width, resolution / 2)
    return np.where(curve.lag < 1.5 * resolution, 2 * error, error)


def _noted(curve: G2, reason: str) -> G2:
    note = Note("uncorrected", f"short lags are not corrected: {reason}")
    return replace(curve, notes=(*curve.notes, note))

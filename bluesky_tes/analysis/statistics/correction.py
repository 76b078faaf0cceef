"""Correct g2 at short lags, where the fit moves pairs between bins, loses some and invents others.

In cells finer than the fit's jitter, the measured curve is ``response @ true + splits``. That cannot be
inverted outright, so the smoothest curve that explains it is sought. Only curvature is penalised: any level
and any slope come back unbiased, and nothing draws the answer towards 1.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Floats
from ..calibration import Calibration
from .curve import G2
from .response import PROBES_PER_ROUND, Response, measure_response, round_duration
from .tally import Tally

CELLS_PER_RISE = 16
PROBED_RISES = 4  # No fit worth having disturbs pairs further apart than this.
MOST_CELLS = 2000
MOST_ROUNDS = 32
STIFFNESS = 0.4  # Of the resolution; it makes the smoothing about one resolution wide.
BLUR = 0.3  # Of a lag's excess over the resolution, beyond which the response changes ever more slowly.


def fine_cells(calibration: Calibration, bin_width: float) -> tuple[float, int]:
    """Return the width and number of the cells in which to count short lags. Whole cells make up a bin."""
    rise_time = calibration.template.rise_time
    width = bin_width / math.ceil(bin_width * CELLS_PER_RISE / rise_time)
    return width, min(math.ceil(PROBED_RISES * rise_time / width), MOST_CELLS)


def corrected(curve: G2, bins: Tally, cells: Tally, calibration: Calibration) -> G2:
    """Return the curve of `bins` with short lags corrected, or with a note that says why they are not."""
    width, count = fine_cells(calibration, curve.bin_width)
    rate = _rounded_rate(cells.rates[0], calibration)
    pilot = measure_response(calibration, rate, PROBED_RISES * calibration.template.rise_time, rounds=1)
    reach = pilot.resolution + 2 * pilot.stray
    span = reach + 1.25 * pilot.stray
    used = math.ceil(reach / width)
    if span > pilot.separation.max():
        return _noted(curve, "at this rate and noise the fit does not resolve pairs well enough")
    if span > count * width:
        return _noted(curve, "the bins are too narrow")
    if not cells.expected[:used].all():
        return _noted(curve, "the live windows are too short")

    response = measure_response(calibration, rate, span, _rounds(cells, calibration, span))
    model = _Model.of(response, width, used, int(span / width), cells.rates[0])
    # Row k averages the cells of bin k. Bins beyond the reach have no row, and stay as they are.
    owner = np.arange(used) // round(curve.bin_width / width)
    near = np.arange(min(owner[-1] + 1, len(curve.lag)))
    average = (owner == near[:, None]) * cells.expected[:used] / bins.expected[near, None]
    unfold = average @ model.unfolding

    measured = cells.ratio[:used]
    value, deviations, simulation = curve.g2.copy(), bins.deviations, np.zeros(len(curve.lag))
    value[near] += unfold @ (measured - model.splits) - average @ measured
    deviations[:, near] += cells.deviations[:, :used] @ (unfold - average).T
    simulation[near] = model.variance(unfold, measured)
    error = np.sqrt(bins.error(deviations) ** 2 + simulation)
    return replace(curve, g2=value, error=error, resolution=response.resolution)


@dataclass(frozen=True, eq=False)
class _Model:
    """The response on a grid of cells, and the linear map that undoes it.

    Attributes
    ----------
    matrix
        Tag pairs in each measured cell (row) for one true pair in each cell (column).
    probes
        Probe pairs behind each column.
    splits, one_split
        What split photons add to the measured curve, and what each one among the probes stands for.
    blur
        Evens out, from cell to cell, what the response adds or takes away; this tames the probes' noise.
    smooth_fit
        Takes the measured cells to the smooth curve.
    unfolding
        Takes the measured cells to the corrected ones.
    """

    response: Response
    matrix: Floats
    probes: Floats
    splits: Floats
    one_split: float
    blur: Floats
    smooth_fit: Floats
    unfolding: Floats

    @classmethod
    def of(cls, response: Response, width: float, measured: int, true: int, rate: float) -> Self:
        rows, columns = np.arange(measured + 1) * width, np.arange(true + 1) * width
        probes = np.histogram(response.separation, columns)[0].astype(float)
        counts = np.histogram2d(response.lag, response.separation[response.pair], [rows, columns])[0]
        # Photons that are missed or invented at random are in the measured rate already.
        matrix = counts / probes.clip(min=1) / response.lone_tags.mean() ** 2
        one_split = 1 / (response.lone_tags.sum() * rate * width)
        splits = one_split * np.histogram(response.split_lag, rows)[0]

        lag = rows[1:] - width / 2
        blur = np.exp(
            -0.5 * ((lag - lag[:, None]) / (BLUR * (lag - response.resolution)).clip(width / 9)[:, None]) ** 2
        )
        blur /= blur.sum(axis=1, keepdims=True)
        unchanged = np.eye(measured, true)
        forward = unchanged + blur @ (matrix - unchanged)

        weighted = forward.T / forward.sum(axis=1).clip(min=0.05)
        curvature = np.diff(np.eye(true), 2, axis=0) * (STIFFNESS * response.resolution / width) ** 2
        smooth_fit = np.linalg.solve(weighted @ forward + curvature.T @ curvature, weighted)
        # Where pairs are resolved, what the smooth curve leaves unexplained is real detail, and is kept.
        kept = np.clip(lag / response.resolution - 0.5, 0, 1)
        unfolding = smooth_fit[:measured] + kept[:, None] * (np.eye(measured) - forward @ smooth_fit)
        return cls(response, matrix, probes, splits, one_split, blur, smooth_fit, unfolding)

    def variance(self, unfold: Floats, measured: Floats) -> Floats:
        """Return the variance of ``unfold @ measured`` that comes of the limited number of probes."""
        curve = self.smooth_fit @ (measured - self.splits)
        effect = unfold @ self.blur
        per_probe = (effect**2 @ self.matrix - (effect @ self.matrix) ** 2).clip(min=0)
        from_pairs = per_probe @ (curve**2 / self.probes.clip(min=1))
        # One more split than was seen, because seeing none does not show that there are none.
        from_splits = self.one_split * unfold**2 @ self.splits + (self.one_split * unfold[:, 0]) ** 2
        tags = self.response.lone_tags
        from_efficiency = (2 * unfold @ (measured - self.splits)) ** 2 * tags.var() / tags.size
        return from_pairs + from_splits + from_efficiency


def _rounded_rate(rate: float, calibration: Calibration) -> float:
    """Round to steps of a fifth, and a background that rarely touches a probe to none, to reuse responses."""
    return 0.0 if rate * calibration.template.decay_time < 0.02 else 2 ** (round(4 * math.log2(rate)) / 4)


def _rounds(cells: Tally, calibration: Calibration, span: float) -> int:
    """Probe until the response is better known than the data, but for less time than the data took to fit."""
    rate, live_time = cells.rates[0], cells.live_time[:, 0].sum()
    for_pairs = 4 * rate**2 * span * live_time
    for_splits = 6 * math.sqrt(live_time / span)
    affordable = live_time / (2 * round_duration(calibration, span))
    return math.ceil(min(max(for_pairs, for_splits) / PROBES_PER_ROUND, affordable, MOST_ROUNDS))


def _noted(curve: G2, reason: str) -> G2:
    return replace(curve, notes=(*curve.notes, f"short lags are not corrected: {reason}"))

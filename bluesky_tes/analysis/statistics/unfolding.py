"""Undo the fit's response, on a grid of cells finer than its jitter.

The measured curve is ``response @ true + splits``. That cannot be inverted outright, so the smoothest
curve that explains it is sought. Only curvature is penalised: any level and any slope come back unbiased,
and nothing draws the answer towards 1.
"""

import numpy as np

from ..arrays import Floats
from .response import Response

STIFFNESS = 0.5  # In resolutions; it makes the smoothing about one resolution wide.
BLUR = 0.3  # Of a lag's excess over the resolution, beyond which the response changes ever more slowly.


class Unfolding:
    """The linear map from measured cells to corrected ones: ``matrix @ (measured - splits)``.

    Parameters
    ----------
    response
        Its probes reach further than the measured cells, which also receive pairs from beyond.
    width, cells
        Seconds in a cell, and the number of cells to correct.
    rate
        Measured photons a second, against whose chance pairs the split photons are weighed.
    """

    def __init__(self, response: Response, width: float, cells: int, rate: float) -> None:
        edges = np.arange(int(response.span / width) + 1) * width
        rows = edges[: cells + 1]
        self._lone_tags = response.lone_tags
        self._probes = np.histogram(response.separation, edges)[0].clip(min=1)
        landed = np.histogram2d(response.lag, response.separation[response.pair], [rows, edges])[0]
        # Photons that are missed or invented at random are in the measured rate already.
        self._sampled = landed / self._probes / self._lone_tags.mean() ** 2
        self._one_split = 1 / (self._lone_tags.sum() * rate * width)
        self.splits = self._one_split * np.histogram(response.split_lag, rows)[0]

        step = width / response.resolution
        lag = (np.arange(cells) + 0.5) * step
        self._blur = _blur(lag, step)
        unchanged = np.eye(*landed.shape)
        forward = unchanged + self._blur @ (self._sampled - unchanged)
        self._smooth_curve, explained = _smooth_fit(forward, step)
        # Where pairs are resolved, what the smooth curve leaves unexplained is real detail, and is kept.
        kept = np.clip(lag - 0.5, 0, 1)
        self.matrix = self._smooth_curve[:cells] + kept[:, None] * (np.eye(cells) - explained)

    def variance(self, average: Floats, measured: Floats) -> Floats:
        """Return what the limited number of probes adds to the variance of averages of corrected cells."""
        unfold, paired = average @ self.matrix, measured - self.splits
        effect = unfold @ self._blur
        per_probe = (effect**2 @ self._sampled - (effect @ self._sampled) ** 2).clip(min=0)
        from_pairs = per_probe @ ((self._smooth_curve @ paired) ** 2 / self._probes)
        # One more split than was seen, because seeing none does not show that there are none.
        from_splits = self._one_split * unfold**2 @ self.splits + (self._one_split * unfold[:, 0]) ** 2
        from_efficiency = (2 * unfold @ paired) ** 2 * self._lone_tags.var() / self._lone_tags.size
        return from_pairs + from_splits + from_efficiency


def _blur(lag: Floats, step: float) -> Floats:
    """Even out what the response adds to or takes from resolved lags, which tames the probes' noise."""
    spread = np.maximum(BLUR * (lag - 1), step / 10)
    weights = np.exp(-0.5 * ((lag - lag[:, None]) / spread[:, None]) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def _smooth_fit(forward: Floats, step: float) -> tuple[Floats, Floats]:
    """Return the maps from measured cells to the smooth true curve, and to the part of them it explains.

    A template whose edge is 1 % too sharp makes close pairs seem further apart, enough to take several
    percent from the first bin. No calibration is that sure, so the size of this shift is fitted too.
    """
    true_cells = forward.shape[1]
    # The shift adds to the square of a separation, and dies out once the two edges stand apart.
    edge = np.arange(1, true_cells + 1) * step
    moved_past = np.exp(-((edge / 2) ** 2)) / edge
    design = np.column_stack([forward, forward @ np.diff(moved_past, prepend=0) * step])
    curvature = np.diff(np.eye(true_cells, true_cells + 1), 2, axis=0) * (STIFFNESS / step) ** 2
    weighted = design.T / forward.sum(axis=1).clip(min=0.05)
    solution = np.linalg.solve(weighted @ design + curvature.T @ curvature, weighted)
    return solution[:-1], design @ solution

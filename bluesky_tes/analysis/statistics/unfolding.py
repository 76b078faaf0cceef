"""Undo what the fit does to the lags of close pairs. docs/equations.md derives this with the same symbols.

Lags are counted in cells that are narrower than the fit's timing jitter. The measured g2 of the cells is

    measured = forward @ true + splits

where ``forward[i, j]`` is the chance that a pair in cell j is found in cell i, and `splits` counts single
photons that were found as two. Inverting `forward` would amplify the noise without limit, so the smoothest
curve that explains the measurement is found instead. Only curvature is penalised. Any level and any slope
therefore come back without bias, and nothing pulls the result towards 1.
"""

import numpy as np

from ..arrays import Floats
from .response import Response

# Lengths here are in units of the fit's resolution. docs/equations.md shows what changing each one does.
STIFFNESS = 0.5  # The length over which the true curve is smoothed; the kernel is about twice as wide.
BLUR = 0.3  # The response is averaged over this share of the distance by which a lag exceeds the resolution.
EDGE_OVERLAP = 2.0  # Two rising edges overlap up to about this separation; a resolution is half a rise time.
LEAST_WEIGHT = 0.05  # Avoids dividing by zero: an empty cell is weighted as if it kept this share of pairs.


class Unfolding:
    """The linear map from measured cells to corrected ones: ``matrix @ (measured - splits)``.

    Parameters
    ----------
    response
        What the fit made of simulated pairs, the probes. They must reach beyond the corrected cells,
        because those also receive pairs from longer lags.
    width, cells
        Seconds in a cell, and the number of cells to correct.
    rate
        Measured photons a second.

    Attributes
    ----------
    splits
        What photons that were fitted as two add to the g2 of each cell.
    matrix
        The map, with a row for each corrected cell and a column for each measured one.
    """

    def __init__(self, response: Response, width: float, cells: int, rate: float) -> None:
        true_edges = np.arange(int(response.span / width) + 1) * width
        measured_edges = true_edges[: cells + 1]
        self._lone_tags = response.lone_tags

        # Where the probes of each true cell were found. Photons that are missed or invented at random
        # change the measured rate just as they change the pairs, so that efficiency is divided out.
        self._probes = np.histogram(response.separation, true_edges)[0].clip(min=1)
        found = np.histogram2d(response.lag, response.separation[response.pair], [measured_edges, true_edges])
        self._sampled = found[0] / self._probes / self._lone_tags.mean() ** 2

        # By chance, a tag has ``rate * width`` partners in a cell. Splits come on top of those.
        self._one_split = 1 / (self._lone_tags.sum() * rate * width)
        self.splits = self._one_split * np.histogram(response.split_lag, measured_edges)[0]

        # The probes are few, so their deviation from a perfect fit is averaged over neighbouring cells.
        step = width / response.resolution
        lag = (np.arange(cells) + 0.5) * step
        self._blur = _blur(lag, step)
        perfect = np.eye(*self._sampled.shape)
        forward = perfect + self._blur @ (self._sampled - perfect)

        # At lags that the fit resolves, what the smooth curve leaves unexplained is real detail. It is
        # added back, with a weight that grows from 0 at half the resolution to 1 at one and a half.
        self._smooth_curve, explained = _smooth_fit(forward, step)
        kept = np.clip(lag - 0.5, 0, 1)
        self.matrix = self._smooth_curve[:cells] + kept[:, None] * (np.eye(cells) - explained)

    def variance(self, average: Floats, measured: Floats) -> Floats:
        """Return the variance that the limited number of probes adds to each bin.

        A row of `average` holds the weight of each cell in one bin; `measured` is the g2 of the cells.
        """
        unfold, paired = average @ self.matrix, measured - self.splits
        # Each probe is found in one cell, so its effect on a bin has a multinomial variance.
        effect = unfold @ self._blur
        per_probe = (effect**2 @ self._sampled - (effect @ self._sampled) ** 2).clip(min=0)
        from_pairs = per_probe @ ((self._smooth_curve @ paired) ** 2 / self._probes)
        # Splits are Poissonian. One more is allowed for, because seeing none does not prove there are none.
        from_splits = self._one_split * unfold**2 @ self.splits + (self._one_split * unfold[:, 0]) ** 2
        # The efficiency enters squared, so its relative error counts twice.
        from_efficiency = (2 * unfold @ paired) ** 2 * self._lone_tags.var() / self._lone_tags.size
        return from_pairs + from_splits + from_efficiency


def _blur(lag: Floats, step: float) -> Floats:
    """Return Gaussian weights that average over more cells at longer lags, and not below the resolution."""
    spread = np.maximum(BLUR * (lag - 1), step / 10)  # A tenth of a cell averages nothing.
    weights = np.exp(-0.5 * ((lag - lag[:, None]) / spread[:, None]) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def _smooth_fit(forward: Floats, step: float) -> tuple[Floats, Floats]:
    """Return the maps from measured cells to the smooth true curve, and to the cells that this predicts.

    If the template's edge is 1 % too sharp, close pairs seem further apart, and the first bin loses several
    per cent. No calibration is that exact, so the size of this shift is one more unknown of the fit.
    """
    true_cells = forward.shape[1]
    # The shift adds a constant to the square of a separation s. So it moves pairs past s in proportion to
    # 1 / s, for as long as the two edges overlap.
    edge = np.arange(1, true_cells + 1) * step
    moved_past = np.exp(-((edge / EDGE_OVERLAP) ** 2)) / edge
    design = np.column_stack([forward, forward @ np.diff(moved_past, prepend=0) * step])
    curvature = np.diff(np.eye(true_cells, true_cells + 1), 2, axis=0) * (STIFFNESS / step) ** 2
    # A cell's variance is proportional to the pairs that it gets from a flat curve.
    weighted = design.T / forward.sum(axis=1).clip(min=LEAST_WEIGHT)
    solution = np.linalg.solve(weighted @ design + curvature.T @ curvature, weighted)
    return solution[:-1], design @ solution

"""Find and subtract what does not belong to a flash: stray photons, spikes and baseline steps."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..tags import Flag
from .kernels import SIZE, Singles, best_shapes, fit_residuals
from .matching import Match, Matcher
from .model import pulse_end

# The fall in χ² from which a stray photon or a glitch is accepted: 3.6 and 5.5 standard deviations.
STRAY_CHI2, GLITCH_CHI2 = 13, 30
LEAST_STRAY = 0.45  # Photons. Anything smaller is a variation of the flash's own shape.
LEAST_GLITCH = 0.1  # Of the flash's height. Anything smaller is subtracted too, but is not flagged.
NEAREST_STRAY = 0.7  # Rise times. A photon nearer than this to the flash cannot be told from it.
STRAY_TIMES = 130  # The most arrival times that are tried.
MOST_SPOILERS = 4


class Spoilers:
    """The whitened shapes of everything that may spoil a flash, one a row."""

    def __init__(self, matcher: Matcher) -> None:
        response = matcher.response
        empty, single = response([0, 1])
        single = single - empty
        earliest = -pulse_end(single)
        latest = response.points - response.onset - response.rise / 2
        delays = np.arange(earliest, latest, max(response.rise / 6, (latest - earliest) / STRAY_TIMES))
        delays = delays[abs(delays) >= NEAREST_STRAY * response.rise]
        points = np.arange(response.points)
        strays = np.interp(points - delays[:, None], points, single, left=0) @ matcher.projection
        spikes = matcher.whitener
        steps = np.cumsum(spikes[::-1], axis=0)[1:-1]
        self.shapes = np.concatenate([strays, spikes, steps]).astype(np.float32)
        self.is_stray = np.arange(len(self.shapes)) < len(strays)
        self.columns = self.shapes.T.copy()
        self.least = np.where(self.is_stray, LEAST_STRAY, -np.inf).astype(np.float32)
        self.needed = np.where(self.is_stray, STRAY_CHI2, GLITCH_CHI2).astype(np.float32)
        # The flash's own parameters can mimic a part of each shape. Only the rest is evidence for it.
        overlaps = matcher.slopes @ self.shapes.T
        mimicked = matcher.covariances @ overlaps
        whole = np.sum(self.shapes**2, axis=1)
        self.norms = np.maximum(whole - np.sum(overlaps * mimicked, axis=1), 1e-3 * whole + 1e-12).astype(
            np.float32
        )
        # A spoiler nearly always lifts χ² by this much. Flashes below it are not searched, to save time.
        self.suspicious = np.clip(np.median(whole[self.is_stray]) / 10, STRAY_CHI2 / 2, 0.6 * GLITCH_CHI2)
        self.pull_on_size = mimicked[:, SIZE]


@lru_cache(maxsize=16)
def spoilers_for(matcher: Matcher) -> Spoilers:
    """Return the shapes, built only once for all the batches of a run."""
    return Spoilers(matcher)


def remove_spoilers(matcher: Matcher, whitened: Singles, match: Match, usual: Floats) -> NDArray[np.uint8]:
    """Subtract spoilers from `whitened`, fit those flashes again in `match`, and return the flags.

    `usual` is each flash's expected χ² per degree of freedom photon.
    """
    flags = np.zeros(len(whitened), np.uint8)
    spoilers = spoilers_for(matcher)
    rows = np.flatnonzero(match.chi2 > usual * (matcher.freedom + spoilers.suspicious))
    for _ in range(MOST_SPOILERS):
        node = match.node[rows]
        residuals = fit_residuals(whitened, rows, node, matcher.means, matcher.solvers, matcher.slopes)
        best, size = best_shapes(
            residuals, node, spoilers.columns, spoilers.norms, spoilers.least, spoilers.needed, usual[rows]
        )
        rows, node, size, best = (column[best >= 0] for column in (rows, node, size, best))
        if not rows.size:
            break
        is_large = abs(size) > LEAST_GLITCH * matcher.heights[node]
        flags[rows] |= np.where(
            spoilers.is_stray[best], Flag.STRAY.value, Flag.GLITCH.value * is_large
        ).astype(np.uint8)
        whitened[rows] -= size[:, None] * spoilers.shapes[best]
        added = match.variance[rows] - matcher.size_variances[node]
        added += spoilers.pull_on_size[node, best] ** 2 / spoilers.norms[node, best]
        match.update(rows, matcher.match(whitened[rows]))
        match.variance[rows] += added
    return flags

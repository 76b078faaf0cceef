"""Match single flashes against the calibrated pulses, weighting by the noise."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, ndimage

from ..arrays import Floats, Ints
from ..traces import Traces
from .kernels import DELAY, GAIN, PARAMETERS, SIZE, Singles, bin_windows, nearest_pulse
from .model import Response

WHOLE_WINDOW = 64  # Points. A window of no more is used as it is.
BINS = 32  # A longer one is reduced to this many numbers; twice as many did not narrow the peaks.
NODES_PER_PHOTON = 4
LEAST_NODES, MOST_NODES = 32, 400
BEYOND_TOP = 1.1  # The table of pulses is extrapolated to this multiple of the brightest measured flash.

# Standard deviations of the priors on the parameters that are fitted along with the size.
BLUR_RISES = 0.15  # Of the time over which a flash is smeared, in rise times.
GAIN_SCATTER = 0.005  # A saturated pulse shows the gain by its height, and then overrules this prior.


@dataclass
class Match:
    """The best-fitting pulse of each flash. `delay` is in samples, and `variance` is that of `size`."""

    size: Floats
    delay: Floats
    gain: Floats
    chi2: Floats
    variance: Floats
    node: Ints

    def update(self, rows: Ints, other: "Match") -> None:
        """Replace some rows."""
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)


class Matcher:
    """The tables for windows that hold the points from `first` to `stop` of a response."""

    def __init__(self, response: Response, first: int, stop: int) -> None:
        self.response, self.first = response, first
        self.edges = bin_edges(response, first, stop)
        self.bins = len(self.edges) - 1
        self.freedom = max(self.bins - 2, 1)
        points = np.arange(response.points)[:, None]
        self._averaging = averaging = ((self.edges[:-1] <= points) & (points < self.edges[1:])) / np.diff(
            self.edges
        )
        whitener = _whitener(averaging.T @ linalg.toeplitz(response.autocovariance) @ averaging)
        self.whitener = whitener.astype(np.float32)
        self.projection = averaging @ whitener  # From the points of a pulse to its whitened bins.

        reach = BEYOND_TOP * response.top
        count = int(np.clip(NODES_PER_PHOTON * reach, LEAST_NODES, MOST_NODES))
        self.sizes = np.linspace(0, reach, count)
        pulses = response(self.sizes)
        rate = np.gradient(pulses, axis=1)
        bend = ndimage.convolve1d(pulses, [1, -2, 1], mode="nearest")
        slopes = [response.slope(self.sizes), -rate / response.step, bend, np.gradient(bend, axis=1), pulses]
        self.heights = pulses.max(axis=1)
        self.means = (pulses @ self.projection).astype(np.float32)
        self.slopes = (np.stack(slopes, axis=1) @ self.projection).astype(np.float32)
        blur = (BLUR_RISES * response.rise) ** 2 / 2 + 1 / 8  # 1/8: what a delay of half a point leaves.
        priors = np.diag(np.array([1e3 * reach, response.jitter, blur, blur, GAIN_SCATTER]) ** -2.0)
        exact = self.slopes.astype(float)
        self.covariances = np.linalg.inv(exact @ exact.transpose(0, 2, 1) + priors)
        self.solvers = (self.covariances @ exact).astype(np.float32)
        self.size_variances = self.covariances[:, SIZE, SIZE].copy()

    def read(self, traces: Traces, polarity: int, trace: Ints, start: Ints) -> tuple[Singles, Floats]:
        """Return the bins of the windows that begin at the samples `start`, as `read_bins` does."""
        step = self.response.step
        return read_bins(traces, polarity, trace, start + self.first * step, (self.edges - self.first) * step)

    def match(self, whitened: Singles) -> Match:
        """Fit the whitened bins of flashes, one a row."""
        node, out = np.empty(len(whitened), np.int64), np.empty((PARAMETERS + 1, len(whitened)))
        nearest_pulse(whitened, self.sizes[1], self.means, self.solvers, self.slopes, node, out)
        return Match(out[SIZE], out[DELAY], out[GAIN], out[PARAMETERS], self.size_variances[node], node)

    def size_by_area(self, bins: Singles) -> Floats:
        """Estimate flashes beyond the table. The area keeps growing where the shape is no longer known."""
        weights, at_top, per_photon = self._area_law
        return self.response.top + (bins @ weights - at_top) / per_photon

    @cached_property
    def _area_law(self) -> tuple[Floats, float, float]:
        response, widths = self.response, np.diff(self.edges)
        before = self.edges[1:] <= max(response.onset, self.edges[1])
        lower, upper = response([0.7 * response.top, response.top]) @ self._averaging
        weights = np.where(before, -widths * widths[~before].sum() / widths[before].sum(), widths)
        return weights, upper @ weights, max((upper - lower) @ weights, 1e-30) / (0.3 * response.top)


@lru_cache(maxsize=16)
def matcher_for(response: Response, first: int, stop: int) -> Matcher:
    """Return a matcher, built only once for all the batches of a run."""
    return Matcher(response, first, stop)


def read_bins(traces: Traces, polarity: int, trace: Ints, start: Ints, edges: Ints) -> tuple[Singles, Floats]:
    """Return the mean volts between `edges`, in samples from each `start`, with pulses made positive.

    The bins are relative to each window's first sample, which is the second result.
    """
    bins, first = np.empty((trace.size, len(edges) - 1), np.float32), np.empty(trace.size)
    counts = np.ascontiguousarray(traces.counts)
    bin_windows(counts, trace, start, edges, float(polarity * traces.volts_per_count), bins, first)
    return bins, first + polarity * traces.offset


def bin_edges(response: Response, first: int, stop: int) -> Ints:
    """Return bins that are narrow on the rising edge, and widen in proportion to their distance from it."""
    if stop - first <= WHOLE_WINDOW:
        return np.arange(first, stop + 1)
    centre = max(response.onset - 1, first)
    before = centre - np.unique(np.geomspace(1, centre - first + 1, 6).astype(int) - 1)
    count = BINS - (before.size - 1)
    # Bin i is (1 + growth)^i points wide. Find the growth at which the bins fill the window.
    growth = np.linspace(0, 0.4, 3000)[:, None]
    ends = np.cumsum((1 + growth) ** np.arange(count), axis=1)
    ends = ends[np.argmax(ends[:, -1] >= stop - centre)]
    after = centre + np.rint(ends * (stop - centre) / ends[-1]).astype(int)
    return np.unique(np.concatenate([before, after]))


def _whitener(covariance: Floats) -> Floats:
    """Return the matrix that makes the noise of the bins white, and removes any constant baseline."""
    floor = 1e-6 * covariance.diagonal().mean()  # Keeps a band without noise from getting all the weight.
    factor = linalg.cholesky(covariance + floor * np.eye(len(covariance)), lower=True)
    inverse = linalg.solve_triangular(factor, np.eye(len(covariance)), lower=True).T
    constant = inverse.sum(axis=0)
    return inverse - np.outer(inverse @ constant, constant) / (constant @ constant)

"""Peaks and valleys of histograms, and V_high from that of pulse heights."""

import numpy as np
from scipy import ndimage, signal

from ..arrays import Bools, Floats
from ..errors import CalibrationError
from .model import Histogram

NOISE_PEAK = 3.0  # The maximum of a trace without photons, in units of the rms noise.
LEAST_PULSE = 5.5  # A lower peak of heights, in the same units, cannot be told from the noise's.
SIGNIFICANCE = 3.0  # Standard deviations by which a peak must stand out.
SAME_PEAK = 0.25  # The relative distance from a peak within which values belong to it: about 2 σ.


def near(values: Floats, peak: float) -> Bools:
    """Return which heights or areas belong to a peak."""
    return np.abs(values / peak - 1) < SAME_PEAK


def histogram(values: Floats) -> Histogram:
    """Bin positive values for display, leaving out the rare very large ones."""
    top = 1.15 * np.quantile(values, 0.999) if len(values) else 1.0
    counts, edges = np.histogram(values, int(np.clip(3 * np.sqrt(len(values)), 30, 200)), (0, top))
    return Histogram(edges, counts)


def height_valley(heights: Floats, noise: float) -> float:
    """Return the minimum between the heights of traces without and with photons."""
    pulses = heights[heights > LEAST_PULSE * noise]
    if not len(pulses):
        raise CalibrationError("no pulse stands clear of the noise: is the light on?")
    one_photon = first_peak(pulses)
    bandwidth = max(noise, one_photon / 20) * len(heights) ** -0.2
    grid, counts = _smoothed(heights, bandwidth, 0, one_photon)
    between = grid > NOISE_PEAK * noise
    grid, counts = grid[between], counts[between]
    if counts.min() > counts[-1] / 2:
        raise CalibrationError("the histogram of pulse heights has no valley between noise and one photon")
    # Where the floor is flat within counting errors, its middle is safer than its lowest point.
    return float(np.median(grid[counts <= counts.min() + np.sqrt(counts.min() / 2) + 0.25]))


def first_peak(values: Floats) -> float:
    """Return the lowest value at which positive values cluster beyond chance."""
    logs = np.log(values)
    grid, counts = _smoothed(logs, 0.08, logs.min() - 0.5, logs.max() + 0.5)
    peaks, shape = signal.find_peaks(counts, prominence=0)
    clear = (shape["prominences"] > SIGNIFICANCE * np.sqrt(counts[peaks] / np.sqrt(2))) & (
        counts[peaks] > counts.max() / 30
    )
    return float(np.exp(grid[peaks[clear | (counts[peaks] == counts.max())][0]]))


def _smoothed(values: Floats, bandwidth: float, start: float, stop: float) -> tuple[Floats, Floats]:
    """Count the values near each point of a grid, with Gaussian weights that peak at 1."""
    per_bandwidth = 8
    edges = np.arange(start, stop + 4 * bandwidth, bandwidth / per_bandwidth)
    counts = np.histogram(values, edges)[0].astype(float)
    counts = ndimage.gaussian_filter1d(counts, per_bandwidth) * per_bandwidth * np.sqrt(2 * np.pi)
    grid = (edges[:-1] + edges[1:]) / 2
    return grid[grid <= stop], counts[grid <= stop]

"""Levels read from histograms: V_high from pulse heights, and photon numbers from pulse areas."""

import numpy as np
from scipy import ndimage, optimize, signal, special

from ..arrays import Floats
from ..errors import CalibrationError
from .model import Histogram, Mixture

NOISE_PEAK = 3.0  # The maximum of a trace without photons, in units of the rms noise.
LEAST_PULSE = 5.5  # A lower peak of heights, in the same units, cannot be told from the noise's.
SIGNIFICANCE = 3.0  # Standard deviations by which a peak must stand out.
MAX_PEAKS = 10
MIN_SINGLES = 15
PRIOR_EVENTS = 2.0  # A nearly empty peak is drawn to even spacing as if by this many events.
STRAY_SHARE = 1e-3  # Events that belong to no peak.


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


def resolved_mixture(areas: Floats) -> Mixture:
    """Fit the peaks of the area histogram, or raise if they are not those of 1, 2, ... photons."""
    lowest = first_peak(areas)
    # In bright flashes single photons are rare, and the first clear peak may be the second or third.
    for photons in (1, 2, 3):
        if np.sum(np.abs(areas * photons / lowest - 1) < 0.25) >= MIN_SINGLES:
            mixture = fit_mixture(areas, lowest / photons)
            if is_resolved(mixture, areas):
                return mixture
    raise CalibrationError("the histogram of pulse areas has no separate peaks for one and two photons")


def is_resolved(mixture: Mixture, areas: Floats) -> bool:
    """Whether the first peak is narrow, is the lowest, and has the second at about twice its area."""
    one_photon = mixture.centres[0]
    # A lone broad peak may as well be the blur of a bright flash's photon numbers.
    has_second_peak = np.sum(np.abs(areas - mixture.centres[1]) < mixture.widths[1]) >= 5
    return bool(
        mixture.widths[0] < (0.22 if has_second_peak else 0.18) * one_photon
        and 1.7 < mixture.linearity < 2.3
        and np.mean(areas < one_photon / 2) < 0.03 * mixture.weights[0] + 2 / len(areas)
    )


def fit_mixture(areas: Floats, one_photon: float, *, poisson: bool = False) -> Mixture:
    """Fit Gaussian peaks of width σ₁√n by expectation maximisation, from a guess of the first."""
    peaks = int(np.clip(round(np.quantile(areas, 0.999) / one_photon), 3, MAX_PEAKS))
    n = np.arange(1.0, peaks + 1)
    areas = areas[(areas > one_photon / 2) & (areas < (peaks + 0.5) * one_photon)]
    stray = STRAY_SHARE / (peaks * one_photon)
    mixture = Mixture(n * one_photon, 0.12 * one_photon * np.sqrt(n), np.full(peaks, 1 / peaks))
    for _ in range(200):
        densities = mixture.densities(areas)
        previous = mixture
        mixture = _best_mixture(areas, densities / (densities.sum(1, keepdims=True) + stray), poisson)
        if np.allclose([mixture.centres, mixture.widths], [previous.centres, previous.widths], 1e-4, 0):
            break
    return mixture


def _best_mixture(areas: Floats, membership: Floats, poisson: bool) -> Mixture:
    """Return the likeliest peaks, given how far each event (row) belongs to each peak (column)."""
    events, totals = membership.sum(0), areas @ membership
    n = np.arange(1.0, len(events) + 1)
    centres = [0.0, totals[0] / events[0]]
    for total, count in zip(totals[1:], events[1:], strict=True):
        evenly_spaced = 2 * centres[-1] - centres[-2]
        centres.append((total + PRIOR_EVENTS * evenly_spaced) / (count + PRIOR_EVENTS))
    variance = np.sum(membership * (areas[:, None] - centres[1:]) ** 2 / n) / events.sum()
    widths = np.sqrt(variance * n)
    if not poisson:
        return Mixture(np.array(centres[1:]), widths, (events + 0.5) / (events + 0.5).sum())

    def weights(mean: float) -> Floats:
        return special.softmax(n * np.log(mean) - special.gammaln(n + 1))

    best = optimize.minimize_scalar(lambda mean: -events @ np.log(weights(mean)), bounds=(1e-4, 2 * len(n)))
    return Mixture(np.array(centres[1:]), widths, weights(best.x), float(best.x))


def least_overlap_thresholds(mixture: Mixture) -> Floats:
    """Return half the first peak's area, then the areas at which neighbouring weighted peaks cross."""
    centres = mixture.centres
    thresholds = [centres[0] / 2]
    for lower in range(len(centres) - 1):
        grid = centres[lower] + np.linspace(0.25, 0.75, 501) * (centres[lower + 1] - centres[lower])
        below, above = mixture.densities(grid).T[lower : lower + 2]
        crossings = np.flatnonzero(above > below)
        thresholds.append(grid[crossings[0]] if crossings.size else grid[-1])
    # The fitted crossings are uneven, so one more at the peaks' own spacing sets the step that repeats.
    spacing = centres[-1] / len(centres)
    return np.array([*thresholds, centres[-1] + spacing / 2, centres[-1] + 3 * spacing / 2])

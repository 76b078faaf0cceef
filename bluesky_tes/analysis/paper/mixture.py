"""Photon numbers from pulse areas: Gaussian peaks, and the thresholds between them."""

import numpy as np
from scipy import optimize, special

from ..arrays import Floats
from ..errors import CalibrationError
from .histograms import first_peak, near
from .model import Mixture

MAX_PEAKS = 10  # Higher photon numbers get thresholds at the spacing of these.
MIN_SINGLES = 15  # One-photon pulses; the average of fewer is too noisy for a template.
PRIOR_EVENTS = 2.0  # A nearly empty peak is drawn to even spacing as if by this many events.
STRAY_SHARE = 1e-3  # The share of events that may belong to no peak.


def resolved_mixture(areas: Floats) -> Mixture:
    """Fit the peaks of the area histogram, or raise if they are not those of 1, 2, ... photons."""
    lowest = first_peak(areas)
    # In bright flashes single photons are rare, and the first clear peak may be the second or third.
    for photons in (1, 2, 3):
        if np.sum(near(areas, lowest / photons)) >= MIN_SINGLES:
            mixture = fit_mixture(areas, lowest / photons)
            if is_resolved(mixture, areas):
                return mixture
    raise CalibrationError("the histogram of pulse areas has no separate peaks for one and two photons")


def is_resolved(mixture: Mixture, areas: Floats) -> bool:
    """Whether the first peak is narrow, is the lowest, and has the second at about twice its area."""
    one_photon = mixture.centres[0]
    # Peaks 0.22 of their spacing wide overlap by a few per cent. Without a second peak, ask for a narrower
    # one, since a single broad peak may be the unresolved photon numbers of a bright flash.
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

"""Find the photon-number peaks among the areas of flashes, and tell which peak is which number.

Nothing here depends on how often each number occurs. Only the spacing of the peaks is used.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, signal, stats

from ..arrays import Floats, Ints
from ..errors import CalibrationError

HISTOGRAM_BINS = 4096
# A peak must stand this far above the valleys beside it. The unit is the Poisson error of one count;
# 4.5 is a difference of 3.2 standard deviations, which an isolated peak of 8 flashes reaches.
PROMINENCE = 4.5
FAINT_SIGNIFICANCE = 2.2  # Standard deviations, for a peak at a predicted place. It takes 5 flashes.
DEEPEST_VALLEY = 0.75  # Of the peak's height. Gaussian peaks 0.34 photons wide have such valleys.
SPACING_TOLERANCE = 0.3  # Photons by which a peak may miss the place that the peaks below it predict.
SPACING_MEMORY = 5  # Peaks over which the spacing is averaged.
LAW_FLASHES = 30  # In a peak's width, the smooth law through all peaks counts as this many flashes.
WIDEST_PEAK = 0.34  # Photons.

UNRESOLVED = "photon numbers are not resolved: add an input of dimmer flashes, or reduce the noise"


@dataclass(frozen=True)
class Peaks:
    """The area at each photon number that has a peak, from 0. The last may be a guess beyond `resolved`."""

    numbers: Ints
    areas: Floats
    resolved: int
    anchored: bool

    def size(self, area: Floats) -> Floats:
        """Convert areas to photons. Beyond the last peak, the area is taken to grow as it did before."""
        below = max(len(self.areas) - 1 - SPACING_MEMORY, 0)
        last = (self.numbers[-1] - self.numbers[below]) / (self.areas[-1] - self.areas[below])
        size = np.interp(area, self.areas, self.numbers)
        size += np.minimum(area - self.areas[0], 0) * self.numbers[1] / (self.areas[1] - self.areas[0])
        return size + np.maximum(area - self.areas[-1], 0) * last


def number_peaks(area: Floats, noise: float) -> Peaks:
    """Number the peaks in the areas of flashes. `noise` is the standard deviation of an empty flash's."""
    places = find_peaks(area, noise)
    lit = places[places > 2.5 * noise]
    if not lit.size:
        raise CalibrationError("no photon-number peak stands out: the light is too dim, or too noisy")
    empty = places[places <= 2.5 * noise]
    zero = float(empty[np.argmin(abs(empty))]) if empty.size else 0.0
    spacing = min(lit[0] - zero, float(np.median(np.diff(lit[:6])))) if lit.size > 1 else lit[0] - zero
    origin = [(-1, zero)] if lit[0] - zero < 1.5 * spacing else []
    steps, areas, ordered = [0], [lit[0]], np.sort(area)
    while following := _next_peak(lit, areas[-1], spacing) or _faint_peak(ordered, areas[-1], spacing):
        steps.append(steps[-1] + following[0])
        areas.append(following[1])
        known = [*origin, *zip(steps, areas, strict=True)][-1 - SPACING_MEMORY :]
        spacing = (areas[-1] - known[0][1]) / (steps[-1] - known[0][0])
    if len(areas) == 1:
        _check_lone_peak(area, zero, lit[0], noise)
    first = _first_number(np.array(steps), np.array(areas) - zero)
    if first > 1 and np.sum(np.diff(steps) == 1) < 3:  # Chance dips in a broad hump look like this.
        raise CalibrationError(UNRESOLVED)
    numbers = np.array([0, *(first + step for step in steps)])
    resolved = int(numbers[-1])
    # A few flashes do not prove a peak, but they place it better than the area alone does.
    place, inside, _ = _look_near(ordered, areas[-1] + spacing, spacing)
    if inside >= 4 and abs((place - areas[-1]) / spacing - 1) < 1.5 * SPACING_TOLERANCE:
        numbers, areas = np.append(numbers, resolved + 1), [*areas, place]
    return Peaks(numbers, np.array([zero, *areas]), resolved, anchored=bool(empty.size) and first == 1)


def _next_peak(places: Floats, last: float, spacing: float) -> tuple[int, float] | None:
    """Return the photons from the last peak to the next that fits the spacing, and its place."""
    for index, place in enumerate(places):
        distance = (place - last) / spacing
        if distance > 0.5 and abs(distance - round(distance)) < SPACING_TOLERANCE:
            # After a gap, a peak may be chance or the detector's ceiling, unless another one follows it.
            is_followed = (abs((places[index + 1 :] - place) / spacing - 1) < SPACING_TOLERANCE).any()
            if round(distance) == 1 or is_followed or (round(distance) == 2 and index < 2):
                return round(distance), float(place)
    return None


def _faint_peak(ordered: Floats, last: float, spacing: float) -> tuple[int, float] | None:
    """Look for a peak where the spacing predicts one. There, fewer flashes are enough to show it."""
    place, inside, beside = _look_near(ordered, last + spacing, spacing)
    is_clear = (
        inside - beside > FAINT_SIGNIFICANCE * np.sqrt(inside + beside) and beside < DEEPEST_VALLEY * inside
    )
    return (1, place) if is_clear and abs((place - last) / spacing - 1) < SPACING_TOLERANCE else None


def _look_near(ordered: Floats, place: float, spacing: float) -> tuple[float, int, int]:
    """Return where flashes gather near a place, and the counts in the inner and outer half of a spacing."""
    for _ in range(3):
        first, stop = np.searchsorted(ordered, place + spacing * np.array([-0.45, 0.45]))
        place = float(np.mean(ordered[first:stop])) if stop > first else place
    counts = np.diff(np.searchsorted(ordered, place + spacing * np.array([-0.5, -0.25, 0.25, 0.5])))
    return place, counts[1], counts[0] + counts[2]


def find_peaks(area: Floats, noise: float) -> Floats:
    """Return the places of the significant peaks, at the smoothing that shows them best."""
    low, high = -6 * noise, float(np.max(area)) + 6 * noise
    width = max((high - low) / HISTOGRAM_BINS, noise / 8)
    counts, edges = np.histogram(area, int((high - low) / width) + 1, (low, high))
    best, best_score = np.empty(0), 0.0
    for smoothing in np.geomspace(max(noise / 2, width), max((high - low) / 12, noise), 16):
        bins = smoothing / width
        # Scaled so that its variance equals its mean; the square root then has a Poisson error of 1.
        density = ndimage.gaussian_filter1d(counts * 2 * np.sqrt(np.pi) * bins, bins, mode="constant")
        level = 2 * np.sqrt(np.pad(density, 1) + 3 / 8)
        peaks, found = signal.find_peaks(level, prominence=PROMINENCE)
        is_deep = (1 - found["prominences"] / level[peaks]) ** 2 < DEEPEST_VALLEY
        score = float(np.sum(np.log(2 * found["prominences"][is_deep] / PROMINENCE)))
        if score > best_score:
            best, best_score = (edges[:-1] + edges[1:])[peaks[is_deep] - 1] / 2, score
    return _centred(best, np.sort(area))


def _centred(places: Floats, ordered: Floats) -> Floats:
    """Move each peak to the median of the flashes near it, which is more precise than its top."""
    if places.size < 2:
        return places
    gaps = np.diff(places)
    reach = 0.35 * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    for _ in range(2):
        first, stop = np.searchsorted(ordered, [places - reach, places + reach])
        places = np.where(stop > first, ordered[((first + stop) // 2).clip(max=ordered.size - 1)], places)
    return places


def _check_lone_peak(area: Floats, zero: float, place: float, noise: float) -> None:
    """Refuse a hump of many unresolved photon numbers, which would otherwise pass for one photon."""
    near = area[abs(area - place) < 0.7 * (place - zero)]
    width = stats.median_abs_deviation(near, scale="normal")
    if width > max(2.5 * noise, 0.12 * (place - zero)) or width > WIDEST_PEAK * (place - zero):
        raise CalibrationError(UNRESOLVED)


def _first_number(steps: Ints, areas: Floats) -> int:
    """Return the number of the first peak, for which the areas extrapolate best to 0 at 0 photons."""
    if steps.size < 2:
        return 1
    steps, areas = steps[:12], areas[:12]
    near = min(steps.size - 1, 2)
    guess = areas[0] * steps[near] / (areas[near] - areas[0])
    if guess < 2.5 or steps.size < 6:
        return max(round(guess), 1)
    candidates = np.arange(max(round(0.6 * guess), 1), round(1.2 * guess) + 2)
    errors = [
        np.linalg.lstsq((first + steps[:, None]) ** np.array([1.0, 2.0]), areas)[1].sum()
        for first in candidates
    ]
    return int(candidates[np.argmin(errors)])


def fit_widths(size: Floats, variance: Floats, resolved: int, most: int) -> tuple[Floats, float]:
    """Return the widths of the peaks of 0 to `most` photons, and the share of flashes between the peaks.

    This fits Gaussians of free weights at the whole numbers. Each variance is drawn towards a smooth law:
    a multiple of the noise `variance` of each number, plus a part that grows with the number.
    """
    size = size[(size > -0.5) & (size < resolved + 0.5)]
    numbers = np.arange(most + 1)
    near = np.rint(size).astype(int)[:, None] + np.array([-1, 0, 1])
    exists = (near >= 0) & (near <= most)
    near = near.clip(0, most)
    squares = (size[:, None] - near) ** 2
    terms = np.column_stack([variance, numbers])
    spread: Floats = np.full(most + 1, 0.15**2)
    weights: NDArray[np.floating] = np.ones(most + 1)
    outliers = 0.01
    for _ in range(25):
        peaks = (
            exists * weights[near] * np.exp(-squares / (2 * spread[near])) / np.sqrt(2 * np.pi * spread[near])
        )
        between = outliers * np.mean(weights[near] * exists, axis=1)
        total = peaks.sum(axis=1) + between
        share = peaks / total[:, None]
        count = np.bincount(near.ravel(), share.ravel(), most + 1)
        summed = np.bincount(near.ravel(), (share * squares).ravel(), most + 1)
        trust = np.sqrt(np.minimum(count, 200)) / spread * (numbers <= resolved)
        law = terms @ optimize.nnls(terms * trust[:, None], summed / np.maximum(count, 1e-9) * trust)[0]
        own = numbers <= resolved
        spread = np.maximum((own * summed + LAW_FLASHES * law) / (own * count + LAW_FLASHES), 1e-6)
        weights, outliers = count + 0.5, float((np.sum(between / total) + 0.5) / (size.size + 1))
        weights[resolved + 1 :] = weights[resolved] / 2
    return np.sqrt(spread), outliers

"""A first look at an unknown detector: which way pulses go, how fast, and how high one photon is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, stats

from ..arrays import Floats, Ints
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces

SURVEY_SAMPLES = 10_000_000  # Of each input, after averaging.
SKEW_PIECES, CLEAR_SKEW = 200, 0.3
LEAST_PHOTONS = 20
FALSE_SHARE = 0.03  # Of the edges kept, those that noise may account for.
LEAST_ROWS = 50
MOST_AVERAGED = 1000
# The rough template only has to be good enough for the first fit; no result depends on these.
BOXES_BEFORE, BOXES_AFTER = 6, 200  # Its extent around the edge: 3 rise times before, 100 after.
BASELINE_BOXES = 4  # Its first boxes, which end one rise time before the edge.
PEAK_BOXES = 13  # From its start, the stretch that holds its peak and not yet the next pulse.
SINGLE_SPREAD = 0.35  # Edges within this share of the lowest peak are one photon: 3 σ, and short of 1.5.
NEAR_TAIL = 0.3  # Of the height. Below this the average is more noise and other photons than tail.


def robust_deviation(values: Floats) -> float:
    """Return a standard deviation that pulses do not move."""
    return float(stats.median_abs_deviation(values, axis=None, scale="normal"))


def noise_of(rows: Floats) -> float:
    """Return the noise in rows of differences. If flashes fill the traces, it shows only at quiet times."""
    overall = robust_deviation(rows)
    if len(rows) < LEAST_ROWS:
        return overall
    by_time = stats.median_abs_deviation(rows, axis=0, scale="normal")
    # The margin is three standard errors of one such figure, so that steady light keeps the overall one.
    return min(overall, float(np.quantile(by_time, 0.1)) * (1 + 3.5 / math.sqrt(len(rows)))) or overall


def averaged_volts(traces: Traces, factor: int, polarity: int = 1) -> Floats:
    """Return means of `factor` consecutive samples."""
    usable = traces.counts[:, : traces.samples // factor * factor]
    means = usable.reshape(len(traces), -1, factor).mean(axis=2, dtype=np.float64)
    return polarity * (means * traces.volts_per_count + traces.offset)


def repeats_each_trace(traces: Traces) -> bool:
    """Tell whether the light is plainly pulsed: the mean trace is far from flat."""
    volts = averaged_volts(traces.head(SURVEY_SAMPLES), max(traces.samples // 500, 1))
    return bool(volts.mean(axis=0).var() > (0.01 + 10 / len(volts)) * volts.var())


def find_polarity(inputs: Sequence[Traces], template: Template | None) -> int:
    """Return which way pulses go. Where the traces do not tell, a template's sign does."""
    skews = list(_skews(inputs).values())
    # The finest clear one: coarse averages can lose an edge early in a trace, and see only its decay.
    skew = next(skew for skew in skews if abs(skew) >= max(map(abs, skews)) / 2)
    if template is not None and (template.height < 0 or abs(skew) < CLEAR_SKEW):
        skew = template.height
    return 1 if skew > 0 else -1


def _skews(inputs: Sequence[Traces]) -> dict[int, float]:
    """Return the skew of differences, by width of averaging.

    A pulse rises faster than it falls, so they lean its way even in heavy pile-up.
    """
    skews: dict[int, float] = {}
    for traces in inputs:
        volts, width = averaged_volts(traces.head(SURVEY_SAMPLES), 1), 1
        while volts.shape[1] >= 16 and volts.size >= 64:
            steps = (volts[:, 2:] - volts[:, :-2]).ravel()
            steps = steps[np.isfinite(steps)]
            noise = robust_deviation(steps[:: max(steps.size // 100_000, 1)])
            if noise > 0:
                # Each piece has a damped vote, so that a few large glitches cannot decide.
                pieces = np.array_split(steps / noise, min(SKEW_PIECES, steps.size // 64 + 1))
                votes = np.arcsinh([piece**2 @ piece / piece.size for piece in pieces])
                skews[width] = skews.get(width, 0) + float(votes.mean())
            volts, width = (volts[:, :-1:2] + volts[:, 1::2]) / 2, 2 * width
    if not skews:
        raise CalibrationError("the traces are flat, or too short to hold a pulse")
    return skews


def with_flat_start(volts: Floats, samples: int) -> Floats:
    """Repeat each trace's first sample before it, so that an edge just after the start has a baseline too."""
    return np.pad(volts, [(0, 0), (samples, 0)], "edge")


def _steps(volts: Floats, box: int) -> Floats:
    """Return the rise between the means of two boxes that are one box apart."""
    smooth = ndimage.uniform_filter1d(np.nan_to_num(volts), box)
    return smooth[:, 2 * box :] - smooth[:, : -2 * box]


@dataclass(frozen=True)
class Edges:
    """Rising edges in one input, on a grid of `factor` samples."""

    volts: Floats
    factor: int
    row: Ints
    column: Ints
    height: Floats
    noise: float

    @classmethod
    def find(cls, traces: Traces, polarity: int, width: int) -> "Edges":
        factor = max(width // 4, 1)
        volts, box = averaged_volts(traces.head(SURVEY_SAMPLES * factor), factor, polarity), width // factor
        some = _steps(volts[: max(200_000 // volts.shape[1], 1), :200_000], box)
        volts = with_flat_start(volts, BOXES_BEFORE * box)
        steps = _steps(volts, box)
        noise = noise_of(some)
        is_peak = (steps > 3 * noise) & (steps == ndimage.maximum_filter1d(steps, 4 * box + 1))
        is_peak[:, [0, -1]] = False
        row, column = np.nonzero(is_peak)
        height = steps[row, column]

        # Rice's formula tells how many peaks noise alone raises above each height.
        order = np.argsort(-height)
        with np.errstate(all="ignore"):
            crossings = steps.size * noise_of(np.diff(some)) / (2 * np.pi * np.float64(noise))
            expected = crossings * np.exp(-0.5 * (height[order] / noise) ** 2)
        real = order[expected < FALSE_SHARE * np.arange(1, order.size + 1)]
        return cls(volts, factor, row[real], column[real] + box, height[real], noise)


def rough_template(inputs: Sequence[Traces], polarity: int) -> Template:
    """Average the pulses whose edges belong to the lowest peak of the height distribution.

    Lengths here are in boxes. A box is the averaging at which edges stand out best, about half a rise time.
    """
    skews = _skews(inputs)
    width = max(skews, key=lambda width: polarity * skews[width])
    edges = [Edges.find(traces, polarity, width) for traces in inputs]
    unit = _lowest_peak(np.concatenate([e.height for e in edges]), min(e.noise for e in edges))
    factor = edges[0].factor
    box = width // factor
    offsets = np.arange(-BOXES_BEFORE * box, min(BOXES_AFTER * box, max(e.volts.shape[1] for e in edges)))
    pulses = []
    for e in edges:
        single = np.flatnonzero(np.abs(e.height / unit - 1) < SINGLE_SPREAD)[:MOST_AVERAGED]
        columns = e.column[single, None] + offsets
        inside = (columns >= 0) & (columns < e.volts.shape[1])
        pulses.append(np.ma.array(e.volts[e.row[single, None], columns * inside], mask=~inside))
    stack = np.ma.masked_invalid(np.ma.concatenate(pulses))
    seen = stack.count(axis=0) >= len(stack) / 4  # Further out, the average rests on too few pulses.
    stack -= stack[:, : BASELINE_BOXES * box].mean(axis=1, keepdims=True)
    time = offsets[seen] * factor * inputs[0].sample_interval
    return _with_exponential_tail(time, stack.mean(axis=0).filled(0)[seen], PEAK_BOXES * box)


def _lowest_peak(heights: Floats, noise: float) -> float:
    if heights.size < LEAST_PHOTONS:
        raise CalibrationError(
            f"too little light: {heights.size} pulses stand out of the noise, and {LEAST_PHOTONS} are needed "
            "(or the light is so bright that none stands alone); record more traces or supply a template"
        )
    bin_width = max(noise, 0.05 * float(np.quantile(heights, 0.1))) / 4
    counts = np.bincount((heights / bin_width).astype(int).clip(max=10_000))
    density = ndimage.gaussian_filter1d(np.pad(counts, (0, 20)).astype(float), 3)
    peaks, _ = signal.find_peaks(density, prominence=0.1 * density.max())
    return float((peaks[0] + 0.5) * bin_width)


def _with_exponential_tail(time: Floats, volts: Floats, search: int) -> Template:
    """Replace the far tail, which other photons and noise swamp, by the decay of the near one."""
    peak = int(volts[:search].argmax())
    # Under continuous light the average settles on the mean level, not on zero. A short record ends sooner.
    floor = max(volts[peak:].min(), 0)
    fallen = np.flatnonzero(volts[peak:] - floor < NEAR_TAIL * (volts[peak] - floor))
    if not floor < 0.85 * volts[peak]:
        raise CalibrationError("the pulses do not decay within the traces: record longer ones")
    if fallen[0] > (volts.size - peak) / 2:
        floor, fallen = (
            0,
            np.append(np.flatnonzero(volts[peak:] < NEAR_TAIL * volts[peak]), volts.size - peak - 1),
        )
    last = peak + int(fallen[0])
    decay = (time[last] - time[peak]) / np.log(
        (volts[peak] - floor) / max(volts[last] - floor, 0.1 * volts[peak])
    )
    after = decay * np.linspace(0.1, 10, 100)
    tail = volts[last] * np.exp(-after / decay)
    return Template(
        np.concatenate([time[: last + 1], time[last] + after]), np.concatenate([volts[: last + 1], tail])
    )

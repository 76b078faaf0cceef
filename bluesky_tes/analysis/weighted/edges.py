"""A first look at an unknown detector: which way pulses go, how fast, and how high one photon is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from ..arrays import Floats, Ints
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces
from .spread import robust_deviation

SURVEY_SAMPLES = 10_000_000  # Of each input, after averaging.
SKEW_PIECES, CLEAR_SKEW = 200, 0.3
LEAST_PHOTONS = 20
FALSE_SHARE = 0.03  # Of the edges kept, those that noise may account for.
MOST_AVERAGED = 1000


def averaged_volts(traces: Traces, factor: int, polarity: int = 1) -> Floats:
    """Return means of `factor` consecutive samples."""
    usable = traces.counts[:, : traces.samples // factor * factor]
    means = usable.reshape(len(traces), -1, factor).mean(axis=2, dtype=np.float64)
    return polarity * (means * traces.volts_per_count + traces.offset)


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
        smooth = ndimage.uniform_filter1d(np.nan_to_num(volts), box)
        steps = smooth[:, 2 * box :] - smooth[:, : -2 * box]
        some = steps[: max(200_000 // steps.shape[1], 1), :200_000]
        noise = robust_deviation(some)
        is_peak = (steps > 3 * noise) & (steps == ndimage.maximum_filter1d(steps, 4 * box + 1))
        is_peak[:, [0, -1]] = False
        row, column = np.nonzero(is_peak)
        height = steps[row, column]

        # Rice's formula tells how many peaks noise alone raises above each height.
        order = np.argsort(-height)
        with np.errstate(all="ignore"):
            crossings = steps.size * robust_deviation(np.diff(some)) / (2 * np.pi * np.float64(noise))
            expected = crossings * np.exp(-0.5 * (height[order] / noise) ** 2)
        real = order[expected < FALSE_SHARE * np.arange(1, order.size + 1)]
        return cls(volts, factor, row[real], column[real] + box, height[real], noise)


def rough_template(inputs: Sequence[Traces], polarity: int) -> Template:
    """Average the pulses whose edges belong to the lowest peak of the height distribution."""
    skews = _skews(inputs)
    width = max(skews, key=lambda width: polarity * skews[width])
    edges = [Edges.find(traces, polarity, width) for traces in inputs]
    unit = _lowest_peak(np.concatenate([e.height for e in edges]), min(e.noise for e in edges))
    factor = edges[0].factor
    box = width // factor
    offsets = np.arange(-5 * box, min(200 * box, max(e.volts.shape[1] for e in edges)))
    pulses = []
    for e in edges:
        single = np.flatnonzero(np.abs(e.height / unit - 1) < 0.35)[:MOST_AVERAGED]
        columns = e.column[single, None] + offsets
        inside = (columns >= 0) & (columns < e.volts.shape[1])
        pulses.append(np.ma.array(e.volts[e.row[single, None], columns * inside], mask=~inside))
    stack = np.ma.masked_invalid(np.ma.concatenate(pulses))
    seen = stack.count(axis=0) >= len(stack) / 4
    stack -= stack[:, : 4 * box].mean(axis=1, keepdims=True)
    time = offsets[seen] * factor * inputs[0].sample_interval
    return _with_exponential_tail(time, stack.mean(axis=0).filled(0)[seen], 12 * box)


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
    # Under continuous light the average settles on the mean level, not on zero.
    floor = max(volts[peak:].min(), 0)
    fallen = peak + np.flatnonzero(volts[peak:] - floor < 0.3 * (volts[peak] - floor))
    if not volts[peak] > floor:
        raise CalibrationError("the pulses do not decay within the traces: record longer ones")
    last = int(fallen[0])
    decay = time[last] - time[peak]
    after = decay * np.linspace(0.1, 10, 100)
    tail = volts[last] * np.exp(-after / decay)
    return Template(
        np.concatenate([time[: last + 1], time[last] + after]), np.concatenate([volts[: last + 1], tail])
    )

"""The compiled loops for isolated flashes: binning samples, and finding the nearest pulse."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints

Singles = NDArray[np.float32]

compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "nsz", "reassoc"})

PARAMETERS = 5  # Fitted to each flash, in this order:
SIZE, DELAY, BLUR, SKEW, GAIN = range(PARAMETERS)
COARSE_NODES = 8  # Nodes that are compared to find where to start.
MOST_HOPS = 8
MOST_PHOTONS = 1000  # In one flash. Each becomes a tag, so a wrong voltage scale must not exhaust the memory.


@compiled
def bin_windows(
    counts: NDArray[Any], trace: Ints, start: Ints, edges: Ints, scale: float, out: Singles, first: Floats
) -> None:
    """Average the samples between `edges`, counted from each `start`, and multiply by `scale`.

    To keep single precision exact, each window's first sample is subtracted, and stored in `first`.
    Beyond the ends of a trace, its end samples are repeated.
    """
    length, samples = edges[-1], counts.shape[1]
    weights = scale / (edges[1:] - edges[:-1])
    padded = np.empty(length, counts.dtype)
    sums = np.zeros(length + 1, type(counts[0, 0] + 0))  # Wide integers for integers, else doubles.
    for row in range(trace.size):
        begin = start[row]
        window = padded
        if 0 <= begin <= samples - length:
            window = counts[trace[row], begin : begin + length]
        else:
            for i in range(length):
                padded[i] = counts[trace[row], min(max(begin + i, 0), samples - 1)]
        total = sums[0]
        for i in range(length):
            total += window[i]
            sums[i + 1] = total
        first[row] = scale * window[0]
        for i in range(weights.size):
            out[row, i] = (sums[np.uint64(edges[i + 1])] - sums[np.uint64(edges[i])]) * weights[i] - first[
                row
            ]


@compiled
def nearest_pulse(
    data: Singles,
    spacing: float,
    means: Singles,
    slopes: Singles,
    covariances: Floats,
    node: Ints,
    out: Floats,
) -> None:
    """Fit whitened flashes by Gauss-Newton steps between the nodes of a table of whitened pulses.

    At node k, which stands for k * `spacing` photons, the model is ``means[k] + θ @ slopes[k]``.
    `covariances[k]` is the inverse of its normal matrix. Each row of `out` receives θ and then χ².
    """
    nodes, bins = means.shape
    residual, pull = np.empty(bins, np.float32), np.empty(PARAMETERS)
    for row in range(len(data)):
        k, least = 0, np.float32(np.inf)
        for trial in range(0, nodes, max(nodes // COARSE_NODES, 1)):
            distance = np.float32(0)
            for i in range(bins):
                distance += (data[row, i] - means[trial, i]) ** 2
            if distance < least:
                k, least = trial, distance
        for hop in range(MOST_HOPS):
            for i in range(bins):
                residual[i] = data[row, i] - means[k, i]
            step = 0.0
            for p in range(PARAMETERS):
                product = np.float32(0)
                for i in range(bins):
                    product += slopes[k, p, i] * residual[i]
                pull[p] = product
                step += covariances[k, SIZE, p] * product / spacing
            following = int(min(nodes - 1.0, max(0.0, k + step + 0.5)))
            if not abs(step) > 0.75 or following == k or hop == MOST_HOPS - 1:
                break
            k = following
        squares = np.float32(0)
        for i in range(bins):
            squares += residual[i] ** 2
        chi2 = float(squares)
        for p in range(PARAMETERS):
            value = 0.0
            for q in range(PARAMETERS):
                value += covariances[k, p, q] * pull[q]
            out[p, row] = value
            chi2 -= value * pull[p]
        out[SIZE, row] += k * spacing
        out[PARAMETERS, row], node[row] = chi2, k


@compiled
def rising_edges(
    counts: NDArray[Any], polarity: int, width: int, threshold: float, echo_ratio: float, echo_samples: int
) -> list[tuple[int, int, float]]:
    """Return (trace, sample, height) wherever the mean of `width` samples steps up by over `threshold`.

    An edge is taken for ringing, and left out, if it comes within `echo_samples` of an earlier one
    and is lower than `echo_ratio` times that one.
    """
    found = [(0, 0, 0.0)][:0]
    limit = threshold * width
    for trace in range(len(counts)):
        row = counts[trace]
        if row.size <= 2 * width:
            break
        step, best, best_at, last, last_at = 0.0, 0.0, 0, 0.0, 0
        for i in range(width):
            step += polarity * (float(row[width + i]) - float(row[i]))
        for i in range(width, row.size - width):
            if step > limit and step > best:
                best, best_at = step, i
            elif best > 0 and step < min(limit, best / 2):
                is_echo = best_at - last_at < echo_samples and best < echo_ratio * last
                if not is_echo and best_at > width:
                    found.append((trace, best_at, best / width))
                    last, last_at = best, best_at
                best = 0.0
            step += polarity * (float(row[i + width]) - 2.0 * float(row[i]) + float(row[i - width]))
    return found


@compiled
def round_sizes(size: Floats, variance: Floats, outliers: float, number: Ints, confidence: Floats) -> None:
    """Fill in the nearest photon number, and its posterior probability against the two on each side."""
    for row in range(size.size):
        nearest = int(min(max(size[row] + 0.5, 0.0), MOST_PHOTONS))
        distance, sharpness = size[row] - nearest, 0.5 / variance[row]
        height = np.sqrt(sharpness / np.pi)
        own = height * np.exp(-sharpness * distance**2) + outliers / 3
        others = outliers / 3 * (2 if nearest else 1)
        for away in range(max(-2, -nearest), 3):
            exponent = sharpness * (distance - away) ** 2
            if away and exponent < 25:
                others += height * np.exp(-exponent)
        number[row], confidence[row] = nearest, own / (own + others) if own > 0 else 0.0


@compiled
def whiten_traces(
    counts: NDArray[Any], step: int, scale: float, offset: float, whitener: Floats, out: Singles
) -> None:
    """Average every `step` samples, multiply by `scale`, add `offset`, and filter with `whitener`."""
    order, points = whitener.size - 1, out.shape[1]
    volts, taps = np.empty(order + points), whitener[::-1].copy()
    for trace in range(len(counts)):
        for i in range(points):
            total = 0.0
            for k in range(step):
                total += counts[trace, i * step + k]
            volts[order + i] = total * (scale / step) + offset
        volts[:order] = volts[order]
        for i in range(points):
            total, recent = 0.0, volts[i:]
            for k in range(order + 1):
                total += taps[k] * recent[k]
            out[trace, i] = total

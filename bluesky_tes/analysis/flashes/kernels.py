"""The compiled loops for isolated flashes: binning samples, and finding the nearest pulse."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints

Singles = NDArray[np.float32]

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz", "reassoc"}}
compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)
inlined = numba.njit(inline="always", **_OPTIONS)

PARAMETERS = 5  # Fitted to each flash, in this order:
SIZE, DELAY, BLUR, SKEW, GAIN = range(PARAMETERS)
COARSE_NODES = 5  # Nodes that are compared to find where to start.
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
    samples, flat = counts.shape[1], counts.ravel()
    weights = scale / (edges[1:] - edges[:-1])
    zero = np.zeros(1, counts.dtype)[0] * 1  # A wide integer for integers, else a double.
    for row in range(trace.size):
        origin, begin = trace[row] * samples, start[row]
        first[row] = level = scale * flat[origin + min(max(begin, 0), samples - 1)]
        is_inside = 0 <= begin <= samples - edges[-1]
        for i in range(weights.size):
            total = zero
            if is_inside:  # Unsigned indices need no test for being negative, which makes this much faster.
                for j in range(
                    np.uint64(origin + begin + edges[i]), np.uint64(origin + begin + edges[i + 1])
                ):
                    total += flat[j]
            else:
                for k in range(begin + edges[i], begin + edges[i + 1]):
                    total += flat[origin + min(max(k, 0), samples - 1)]
            out[row, i] = total * weights[i] - level


@compiled
def nearest_pulse(
    data: Singles, spacing: float, means: Singles, solvers: Singles, slopes: Singles, node: Ints, out: Floats
) -> None:
    """Fit whitened flashes by Gauss-Newton steps between the nodes of a table of whitened pulses.

    At node k, which stands for k * `spacing` photons, the model is ``means[k] + θ @ slopes[k]``, and the
    best θ is ``solvers[k] @ (data - means[k])``. Each column of `out` receives θ and then χ².
    """
    nodes, bins = means.shape
    for row in range(len(data)):
        k, least = 0, np.float32(np.inf)
        for trial in range(0, nodes, max(nodes // COARSE_NODES, 1)):
            distance = np.float32(0)
            for i in range(bins):
                distance += (data[row, i] - means[trial, i]) ** 2
            if distance < least:
                k, least = trial, distance
        for _ in range(MOST_HOPS):
            step = _pull(data, row, means, solvers, k, SIZE) / spacing
            following = int(min(nodes - 1.0, max(0.0, k + step + 0.5)))
            if not abs(step) > 0.75 or following == k:
                break
            k = following
        squares = np.float32(0)
        for i in range(bins):
            squares += (data[row, i] - means[k, i]) ** 2
        for p in range(PARAMETERS):
            value = _pull(data, row, means, solvers, k, p)
            out[p, row] = value
            squares -= value * _pull(data, row, means, slopes, k, p)
        out[SIZE, row] += k * spacing
        out[PARAMETERS, row], node[row] = squares, k


@inlined
def _pull(data: Singles, row: int, means: Singles, vectors: Singles, k: int, p: int) -> np.float32:
    total = np.float32(0)
    for i in range(data.shape[1]):
        total += vectors[k, p, i] * (data[row, i] - means[k, i])
    return total


@compiled
def best_shapes(
    residuals: Singles,
    node: Ints,
    shapes: Singles,
    norms: Singles,
    least: Singles,
    needed: Singles,
    usual: Floats,
) -> tuple[Ints, Floats]:
    """Return the column of `shapes` that lowers each residual's χ² most, or -1, and its size.

    A shape counts if its size is over `least`, and if χ² falls by `needed` times `usual`.
    """
    best, sizes = np.full(node.size, -1), np.zeros(node.size)
    overlap = np.empty(shapes.shape[1], np.float32)
    for row in range(node.size):
        overlap[:] = 0
        for i in range(len(shapes)):
            for j in range(overlap.size):
                overlap[j] += residuals[row, i] * shapes[i, j]
        norm, most, scale = norms[node[row]], 0.0, np.float32(usual[row])
        for j in range(overlap.size):
            if overlap[j] ** 2 > needed[j] * scale * norm[j]:
                size = overlap[j] / norm[j]
                if size > least[j] and size * overlap[j] > most:
                    best[row], sizes[row], most = j, size, size * overlap[j]
    return best, sizes


@compiled
def fit_residuals(
    data: Singles, rows: Ints, node: Ints, means: Singles, solvers: Singles, slopes: Singles
) -> Singles:
    """Return what `nearest_pulse` leaves of some rows of `data`."""
    residuals = np.empty((rows.size, data.shape[1]), np.float32)
    for index, row in enumerate(rows):
        k = node[index]
        for i in range(data.shape[1]):
            residuals[index, i] = data[row, i] - means[k, i]
        for p in range(PARAMETERS):
            value = _pull(data, row, means, solvers, k, p)
            for i in range(data.shape[1]):
                residuals[index, i] -= value * slopes[k, p, i]
    return residuals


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


@compiled
def highest_samples(counts: NDArray[Any], polarity: int) -> NDArray[Any]:
    """Return each trace's furthest sample in the direction of the pulses."""
    result = np.empty(len(counts), counts.dtype)
    for trace in range(len(counts)):
        value = counts[trace, 0]
        if polarity > 0:
            for i in range(counts.shape[1]):
                value = max(value, counts[trace, i])
        else:
            for i in range(counts.shape[1]):
                value = min(value, counts[trace, i])
        result[trace] = value
    return result


@compiled
def repeat(values: NDArray[Any], counts: Ints, total: int) -> NDArray[Any]:
    """Do what `numpy.repeat` does, several times faster for small counts."""
    result, at = np.empty(total + 8, values.dtype), np.uint64(0)
    for row in range(values.size):
        for block in range(
            0, counts[row], 8
        ):  # Whole blocks avoid a branch; the next row overwrites the excess.
            for i in range(8):
                result[at + np.uint64(block + i)] = values[row]
        at += np.uint64(counts[row])
    return result[:total]

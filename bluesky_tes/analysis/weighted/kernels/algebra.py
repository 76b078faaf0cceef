"""Short vector loops, and a Cholesky solver for rows that begin with zeros."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints
from .compiler import kernel, vector_sum
from .state import Singles


@kernel
def copy(source: NDArray[Any], out: NDArray[Any]) -> None:
    for i in range(out.size):
        out[i] = source[i]


@kernel
def add_scaled(scale: float, source: Singles, out: Singles) -> None:
    factor = np.float32(scale)
    for i in range(out.size):
        out[i] += factor * source[i]


@vector_sum
def dot(first: Singles, second: Singles) -> float:
    total = np.float32(0)
    for i in range(first.size):
        total += first[i] * second[i]
    return float(total)


@vector_sum
def cross_dots(a: Singles, b: Singles, x: Singles, y: Singles) -> tuple[float, float, float, float]:
    """Return a·x, a·y, b·x and b·y from one pass."""
    ax = ay = bx = by = np.float32(0)
    for i in range(a.size):
        ax += a[i] * x[i]
        ay += a[i] * y[i]
        bx += b[i] * x[i]
        by += b[i] * y[i]
    return float(ax), float(ay), float(bx), float(by)


@vector_sum
def correlate(source: Singles, taps: Singles, centre: int, scratch: Singles, out: Singles) -> None:
    """``out[i] = sum(taps[k] * source[i + k - centre])``, with zeros beyond the source."""
    scratch[:centre] = 0
    copy(source, scratch[centre : centre + source.size])
    scratch[centre + source.size :] = 0
    out[:] = 0
    fours = taps.size - taps.size % 4
    for k in range(0, fours, 4):
        a, b, c, d, shifted = taps[k], taps[k + 1], taps[k + 2], taps[k + 3], scratch[k:]
        for i in range(out.size):
            out[i] += a * shifted[i] + b * shifted[i + 1] + c * shifted[i + 2] + d * shifted[i + 3]
    for k in range(fours, taps.size):
        add_scaled(taps[k], scratch[k:], out)


@kernel
def factorize(matrix: Floats, row_starts: Ints, size: int) -> None:
    """Replace the lower triangle by its Cholesky factor, with the reciprocals on the diagonal."""
    for i in range(size):
        row = matrix[i]
        for j in range(row_starts[i], i):
            first = max(row_starts[i], row_starts[j])
            row[j] = (row[j] - _inner(row[first:j], matrix[j, first:j])) * matrix[j, j]
        left = row[row_starts[i] : i]
        # Rounding can exhaust the pivot of a direction that the data do not fix.
        row[i] = 1 / math.sqrt(max(row[i] - _inner(left, left), 1e-6 * row[i]))


@kernel
def solve_lower(factor: Floats, row_starts: Ints, first: int, vector: Floats) -> float:
    """Solve ``L x = vector`` in place, for a vector that is zero before `first`, and return ``x·x``."""
    norm = 0.0
    for i in range(first, vector.size):
        start = max(row_starts[i], first)
        vector[i] = (vector[i] - _inner(factor[i, start:i], vector[start:i])) * factor[i, i]
        norm += vector[i] ** 2
    return norm


@kernel
def solve_upper(factor: Floats, row_starts: Ints, vector: Floats) -> None:
    """Solve ``Lᵀ x = vector`` in place."""
    for i in range(vector.size - 1, -1, -1):
        solved = vector[i] * factor[i, i]
        vector[i] = solved
        row, rest = factor[i, row_starts[i] : i], vector[row_starts[i] : i]
        for j in range(row.size):
            rest[j] -= row[j] * solved


@vector_sum
def _inner(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total

"""Solve the normal equations, which are a band with a border, by the factorization ``Uᵀ D⁻¹ U``.

Rows are worked on in whole blocks, so what lies left of the diagonal or beyond a row's end is scrap.
"""

import numpy as np

from .compiler import kernel
from .lanes import LANES, load, splat, store
from .state import GRADIENT, TIME, Equations, Singles

# Of its diagonal element. Float32 rounding can exhaust the pivot of a direction that the data do not fix.
LEAST_PIVOT = np.float32(1e-5)


@kernel
def factorize(equations: Equations, size: int, backgrounds: int) -> float:
    """Eliminate `size` unknowns of photons, then the backgrounds. Return what a full step would gain."""
    band, border, ends, pivots = equations.band, equations.border, equations.ends, equations.pivots
    for a in range(0, size, 2):  # A photon's two rows go together, which halves the loads and stores.
        t, end = a + 1, ends[a]
        pivots[a] = np.float32(1) / max(band[a, a], LEAST_PIVOT * pivots[a])
        factor = band[a, t] * pivots[a]
        pivots[t] = np.float32(1) / max(band[t, t] - factor * band[a, t], LEAST_PIVOT * pivots[t])
        for i in range(a & -LANES, end, LANES):
            store(band, (t, i), load(band, (t, i)) - factor * load(band, (a, i)))
        border_a = load(border, (a, 0))
        border_t = load(border, (t, 0)) - factor * border_a
        store(border, (t, 0), border_t)
        per_a, per_t = pivots[a], pivots[t]
        for i in range((t + 1) & -LANES, end, LANES):
            row_a, row_t = load(band, (a, i)) * per_a, load(band, (t, i)) * per_t
            for j in range(t + 1, min(end, i + LANES)):
                store(band, (j, i), load(band, (j, i)) - band[a, j] * row_a - band[t, j] * row_t)
        border_a, border_t = border_a * per_a, border_t * per_t
        for j in range(t + 1, end):
            store(border, (j, 0), load(border, (j, 0)) - band[a, j] * border_a - band[t, j] * border_t)
        for b in range(backgrounds):
            row = load(border, (size + b, 0))
            store(border, (size + b, 0), row - border[a, b] * border_a - border[t, b] * border_t)
    for b in range(backgrounds):
        i = size + b
        pivots[i] = np.float32(1) / max(border[i, b], LEAST_PIVOT * pivots[i])
        for later in range(b + 1, backgrounds):
            row = load(border, (size + later, 0))
            store(border, (size + later, 0), row - border[i, later] * pivots[i] * load(border, (i, 0)))
    gain = 0.0
    for i in range(size + backgrounds):
        gain += border[i, GRADIENT] ** 2 * pivots[i]
    return gain


@kernel
def solve(equations: Equations, size: int, backgrounds: int) -> None:
    """Fill `equations.step`, after `factorize`."""
    band, border, step = equations.band, equations.border, equations.step
    ends, pivots = equations.ends, equations.pivots
    for i in range(size + backgrounds - 1, -1, -1):
        rest = border[i, GRADIENT]
        for b in range(max(i + 1 - size, 0), backgrounds):
            rest -= border[i, b] * step[size + b]
        if i < size:
            for j in range(ends[i] - 1, i, -1):  # The newest value last, so that the others need not wait.
                rest -= band[i, j] * step[j]
        step[i] = rest * pivots[i]


@kernel
def time_variances(equations: Equations, count: int, backgrounds: int, out: Singles) -> None:
    """Fill `out` with the inverse matrix's diagonal element for each photon's time, 16 photons at once."""
    band, border, units, size = equations.band, equations.border, equations.units, 2 * count
    for first in range(0, count, LANES):
        for i in range(2 * first, size + backgrounds):
            store(units, (i, 0), splat(0.0))
        for k in range(first, min(first + LANES, count)):
            units[2 * k + TIME, k - first] = 1
        variance = splat(0.0)
        for i in range(2 * first, size + backgrounds):
            unit = load(units, (i, 0))
            solved = unit * equations.pivots[i]
            variance += unit * solved
            if i < size:
                for j in range(i + 1, equations.ends[i]):
                    store(units, (j, 0), load(units, (j, 0)) - band[i, j] * solved)
            for b in range(max(i + 1 - size, 0), backgrounds):
                store(units, (size + b, 0), load(units, (size + b, 0)) - border[i, b] * solved)
        store(out, first, variance)

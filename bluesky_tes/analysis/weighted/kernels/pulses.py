"""Look up the whitened pulse of a photon at any time."""

import math

import numpy as np

from .compiler import kernel
from .state import BLOCK, CURVATURE, PHASES, SLOPE, VALUE, Singles, Solver, Tables

HEAD = 4 * BLOCK  # The samples of a pulse that hold its curvature.


@kernel
def span(tables: Tables, earliest: float, latest: float) -> tuple[int, int]:
    """Return the samples that photons between two times can touch, in whole blocks."""
    first = max(math.floor(earliest) - tables.lead, 0)
    stop = min(math.floor(latest) - tables.lead + tables.length, tables.samples)
    return first // BLOCK * BLOCK, (stop + BLOCK - 1) // BLOCK * BLOCK


@kernel
def place(tables: Tables, solver: Solver, slot: int, time: float) -> tuple[int, int]:
    """Fill a slot of `solver.shapes` with a photon at `time`, and return its span."""
    first, stop = span(tables, time, time)
    solver.spans[slot, 0], solver.spans[slot, 1] = first, stop
    whole = math.floor(time)
    phase = int((time - whole) * PHASES + 0.5)
    rest = np.float32(time - whole - phase / PHASES)
    shapes, column = solver.shapes[slot], first - whole + tables.lead + BLOCK
    _interpolate(tables.pulse[phase], column, rest, solver.weight, first, stop, shapes)
    order = tables.opening.shape[2]
    if whole - tables.lead < order:
        opening = tables.opening[(whole - tables.earliest) * PHASES + phase]
        _interpolate(opening, first, rest, solver.weight, first, order, shapes)
    return first, stop


@kernel
def _interpolate(
    table: Singles, column: int, rest: np.float32, weights: Singles, first: int, stop: int, shapes: Singles
) -> None:
    value, slope, curvature = table[VALUE, column:], table[SLOPE, column:], table[CURVATURE, column:]
    weight = weights[first:stop]
    out_value, out_slope, out_curvature = (
        shapes[VALUE, first:],
        shapes[SLOPE, first:],
        shapes[CURVATURE, first:],
    )
    for i in range(weight.size):
        out_value[i] = (value[i] + rest * slope[i]) * weight[i]
    for i in range(weight.size):
        out_slope[i] = (slope[i] + rest * curvature[i]) * weight[i]
    for i in range(min(weight.size, HEAD)):
        out_curvature[i] = curvature[i] * weight[i]

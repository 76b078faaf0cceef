"""Turn averaged volts into linear, white, weighted data."""

import numpy as np

from .algebra import copy, correlate, dot
from .state import BACKGROUNDS, CLIPPED, YOUNG_TAIL, Bytes, Singles, Tables, Workspace, kernel


@kernel
def first_baseline(tables: Tables, volts: Singles) -> float:
    """Return the calibrated baseline, unless the segment's lowest level rules it out."""
    lowest = volts[0]
    for i in range(volts.size):
        lowest = min(lowest, volts[i])
    plausible = -1.5 * tables.height < lowest - tables.baseline < 3 * tables.height
    return tables.baseline if plausible else lowest + 0.3 * tables.height


@kernel
def prepare(tables: Tables, work: Workspace, volts: Singles, faults: Bytes, baseline: float) -> None:
    """Set the target, weights and background for a fit about `baseline`."""
    solver, target = work.solver, work.best.target
    copy(faults, work.faults[: tables.samples])
    _linearize(tables, volts, baseline, work.linear, solver.weight, work.faults)
    _mask(work.faults, len(tables.whitener), solver.weight)
    _whiten(tables.whitener, work.linear, target)
    _multiply(target, solver.weight, work.bumps)
    copy(work.bumps, target)
    for b in range(BACKGROUNDS):
        _multiply(tables.background[b], solver.weight, solver.columns[b])
    solver.background[:] = 0
    solver.background[YOUNG_TAIL] = work.linear[0] / tables.height


@kernel
def _linearize(
    tables: Tables, volts: Singles, baseline: float, linear: Singles, gain: Singles, faults: Bytes
) -> None:
    """Undo the compression. That stretches the noise too, so the gain is each sample's weight."""
    table, top = tables.linearizer, len(tables.linearizer) - 1
    zero, per_volt = np.float32(baseline), np.float32(top / tables.highest)
    for i in range(volts.size):
        output = volts[i] - zero
        level = min(max(output * per_volt, np.float32(0)), np.float32(top))
        row = np.uint32(min(level, np.float32(top - 1)))
        rest = level - np.float32(row)
        linear[i] = (
            min(output, np.float32(0)) + table[row, 0] + rest * (table[row + np.uint32(1), 0] - table[row, 0])
        )
        gain[i] = table[row, 1]
        if level == top:
            faults[i] |= CLIPPED


@kernel
def _mask(faults: Bytes, memory: int, weight: Singles) -> None:
    """A faulty sample spoils every whitened one that remembers it."""
    if any_faults(faults):
        for i in range(faults.size):
            if faults[i]:
                weight[i : i + memory] = 0


@kernel
def any_faults(faults: Bytes) -> int:
    found = np.uint8(0)
    for i in range(faults.size):
        found = np.uint8(found | faults[i])
    return int(found)


@kernel
def _whiten(whitener: Singles, source: Singles, out: Singles) -> None:
    order = len(whitener) - 1
    correlate(source, whitener[order], order, out)
    for i in range(order):
        out[i] = dot(whitener[i, : i + 1], source)


@kernel
def _multiply(first: Singles, second: Singles, out: Singles) -> None:
    for i in range(out.size):
        out[i] = first[i] * second[i]

"""Turn averaged volts into linear, white, weighted data."""

import math

import numpy as np

from .algebra import copy, correlate, dot
from .compiler import kernel, vector_sum
from .state import BACKGROUNDS, CLIPPED, OFFSET, YOUNG_TAIL, Bytes, Singles, Tables, Workspace

QUIET_BAND = 0.8  # Photon heights above the lowest sample,
QUIET_SHARE = 0.4  # and the share of samples within them that marks a baseline.
FAR_BASELINE = 0.3  # Photon heights.
BRIGHTEST_TROUGH = 5.0  # No light that can be counted keeps the output this many photon heights up.


@kernel
def first_baseline(tables: Tables, volts: Singles, faults: Bytes) -> float:
    """Return the calibrated baseline, unless the sound samples rule it out."""
    far = FAR_BASELINE * tables.height
    # A brief dip below the baseline is a glitch.
    has_sunk = _below(volts, faults, tables.baseline - far)[1] > QUIET_SHARE / 2
    if not has_sunk and _below(volts, faults, tables.baseline + far)[1] > QUIET_SHARE / 2:
        return tables.baseline
    lowest = math.inf
    for i in range(volts.size):
        lowest = min(lowest, math.inf if faults[i] else volts[i])
    level, share = _below(volts, faults, lowest + QUIET_BAND * tables.height)
    # In a short trace, the tail of one pulse can look as quiet as a baseline.
    is_quiet = share > QUIET_SHARE and share * volts.size > tables.core / 2
    has_risen = level - tables.baseline > (far if is_quiet else BRIGHTEST_TROUGH * tables.height)
    return level if has_sunk or has_risen else tables.baseline


@vector_sum
def _below(volts: Singles, faults: Bytes, limit: float) -> tuple[float, float]:
    """Return the mean and the share of the sound samples below a limit."""
    top, total, count = np.float32(limit), np.float32(0), np.float32(0)
    for i in range(volts.size):
        low = np.float32((volts[i] <= top) & (faults[i] == 0))
        total += low * volts[i]
        count += low
    return float(total / count), float(count) / volts.size


@kernel
def prepare(tables: Tables, work: Workspace, volts: Singles, faults: Bytes, baseline: float) -> None:
    """Set the target, weights and background for a fit about `baseline`."""
    solver, weight = work.solver, work.solver.weight
    copy(faults, work.faults[: tables.samples])
    _linearize(tables, volts, baseline, work.linear, weight, work.faults)
    _mask(work.faults, len(tables.whitener), weight)
    _whiten(tables.whitener, work.linear, work.scratch, work.best.target)
    _multiply(weight, work.best.target)
    for b in range(BACKGROUNDS):
        column, shape = solver.columns[b], tables.background[b]
        for i in range(column.size):
            # The offset is added after the compression, so the gain does not apply to it.
            column[i] = shape[i] * (np.float32(weight[i] > 0) if b == OFFSET else weight[i])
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
def _whiten(whitener: Singles, source: Singles, scratch: Singles, out: Singles) -> None:
    order = len(whitener) - 1
    correlate(source, whitener[order], order, scratch, out)
    for i in range(order):
        out[i] = dot(whitener[i, : i + 1], source)


@kernel
def _multiply(factor: Singles, out: Singles) -> None:
    for i in range(out.size):
        out[i] *= factor[i]

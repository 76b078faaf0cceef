"""Turn averaged volts into linear, white, weighted data."""

import math

import numpy as np

from .algebra import correlate
from .compiler import kernel
from .lanes import LANES, Lanes, floor, greater, largest, lesser, load, pick, root, splat, store, total
from .state import (
    CLIPPED,
    GAIN,
    OFFSET,
    OLD_TAIL,
    RATIO,
    YOUNG_TAIL,
    Bytes,
    Singles,
    Tables,
    Workspace,
)

# A baseline shows as this share of the samples within this many photon heights of the lowest one.
# The band is the widest that leaves out the top of a one-photon pulse.
QUIET_SHARE, QUIET_BAND = 0.4, 0.8
FAR_BASELINE = 0.3  # Photon heights. The fit corrects a smaller shift without taking it for light.
BRIGHTEST_TROUGH = 5.0  # No light that can be counted keeps the output this many photon heights up.


@kernel
def first_baseline(tables: Tables, volts: Singles, faults: Bytes) -> float:
    """Return the calibrated baseline, unless the sound samples rule it out."""
    far = FAR_BASELINE * tables.height
    # A brief dip below the baseline is a glitch.
    has_sunk = _below(tables, volts, faults, tables.baseline - far)[1] > QUIET_SHARE / 2
    if not has_sunk and _below(tables, volts, faults, tables.baseline + far)[1] > QUIET_SHARE / 2:
        return tables.baseline
    lowest = math.inf
    for i in range(tables.samples):
        lowest = min(lowest, math.inf if faults[i] else volts[i])
    level, share = _below(tables, volts, faults, lowest + QUIET_BAND * tables.height)
    # In a short trace, the tail of one pulse can look as quiet as a baseline.
    is_quiet = share > QUIET_SHARE and share * tables.samples > tables.core / 2
    has_risen = level - tables.baseline > (far if is_quiet else BRIGHTEST_TROUGH * tables.height)
    return level if has_sunk or has_risen else tables.baseline


@kernel
def _below(tables: Tables, volts: Singles, faults: Bytes, limit: float) -> tuple[float, float]:
    """Return the mean and the share of the sound samples below a limit."""
    inside, level, count = tables.inside, splat(0.0), splat(0.0)
    for i in range(0, inside.size, LANES):
        value = load(volts, i)
        low = load(inside, i) * (splat(limit) > value) * (load(faults, i) == 0)
        level += low * value
        count += low
    return total(level) / max(total(count), 1.0), total(count) / tables.samples


@kernel
def prepare(
    tables: Tables, work: Workspace, volts: Singles, faults: Bytes, baseline: float, trust: float
) -> None:
    """Set the target, weights and background for a fit about `baseline`. `trust` scales all weights."""
    marks, weight, target = work.faults, work.weight, work.best.target
    for i in range(marks.size):
        marks[i] = faults[i]
    if _undo_saturation(tables, work, volts, baseline):
        for i in range(tables.samples):
            marks[i] |= CLIPPED if volts[i] - baseline >= tables.highest else 0
    if tables.memory_kept.size:
        _undo_memory(tables, work.bumps, work.linear)
    if any_faults(marks):  # A faulty sample spoils every whitened one that remembers it.
        for i in range(tables.samples):
            if marks[i]:
                weight[i : i + tables.whitener.size] = 0
    _whiten(tables, work.linear, work.scratch, target)
    _weigh(tables, work, trust)
    work.best.background[:] = 0
    work.best.background[YOUNG_TAIL] = work.linear[0] / tables.height


@kernel
def _undo_saturation(tables: Tables, work: Workspace, volts: Singles, baseline: float) -> bool:
    """Fill `work.linear` with the heat, and `work.bumps` with its excess over the output.

    Undoing the curve stretches the noise too, so its slope is each sample's weight.
    Return whether any sample is saturated.
    """
    inside, curves, highest = tables.inside, tables.saturation, splat(tables.highest)
    linear, excess, weight, top = work.linear, work.bumps, work.weight, splat(0.0)
    for i in range(0, inside.size, LANES):
        output = (load(volts, i) - baseline) * load(inside, i)
        top, output = greater(top, output), lesser(output, highest)
        place = root(greater(output, 0.0) * (LANES**2 / tables.highest))
        piece = floor(lesser(place, LANES - 1.0))
        heat = output / _cubic(curves, RATIO, piece, place - piece)
        store(linear, i, heat)
        store(excess, i, heat - output)
        store(weight, i, _cubic(curves, GAIN, piece, place - piece) * load(inside, i))
    return largest(top) >= tables.highest


@kernel
def _cubic(curves: Singles, curve: int, piece: Lanes, rest: Lanes) -> Lanes:
    value = pick(load(curves, (curve, 0, 0)), piece)
    for power in range(1, 4):
        value = value * rest + pick(load(curves, (curve, power, 0)), piece)
    return value


@kernel
def _undo_memory(tables: Tables, excess: Singles, linear: Singles) -> None:
    """Subtract the filtered excess. The filters start as if the first sample had lasted for ever."""
    memory, intake, kept = tables.memory, tables.memory_intake, tables.memory_kept
    first = second = third = float(excess[0])
    for i in range(0, linear.size, LANES):
        held = splat(0.0)
        for j in range(LANES):
            held += excess[i + j] * load(memory, (j, 0))
        held += first * load(memory, (LANES, 0)) + second * load(memory, (LANES + 1, 0))
        store(linear, i, load(linear, i) - held - third * load(memory, (LANES + 2, 0)))
        block = load(excess, i)
        first = first * kept[0] + total(block * load(intake, (0, 0)))
        second = second * kept[1] + total(block * load(intake, (1, 0)))
        third = third * kept[2] + total(block * load(intake, (2, 0)))


@kernel
def any_faults(faults: Bytes) -> int:
    found = np.uint8(0)
    for i in range(faults.size):
        found = np.uint8(found | faults[i])
    return int(found)


@kernel
def _whiten(tables: Tables, source: Singles, scratch: Singles, out: Singles) -> None:
    opening = tables.whitener_opening
    correlate(source, tables.whitener, len(opening), scratch, out)
    for i in range(0, len(opening), LANES):
        white = splat(0.0)
        for j in range(i + LANES):
            white += source[j] * load(opening, (j, i))
        store(out, i, white)


@kernel
def _weigh(tables: Tables, work: Workspace, trust: float) -> None:
    """Weight the target and the background shapes, and take the shapes' products, which no step changes."""
    weights, target, shapes, columns = work.weight, work.best.target, tables.background, work.columns
    oo, oy, ol, yy, yl, ll = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for i in range(0, weights.size, LANES):
        weight = load(weights, i) * trust
        store(weights, i, weight)
        store(target, i, load(target, i) * weight)
        # The offset is added after the saturation, so the detector's gain does not apply to it.
        offset = load(shapes, (OFFSET, i)) * (weight > 0) * trust
        young, old = load(shapes, (YOUNG_TAIL, i)) * weight, load(shapes, (OLD_TAIL, i)) * weight
        store(columns, (OFFSET, i), offset)
        store(columns, (YOUNG_TAIL, i), young)
        store(columns, (OLD_TAIL, i), old)
        oo, oy, ol = oo + offset * offset, oy + offset * young, ol + offset * old
        yy, yl, ll = yy + young * young, yl + young * old, ll + old * old
    products = work.column_products
    products[0, 0], products[0, 1], products[0, 2] = total(oo), total(oy), total(ol)
    products[1, 1], products[1, 2], products[2, 2] = total(yy), total(yl), total(ll)

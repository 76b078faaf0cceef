"""Turn averaged volts into linear, white, weighted data."""

import math

import numpy as np

from .algebra import correlate, pad
from .compiler import kernel
from .lanes import LANES, any_above, greater, largest, lesser, load, root, slide, splat, store, total, totals
from .state import (
    CLIPPED,
    DEGREE,
    GAIN,
    OFFSET,
    OLD_TAIL,
    RATIO,
    STRIDE,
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
LEAST_EXCESS = 0.003  # Photon heights. A block that stays below this adds nothing to the memory.
BRIGHTEST_TROUGH = 5.0  # No light that can be counted keeps the output this many photon heights up.


@kernel
def first_baseline(tables: Tables, volts: Singles, faults: Bytes) -> float:
    """Return the calibrated baseline, unless the sound samples rule it out."""
    far = FAR_BASELINE * tables.height
    if not any_faults(faults) and _is_plainly_quiet(tables, volts, far):
        return tables.baseline
    # A brief dip below the baseline is a glitch.
    has_sunk = _below(tables, volts, faults, tables.baseline - far)[1] > QUIET_SHARE / 2
    if not has_sunk and _below(tables, volts, faults, tables.baseline + far)[1] > QUIET_SHARE / 2:
        return tables.baseline
    lowest = math.inf
    for i in range(tables.samples):
        lowest = min(lowest, math.inf if faults[i] else volts[i])
    level, share = _below(tables, volts, faults, lowest + QUIET_BAND * tables.height)
    # In a short trace, the tail of one pulse can look as quiet as a baseline.
    is_quiet = share > QUIET_SHARE and share * tables.samples > tables.fading / 2
    has_risen = level - tables.baseline > (far if is_quiet else BRIGHTEST_TROUGH * tables.height)
    return level if has_sunk or has_risen else tables.baseline


@kernel
def _is_plainly_quiet(tables: Tables, volts: Singles, far: float) -> bool:
    """Settle the usual case on every fourth block, with twice the margins that all samples would need."""
    sunk, quiet, seen = splat(0.0), splat(0.0), 0
    for i in range(0, tables.samples - LANES, STRIDE):
        level = load(volts, i) - tables.baseline
        sunk += splat(-far) > level
        quiet += splat(far) > level
        seen += LANES
    return seen > 4 * LANES and total(sunk) < QUIET_SHARE / 8 * seen and total(quiet) > QUIET_SHARE * seen


@kernel
def _below(tables: Tables, volts: Singles, faults: Bytes, limit: float) -> tuple[float, float]:
    """Return the mean and the share of the sound samples below a limit."""
    inside, level, count = tables.inside, splat(0.0), splat(0.0)
    for i in range(0, inside.size, LANES):
        value = load(volts, i)
        low = (splat(limit) > value) * (load(inside, i) > load(faults, i))
        level += low * value
        count += low
    return total(level) / max(total(count), 1.0), total(count) / tables.samples


@kernel
def prepare(
    tables: Tables, work: Workspace, volts: Singles, faults: Bytes, baseline: float, trust: float
) -> None:
    """Set the target, weights and background for a fit about `baseline`. `trust` scales all weights."""
    marks, weight, target = work.faults, work.weight, work.best.target
    copy_faults(faults, marks)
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
        place = root(greater(output, 0.0) * (4 / tables.highest)) - 1.0
        ratio, gain = splat(0.0), splat(0.0)
        for power in range(DEGREE + 1):
            ratio, gain = ratio * place + curves[RATIO, power], gain * place + curves[GAIN, power]
        heat = output / ratio
        store(linear, i, heat)
        store(excess, i, heat - output)
        store(weight, i, gain * load(inside, i))
    return largest(top) >= tables.highest


@kernel
def _undo_memory(tables: Tables, excess: Singles, linear: Singles) -> None:
    """Subtract the filtered excess. The filters start as if the first sample had lasted for ever."""
    impulse, decays, intake, kept = (
        tables.memory_impulse,
        tables.memory_decays,
        tables.memory_intake,
        tables.memory_kept,
    )
    first = second = third = float(excess[0])
    for i in range(0, linear.size, LANES):
        block = load(excess, i)
        held = impulse[LANES] * block
        held += first * load(decays, (0, 0)) + second * load(decays, (1, 0)) + third * load(decays, (2, 0))
        first, second, third = first * kept[0], second * kept[1], third * kept[2]
        if any_above(block, splat(LEAST_EXCESS * tables.height)):
            held += slide(splat(0.0), block, impulse, 0)
            more = totals(
                block * load(intake, (0, 0)),
                block * load(intake, (1, 0)),
                block * load(intake, (2, 0)),
                block,
            )
            first, second, third = first + more[0], second + more[1], third + more[2]
        store(linear, i, load(linear, i) - held)


@kernel
def copy_faults(source: Bytes, out: Bytes) -> None:
    for i in range(out.size):
        out[i] = source[i]


@kernel
def any_faults(faults: Bytes) -> int:
    found = np.uint8(0)
    for i in range(faults.size):
        found = np.uint8(found | faults[i])
    return int(found)


@kernel
def _whiten(tables: Tables, source: Singles, scratch: Singles, out: Singles) -> None:
    opening = tables.whitener_opening
    first, taps = pad(source, scratch) - len(opening), tables.whitener
    for i in range(len(opening), source.size, LANES):
        store(out, i, correlate(scratch, first + i, taps))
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

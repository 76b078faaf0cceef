"""Look up the whitened pulse of a photon at any time."""

import math

from .compiler import inlined, kernel
from .lanes import LANES, load, splat, store, total
from .state import CURVATURE, PHASES, SLOPE, VALUE, Fit, Singles, Tables

HEAD = 4 * LANES  # The samples of a pulse that hold its curvature.


@inlined
def span(tables: Tables, earliest: float, latest: float) -> tuple[int, int]:
    """Return the samples that photons between two times can touch, in whole blocks."""
    first = max(math.floor(earliest) - tables.lead, 0)
    stop = min(math.floor(latest) - tables.lead + tables.length, tables.samples)
    return first & -LANES, (stop + LANES - 1) & -LANES


@kernel
def place(tables: Tables, weights: Singles, fit: Fit, slot: int, time: float, scale: float) -> None:
    """Fill a slot of `fit` with the pulse of a photon at `time`, and add `scale` of it to the residual."""
    first, stop = span(tables, time, time)
    fit.spans[slot, 0], fit.spans[slot, 1] = first, stop
    whole = math.floor(time)
    phase = int((time - whole) * PHASES + 0.5)
    rest, amount = splat(time - whole - phase / PHASES), splat(scale)
    values, slopes, residual, core = fit.values, fit.slopes, fit.residual, first + tables.core

    # The whitener's first outputs have seen fewer samples, so pulses there come from a table of their own.
    order = tables.opening.shape[2]
    start, end = first, min(order, stop)
    table, row, shift = tables.opening, (whole - tables.earliest) * PHASES + phase, 0
    while start < stop:
        if start >= end:
            end, table, row, shift = stop, tables.pulse, phase, tables.lead + LANES - whole
        for i in range(start, end, LANES):
            weight, slope = load(weights, i), load(table, (row, SLOPE, i + shift))
            value = (load(table, (row, VALUE, i + shift)) + rest * slope) * weight
            store(values, (slot, i - first), value)
            store(residual, i, load(residual, i) + amount * value)
            if i < core:
                store(
                    slopes,
                    (slot, i - first),
                    (slope + rest * load(table, (row, CURVATURE, i + shift))) * weight,
                )
        start = end


@kernel
def overlap(fit: Fit, slot: int, data: Singles) -> tuple[float, float]:
    """Return the products of a placed pulse with `data` and with itself."""
    values, first = fit.values, fit.spans[slot, 0]
    product, energy = splat(0.0), splat(0.0)
    for i in range(first, fit.spans[slot, 1], LANES):
        value = load(values, (slot, i - first))
        product += value * load(data, i)
        energy += value * value
    return float(total(product)), float(total(energy))


@kernel
def bend(tables: Tables, weights: Singles, fit: Fit, slot: int, time: float) -> float:
    """Return roughly the product of the residual with a placed pulse's second derivative."""
    whole, first = math.floor(time), fit.spans[slot, 0]
    phase, shift = int((time - whole) * PHASES + 0.5), tables.lead + LANES - whole
    table, residual, product = tables.pulse, fit.residual, splat(0.0)
    for i in range(first, min(first + HEAD, fit.spans[slot, 1]), LANES):
        product += load(table, (phase, CURVATURE, i + shift)) * load(weights, i) * load(residual, i)
    return float(total(product))

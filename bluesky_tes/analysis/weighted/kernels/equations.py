"""The cost of a hypothesis, and the normal equations for a step that lowers it."""

from ...arrays import Floats
from .algebra import copy, sum_of_squares
from .compiler import kernel
from .lanes import LANES, load, splat, store, total, totals
from .pulses import bend, place
from .state import (
    AMPLITUDE,
    BACKGROUNDS,
    GRADIENT,
    OFFSET,
    OLD_TAIL,
    TIME,
    YOUNG_TAIL,
    Equations,
    Fit,
    Tables,
    Workspace,
)


@kernel
def prior_cost(tables: Tables, photons: Floats, first: int, stop: int) -> float:
    cost = 0.0
    for k in range(first, stop):
        cost += (photons[k, AMPLITUDE] - 1) ** 2
    return tables.stiffness * cost


@kernel
def evaluate(tables: Tables, work: Workspace, fit: Fit, count: int, first: int, stop: int) -> float:
    """Update the residual between two samples, and return its χ² plus the priors."""
    photons, background, residual = fit.photons, fit.background, fit.residual
    cost = prior_cost(tables, photons, 0, count)
    if background.size:
        target, columns = fit.target, work.columns
        offset, young, old = (
            splat(background[OFFSET]),
            splat(background[YOUNG_TAIL]),
            splat(background[OLD_TAIL]),
        )
        for i in range(first, stop, LANES):
            left = (
                load(target, i) - offset * load(columns, (OFFSET, i)) - young * load(columns, (YOUNG_TAIL, i))
            )
            store(residual, i, left - old * load(columns, (OLD_TAIL, i)))
    else:
        copy(fit.target, residual, first, stop)
    for b in range(background.size):
        cost += work.background_stiffness[b] * background[b] ** 2
    for k in range(count):
        place(tables, work.weight, fit, k, photons[k, TIME], -photons[k, AMPLITUDE])
    return cost + sum_of_squares(residual, first, stop)


@kernel
def set_up(tables: Tables, work: Workspace, fit: Fit, equations: Equations, count: int) -> None:
    """Fill the normal equations after `evaluate`. The photons must be nearly in order of time."""
    spans, band, ends, last = fit.spans, equations.band, equations.ends, 0
    for k in range(count):
        a, t = 2 * k + AMPLITUDE, 2 * k + TIME
        while last < count and (last <= k or spans[last, 0] < spans[k, 0] + tables.core):
            last += 1  # Only pulses whose cores overlap are coupled, so the matrix is a band.
        ends[a] = ends[t] = 2 * last
        for i in range(a & -LANES, 2 * last, LANES):
            store(band, (a, i), splat(0.0))
            store(band, (t, i), splat(0.0))
        _couple(tables, fit, equations, k, last)
        _border(tables, work, fit, equations, k)
        band[a, a] += tables.stiffness
        band[t, t] += _time_damping(tables, work, fit, count, k)
        equations.pivots[a], equations.pivots[t] = band[a, a], band[t, t]
    if fit.background.size:
        _corner(work, equations, 2 * count)


@kernel
def crowding(photons: Floats, count: int, photon: int, resolution: float) -> float:
    """Count a photon's unresolved neighbours, each the more the nearer it is."""
    time, crowd = photons[photon, TIME], 0.0
    for direction in (-1, 1):
        k = photon + direction
        while 0 <= k < count and direction * (photons[k, TIME] - time) < resolution:
            crowd += max(resolution - abs(photons[k, TIME] - time), 0.0)
            k += direction
    return crowd / resolution


@kernel
def _couple(tables: Tables, fit: Fit, equations: Equations, k: int, last: int) -> None:
    """Fill photon `k`'s two rows with the products of its pulse and slope with those of later photons."""
    values, slopes, spans, photons, band = fit.values, fit.slopes, fit.spans, fit.photons, equations.band
    mine, core, amplitude = spans[k, 0], tables.core, photons[k, AMPLITUDE]
    for j in range(k, last):
        theirs = spans[j, 0]
        aa, at, ta, tt = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(max(mine, theirs), min(min(mine, theirs) + core, spans[k, 1], spans[j, 1]), LANES):
            value, slope = load(values, (k, i - mine)), load(slopes, (k, i - mine))
            their_value, their_slope = load(values, (j, i - theirs)), load(slopes, (j, i - theirs))
            aa, at = aa + value * their_value, at + value * their_slope
            ta, tt = ta + slope * their_value, tt + slope * their_slope
        sums, their_amplitude = totals(aa, at, ta, tt), photons[j, AMPLITUDE]
        band[2 * k, 2 * j], band[2 * k, 2 * j + 1] = sums[0], sums[1] * their_amplitude
        band[2 * k + 1, 2 * j], band[2 * k + 1, 2 * j + 1] = (
            sums[2] * amplitude,
            sums[3] * amplitude * their_amplitude,
        )


@kernel
def _border(tables: Tables, work: Workspace, fit: Fit, equations: Equations, k: int) -> None:
    """Fill photon `k`'s gradient, and its coupling to the background."""
    values, slopes, residual, columns, border = (
        fit.values,
        fit.slopes,
        fit.residual,
        work.columns,
        equations.border,
    )
    first, stop, amplitude = fit.spans[k, 0], fit.spans[k, 1], fit.photons[k, AMPLITUDE]
    core = min(first + tables.core, stop)
    a, t = 2 * k + AMPLITUDE, 2 * k + TIME
    by_amplitude, by_time = splat(0.0), splat(0.0)
    for i in range(first, stop, LANES):
        by_amplitude += load(values, (k, i - first)) * load(residual, i)
        if i < core:
            by_time += load(slopes, (k, i - first)) * load(residual, i)
    store(border, (a, 0), splat(0.0))
    store(border, (t, 0), splat(0.0))
    border[a, GRADIENT] = total(by_amplitude) - tables.stiffness * (amplitude - 1)
    border[t, GRADIENT] = total(by_time) * amplitude
    for b in range(fit.background.size):
        by_amplitude, by_time = splat(0.0), splat(0.0)
        for i in range(first, core, LANES):
            by_amplitude += load(values, (k, i - first)) * load(columns, (b, i))
            by_time += load(slopes, (k, i - first)) * load(columns, (b, i))
        border[a, b], border[t, b] = total(by_amplitude), total(by_time) * amplitude


@kernel
def _time_damping(tables: Tables, work: Workspace, fit: Fit, count: int, k: int) -> float:
    """Return the curvature to add for a photon's time, which keeps steps short where the data say little."""
    damping = 1 / (tables.tuning.loose_time * tables.rise) ** 2
    crowd = crowding(fit.photons, count, k, tables.resolution)
    if crowd > 0:
        # Between photons at one instant the Gauss-Newton curvature vanishes, and these are all there is.
        second_order = -fit.photons[k, AMPLITUDE] * bend(tables, work.weight, fit, k, fit.photons[k, TIME])
        damping += max(second_order, 0.0) + crowd / (tables.tuning.crowded_time * tables.rise) ** 2
    return damping


@kernel
def _corner(work: Workspace, equations: Equations, size: int) -> None:
    """Fill the background's own rows."""
    columns, residual, border = work.columns, work.best.residual, equations.border
    offset, young, old = splat(0.0), splat(0.0), splat(0.0)
    for i in range(0, residual.size, LANES):
        left = load(residual, i)
        offset += left * load(columns, (OFFSET, i))
        young += left * load(columns, (YOUNG_TAIL, i))
        old += left * load(columns, (OLD_TAIL, i))
    gradients = total(offset), total(young), total(old)
    for b in range(BACKGROUNDS):
        stiffness = work.background_stiffness[b]
        store(border, (size + b, 0), splat(0.0))
        for other in range(b, BACKGROUNDS):
            border[size + b, other] = work.column_products[b, other]
        border[size + b, b] += stiffness
        border[size + b, GRADIENT] = gradients[b] - stiffness * work.best.background[b]
        equations.pivots[size + b] = border[size + b, b]

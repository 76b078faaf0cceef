"""Loops over whole blocks of samples."""

from .compiler import kernel
from .lanes import LANES, load, splat, store, total
from .state import STRIDE, Singles


@kernel
def copy(source: Singles, out: Singles, first: int, stop: int) -> None:
    for i in range(first, stop, LANES):
        store(out, i, load(source, i))


@kernel
def sum_of_squares(values: Singles, first: int, stop: int) -> float:
    squares = splat(0.0)
    for i in range(first, stop, LANES):
        value = load(values, i)
        squares += value * value
    return float(total(squares))


@kernel
def correlate(source: Singles, taps: Singles, centre: int, scratch: Singles, out: Singles) -> None:
    """``out[i] = sum(taps[k] * source[i + k - centre])``, with zeros beyond the source."""
    margin = (scratch.size - source.size) // 2
    for i in range(0, margin, LANES):
        store(scratch, i, splat(0.0))
        store(scratch, margin + source.size + i, splat(0.0))
    for i in range(0, source.size, LANES):
        store(scratch, margin + i, load(source, i))
    for i in range(0, source.size, STRIDE):
        a = b = c = d = splat(0.0)  # Four sums at once, so that none waits for the last addition.
        for k in range(taps.size):
            tap, first = splat(taps[k]), margin + i + k - centre
            a = a + tap * load(scratch, first)
            b = b + tap * load(scratch, first + LANES)
            c = c + tap * load(scratch, first + 2 * LANES)
            d = d + tap * load(scratch, first + 3 * LANES)
        store(out, i, a)
        store(out, i + LANES, b)
        store(out, i + 2 * LANES, c)
        store(out, i + 3 * LANES, d)

"""Loops over whole blocks of samples."""

from .compiler import inlined, kernel
from .lanes import LANES, Lanes, load, slide, splat, store, total
from .state import Singles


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
def pad(source: Singles, scratch: Singles) -> int:
    """Copy `source` into the middle of the longer `scratch`, between zeros, and return where it begins."""
    margin = (scratch.size - source.size) // 2
    for i in range(0, margin, LANES):
        store(scratch, i, splat(0.0))
        store(scratch, margin + source.size + i, splat(0.0))
    for i in range(0, source.size, LANES):
        store(scratch, margin + i, load(source, i))
    return margin


@inlined
def correlate(source: Singles, first: int, taps: Singles) -> Lanes:
    """Return ``sum(taps[k] * source[first + lane + k])``. The taps are whole blocks and one more."""
    block, result = load(source, first), splat(0.0)
    for k in range(0, taps.size - 1, LANES):
        following = load(source, first + k + LANES)
        result += slide(block, following, taps, k)
        block = following
    return result + taps[taps.size - 1] * block

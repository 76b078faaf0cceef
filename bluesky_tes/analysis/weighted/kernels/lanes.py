"""Sixteen float32 numbers that compiled code treats as one value, in the machine's widest registers.

The fit's loops are a few dozen samples long. A compiler that vectorises them by itself spends most of the
time on their beginnings and ends, and is free to change the order of a sum. Here both are explicit.

In plain Python the value is a numpy array, and the functions below are the specification of the compiled
ones in `lowering`. Arithmetic and `abs` work as usual; ``>`` and ``==`` give 1 or 0 in each lane.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LANES = 16
Lanes = Any  # A numpy array in Python, and a vector register in compiled code.
Index = int | tuple[int, ...]


def load(array: NDArray[Any], index: Index) -> Lanes:
    """Return the 16 numbers from `index` on, along the last axis of a C-contiguous array."""
    return array[_window(array, index)].astype(np.float32)


def store(array: NDArray[np.float32], index: Index, value: Lanes) -> None:
    """Undo `load`."""
    array[_window(array, index)] = value


def splat(number: float) -> Lanes:
    return np.full(LANES, number, np.float32)


def total(value: Lanes) -> float:
    return float(np.sum(value))


def largest(value: Lanes) -> float:
    return float(np.max(value))


def any_above(first: Lanes, second: Lanes) -> bool:
    return bool(np.any(first > second))


def lesser(first: Lanes, second: Lanes) -> Lanes:
    return np.minimum(first, second)


def greater(first: Lanes, second: Lanes) -> Lanes:
    return np.maximum(first, second)


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def pair_sums(first: Lanes, second: Lanes) -> Lanes:
    """Add neighbours among 32 consecutive numbers."""
    return np.concatenate([first, second]).reshape(LANES, 2).sum(axis=1)


def totals(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[float, float, float, float]:
    """Return four `total`s for little more than the work of one."""
    return total(a), total(b), total(c), total(d)


def slide(first: Lanes, second: Lanes, taps: NDArray[np.float32], index: Index) -> Lanes:
    """Correlate 32 consecutive numbers with the 16 taps from `index` on."""
    return np.correlate(np.concatenate([first, second]), load(taps, index))[:LANES]


def _window(array: NDArray[Any], index: Index) -> tuple[Any, ...]:
    *rows, first = index if isinstance(index, tuple) else (index,)
    if not 0 <= first <= array.shape[-1] - LANES:
        raise IndexError(f"{LANES} lanes from {first} do not fit in a row of {array.shape[-1]}")
    return *rows, slice(first, first + LANES)

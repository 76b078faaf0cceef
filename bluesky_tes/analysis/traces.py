"""Digitizer records, as every part of the package exchanges them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Bools, Floats, Ints


def same_interval(first: float, second: float) -> bool:
    """Compare sample intervals, allowing for scopes that round theirs to a few digits."""
    return math.isclose(first, second, rel_tol=1e-4)


@dataclass(frozen=True, eq=False, repr=False)
class Traces:
    """Records of equal length, one a row: ``volts = counts * volts_per_count + offset``.

    Parameters
    ----------
    counts
        ADC codes, or volts if `volts_per_count` is 1. A one-dimensional array is one trace.
    sample_interval
        Seconds between samples.
    volts_per_count, offset
        The vertical scale, in volts.
    start_times_ps
        Each trace's first sample on the digitizer's clock, in int64 picoseconds, if known.
    clip_levels
        The lowest and highest count that the digitizer can give, if known.

    Raises
    ------
    ValueError
        If an array has the wrong shape, or a number is impossible.
    """

    counts: NDArray[Any]
    sample_interval: float
    volts_per_count: float = 1.0
    offset: float = 0.0
    start_times_ps: Ints | None = None
    clip_levels: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        counts = np.atleast_2d(self.counts)
        object.__setattr__(self, "counts", counts)
        if counts.ndim != 2 or counts.dtype.kind not in "iuf":
            raise ValueError(
                f"traces must be real numbers, one trace a row; got {counts.dtype} {counts.shape}"
            )
        if not 0 < self.sample_interval < math.inf:
            raise ValueError(f"the sample interval must be positive, not {self.sample_interval}")
        if not 0 < self.volts_per_count < math.inf:
            raise ValueError(f"volts_per_count must be positive, not {self.volts_per_count}")
        if self.start_times_ps is not None and len(self.start_times_ps) != len(counts):
            raise ValueError(f"{len(self.start_times_ps)} start times were given for {len(counts)} traces")

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: int | slice | Ints | Bools) -> Self:
        starts = None if self.start_times_ps is None else np.atleast_1d(self.start_times_ps[rows])
        return replace(self, counts=self.counts[rows], start_times_ps=starts)

    def __repr__(self) -> str:
        return f"Traces({len(self)} × {self.samples} samples at {self.sample_interval * 1e9:.4g} ns)"

    @property
    def samples(self) -> int:
        """Samples in one trace."""
        return self.counts.shape[1]

    @property
    def duration(self) -> float:
        """Seconds in one trace."""
        return self.samples * self.sample_interval

    @property
    def time(self) -> Floats:
        """Seconds from a trace's first sample to each of its samples."""
        return np.arange(self.samples, dtype=float) * self.sample_interval

    @property
    def volts(self) -> Floats:
        """A new array of all traces in volts."""
        return np.multiply(self.counts, self.volts_per_count, dtype=np.float64) + self.offset

    def head(self, samples: int) -> Self:
        """Return the first traces, or the start of one long one, up to a total number of samples.

        Parameters
        ----------
        samples
            The most samples to keep, in all traces together.

        Returns
        -------
        Traces
            As many whole traces as fit, or the start of the first trace if none does.
        """
        first = self[: max(samples // max(self.samples, 1), 1)]
        return replace(first, counts=first.counts[:, :samples])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join batches of traces.

        Parameters
        ----------
        parts
            One batch or more, in order.

        Returns
        -------
        Traces
            All their traces. If the batches have different vertical scales, the result is in volts.

        Raises
        ------
        ValueError
            If the batches differ in trace length or sample interval.
        """
        first = parts[0]
        for part in parts:
            if part.samples != first.samples or not same_interval(
                part.sample_interval, first.sample_interval
            ):
                raise ValueError(f"cannot join {first} and {part}: their lengths or sample intervals differ")
        starts = [part.start_times_ps for part in parts if part.start_times_ps is not None]
        start_times = np.concatenate(starts) if len(starts) == len(parts) else None
        if len({(part.volts_per_count, part.offset) for part in parts}) == 1:
            # A text file shows its clipping levels only if it was clipped, so the narrowest hold for all.
            levels = {part.clip_levels for part in parts if part.clip_levels}
            narrowest = (max(low for low, _ in levels), min(high for _, high in levels)) if levels else None
            counts = np.concatenate([part.counts for part in parts])
            return replace(first, counts=counts, start_times_ps=start_times, clip_levels=narrowest)
        return cls(
            np.concatenate([p.volts for p in parts]), first.sample_interval, start_times_ps=start_times
        )

"""Fitted segments, as the material from which calibration improves the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ..arrays import Bools, Floats, Ints
from ..traces import Traces
from .fit import Layout, fit
from .kernels.state import CLIPPED, GLITCH
from .model import WeightedCalibration
from .noise import whiten
from .synthesis import sum_of_pulses
from .tables import LEAST_GAIN, background_shapes


@dataclass(frozen=True)
class Evidence:
    """Clean segments of one input, and the photons in them. Positions are in averaged samples."""

    traces: Traces
    polarity: int
    model: WeightedCalibration
    layout: Layout
    segment: Ints
    baseline: Floats
    row: Ints  # each photon's index into `segment`
    position: Floats
    error: Floats
    amplitude: Floats

    @classmethod
    def gather(cls, traces: Traces, model: WeightedCalibration, polarity: int) -> Self:
        fits = fit(traces, model, polarity)
        everything = cls(
            traces,
            polarity,
            model,
            fits.layout,
            np.arange(len(fits.segments["flags"])),
            fits.segments["baseline"],
            fits.photons["segment"].astype(np.int64),
            fits.photons["time"],
            fits.photons["time_error"],
            fits.photons["amplitude"],
        )
        return everything.select(np.flatnonzero(fits.segments["flags"].astype(int) & (CLIPPED | GLITCH) == 0))

    def __len__(self) -> int:
        return len(self.segment)

    def select(self, rows: Ints) -> Self:
        rows = np.sort(rows)
        kept = np.isin(self.row, rows)
        return replace(
            self,
            segment=self.segment[rows],
            baseline=self.baseline[rows],
            row=np.searchsorted(rows, self.row[kept]),
            position=self.position[kept],
            error=self.error[kept],
            amplitude=self.amplitude[kept],
        )

    @property
    def step(self) -> float:
        """Seconds in an averaged sample."""
        return self.model.decimation * self.traces.sample_interval

    @property
    def duration(self) -> float:
        """Seconds in all the segments."""
        return len(self) * self.layout.samples * self.step

    @property
    def photon_counts(self) -> Ints:
        return np.bincount(self.row, minlength=len(self))

    @property
    def positions(self) -> list[Floats]:
        return np.split(self.position, np.cumsum(self.photon_counts))[:-1]

    def is_alone(self, seconds: float) -> Bools:
        """Whether each photon is that far from every other."""
        far = np.diff(self.row * 1e9 + self.position, prepend=-np.inf, append=np.inf) > seconds / self.step
        return far[:-1] & far[1:]

    def is_inside(self, seconds: float) -> Bools:
        """Whether each photon is that far from the ends of its segment."""
        return np.minimum(self.position, self.layout.samples - self.position) > seconds / self.step

    @cached_property
    def output(self) -> Floats:
        """Averaged volts above each segment's baseline."""
        trace, index = np.divmod(self.segment, len(self.layout.starts))
        factor, samples = self.model.decimation, self.layout.samples
        means = np.empty((len(self), samples))
        for out, row, start in zip(means, trace, self.layout.starts[index] * factor, strict=True):
            raw = self.traces.counts[row, start : start + samples * factor]
            out[:] = raw.reshape(samples, factor) @ np.full(factor, 1 / factor)
        return (
            self.polarity * (means * self.traces.volts_per_count + self.traces.offset)
            - self.baseline[:, None]
        )

    @property
    def linear(self) -> Floats:
        """The output with compression undone."""
        compression = self.model.compression
        return compression.undo(np.minimum(self.output, compression.output_at_gain(LEAST_GAIN)))

    def pulses(self, amplitude: Floats | None = None) -> Floats:
        """Return the sum of the fitted pulses, each of one photon unless amplitudes are given."""
        scale = np.ones(len(self.row)) if amplitude is None else amplitude
        shape = len(self), self.layout.samples
        return sum_of_pulses(self.model, self.traces.sample_interval, shape, self.row, self.position, scale)

    def background(self, unexplained: Floats) -> Floats:
        """Return the offset and tails of earlier photons that best explain rows of volts."""
        basis, shapes = self._backgrounds
        return whiten(unexplained, self.model.whitener) @ basis @ shapes

    def background_of_noise(self, rng: np.random.Generator) -> Floats:
        """Draw the backgrounds that rows of pure noise would seem to have."""
        shapes = self._backgrounds[1]
        return rng.standard_normal((len(self), len(shapes))) @ shapes

    def without_background(self, whitened: Floats) -> Floats:
        """Project the offset and the tails of earlier photons out of whitened rows."""
        basis = self._backgrounds[0]
        return whitened - whitened @ basis @ basis.T

    @cached_property
    def _backgrounds(self) -> tuple[Floats, Floats]:
        """An orthonormal basis of the whitened backgrounds, in columns, and the same in volts, in rows."""
        shapes = background_shapes(self.model, self.traces.sample_interval, self.layout.samples)
        white = whiten(shapes, self.model.whitener)
        basis = linalg.orth(white.T, rcond=1e-6)
        return basis, basis.T @ linalg.pinv(white, rtol=1e-6) @ shapes


def best_segments(
    evidence: Sequence[Evidence],
    badness: Callable[[Evidence], Floats | Ints],
    samples: int,
    within: float = math.inf,
) -> list[Evidence]:
    """Return the least bad segments of all inputs, up to a number of samples.

    Those worse than `within` are taken only to make up a twentieth of that.
    """
    scores = np.concatenate([badness(part) for part in evidence])
    lengths = [len(part) for part in evidence]
    order = np.argsort(scores, kind="stable")
    sizes = np.repeat([part.layout.samples for part in evidence], lengths)[order]
    chosen = np.zeros(scores.size, bool)
    chosen[order] = np.cumsum(sizes) - sizes < np.where(scores[order] <= within, samples, samples / 20)
    masks = np.split(chosen, np.cumsum(lengths)[:-1])
    return [
        part.select(np.flatnonzero(mask)) for part, mask in zip(evidence, masks, strict=True) if mask.any()
    ]

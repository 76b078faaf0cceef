"""Fitted segments, as the material from which calibration improves the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import linalg

from ..arrays import Bools, Floats, Ints
from ..events import EVENT_GAP, Events, follows_trigger
from ..traces import Traces
from .energies import are_odd_photons
from .fit import Layout, fit
from .kernels.state import CLIPPED, GLITCH, Tables
from .limit import levels
from .model import WeightedCalibration
from .noise import whiten
from .pulses import sum_of_pulses, tabulated
from .tables import background_shapes, build_tables

LEAST_EMPTY = 20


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
    flags: Ints
    empty_level: float | None = None  # the baseline of the input's segments without photons, if it has enough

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
            fits.photons["flags"].astype(int),
        )
        clean = everything.select(
            np.flatnonzero(fits.segments["flags"].astype(int) & (CLIPPED | GLITCH) == 0)
        )
        empty = clean.baseline[clean.photon_counts == 0]
        return replace(clean, empty_level=float(np.median(empty)) if empty.size >= LEAST_EMPTY else None)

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
            flags=self.flags[kept],
        )

    def below(self, limit: float) -> Self:
        """Keep the segments in which the detector never holds more than `limit` photons' worth of heat."""
        return self._without(self.row[levels(self.row, self.position * self.step, self.model) > limit])

    def of_whole_photons(self) -> Self:
        """Keep the segments without a photon of another energy."""
        return self._without(self.events.trace[are_odd_photons(self.events, self.model)])

    def with_sharp_flashes(self) -> Self:
        """Give the photons of each event one time, if the light comes in flashes shorter than the edge.

        Noise makes the fit spread such photons apart, and a model learned from that would rise too fast.
        """
        rise = self.model.template.rise_time / self.step
        events = Events.group(self.row, self.position, self.position, EVENT_GAP * rise)
        apart = (events.stop - events.start)[events.size == 2] * self.step
        # In steady light a quarter of the pairs are more than 1.1 rise times apart.
        if apart.size < 5 or np.quantile(apart, 0.75) > self.model.resolution:
            return self
        return replace(self, position=np.repeat(events.energy / events.size, events.size))

    def _without(self, rows: Ints) -> Self:
        return self.select(np.setdiff1d(np.arange(len(self)), rows))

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
    def tables(self) -> Tables:
        return build_tables(self.model, self.traces.sample_interval, self.layout.samples)

    @property
    def offset_noise(self) -> float:
        """Volts by which noise moves the mean level of a segment."""
        return float(1 / np.linalg.norm(whiten(np.ones(self.layout.samples), self.model.whitener)))

    @cached_property
    def events(self) -> Events:
        """The events clear of the segments' ends. Their `trace` is the index into `segment`."""
        amplitude = np.where(self.is_counted, self.amplitude, np.nan)
        gap = EVENT_GAP * self.model.template.rise_time
        events = Events.group(self.row, self.position * self.step, amplitude, gap, self.flags)
        return events[np.isfinite(events.energy)]

    @property
    def is_pulsed(self) -> bool:
        """Whether photons come at fixed times after the trigger."""
        start = self.layout.starts[self.segment[self.row] % len(self.layout.starts)]
        return follows_trigger(
            (start + self.position) * self.step, self.traces.duration, self.model.template.rise_time
        )

    def is_alone(self, seconds: float) -> Bools:
        """Whether each photon is that far from every other."""
        far = np.diff(self.row * 1e9 + self.position, prepend=-np.inf, append=np.inf) > seconds / self.step
        return far[:-1] & far[1:]

    @property
    def is_counted(self) -> Bools:
        """Whether each photon lies clear of the margins at the ends of its segment."""
        first, last = self.model.margins
        return (first < self.position * self.step) & (self.position < self.layout.samples - last / self.step)

    def is_inside(self, seconds: float) -> Bools:
        """Whether each photon is that far from the ends of its segment."""
        return np.minimum(self.position, self.layout.samples - self.position) > seconds / self.step

    @cached_property
    def output(self) -> Floats:
        """Averaged volts above each segment's baseline."""
        factor = self.model.decimation
        means = self._raw().reshape(len(self), self.layout.samples, factor) @ np.full(factor, 1 / factor)
        volts = means * self.traces.volts_per_count + self.traces.offset
        return self.polarity * volts - self.baseline[:, None]

    @cached_property
    def linear(self) -> Floats:
        """The output with the detector's response undone."""
        return self.model.linearize(self.output, self.step)

    @property
    def residual(self) -> Floats:
        """The output less the fitted photons and the tails of earlier ones."""
        pulses = self.pulses(self.amplitude)
        return self.output - self.respond(pulses + self.background(self.linear - pulses))

    def as_traces(self) -> Traces:
        """Return each segment as a trace."""
        return replace(self.traces, counts=self._raw(), start_times_ps=None)

    def _raw(self) -> NDArray[Any]:
        trace, index = np.divmod(self.segment, len(self.layout.starts))
        windows = sliding_window_view(self.traces.counts, self.layout.samples * self.model.decimation, axis=1)
        return windows[trace, self.layout.starts[index] * self.model.decimation]

    def pulses(self, amplitude: Floats | None = None, model: WeightedCalibration | None = None) -> Floats:
        """Return the sum of the fitted pulses, each of one photon unless amplitudes are given."""
        scale = np.ones(len(self.row)) if amplitude is None else amplitude
        table = tabulated((model or self.model).pulse, self.model.decimation, self.traces.sample_interval)
        return sum_of_pulses(*table, (len(self), self.layout.samples), self.row, self.position, scale)

    def respond(self, pulses: Floats) -> Floats:
        return self.model.respond(pulses, self.step)

    def background(self, unexplained: Floats) -> Floats:
        """Return the offset and tails of earlier photons that best explain rows of volts."""
        basis, shapes = self._backgrounds
        return whiten(unexplained, self.model.whitener) @ basis @ shapes

    def earlier_tails(self, pulses: Floats) -> Floats:
        """Return the part of the background that is surely there, for the detector to compress."""
        basis, shares = self._background_shares
        white = whiten(self.linear - pulses, self.model.whitener) @ basis * shares @ basis.T
        return white @ self._backgrounds[0] @ self._backgrounds[1]

    def background_of_noise(self, rng: np.random.Generator) -> Floats:
        """Draw the backgrounds that rows of pure noise would seem to have."""
        shapes = self._backgrounds[1]
        return rng.standard_normal((len(self), len(shapes))) @ shapes

    def without_background(self, whitened: Floats) -> Floats:
        """Project the offset and the tails of earlier photons out of whitened rows."""
        basis = self._backgrounds[0]
        return whitened - whitened @ basis @ basis.T

    @property
    def wander(self) -> Floats:
        """Each segment's baseline above the usual one, as a column of volts."""
        return self.baseline[:, None] - (
            self.model.baseline if self.empty_level is None else self.empty_level
        )

    def discounted(self, whitened: Floats) -> Floats:
        """Shrink the offset and the tails in whitened rows, as far as these segments have such backgrounds.

        Projecting them out would lose too much in a short record, where a pulse looks much like them.
        """
        basis, shares = self._background_shares
        return whitened - (whitened @ basis * shares) @ basis.T

    @cached_property
    def _background_shares(self) -> tuple[Floats, Floats]:
        unexplained = whiten(self.linear + self.wander - self.pulses(self.amplitude), self.model.whitener)
        sizes = unexplained @ self._backgrounds[0]
        variances, directions = np.linalg.eigh(sizes.T @ sizes / max(len(self), 1))
        # A few segments cannot show that there is no background.
        variances = np.maximum(variances, 1) * (1 + (LEAST_EMPTY / max(len(self), 1)) ** 2)
        return self._backgrounds[0] @ directions, 1 - 1 / np.sqrt(variances)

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

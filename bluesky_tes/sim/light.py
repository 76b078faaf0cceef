"""Steady light sources, as the times at which the detector absorbs photons."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from ..analysis.arrays import Floats, Ints

INTENSITY_CEILING = 14  # Thermal light exceeds this many times its mean for a millionth of the time.


@dataclass(frozen=True)
class CoherentLight:
    """A continuous laser: ``g2 = 1``.

    Parameters
    ----------
    rate
        Photons a second that the detector absorbs; 0 is darkness.
    """

    rate: float

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        """Draw the photons that the detector absorbs; see `Light.arrivals`."""
        trace = np.repeat(np.arange(traces), rng.poisson(self.rate * (stop - start), traces))
        return trace, rng.uniform(start, stop, trace.size)

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss; see `Light.attenuated`."""
        return replace(self, rate=self.rate * transmission)


@dataclass(frozen=True)
class ThermalLight:
    """One mode of chaotic light with a Lorentzian line: ``g2 = 1 + exp(-2 |lag| / coherence_time)``.

    Parameters
    ----------
    rate
        The mean number of photons a second that the detector absorbs.
    coherence_time
        In seconds.

    Raises
    ------
    ValueError
        If the rate is negative or the coherence time is not positive.
    """

    rate: float
    coherence_time: float

    def __post_init__(self) -> None:
        if not (self.rate >= 0 and self.coherence_time > 0):
            raise ValueError(f"{self} needs a rate of 0 or more and a positive coherence time")

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        """Draw the photons that the detector absorbs; see `Light.arrivals`."""
        # Draw candidates at a ceiling rate and keep each in proportion to the intensity at its time.
        trace, time = CoherentLight(INTENSITY_CEILING * self.rate).arrivals(rng, traces, start, stop)
        time = time[np.lexsort((time, trace))]
        gap = np.where(np.diff(trace, prepend=-1) == 0, np.diff(time, prepend=start), np.inf)
        memory = np.exp(-gap / self.coherence_time)
        kicks = rng.standard_normal((time.size, 2)) * np.sqrt((1 - memory**2) / 2)[:, None]
        # field[i] = memory[i] * field[i - 1] + kicks[i], for both quadratures.
        bands = np.stack([np.ones(time.size), -np.roll(memory, -1)])
        field = linalg.solve_banded((1, 0), bands, kicks) if time.size else kicks
        kept = rng.uniform(0, INTENSITY_CEILING, time.size) < np.sum(field**2, axis=1)
        return trace[kept], time[kept]

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss; see `Light.attenuated`."""
        return replace(self, rate=self.rate * transmission)


@dataclass(frozen=True)
class SingleEmitter:
    """An incoherently pumped two-level emitter: ``g2 = 1 - exp(-|lag| / coherence_time)``.

    Parameters
    ----------
    rate
        Photons a second that the detector absorbs, at most ``1 / (4 * coherence_time)``.
    coherence_time
        The width of the dip in g2, in seconds.

    Raises
    ------
    ValueError
        If the rate is negative or too high, or the coherence time is not positive.
    """

    rate: float
    coherence_time: float

    def __post_init__(self) -> None:
        if not (self.rate >= 0 and self.coherence_time > 0):
            raise ValueError(f"{self} needs a rate of 0 or more and a positive coherence time")
        if 4 * self.rate * self.coherence_time > 1:
            raise ValueError(f"{self} is too bright: it gives at most {0.25 / self.coherence_time:.3g} /s")

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        """Draw the photons that the detector absorbs; see `Light.arrivals`."""
        if self.rate == 0:
            return np.empty(0, np.int64), np.empty(0)
        # Each photon waits for excitation, then for decay. Loss only changes the two mean waits.
        decay = 2 * self.coherence_time / (1 + np.sqrt(1 - 4 * self.rate * self.coherence_time))
        excitation = 1 / self.rate - decay
        already_excited = rng.random(traces) < decay * self.rate
        first = (
            start + rng.exponential(excitation, traces) * ~already_excited + rng.exponential(decay, traces)
        )
        time = first[:, None]
        while (time[:, -1] < stop).any():
            shape = (traces, 1 + int(self.rate * (stop - time[:, -1].min())))
            waits = rng.exponential(excitation, shape) + rng.exponential(decay, shape)
            time = np.hstack([time, time[:, -1:] + np.cumsum(waits, axis=1)])
        return np.nonzero(time < stop)[0], time[time < stop]

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss; see `Light.attenuated`."""
        return replace(self, rate=self.rate * transmission)

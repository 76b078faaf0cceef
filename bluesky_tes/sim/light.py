"""Light sources, as the times at which the detector absorbs photons."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..analysis.arrays import Floats, Ints


class Light(Protocol):
    """Anything that can send photons to the simulated detector."""

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        """Draw (trace, time) of the photons between `start` and `stop`, in any order, for each trace."""

    def attenuated(self, transmission: float) -> Self:
        """Return this light after a loss that passes the given share of its photons."""


@dataclass(frozen=True)
class CoherentLight:
    """A continuous laser of `rate` photons a second; 0 is darkness."""

    rate: float

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        trace = np.repeat(np.arange(traces), rng.poisson(self.rate * (stop - start), traces))
        return trace, rng.uniform(start, stop, trace.size)

    def attenuated(self, transmission: float) -> Self:
        return replace(self, rate=self.rate * transmission)


@dataclass(frozen=True)
class Flashes:
    """Laser flashes of `mean` photons each, `width` seconds long, at the same `times` in every trace."""

    times: tuple[float, ...]
    mean: float = 1.0
    width: float = 4e-9

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        photons = rng.poisson(self.mean, traces * len(self.times))
        trace, flash = np.divmod(np.repeat(np.arange(photons.size), photons), len(self.times))
        time = np.take(self.times, flash) + self.width * (rng.random(trace.size) - 0.5)
        inside = (start <= time) & (time < stop)
        return trace[inside], time[inside]

    def attenuated(self, transmission: float) -> Self:
        return replace(self, mean=self.mean * transmission)

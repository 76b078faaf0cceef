"""The photons that a light source sends to a detector, with all that a test may want to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..analysis.arrays import Bools, Floats, Ints


class Light(Protocol):
    """Anything that can send photons to the simulated detector. Write these two methods for your own."""

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        """Draw the photons that the detector absorbs.

        Parameters
        ----------
        rng
            The source of all random numbers.
        traces
            The number of independent traces.
        start, stop
            The time span in each trace, in seconds from its first sample.

        Returns
        -------
        trace, time
            Each photon's trace, from 0, and its time in seconds. The order does not matter.
        """

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss.

        Parameters
        ----------
        transmission
            The share of the photons that pass, from 0 to 1.

        Returns
        -------
        Light
            The light after the loss.
        """


class TrueFlashes(NamedTuple):
    """A row for each flash, empty ones too: its trace, its time in seconds, and the photons absorbed."""

    trace: Ints
    time: Floats
    photon_number: Ints


@dataclass(frozen=True, eq=False)
class Photons:
    """Photons in any order. `flash` is a photon's row in `flash_trace` and `flash_time`, or -1."""

    trace: Ints
    time: Floats
    energy: Floats
    flash: Ints
    flash_trace: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    flash_time: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.trace)

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        """Select photons; all flashes stay."""
        columns = {name: getattr(self, name)[rows] for name in ("trace", "time", "energy", "flash")}
        return replace(self, **columns)

    def delayed(self, delays: Floats) -> Self:
        """Shift the photons and flashes of each trace by its own number of seconds."""
        return replace(
            self, time=self.time + delays[self.trace], flash_time=self.flash_time + delays[self.flash_trace]
        )

    def flashes_within(self, duration: float) -> TrueFlashes:
        """Count the photons of each flash between 0 and `duration` seconds, in order of trace and time."""
        numbers = np.bincount(self.flash[self.flash >= 0], minlength=len(self.flash_time))
        rows = np.lexsort((self.flash_time, self.flash_trace))
        rows = rows[(self.flash_time[rows] >= 0) & (self.flash_time[rows] < duration)]
        return TrueFlashes(self.flash_trace[rows], self.flash_time[rows], numbers[rows])

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        """Put the photons of several sources together."""
        firsts = np.cumsum([0] + [len(part.flash_time) for part in parts[:-1]])
        flash = [np.where(p.flash < 0, -1, p.flash + first) for p, first in zip(parts, firsts, strict=True)]
        names = ("trace", "time", "energy", "flash_trace", "flash_time")
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(flash=np.concatenate(flash), **columns)


def draw(light: Light, rng: np.random.Generator, traces: int, start: float, stop: float) -> Photons:
    """Draw the photons of any light. Sources that know energies or flashes say so through `_photons`."""
    if hasattr(light, "_photons"):
        return light._photons(rng, traces, start, stop)
    trace, time = light.arrivals(rng, traces, start, stop)
    return Photons(trace, time, np.ones(len(trace)), np.full(len(trace), -1))


class DetailedLight:
    """A base for sources that know more of their photons than `Light.arrivals` returns."""

    def arrivals(
        self, rng: np.random.Generator, traces: int, start: float, stop: float
    ) -> tuple[Ints, Floats]:
        """Draw the photons that the detector absorbs; see `Light.arrivals`."""
        photons = self._photons(rng, traces, start, stop)
        return photons.trace, photons.time

    def _photons(self, rng: np.random.Generator, traces: int, start: float, stop: float) -> Photons:
        raise NotImplementedError

"""Pulsed light."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, Self

import numpy as np

from ..analysis.arrays import Floats, Ints
from .photons import DetailedLight, Photons


@dataclass(frozen=True)
class Flashes(DetailedLight):
    """Short flashes of light: one or a few in each trace, or a train.

    Parameters
    ----------
    times
        Seconds from a trace's first sample to each flash.
    mean
        The mean photon number of a flash, before `transmission`. Not used if `statistics` lists P(n).
    width
        The length of a flash in seconds.
    statistics
        ``"poisson"`` for a laser, ``"thermal"`` for one mode of thermal light, or the probabilities
        of 0, 1, 2, ... photons. ``(0, 1)`` is a perfect single-photon source.
    transmission
        The share of the photons that reach the detector.
    period
        If given, the flashes repeat after this many seconds, before and all through the trace.
    locked
        Whether a train is locked to the trigger. If not, its phase is random in each trace.

    Raises
    ------
    ValueError
        If a number is out of range, or the probabilities do not add up to 1.

    Examples
    --------
    >>> pairs = Flashes((2e-6,), statistics=(0.5, 0, 0.5), transmission=0.9)
    >>> train = Flashes((0.0,), mean=2, period=1e-6, locked=False)
    """

    times: tuple[float, ...]
    mean: float = 1.0
    width: float = 4e-9
    _: KW_ONLY
    statistics: Literal["poisson", "thermal"] | tuple[float, ...] = "poisson"
    transmission: float = 1.0
    period: float | None = None
    locked: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.statistics, str):
            if self.statistics not in ("poisson", "thermal"):
                raise ValueError(f"statistics must be 'poisson', 'thermal' or P(n), not {self.statistics!r}")
        elif min(self.statistics) < 0 or not math.isclose(sum(self.statistics), 1, abs_tol=1e-6):
            raise ValueError(f"the probabilities {self.statistics} must not be negative and must add up to 1")
        if not 0 <= self.transmission <= 1:
            raise ValueError(f"the transmission must be between 0 and 1, not {self.transmission}")
        if self.period is None and not self.locked:
            raise ValueError("flashes that are not locked to the trigger need a period")
        if self.period is not None and not self.period > 0:
            raise ValueError(f"the period must be a positive number of seconds, not {self.period}")

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss; see `Light.attenuated`."""
        if isinstance(self.statistics, str):  # A loss changes only the mean of these distributions.
            return replace(self, mean=self.mean * transmission)
        return replace(self, transmission=self.transmission * transmission)

    def _photons(self, rng: np.random.Generator, traces: int, start: float, stop: float) -> Photons:
        times = self._times(rng, traces, start, stop)
        flash_trace, flash_time = np.repeat(np.arange(traces), times.shape[1]), times.ravel()
        flash = np.repeat(np.arange(times.size), self._photon_numbers(rng, times.size))
        time = flash_time[flash] + self.width * (rng.random(flash.size) - 0.5)
        photons = Photons(flash_trace[flash], time, np.ones(flash.size), flash, flash_trace, flash_time)
        return photons[(start <= time) & (time < stop)]

    def _times(self, rng: np.random.Generator, traces: int, start: float, stop: float) -> Floats:
        """Return the times of the flashes, a row for each trace."""
        times = np.asarray(self.times, float)
        if self.period is None:
            return np.tile(times, (traces, 1))
        repeats = np.arange(math.floor(start / self.period) - 1, math.ceil(stop / self.period))
        train = np.add.outer(repeats * self.period, times % self.period).ravel()
        return np.add.outer(np.zeros(traces) if self.locked else rng.uniform(0, self.period, traces), train)

    def _photon_numbers(self, rng: np.random.Generator, flashes: int) -> Ints:
        if not isinstance(self.statistics, str):
            shares = np.divide(self.statistics, sum(self.statistics))
            return rng.binomial(rng.choice(len(shares), flashes, p=shares), self.transmission)
        mean = self.mean * self.transmission
        if self.statistics == "thermal":
            return rng.geometric(1 / (1 + mean), flashes) - 1
        return rng.poisson(mean, flashes)

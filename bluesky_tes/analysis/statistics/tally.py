"""Counts of coincidences, and what uncorrelated light would give, in each group of traces."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..notes import Note

FEW_GROUPS = 20  # With fewer, their scatter says too little about an error.


def divide(numerator: Floats | Ints | float, denominator: Floats) -> Floats:
    """Divide, giving NaN for a bin in which nothing could have been measured."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums from which a normalised correlation and its errors follow. Rows are groups.

    Attributes
    ----------
    hits
        Pairs or triples in each bin.
    exposure
        Hits that uncorrelated light of one photon a second would give in the same live windows.
    photons, live_time
        One column for each member of a coincidence, for the rate of its detector.
    blocks
        How many blocks have been dealt to the groups.
    """

    hits: Ints
    exposure: Floats
    photons: Ints
    live_time: Floats
    blocks: int

    def __add__(self, other: Self) -> Self:
        """Add a tally as if its blocks had been dealt after this one's."""
        sums = {
            name: getattr(self, name) + np.roll(getattr(other, name), self.blocks, axis=0)
            for name in ("hits", "exposure", "photons", "live_time")
        }
        return type(self)(**sums, blocks=self.blocks + other.blocks)

    @property
    def rates(self) -> Floats:
        """Photons a second of live time, for each member of a coincidence."""
        return divide(self.photons.sum(axis=0), self.live_time.sum(axis=0))

    @property
    def observed(self) -> Ints:
        """Hits in each bin."""
        return self.hits.sum(axis=0)

    @property
    def expected(self) -> Floats:
        """Hits in each bin for uncorrelated light of the measured rates."""
        return np.nan_to_num(self.rates.prod()) * self.exposure.sum(axis=0)

    @property
    def ratio(self) -> Floats:
        """The normalised correlation."""
        return divide(self.observed, self.expected)

    @property
    def deviations(self) -> Floats:
        """Each group's influence on `ratio`, through its hits and the rates: a linearised jackknife."""
        rate_share = (_share(self.photons) - _share(self.live_time)).sum(axis=1, keepdims=True)
        return divide(self.hits - self.observed * (_share(self.exposure) + rate_share), self.expected)

    def error(self, deviations: Floats) -> Floats:
        """Return one standard deviation in each bin, from `deviations` or a linear map of them."""
        groups = self._groups
        scatter = np.sqrt(np.sum(deviations**2, axis=0) * groups / max(groups - 1, 1))
        # An empty bin has no scatter, but its true value need not be zero: allow for one hit.
        least = np.sqrt(np.maximum(self.observed, 1)) if groups < FEW_GROUPS else 1.0
        return np.maximum(scatter, divide(least, self.expected))

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt the errors."""
        if not self.photons.sum(axis=0).all():
            return (
                Note(
                    "no_photons", "there are no photons in the live windows, so the correlation is undefined"
                ),
            )
        if self._groups < FEW_GROUPS:
            text = "the record is too short to measure the errors from its scatter, so they are lower limits"
            return (Note("short_record", text),)
        return ()

    @property
    def _groups(self) -> int:
        return int(self.live_time.any(axis=1).sum())


def _share(per_group: Floats | Ints) -> Floats:
    return np.nan_to_num(divide(per_group, per_group.sum(axis=0)))

"""The paper's estimator of g2, from traces that hold exactly two photons."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..notes import Note
from ..tags import Tags
from .curve import G2
from .groups import Windows
from .pairs import pair_exposure
from .tally import divide

LEAST_AMPLITUDE = 0.5  # A smaller pulse is taken for half of one photon that was fitted as two.


@dataclass(frozen=True, eq=False)
class TwoPhotonTally:
    """Pairs and exposure in each bin, and their totals over all lags."""

    pairs: Ints
    exposure: Floats
    all_pairs: int
    all_exposure: float

    @classmethod
    def of(cls, tags: Tags, width: float, bins: int) -> Self:
        """Tally one batch."""
        live, inside = tags.live, tags.is_live
        trace, time, amplitude = tags.trace[inside], tags.time[inside], tags.amplitude[inside]
        in_pair = np.bincount(trace)[trace] == 2
        both_whole = (amplitude[in_pair].reshape(-1, 2) >= LEAST_AMPLITUDE).all(axis=1)
        lag = np.diff(time[in_pair].reshape(-1, 2)[both_whole]).ravel()
        windows = Windows(live.trace, live.start, live.stop, np.zeros_like(live.trace))
        return cls(
            np.bincount((lag / width).astype(np.int64).clip(max=bins), minlength=bins)[:bins],
            pair_exposure(windows, windows, 0.0, width, bins)[0],
            lag.size,
            float(np.sum(np.bincount(live.trace, live.stop - live.start) ** 2) / 2),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.pairs + other.pairs,
            self.exposure + other.exposure,
            self.all_pairs + other.all_pairs,
            self.all_exposure + other.all_exposure,
        )

    def curve(self, width: float) -> G2:
        """Divide the pairs by those of coherent light with the same total number. Errors are Poissonian."""
        expected = self.exposure * (self.all_pairs and self.all_pairs / self.all_exposure)
        ratio, error = divide(self.pairs, expected), divide(np.sqrt(np.maximum(self.pairs, 1)), expected)
        lag = (np.arange(self.pairs.size) + 0.5) * width
        undefined = Note("no_photons", "no trace holds two photons, so the paper's g2 is undefined")
        notes = () if self.all_pairs else (undefined,)
        return G2(lag, ratio, error, self.pairs, expected, ratio, error, width, np.nan, "paper", notes)

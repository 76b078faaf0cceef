"""g2 of one detector, in one call or batch by batch."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..calibration import Calibration
from ..notes import warn_of
from ..tags import Tags
from .correction import corrected, fine_cells
from .curve import G2, uncorrected_curve
from .groups import Grouped
from .pairs import tally_pairs
from .pulsed_warning import arrival_profile, pulsed_notes
from .steadiness import exposure, unsteady_notes
from .tally import Tally, bin_count
from .two_photon import TwoPhotonTally


def g2(tags: Tags, *, bin_width: float = 25e-9, max_lag: float = 1e-6, correct: bool = True) -> G2:
    """Measure the second-order correlation of continuous light.

    Every pair of live tags in a trace counts, against what uncorrelated light of the measured rate would
    give in the same live windows. Tags of the paper's method get the paper's estimator instead, which
    uses two-photon traces and averages to 1 by construction.

    Parameters
    ----------
    tags
        Photons of one run. Combine runs with `G2.merge`.
    bin_width, max_lag
        Seconds. Bins start at zero lag.
    correct
        Whether to correct short lags for the response of the weighted fit, which takes the tags'
        calibration and up to a few seconds.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes, such as that the light is pulsed.
    """
    accumulator = G2Accumulator(bin_width=bin_width, max_lag=max_lag)
    accumulator.add(tags)
    result = accumulator.result(correct=correct)
    warn_of(result.notes)
    return result


class G2Accumulator:
    """Collect `g2` batch by batch, in 8 bytes a trace. How a run is batched does not change the result.

    All that goes in is taken for the same light at one rate. Combine runs with `G2.merge`.

    Parameters
    ----------
    bin_width, max_lag
        Seconds.
    """

    def __init__(self, *, bin_width: float = 25e-9, max_lag: float = 1e-6) -> None:
        self._binning = (bin_width, bin_count(bin_width, max_lag))
        self._sums: _Sums | None = None

    def add(self, tags: Tags) -> None:
        """Count the tags of the next batch."""
        self._append(_Sums.of(tags, *self._binning))

    def merge(self, other: Self) -> None:
        """Take in the batches of another accumulator, as if they had been added after this one's."""
        if other._binning != self._binning:
            raise ValueError("only accumulators with the same bins can be merged")
        if other._sums is not None:
            self._append(other._sums)

    def result(self, *, correct: bool = True) -> G2:
        """Return the correlation so far, with any doubts in its notes. It is quick unless `correct`."""
        sums, (bin_width, _) = self._sums, self._binning
        if sums is None:
            raise ValueError("no tags have been added yet")
        curve = uncorrected_curve(sums.all_pairs, bin_width, "weighted")
        doubts = pulsed_notes(sums.profile, curve)
        if sums.two_photon is None:  # The paper's estimator is scaled to 1 anyway.
            doubts += unsteady_notes(*sums.exposures)
        if sums.two_photon is not None:
            curve = sums.two_photon.curve(bin_width)
        elif correct and sums.short_lags and sums.calibration and curve.expected.any():
            curve = corrected(curve, sums.all_pairs, sums.short_lags, sums.calibration)
        return replace(curve, notes=doubts + curve.notes)

    def _append(self, sums: "_Sums") -> None:
        self._sums = sums if self._sums is None else self._sums + sums


@dataclass(frozen=True, eq=False)
class _Sums:
    """All that is kept of some batches. It is replaced whole, so another thread may read it at any time."""

    calibration: Calibration | None
    profile: Floats
    exposures: tuple[NDArray[np.float32], ...]
    all_pairs: Tally
    short_lags: Tally | None
    two_photon: TwoPhotonTally | None

    @classmethod
    def of(cls, tags: Tags, bin_width: float, bins: int) -> Self:
        grouped = Grouped.of(tags, bins * bin_width)
        short_lags = None
        if tags.method == "weighted" and tags.calibration and tags.calibration.weighted:
            short_lags = tally_pairs(grouped, grouped, *fine_cells(tags.calibration, bin_width))
        return cls(
            tags.calibration,
            arrival_profile(grouped, tags.trace_duration),
            (exposure(tags),),
            tally_pairs(grouped, grouped, bin_width, bins),
            short_lags,
            TwoPhotonTally.of(tags, bin_width, bins) if tags.method == "paper" else None,
        )

    def __add__(self, other: Self) -> Self:
        if self._origin != other._origin:
            raise ValueError("only tags made by one method with one calibration can be accumulated")
        return replace(
            self,
            profile=self.profile + other.profile,
            exposures=self.exposures + other.exposures,
            all_pairs=self.all_pairs + other.all_pairs,
            short_lags=self.short_lags and other.short_lags and self.short_lags + other.short_lags,
            two_photon=self.two_photon and other.two_photon and self.two_photon + other.two_photon,
        )

    @property
    def _origin(self) -> tuple[bool, str | None]:
        return self.two_photon is None, self.calibration.id if self.calibration else None

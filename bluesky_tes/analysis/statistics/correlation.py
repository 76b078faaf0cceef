"""g2 of one detector, in one call or batch by batch."""

from dataclasses import dataclass, replace
from typing import Self

from ..arrays import Floats
from ..calibration import Calibration
from ..notes import warn_of
from ..tags import Tags
from .checks import bin_count, long_lag_notes, require_tags, require_within_trace
from .correction import corrected, fine_cells
from .curve import G2, uncorrected_curve
from .doubts import doubts_about
from .groups import Grouped
from .pairs import tally_pairs
from .pulsed_warning import arrival_profile, pulsed_notes
from .steadiness import Exposure, exposure, unsteady_notes
from .tally import Tally
from .two_photon import TwoPhotonTally


def g2(tags: Tags, *, bin_width: float = 25e-9, max_lag: float = 1e-6, correct: bool = True) -> G2:
    """Measure the second-order correlation of continuous light.

    All pairs of photons within a trace are counted. The count is divided by what uncorrelated light of the
    measured rate would give in the same live windows. For tags of the paper's method, the paper's estimator
    is used instead: it takes only traces with two photons, and averages to 1 by construction.

    Parameters
    ----------
    tags
        Photons of one run. Combine runs with `G2.merge`.
    bin_width, max_lag
        In seconds. Bins start at zero lag.
    correct
        Whether to correct short lags for the response of the weighted fit. This needs the tags'
        calibration, and takes up to a few seconds.

    Returns
    -------
    G2
        The correlation with its errors.

    Raises
    ------
    ValueError
        If the bins make no sense, or one is longer than a trace.
    TypeError
        If something other than `Tags` is given.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes, such as that the light is pulsed or the gain has drifted.

    Examples
    --------
    >>> from bluesky_tes import analyze, calibrate, sim
    >>> traces = sim.Detector(sample_interval=16e-9).record(sim.CoherentLight(2e5), 100).traces
    >>> curve = g2(analyze(traces, calibrate(traces)), bin_width=500e-9, max_lag=2e-6, correct=False)
    >>> bool((abs(curve.g2 - 1) < 4 * curve.error).all())
    True
    """
    accumulator = G2Accumulator(bin_width=bin_width, max_lag=max_lag)
    accumulator.add(tags)
    result = accumulator.result(correct=correct)
    result = replace(result, notes=result.notes + doubts_about(tags))
    warn_of(result.notes)
    return result


class G2Accumulator:
    """Collect `g2` batch by batch, in memory that does not grow. The batch size does not change the result.

    All batches must be of the same light at one rate. Combine runs of different rates with `G2.merge`.
    Unlike `g2`, an accumulator does not judge the tags themselves: call `drift_warnings` for that.

    Parameters
    ----------
    bin_width, max_lag
        In seconds.

    Raises
    ------
    ValueError
        If the bins make no sense.
    """

    def __init__(self, *, bin_width: float = 25e-9, max_lag: float = 1e-6) -> None:
        self._binning = (bin_width, bin_count(bin_width, max_lag))
        self._sums: _Sums | None = None

    def add(self, tags: Tags) -> None:
        """Count the tags of the next batch.

        Parameters
        ----------
        tags
            Photons found by the same method and calibration as the earlier batches.

        Raises
        ------
        ValueError
            If the method or calibration differs, or a bin is longer than a trace.
        TypeError
            If something other than `Tags` is given.
        """
        require_tags(tags, "g2")
        require_within_trace("bin_width", self._binning[0], tags)
        self._append(_Sums.of(tags, *self._binning))

    def merge(self, other: Self) -> None:
        """Take in the batches of another accumulator, as if they had been added after this one's.

        Parameters
        ----------
        other
            It is not changed.

        Raises
        ------
        ValueError
            If it has other bins, or tags of another method or calibration.
        """
        if other._binning != self._binning:
            raise ValueError("only accumulators with the same bins can be merged")
        if other._sums is not None:
            self._append(other._sums)

    def result(self, *, correct: bool = True) -> G2:
        """Work out the correlation so far. Any thread may call this.

        Parameters
        ----------
        correct
            Whether to correct short lags, as in `g2`. Without that, the call takes milliseconds.

        Returns
        -------
        G2
            The correlation. Doubts are in its notes, and are not raised as warnings.

        Raises
        ------
        ValueError
            If nothing has been added.
        """
        sums, (bin_width, bins) = self._sums, self._binning
        if sums is None:
            raise ValueError("no tags have been added yet")
        curve = uncorrected_curve(sums.all_pairs, bin_width, "weighted")
        doubts = pulsed_notes(sums.profile, curve) + long_lag_notes(bins * bin_width, sums.duration)
        if sums.two_photon is None:  # The paper's estimator is scaled to 1 anyway.
            doubts += unsteady_notes(sums.exposure)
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
    duration: float
    profile: Floats
    exposure: Exposure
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
            tags.trace_duration,
            arrival_profile(grouped, tags.trace_duration),
            exposure(tags),
            tally_pairs(grouped, grouped, bin_width, bins),
            short_lags,
            TwoPhotonTally.of(tags, bin_width, bins) if tags.method == "paper" else None,
        )

    def __add__(self, other: Self) -> Self:
        if self._origin != other._origin:
            raise ValueError("only tags made by one method with one calibration can be accumulated")
        return replace(
            self,
            duration=max(self.duration, other.duration),
            profile=self.profile + other.profile,
            exposure=self.exposure + other.exposure,
            all_pairs=self.all_pairs + other.all_pairs,
            short_lags=self.short_lags and other.short_lags and self.short_lags + other.short_lags,
            two_photon=self.two_photon and other.two_photon and self.two_photon + other.two_photon,
        )

    @property
    def _origin(self) -> tuple[bool, str | None]:
        return self.two_photon is None, self.calibration.id if self.calibration else None

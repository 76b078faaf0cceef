"""The correlation between two detectors, in one call or batch by batch."""

from dataclasses import dataclass, replace
from typing import Self

from ..arrays import Floats
from ..notes import warn_of
from ..tags import Method, Tags
from .checks import (
    MAX_BINS,
    bin_count,
    long_lag_notes,
    require_same_triggers,
    require_tags,
    require_within_trace,
)
from .curve import G2, uncorrected_curve
from .doubts import doubts_about, labelled_notes
from .groups import Grouped
from .pairs import tally_pairs
from .pulsed_warning import arrival_profile, pulsed_notes
from .steadiness import Exposure, exposure, unsteady_notes
from .tally import Tally


def cross_correlation(
    first: Tags, second: Tags, *, bin_width: float = 25e-9, max_lag: float = 1e-6, check_clocks: bool = True
) -> G2:
    """Measure g2 between two detectors that share a trigger.

    Each photon of one detector is paired with each photon of the other in the same trace. The count is
    divided by what uncorrelated light of the two rates would give in the live windows. Short lags need no
    correction, because separate detectors cannot merge two photons. Their timing jitter blurs the curve.

    Parameters
    ----------
    first, second
        Photons of the two detectors. A lag is the time in `second` minus the time in `first`, so a
        difference in cable length shifts the curve.
    bin_width, max_lag
        In seconds. Bins run from ``-max_lag`` to ``max_lag``, with an edge at zero.
    check_clocks
        Whether to refuse traces whose start times differ. Turn it off for digitizers with separate clocks.

    Returns
    -------
    G2
        The correlation with its errors.

    Raises
    ------
    ValueError
        If the tags were not recorded together, or the bins make no sense.
    TypeError
        If something other than `Tags` is given.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.
    """
    accumulator = CrossAccumulator(bin_width=bin_width, max_lag=max_lag, check_clocks=check_clocks)
    accumulator.add(first, second)
    result = accumulator.result()
    for label, tags in ("first detector", first), ("second detector", second):
        result = replace(result, notes=result.notes + labelled_notes(label, doubts_about(tags)))
    warn_of(result.notes)
    return result


class CrossAccumulator:
    """Collect `cross_correlation` batch by batch, with the same arguments and result, but no warnings."""

    def __init__(self, *, bin_width: float = 25e-9, max_lag: float = 1e-6, check_clocks: bool = True) -> None:
        self._bin_width, self._check_clocks = bin_width, check_clocks
        self._bins = bin_count(bin_width, max_lag, limit=MAX_BINS // 2)
        self._sums: _Sums | None = None

    def add(self, first: Tags, second: Tags) -> None:
        """Count the next batch of both detectors."""
        for tags in first, second:
            require_tags(tags, "cross_correlation")
        require_same_triggers(first, second, check_clocks=self._check_clocks)
        require_within_trace("bin_width", self._bin_width, first)
        sums = _Sums.of(first, second, self._bin_width, self._bins)
        self._sums = sums if self._sums is None else self._sums + sums

    def result(self) -> G2:
        """Return the correlation so far, with any doubts in its notes. Any thread may call this."""
        sums, reach = self._sums, self._bins * self._bin_width
        if sums is None:
            raise ValueError("no tags have been added yet")
        curve = uncorrected_curve(sums.pairs, self._bin_width, sums.method, -reach)
        notes = pulsed_notes(sums.profile, curve) + curve.notes + long_lag_notes(reach, sums.duration)
        if unsteady_notes(sums.second_exposure):  # Only a drift that both detectors see correlates them.
            notes += unsteady_notes(sums.first_exposure)
        return replace(curve, notes=notes)


@dataclass(frozen=True, eq=False)
class _Sums:
    """All that is kept of some batches."""

    method: Method
    duration: float
    pairs: Tally
    profile: Floats
    first_exposure: Exposure
    second_exposure: Exposure

    @classmethod
    def of(cls, first: Tags, second: Tags, bin_width: float, bins: int) -> Self:
        reach, duration = bins * bin_width, max(first.trace_duration, second.trace_duration)
        # Cutting both into the same blocks keeps simultaneous photons in one group.
        a, b = (Grouped.of(replace(tags, trace_duration=duration), reach) for tags in (first, second))
        pairs = tally_pairs(a, b, bin_width, 2 * bins, -reach)
        profile = arrival_profile(a, duration) + arrival_profile(b, duration)
        return cls(first.method, duration, pairs, profile, exposure(first), exposure(second))

    def __add__(self, other: Self) -> Self:
        names = ("pairs", "profile", "first_exposure", "second_exposure")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

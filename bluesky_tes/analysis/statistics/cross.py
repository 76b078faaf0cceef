"""The correlation between two detectors."""

from dataclasses import replace

from ..notes import warn_of
from ..tags import Tags
from .curve import G2, uncorrected_curve
from .groups import Grouped
from .pairs import tally_pairs
from .pulsed_warning import arrival_profile, pulsed_notes
from .steadiness import exposure, unsteady_notes
from .tally import MAX_BINS, bin_count


def cross_correlation(first: Tags, second: Tags, *, bin_width: float = 25e-9, max_lag: float = 1e-6) -> G2:
    """Measure g2 between two detectors that share a trigger, so that their traces correspond one to one.

    All pairs count, whichever method made the tags, against the two rates and the two sets of live windows.
    Separate detectors merge no photons, so nothing is corrected; their jitter blurs the curve.

    Parameters
    ----------
    first, second
        Photons of the two detectors. A lag is the time in `second` less the time in `first`, so any
        difference in cables or trigger delay shifts the curve.
    bin_width, max_lag
        Seconds. Bins run from ``-max_lag`` to ``max_lag``, with an edge at zero.
    """
    if first is second:
        raise ValueError("a cross-correlation needs two detectors; use g2 for one")
    if first.trace_count != second.trace_count:
        raise ValueError(
            f"one trigger gives equally many traces, not {first.trace_count} and {second.trace_count}"
        )
    bins = bin_count(bin_width, max_lag, limit=MAX_BINS // 2)
    reach = bins * bin_width
    # Cutting both into the same blocks keeps simultaneous photons in one group.
    duration = max(first.trace_duration, second.trace_duration)
    a, b = (Grouped.of(replace(tags, trace_duration=duration), reach) for tags in (first, second))
    curve = uncorrected_curve(tally_pairs(a, b, bin_width, 2 * bins, -reach), bin_width, first.method, -reach)
    notes = pulsed_notes(arrival_profile(a, duration) + arrival_profile(b, duration), curve) + curve.notes
    if unsteady_notes(exposure(second)):  # Only a drift that both detectors see correlates them.
        notes += unsteady_notes(exposure(first))
    warn_of(notes)
    return replace(curve, notes=notes)

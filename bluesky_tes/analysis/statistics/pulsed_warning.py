"""Notice that light is pulsed, for which a normalisation by the mean rate means little."""

import numba
import numpy as np

from ..arrays import Floats
from ..notes import Note
from .curve import G2
from .groups import Grouped, Photons, Windows

SLICES = 64
SIGNIFICANCE = 8  # Standard deviations; generous, because bunched light scatters more than Poisson's law.
LEAST_MODULATION = 0.1  # The relative variance of the rate along a trace, which adds as much to g2.
ADVICE = "g2 assumes a steady rate; for flashes use pulsed_statistics, or `bluesky-tes pulsed`"


def arrival_profile(grouped: Grouped, trace_duration: float) -> Floats:
    """Return photons and live seconds, as two rows, in each slice of the trace."""
    return _profile(grouped.photons, grouped.windows, trace_duration / SLICES)


def pulsed_notes(profile: Floats, curve: G2) -> tuple[str, ...]:
    """Say so if the light is evidently pulsed, in step with the trigger or not."""
    if _follows_trigger(profile):
        return (
            Note("pulsed", f"the light is pulsed: photons arrive at fixed times after the trigger. {ADVICE}"),
        )
    if _is_comb(curve):
        return (Note("pulsed", f"the light is pulsed: nearly all pairs lie at a few lags. {ADVICE}"),)
    return ()


def _follows_trigger(profile: Floats) -> bool:
    photons, live_time = profile[:, profile[1] > profile[1].max() / 2]
    if photons.sum() < 2:
        return False
    steady = photons.sum() * live_time / live_time.sum()
    excess = np.sum(((photons - steady) ** 2 - photons) / steady)
    return bool(excess > max(SIGNIFICANCE * np.sqrt(2 * SLICES), LEAST_MODULATION * photons.sum()))


def _is_comb(curve: G2) -> bool:
    """Look for both too many pairs at some lags and too few at the rest. Steady light never has both."""
    crowded = curve.pairs > 2 * curve.expected + SIGNIFICANCE * np.sqrt(curve.expected + 1)
    rest = curve.expected[~crowded].sum()
    return bool(
        crowded.any() and curve.pairs[~crowded].sum() < min(rest / 2, rest - SIGNIFICANCE * rest**0.5)
    )


@numba.njit(cache=True, nogil=True)
def _profile(photons: Photons, windows: Windows, width: float) -> Floats:
    profile = np.zeros((2, SLICES))
    for time in photons.time:
        profile[0, min(max(int(time / width), 0), SLICES - 1)] += 1
    # Each end of a window switches live time on or off for the rest of its slice and for all later ones.
    switched = np.zeros(SLICES + 1)
    for ends, sign in ((windows.start, 1.0), (windows.stop, -1.0)):
        for time in ends:
            index = min(max(int(time / width), 0), SLICES - 1)
            profile[1, index] += sign * ((index + 1) * width - time)
            switched[index + 1] += sign * width
    live = 0.0
    for index in range(SLICES):  # As an array expression, this takes seconds to compile.
        live += switched[index]
        profile[1, index] += live
    return profile

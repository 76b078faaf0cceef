"""Notice that the light changed in the course of a run, which looks like bunching at every lag."""

import numpy as np
from numpy.typing import NDArray

from ..notes import Note
from ..tags import Flag, Tags

STRETCHES = 32  # The run is cut into this many parts, whose rates are compared.
LEAST_EXCESS = 0.005  # The relative variance of the rate along the run, which adds as much to g2.
SIGNIFICANCE = 3  # The variance must also be this many times that by chance; steady light almost never is.


def exposure(tags: Tags) -> NDArray[np.float32]:
    """Return two rows: each trace's live photons, and its live time."""
    photons = np.bincount(tags.trace[tags.flags & Flag.EDGE.value == 0], minlength=tags.trace_count)
    live_time = np.bincount(tags.live.trace, tags.live.stop - tags.live.start, tags.trace_count)
    return np.array([photons, live_time], np.float32)


def unsteady_notes(*exposures: NDArray[np.float32]) -> tuple[str, ...]:
    """Return a note if the rate differs more between parts of the run than between neighbouring traces."""
    photons, live_time = np.concatenate(exposures, axis=1, dtype=float)
    total = photons.sum()
    if photons.size < 2 * STRETCHES or not (total and live_time.any()):
        return ()
    steady = total * live_time / live_time.sum()
    firsts = np.arange(STRETCHES) * photons.size // STRETCHES
    surplus, expected = (np.add.reduceat(column, firsts) for column in (photons - steady, steady))
    lit = expected >= 1
    variance = np.sum(surplus[lit] ** 2 / expected[lit]) / total
    # Differences between neighbours show the scatter of any light, bunched or not, but no drift.
    chance = STRETCHES * max(np.sum(np.diff(photons - steady) ** 2) / 2, total) / total**2
    if variance < max(SIGNIFICANCE * chance, chance + LEAST_EXCESS):
        return ()
    excess = variance - chance
    text = (
        f"the rate changes along the run by {np.sqrt(excess):.0%} rms, which raises g2 by about "
        f"{excess:.1%} at every lag: analyse each stretch of constant brightness on its own"
    )
    return (Note("unsteady", text),)

"""Notice that the light changed in the course of a run, which looks like bunching at every lag."""

import numpy as np

from ..tags import Flag, Tags

STRETCHES = 32
LEAST_EXCESS = 0.005  # The relative variance of the rate along the run, which adds as much to g2.
SIGNIFICANCE = 3  # Times the variance by chance, which a steady rate all but never reaches.


def unsteady_notes(tags: Tags) -> tuple[str, ...]:
    """Say so if stretches of the run differ in rate by more than neighbouring traces do."""
    photons = np.bincount(tags.trace[tags.flags & Flag.EDGE.value == 0], minlength=tags.trace_count)
    total = photons.sum()
    if tags.trace_count < 2 * STRETCHES or not (total and len(tags.live)):
        return ()
    live_time = np.bincount(tags.live.trace, tags.live.stop - tags.live.start, tags.trace_count)
    steady = total * live_time / live_time.sum()
    firsts = np.arange(STRETCHES) * tags.trace_count // STRETCHES
    surplus, expected = (np.add.reduceat(column, firsts) for column in (photons - steady, steady))
    lit = expected >= 1
    variance = np.sum(surplus[lit] ** 2 / expected[lit]) / total
    # Differences between neighbours show the scatter of any light, bunched or not, but no drift.
    chance = STRETCHES * max(np.sum(np.diff(photons - steady) ** 2) / 2, total) / total**2
    if variance < max(SIGNIFICANCE * chance, chance + LEAST_EXCESS):
        return ()
    excess = variance - chance
    return (
        f"the rate changes along the run by {np.sqrt(excess):.0%} rms, which raises g2 by about "
        f"{excess:.1%} at every lag: analyse stretches of one brightness apart",
    )

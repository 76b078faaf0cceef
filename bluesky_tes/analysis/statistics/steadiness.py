"""Notice that the light changed in the course of a run, which looks like bunching at every lag."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..notes import Note
from ..tags import Flag, Tags

STRETCHES = 32  # The run is cut into this many parts, whose rates are compared.
LEAST_EXCESS = 0.005  # The relative variance of the rate along the run, which adds as much to g2.
SIGNIFICANCE = 3  # The variance must also be this many times that by chance; steady light almost never is.
MOST_ENTRIES = 8192  # Beyond this many, neighbouring entries are summed, so memory does not grow.


@dataclass(frozen=True, eq=False)
class Exposure:
    """Live photons and live seconds along a run. Each entry sums `per_entry` consecutive traces."""

    photons: Floats
    live_time: Floats
    traces: int
    per_entry: int = 1

    def __add__(self, later: Self) -> Self:
        firsts = np.concatenate([self._firsts, self.traces + later._firsts])
        traces, per_entry = self.traces + later.traces, max(self.per_entry, later.per_entry)
        while traces > per_entry * MOST_ENTRIES:
            per_entry *= 2
        photons, live_time = (
            np.bincount(firsts // per_entry, np.concatenate(column))
            for column in ((self.photons, later.photons), (self.live_time, later.live_time))
        )
        return type(self)(photons.astype(float), live_time.astype(float), traces, per_entry)

    @property
    def _firsts(self) -> Ints:
        return np.arange(self.photons.size) * self.per_entry


def exposure(tags: Tags) -> Exposure:
    """Return each trace's live photons and live time."""
    photons = np.bincount(tags.trace[tags.flags & Flag.EDGE.value == 0], minlength=tags.trace_count)
    live_time = np.bincount(tags.live.trace, tags.live.stop - tags.live.start, tags.trace_count)
    return Exposure(photons.astype(float), live_time.astype(float), tags.trace_count)


def unsteady_notes(run: Exposure) -> tuple[str, ...]:
    """Return a note if the rate differs more between parts of the run than between neighbouring entries."""
    photons, live_time = run.photons, run.live_time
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

"""What a live display can see of a run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.arrays import Floats, Ints
from ..analysis.gain import Gain
from ..analysis.statistics.correlation import G2Accumulator
from ..analysis.statistics.curve import G2
from ..analysis.statistics.pulsed import PulsedStatistics
from ..analysis.statistics.separation import Separations
from ..analysis.tags import Tags
from ..analysis.traces import Traces

UNKNOWN_GAIN = Gain(math.nan, math.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """One channel's run so far, for live displays. Get it from ``analyzer.latest[name]``.

    Attributes
    ----------
    traces, tags
        The latest batch.
    trace_count
        The number of traces in all batches.
    histogram
        The number of events with 0, 1, 2... photons in all batches.
    correlations
        The growing g2, if the light is steady.
    g2
        The final g2, once the run has ended.
    separations
        One for each delay of a delay scan.
    gain
        The pulse height of the latest batch over that at calibration, with its error.
    duty_cycle
        The seconds in all traces over the seconds since the run began. None if the run is not live.
    points
        The rows of the stream ``<name>_points``. The last one may still grow.
    pulsed
        In a pulsed run, the statistics of the flashes so far.
    warnings
        The warnings so far.
    """

    traces: Traces
    tags: Tags
    trace_count: int
    histogram: Floats
    correlations: G2Accumulator | None = None
    g2: G2 | None = None
    separations: tuple[Separations, ...] = ()
    gain: Gain = UNKNOWN_GAIN
    duty_cycle: float | None = None
    points: tuple[dict[str, Any], ...] = ()
    pulsed: PulsedStatistics | None = None
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Snapshot(after {self.trace_count} traces, {self.tags.rate:.4g} /s)"

    @property
    def flash_counts(self) -> Ints | None:
        """The number of flashes with 0, 1, 2... photons in `pulsed`, or None."""
        return None if self.pulsed is None else np.bincount(self.pulsed.photon_number)

"""Photon statistics of pulsed light."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Bools, Floats, Ints
from ..calibration import doubts_of
from ..methods import drift_warnings
from ..notes import Note, warn_of
from ..tags import Flag, Tags
from .checks import require_tags
from .pulsed_gating import NOTEWORTHY, gate_flashes
from .steadiness import exposure, unsteady_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FLASH_COLUMNS = ("trace", "flash", "photon_number", "confidence", "flags")
MOMENTS = ("mean", "fano", "g2", "g3")


@dataclass(frozen=True, eq=False, repr=False)
class PulsedStatistics:
    """The photon number of each flash, and the statistics of those numbers.

    Attributes
    ----------
    flash_times, gate
        Seconds from a trace's first sample to each flash, and the width in seconds of the gate around each.
        With ``method="flashes"`` there is no gate, and `gate` is 0.
    trace, flash
        For each flash that was counted: its trace, and its index in `flash_times`.
    photon_number, confidence
        Its number of photons, and the probability that this number is right.
    distribution
        The share of flashes with 0, 1, 2, ... photons.
    mean, fano
        The mean photon number, and its variance over its mean.
    g2, g3
        The factorial moments <n(n-1)> / <n>² and <n(n-1)(n-2)> / <n>³, which loss does not change.
    distribution_error, mean_error, fano_error, g2_error, g3_error
        The uncertainty, as one standard deviation.
    notes
        Reasons for doubt.
    flags
        A combination of `Flag` for each flash.
    """

    flash_times: Floats
    gate: float
    trace: Ints
    flash: Ints
    photon_number: Ints
    confidence: Floats
    distribution: Floats
    distribution_error: Floats
    mean: float
    mean_error: float
    fano: float
    fano_error: float
    g2: float
    g2_error: float
    g3: float
    g3_error: float
    notes: tuple[str, ...] = ()
    flags: NDArray[np.uint8] | None = None

    def __repr__(self) -> str:
        figures = (
            f"{name} = {getattr(self, name):.3f} ± {getattr(self, f'{name}_error'):.3f}" for name in MOMENTS
        )
        return f"PulsedStatistics({len(self.trace)} flashes, {', '.join(figures)})"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution beside the Poisson distribution of the same mean.

        Parameters
        ----------
        ax
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from ..plots.statistics import plot_distribution

        return plot_distribution(self, ax)


def pulsed_statistics(
    tags: Tags, *, flash_times: ArrayLike | None = None, gate: float | None = None
) -> PulsedStatistics:
    """Return the photon number of each flash of pulsed light, and the statistics of those numbers.

    Tags of ``method="flashes"`` already hold each flash's number and confidence, and these are used as
    they are. With other tags, the photons are counted in a gate around each flash.

    Parameters
    ----------
    tags
        Photons of one run.
    flash_times
        Seconds from a trace's first sample to each flash; by default, wherever photons crowd.
        Several flashes in a trace are pooled.
    gate
        Width in seconds of the gate around each flash. By default it is four rise times,
        or more if the flashes were found and are longer.

    Returns
    -------
    PulsedStatistics
        P(n), mean, Fano factor, g2(0) and g3(0), with their errors.

    Raises
    ------
    ValueError
        If no flash is found, or there are no photons to count.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes. These include the doubts of the calibration and `drift_warnings`.

    Examples
    --------
    >>> import bluesky_tes as tes
    >>> from bluesky_tes import sim
    >>> traces = sim.Detector().record(sim.Flashes((3e-6,), mean=1.5), 1000, seed=0).traces
    >>> tags = tes.analyze(traces, tes.calibrate(traces, method="flashes"), method="flashes")
    >>> round(tes.pulsed_statistics(tags).mean, 1)
    1.5
    """
    statistics = count_flashes(tags, flash_times=flash_times, gate=gate)
    warn_of(statistics.notes)
    return statistics


def count_flashes(
    tags: Tags, *, flash_times: ArrayLike | None = None, gate: float | None = None
) -> PulsedStatistics:
    """Do what `pulsed_statistics` does, but give no warnings: the doubts are only in the notes."""
    require_tags(tags, "pulsed_statistics")
    notes: list[str] = []
    if tags.flashes is None:
        table, times, gate, gate_notes = gate_flashes(tags, flash_times, gate)
        notes += gate_notes
    else:
        if flash_times is not None or gate is not None:
            notes.append(Note("no_gate", "flash times and gate are ignored: these tags hold counted flashes"))
        table, gate = tags.flashes, 0.0
        times = np.unique(table.time[table.flags & Flag.EDGE.value == 0])
    counted = table.flags & Flag.EDGE.value == 0
    number, confidence = table.photon_number[counted], table.confidence[counted]
    if number.size < 2 or not number.any():
        raise ValueError(f"too little to count: {number.size} flashes with {number.sum()} photons")

    if (doubtful := 1 - confidence.mean()) > NOTEWORTHY:
        text = f"{doubtful:.0%} of the photon numbers are likely to be wrong; the errors do not include that"
        notes.append(Note("doubtful_numbers", text))
    notes += unsteady_notes(exposure(tags))
    notes += doubts_of(tags.calibration) if tags.calibration else ()
    notes += drift_warnings(tags)
    flash = np.searchsorted(times, table.time[counted])
    return PulsedStatistics(
        times, gate, table.trace[counted], flash, number, confidence,
        **_figures(number), notes=tuple(notes), flags=table.flags[counted],
    )  # fmt: skip


def select_flashes(statistics: PulsedStatistics, rows: Bools) -> PulsedStatistics:
    """Return the statistics of some of the flashes, with the same notes."""
    columns = {name: getattr(statistics, name) for name in FLASH_COLUMNS}
    chosen = {name: column[rows] for name, column in columns.items() if column is not None}
    return replace(statistics, **chosen, **_figures(chosen["photon_number"]))


def _figures(number: Ints) -> dict[str, Any]:
    """Return the distribution and its moments, with errors. What is undefined is NaN."""
    count = max(number.size, 1)
    share = np.bincount(number) / count
    share_error = np.sqrt(np.maximum(share * (1 - share), 1 / count) / count)
    if number.size > 1 and number.any():
        moments = _moments(number)
    else:
        moments = {name + suffix: math.nan for name in MOMENTS for suffix in ("", "_error")}
        if number.size:
            moments |= {"mean": float(number.mean()), "mean_error": 1 / count}
    return {"distribution": share, "distribution_error": share_error, **moments}


def _moments(number: Ints) -> dict[str, float]:
    """Return each moment with its error, by linear error propagation from the single flashes."""
    n = number.astype(float)
    pairs, triples = n * (n - 1), n * (n - 1) * (n - 2)
    mean, fano = n.mean(), n.var(ddof=1) / n.mean()
    g2, g3 = pairs.mean() / mean**2, triples.mean() / mean**3
    # The last entry is the effect of one more pair or triple, so that seeing none does not claim an exact 0.
    figures = {
        "mean": (mean, n, 1),
        "fano": (fano, ((n - mean) ** 2 - fano * n) / mean, 2 / mean),
        "g2": (g2, pairs / mean**2 - 2 * g2 * n / mean, 2 / mean**2),
        "g3": (g3, triples / mean**3 - 3 * g3 * n / mean, 6 / mean**3),
    }
    moments = {}
    for name, (value, pull, least) in figures.items():
        moments[name] = float(value)
        moments[f"{name}_error"] = float(max(pull.std(ddof=1) / math.sqrt(n.size), least / n.size))
    return moments

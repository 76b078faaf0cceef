"""Photon statistics of pulsed light."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..arrays import Floats, Ints
from ..notes import warn_of
from ..tags import Tags
from .gates import find_flashes, gate_edges, in_gates, least_gate, stray_and_missed
from .steadiness import exposure, unsteady_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOTEWORTHY = 0.02  # The share of flashes lost or in doubt, or of stray photons, that earns a note.


@dataclass(frozen=True, eq=False, repr=False)
class PulsedStatistics:
    """The photon number of each flash, and the statistics of those numbers.

    Each of `distribution`, `mean`, `fano`, `g2` and `g3` has a standard deviation, such as `mean_error`.

    Attributes
    ----------
    flash_times, gate
        Seconds from a trace's first sample to each of its flashes, and the width of the gate around each.
    trace, flash
        For each flash whose gate was live throughout: its trace, and its index in `flash_times`.
    photon_number, confidence
        Its tags, and the probability that their number is right, judged by their summed amplitude.
    distribution
        The share of flashes with 0, 1, 2, ... photons.
    mean, fano
        The mean photon number, and its variance over its mean.
    g2, g3
        The factorial moments <n(n-1)> / <n>² and <n(n-1)(n-2)> / <n>³, which loss does not change.
    notes
        Reasons for doubt.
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

    def __repr__(self) -> str:
        figures = (
            f"{name} = {getattr(self, name):.3f} ± {getattr(self, f'{name}_error'):.3f}"
            for name in ("mean", "fano", "g2", "g3")
        )
        return f"PulsedStatistics({len(self.trace)} flashes, {', '.join(figures)})"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution beside the Poisson one of the same mean, by default in a new figure."""
        from ..plots.statistics import plot_distribution

        return plot_distribution(self, ax)


def pulsed_statistics(
    tags: Tags, *, flash_times: ArrayLike | None = None, gate: float | None = None
) -> PulsedStatistics:
    """Count the photons of each flash, for flashes that come at the same times in every trace.

    Parameters
    ----------
    tags
        Photons of one run.
    flash_times
        Seconds from a trace's first sample to each flash; by default, wherever photons crowd.
        Several flashes in a trace are pooled.
    gate
        Seconds around each flash in which its photons are counted. By default it is four rise times,
        or more if the flashes were found and are longer.
    """
    if flash_times is None:
        times, usual_gate = find_flashes(tags)
    else:
        times, usual_gate = np.unique(np.asarray(flash_times, float)), least_gate(tags)
    gate = usual_gate if gate is None else gate
    if not (0 < gate < math.inf and times.size and np.isfinite(times).all()):
        raise ValueError(f"flashes need finite times and a positive gate, not {times} s and {gate} s")
    opens, closes = gate_edges(times, gate)

    trace, flash = np.divmod(np.arange(tags.trace_count * times.size), times.size)
    window = tags.live.index(trace, opens[flash])
    counted = window >= 0
    counted[counted] = closes[flash[counted]] <= tags.live.stop[window[counted]]

    tag_flash, gated = in_gates(tags, opens, closes)
    slot = (tags.trace * times.size + tag_flash)[gated]
    number = np.bincount(slot, minlength=trace.size)[counted]
    amplitude = np.bincount(slot, tags.amplitude[gated], trace.size)[counted].astype(float)
    if number.size < 2 or not number.any():
        raise ValueError(
            f"too little to count: {number.size} of {trace.size} gates were live, with {number.sum()} photons"
        )

    confidence = _confidence(number, amplitude)
    stray, missed = stray_and_missed(tags, times, gate)
    notes = _notes(lost=1 - counted.mean(), stray=stray, missed=missed, doubtful=1 - confidence.mean())
    notes += unsteady_notes(exposure(tags))
    warn_of(notes)
    share = np.bincount(number) / number.size
    share_error = np.sqrt(np.maximum(share * (1 - share), 1 / number.size) / number.size)
    return PulsedStatistics(
        times, gate, trace[counted], flash[counted], number, confidence, share, share_error,
        **_moments(number), notes=notes,
    )  # fmt: skip


def _moments(number: Ints) -> dict[str, float]:
    """Return each figure with its error, from how far each flash pulls it."""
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


def _confidence(number: Ints, amplitude: Floats) -> Floats:
    """Weigh each photon number against its neighbours, by Gaussian peaks that widen as its square root."""
    lit = number > 0
    variance = max(float(np.mean((amplitude - number)[lit] ** 2 / number[lit])), 1e-6)
    candidates = number[:, None] + np.array([-1, 0, 1])
    frequency = np.bincount(number, minlength=number.max() + 2) + 0.5
    spread = variance * np.maximum(candidates, 1)
    log_odds = np.log(frequency[candidates] / np.sqrt(spread)) - (amplitude[:, None] - candidates) ** 2 / (
        2 * spread
    )
    return special.softmax(np.where(candidates >= 0, log_odds, -np.inf), axis=1)[:, 1]


def _notes(*, lost: float, stray: float, missed: float, doubtful: float) -> tuple[str, ...]:
    doubts = (
        (lost, "of the flashes were not live; if they were the bright ones, the figures are biased"),
        (missed, "of the flashes' photons fall just outside the gates: move or widen them"),
        (stray, "of the counted photons are steady background, to judge by the light between the flashes"),
        (doubtful, "of the photon numbers are likely to be off by one, which the errors do not include"),
    )
    return tuple(f"{share:.0%} {text}" for share, text in doubts if share > NOTEWORTHY)

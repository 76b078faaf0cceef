"""The photon numbers of two detectors that see the same flashes."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats, Ints
from ..notes import warn_of
from ..tags import Tags
from .checks import require_same_triggers, require_tags, require_within_trace
from .doubts import labelled_notes
from .gates import least_gate
from .matching import Events, find_delay, partners
from .pulsed import PulsedStatistics, count_flashes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class JointStatistics:
    """The joint photon statistics of two detectors.

    Attributes
    ----------
    trace, photon_numbers
        For each flash that both detectors counted: its trace, and a row with n1 and n2.
    distribution, distribution_error
        ``distribution[n1, n2]`` is the share of flashes with these photon numbers.
    noise_reduction, noise_reduction_error
        The noise-reduction factor Var(n1 − n2) / ⟨n1 + n2⟩. It is 1 or more for classical light,
        and 1 − η for twin beams that are each detected with the efficiency η.
    g2, g2_error
        The cross-correlation ⟨n1 n2⟩ / (⟨n1⟩ ⟨n2⟩), which loss does not change.
    delay
        Seconds by which the second detector sees a flash later than the first.
    notes
        Reasons for doubt. The errors are one standard deviation, from counting alone.
    """

    trace: Ints
    photon_numbers: Ints
    distribution: Floats
    distribution_error: Floats
    noise_reduction: float
    noise_reduction_error: float
    g2: float
    g2_error: float
    delay: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"JointStatistics({len(self.trace)} flashes, "
            f"means = {self.means[0]:.3f} and {self.means[1]:.3f}, "
            f"noise_reduction = {self.noise_reduction:.3f} ± {self.noise_reduction_error:.3f}, "
            f"g2 = {self.g2:.3f} ± {self.g2_error:.3f})"
        )

    @property
    def means(self) -> Floats:
        """The mean photon numbers ⟨n1⟩ and ⟨n2⟩."""
        return self.photon_numbers.mean(axis=0)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw P(n1, n2) as a map.

        Parameters
        ----------
        ax
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        from ..plots.joint import plot_joint

        return plot_joint(self.distribution, self.noise_reduction, self.noise_reduction_error, ax)


def joint_statistics(
    first: Tags, second: Tags, *, delay: float | None = None, check_clocks: bool = True
) -> JointStatistics:
    """Measure P(n1, n2) and the noise-reduction factor of pulsed light on two detectors.

    Each detector's flashes are counted as by `pulsed_statistics`. Only flashes that both counted are used.

    Parameters
    ----------
    first, second
        Photons of two detectors that share a trigger.
    delay
        Seconds by which `second` sees a flash later than `first`. By default it is found from the tags.
    check_clocks
        Whether to refuse traces whose start times differ. Turn it off for digitizers with separate clocks.

    Returns
    -------
    JointStatistics
        The joint distribution and its figures, with errors.

    Raises
    ------
    ValueError
        If the tags were not recorded together, or the two detectors have no flashes in common.
    TypeError
        If something other than `Tags` is given.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.
    """
    result = count_joint(first, second, delay=delay, check_clocks=check_clocks)
    warn_of(result.notes)
    return result


def count_joint(
    first: Tags, second: Tags, *, delay: float | None = None, check_clocks: bool = True
) -> JointStatistics:
    """Return `joint_statistics` without warning of its notes."""
    for tags in first, second:
        require_tags(tags, "joint_statistics")
    require_same_triggers(first, second, check_clocks=check_clocks)
    require_within_trace("delay", delay or 0.0, first)
    a, b = count_channel(first, "first detector"), count_channel(second, "second detector")
    rows, delay = match_flashes(first, a, flash_events(b), delay)
    both = rows >= 0
    numbers = np.column_stack([a.photon_number[both], b.photon_number[rows[both]]])
    if len(numbers) < 2 or not numbers.any(axis=0).all():
        raise ValueError(f"the two detectors have too few flashes in common at a delay of {delay:.3g} s")

    counts = np.zeros(numbers.max(axis=0) + 1)
    np.add.at(counts, tuple(numbers.T), 1)
    share = counts / len(numbers)
    share_error = np.sqrt(np.maximum(share * (1 - share), 1 / len(numbers)) / len(numbers))
    notes = labelled_notes("first detector", a.notes) + labelled_notes("second detector", b.notes)
    figures = *_noise_reduction(*numbers.T), *_cross_moment(*numbers.T)
    return JointStatistics(a.trace[both], numbers, share, share_error, *figures, delay, notes)


def count_channel(tags: Tags, label: str) -> PulsedStatistics:
    """Count one detector's flashes, and name the detector if that fails."""
    try:
        return count_flashes(tags)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error


def flash_events(flashes: PulsedStatistics) -> Events:
    """Return the counted flashes as a table."""
    return Events(flashes.trace, flashes.flash_times[flashes.flash], flashes.photon_number)


def match_flashes(
    tags: Tags, flashes: PulsedStatistics, other: Events, delay: float | None
) -> tuple[Ints, float]:
    """Return the row of `other` that belongs to each flash of `tags`, or -1, and the delay that was used."""
    own = flash_events(flashes)
    spacing = np.diff(own.time)[np.diff(own.trace) == 0].min(initial=math.inf)
    reach = min(flashes.gate or least_gate(tags), spacing) / 2
    delay = find_delay(own, other, reach) if delay is None else float(delay)
    return partners(own, other, delay, reach), delay


def _noise_reduction(n1: Ints, n2: Ints) -> tuple[float, float]:
    difference, total = n1 - n2, n1 + n2
    value = difference.var(ddof=1) / total.mean()
    influence = ((difference - difference.mean()) ** 2 - value * total) / total.mean()
    return float(value), _error(influence, least=1 / total.mean())


def _cross_moment(n1: Ints, n2: Ints) -> tuple[float, float]:
    a, b = n1 / n1.mean(), n2 / n2.mean()
    value = np.mean(a * b)
    return float(value), _error(a * b - value * (a + b), least=1 / (n1.mean() * n2.mean()))


def _error(influence: Floats, least: float) -> float:
    """Return a figure's error from each flash's influence on it, but at least that of one more photon."""
    return float(max(influence.std(ddof=1) / math.sqrt(influence.size), least / influence.size))

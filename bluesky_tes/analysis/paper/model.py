"""What the paper's method knows about a detector."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..arrays import Floats, Ints
from ..template import Template


@dataclass(frozen=True, eq=False, repr=False)
class Histogram:
    """`counts` between consecutive `edges`."""

    edges: Floats
    counts: Ints

    def __post_init__(self) -> None:
        if (
            len(_finite_row("a histogram's edges", self.edges))
            != len(_finite_row("its counts", self.counts)) + 1
        ):
            raise ValueError("a histogram needs one more edge than it has counts")

    def __repr__(self) -> str:
        return f"Histogram({self.counts.sum()} values in {len(self.counts)} bins)"

    @property
    def centres(self) -> Floats:
        """The middle of each bin."""
        return (self.edges[:-1] + self.edges[1:]) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """Gaussian peaks of pulse area for 1, 2, ... photons.

    Attributes
    ----------
    centres, widths
        Each peak's mean and standard deviation, in volt seconds.
    weights
        Each peak's share of the events.
    mean_photon_number
        Photons per integration window, if the weights were held to a Poisson distribution.
    """

    centres: Floats
    widths: Floats
    weights: Floats
    mean_photon_number: float | None = None

    def __repr__(self) -> str:
        mean = "" if self.mean_photon_number is None else f", mean {self.mean_photon_number:.3g} photons"
        return f"Mixture(a1={self.centres[0]:.4g} V s, a2/a1={self.linearity:.3f}{mean})"

    @property
    def linearity(self) -> float:
        """The paper's a2/a1, which is 2 for a linear detector."""
        return float(self.centres[1] / self.centres[0])

    def densities(self, areas: Floats) -> Floats:
        """Return the weighted probability density of each peak (columns) at each area (rows)."""
        deviations = (areas[:, None] - self.centres) / self.widths
        return self.weights / (self.widths * math.sqrt(2 * math.pi)) * np.exp(-(deviations**2) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class PaperCalibration:
    """The levels, area thresholds and template of the paper's method.

    Attributes
    ----------
    template
        The one-photon pulse.
    noise
        Volts rms about the baseline.
    v_high, v_low
        The discriminator's levels, in volts above the baseline.
    extension
        Seconds from point D to point E.
    filter_width
        Seconds that the Savitzky-Golay filter spans.
    area_thresholds
        Volt seconds that divide 0 from 1 photons, 1 from 2, and so on; the last step repeats.
    max_amplitude_difference
        How far the fitted amplitudes of one event may differ, in photons.
    heights, areas
        The histograms of each trace's maximum and of each event's area.
    mixture, poisson_mixture
        Two fits of the area peaks: to all events with free weights, and to the input with the most single
        photons with Poisson weights. They are None if the thresholds were given or predicted.

    Raises
    ------
    ValueError
        If a number is missing, not finite or out of range. The message names it.
    """

    template: Template
    noise: float
    v_high: float
    v_low: float
    extension: float
    filter_width: float
    area_thresholds: Floats
    max_amplitude_difference: float
    heights: Histogram
    areas: Histogram
    mixture: Mixture | None = None
    poisson_mixture: Mixture | None = None

    def __post_init__(self) -> None:
        positive = ("noise", "v_high", "extension", "filter_width", "max_amplitude_difference")
        check_positive(**{name: getattr(self, name) for name in positive})
        check_levels(self.v_high, self.v_low)
        steps = np.diff(_finite_row("area_thresholds", self.area_thresholds), prepend=0)
        if len(steps) < 2 or not (steps > 0).all():
            raise ValueError("area_thresholds needs at least two positive areas, in increasing order")
        template = self.template
        if not (template.height > 0 and template.rise_time > 0 and template.decay_time > 0):
            raise ValueError("the paper's template must be a positive pulse that rises and decays")
        if not template.time[0] <= 0 <= template.time[-1]:
            raise ValueError("the paper's template must have its rising edge at time 0")

    def __repr__(self) -> str:
        return (
            f"PaperCalibration(v_high={self.v_high * 1e3:.3g} mV, extension={self.extension * 1e9:.0f} ns, "
            f"timing_estimate={self.timing_estimate * 1e9:.0f} ns, {self.template})"
        )

    @property
    def timing_estimate(self) -> float:
        """The expected timing jitter in seconds: the noise divided by the edge's steepest slope."""
        half = self.filter_width / 4
        time = self.template.time
        return float(self.noise * 2 * half / np.max(self.template(time + half) - self.template(time - half)))

    def photon_number(self, area: float) -> int:
        """Return the number of photons that a pulse area stands for.

        Parameters
        ----------
        area
            In volt seconds, from point C to point E.

        Returns
        -------
        int
            0 if the area is that of noise.
        """
        last, step = self.area_thresholds[-1], self.area_thresholds[-1] - self.area_thresholds[-2]
        return int(np.searchsorted(self.area_thresholds, area, side="right") + max(0, (area - last) // step))

    def area_range(self, photons: int) -> Floats:
        """Return the range of areas that stands for a photon number.

        Parameters
        ----------
        photons
            1 or more.

        Returns
        -------
        numpy.ndarray
            The least and the greatest area, in volt seconds.
        """
        index = np.array([photons - 1, photons])
        listed = index.clip(max=len(self.area_thresholds) - 1)
        return self.area_thresholds[listed] + (index - listed) * np.diff(self.area_thresholds)[-1]


def check_positive(**numbers: object) -> None:
    """Raise a ValueError that names the first argument that is not a positive, finite number."""
    for name, value in numbers.items():
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be positive, not {value}")


def check_levels(v_high: float, v_low: float) -> None:
    """Raise a ValueError unless the discriminator's levels are in order."""
    if not (isinstance(v_low, Real) and math.isfinite(v_low)):
        raise ValueError(f"v_low must be a finite number of volts, not {v_low}")
    if not v_low < v_high:
        raise ValueError(f"v_high ({v_high:g} V) must be above v_low ({v_low:g} V)")


def _finite_row(name: str, values: object) -> Floats:
    row = np.asarray(values)
    if row.ndim != 1 or row.dtype.kind not in "iuf" or not np.isfinite(row).all():
        raise ValueError(f"{name} must be a row of finite numbers")
    return row

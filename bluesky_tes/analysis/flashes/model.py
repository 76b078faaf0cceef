"""What the flashes method knows about a detector."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..template import Template
from .cooling import Cooling, fit_cooling


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """The mean pulse μ(s, t) of a flash of s photons, and the noise, in a window around the flash.

    Time runs in points. A point is the mean of `step` samples.

    Attributes
    ----------
    step
        Samples in one point.
    onset
        Points in the window before the pulse starts.
    rise
        Points that the rising edge takes.
    knots, pulses
        Increasing values of s from 0, and the pulse in volts at each, one a row. Pulses are positive.
    autocovariance
        Of the noise, in V², at lags of 0, 1, 2, ... points.
    jitter
        The standard deviation of a pulse's delay, in samples.
    """

    step: int
    onset: int
    rise: float
    knots: Floats
    pulses: Floats
    autocovariance: Floats
    jitter: float

    def __post_init__(self) -> None:
        if self.pulses.shape != (self.knots.size, self.autocovariance.size) or self.knots.size < 2:
            raise ValueError("the flash pulses need one row for each knot and one column for each noise lag")
        if not all(np.isfinite(array).all() for array in (self.knots, self.pulses, self.autocovariance)):
            raise ValueError("the flash pulses, their knots and their noise must be finite")
        if self.knots[0] != 0 or (np.diff(self.knots) <= 0).any() or self.autocovariance[0] <= 0:
            raise ValueError("the flash knots must increase from 0, and the noise must be positive")
        if not (
            self.step >= 1
            and self.jitter > 0
            and 0 < self.onset < self.points
            and 0 < self.rise < self.points
        ):
            raise ValueError(
                "the flash step, jitter, onset and rise must be positive and lie within the window"
            )

    def __call__(self, size: ArrayLike) -> Floats:
        """Return the pulse for each value of s, one a row."""
        return spline_basis(self.knots, size) @ self.pulses

    def slope(self, size: ArrayLike) -> Floats:
        """Return ∂μ/∂s for each value of s, one a row."""
        return spline_basis(self.knots, size, derivative=1) @ self.pulses

    @property
    def points(self) -> int:
        """Points in the window."""
        return self.pulses.shape[1]

    @property
    def top(self) -> float:
        """The largest s for which the pulse was measured."""
        return float(self.knots[-1])

    @cached_property
    def cooling(self) -> Cooling:
        """How fast the sensor loses the heat of a flash."""
        sizes = np.linspace(0.5, self.top, 60)
        pulses, slopes = self(sizes) - self.pulses[0], self.slope(sizes)
        end = max(pulse_end(self.pulses[-1]) - self.onset, 4)
        return fit_cooling(sizes, pulses[:, self.onset :], slopes[:, self.onset :], self.rise, end)


@dataclass(frozen=True, eq=False, repr=False)
class FlashCalibration:
    """The flashes method's part of a `Calibration`.

    Attributes
    ----------
    template
        The one-photon pulse. Its times are those of the points of `response`.
    response
        The pulse for each photon number, and the noise.
    flash_time
        Seconds from a trace's first sample to the flash, at calibration.
    baseline
        Volts without light, with the sign that makes pulses positive. Only trains make use of it.
    resolved
        The highest photon number that had a peak of its own. Higher numbers are estimates.
    anchored
        Whether the empty and one-photon peaks were seen. If not, all numbers may be off by a constant.
    widths
        For 0, 1, 2, ... photons, the standard deviation of the peak, in photons.
    misfits
        For 0, 1, 2, ... photons, the usual χ² per degree of freedom.
    outliers
        The share of flashes that lie between the peaks.
    histogram
        Flashes by amplitude, in bins of `HISTOGRAM_BIN` photons from -1.
    period, phase
        Seconds between the flashes of a train, and from a trace's first sample to one of its flashes.
        Where they are None, they are found from the traces that are analysed.
    """

    template: Template
    response: Response
    flash_time: float
    baseline: float
    resolved: int
    anchored: bool
    widths: Floats
    misfits: Floats
    outliers: float
    histogram: Ints
    period: float | None = None
    phase: float | None = None

    def __post_init__(self) -> None:
        check_timing(self.period, self.phase)
        for name in ("widths", "misfits"):
            values = getattr(self, name)
            if not (values.size > self.resolved >= 1 and np.isfinite(values).all() and (values > 0).all()):
                raise ValueError(f"the flash {name} must be positive, one for each resolved photon number")
        if not (math.isfinite(self.flash_time + self.baseline) and 0 <= self.outliers < 1):
            raise ValueError(
                "the flash time and baseline must be finite, and the share of outliers between 0 and 1"
            )
        if self.template.time.size != self.response.points:
            raise ValueError("the flash template must have as many points as the flash pulses")

    def __repr__(self) -> str:
        anchor = "" if self.anchored else ", not anchored"
        return f"FlashCalibration(photon numbers resolved up to {self.resolved}{anchor})"

    def volts(self, arrivals: Floats, numbers: Ints, time: Floats) -> Floats:
        """Return the signal above the baseline at `time`, for flashes at the seconds `arrivals`."""
        volts, heat = np.zeros(np.shape(time)), np.zeros(())
        gaps = np.diff(arrivals, prepend=-np.inf) / (self.template.time[1] - self.template.time[0])
        for arrival, gap, number in zip(arrivals, gaps, numbers, strict=True):
            before = self.response.cooling.remaining(heat, gap)
            heat = before + number
            volts += np.interp(
                time - arrival, self.template.time, self.response(heat) - self.response(before), 0, 0
            )
        return volts

    @property
    def histogram_edges(self) -> Floats:
        """The edges of the bins of `histogram`, in photons."""
        return np.arange(self.histogram.size + 1) * HISTOGRAM_BIN - 1


HISTOGRAM_BIN = 0.05  # Photons.
PULSE_END = 0.05  # A pulse has decayed when it has fallen to this share of its height.


def check_timing(period: float | None, phase: float | None) -> None:
    """Refuse a period or a phase that no laser can have."""
    if period is not None and not 0 < period < math.inf:
        raise ValueError(f"the period must be a positive number of seconds, not {period}")
    if phase is not None and not math.isfinite(phase):
        raise ValueError(f"the phase must be a finite number of seconds, not {phase}")


def pulse_end(pulse: Floats) -> int:
    """Return the point after which a pulse stays below `PULSE_END` of its height, ignoring late noise."""
    peak = int(pulse.argmax())
    return peak + int(np.cumsum(pulse[peak:] - PULSE_END * pulse[peak]).argmax()) + 1


def spline_basis(knots: Floats, size: ArrayLike, derivative: int = 0) -> Floats:
    """Return the weight of each knot in a natural cubic spline that continues straight beyond its ends."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
    size = np.asarray(size, float)
    inside = size.clip(knots[0], knots[-1])
    if derivative:
        return spline(inside, derivative)
    return spline(inside) + (size - inside)[..., None] * spline(inside, 1)

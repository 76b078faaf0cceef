"""What the weighted fit knows about a detector."""

from dataclasses import dataclass, field

from ..arrays import Floats
from ..template import Template
from .compression import Compression

RESOLUTION_IN_RISES = 0.6


@dataclass(frozen=True, eq=False)
class WeightedCalibration:
    """The detector model of the weighted method. Voltages are signed so that pulses go up.

    Attributes
    ----------
    template
        One photon's pulse, before compression.
    decimation
        How many samples are averaged into one before fitting; a power of two.
    whitener
        Lower-triangular matrix that turns consecutive averaged samples of noise into independent
        ones of unit variance. Its last row is the autoregressive filter.
    baseline, baseline_wander
        The usual output without light, and its standard deviation between traces, in volts.
    flat_samples
        A run of this many equal samples at a trace's extreme means clipping.
    amplitude_scatter
        The relative standard deviation of a photon's pulse, noise apart.
    compression
        How the output falls short of the sum of the pulses.
    brightest
        The level, in photon heights, up to which the compression was measured.
    amplitude_noise, jitter
        What noise adds to a lone photon's amplitude, and to its time in seconds: standard deviations.
    slow_share, slow_smear
        The share of photons that rise slowly, and the time constant in seconds that smears their pulse.
    template_photons
        How many photons the template was averaged from; 0 if it was supplied.
    """

    template: Template
    decimation: int
    whitener: Floats = field(repr=False)
    baseline: float
    baseline_wander: float
    flat_samples: int
    amplitude_scatter: float = 0.1
    compression: Compression = field(default_factory=Compression)
    brightest: float = 1.0
    amplitude_noise: float = 0.0
    jitter: float = 0.0
    slow_share: float = 0.0
    slow_smear: float = 0.0
    template_photons: int = 0

    def __post_init__(self) -> None:
        if self.decimation < 1 or self.decimation & (self.decimation - 1):
            raise ValueError(f"decimation must be a power of two, not {self.decimation}")
        if not (self.template.time[0] < 0 < self.template.height and self.template.rise_time > 0):
            raise ValueError("the template must be a positive pulse with its rising edge at time zero")
        if not self.amplitude_scatter >= 0:
            raise ValueError(f"amplitude_scatter cannot be {self.amplitude_scatter}")

    @property
    def resolution(self) -> float:
        """Seconds within which photons count as one event."""
        return RESOLUTION_IN_RISES * self.template.rise_time

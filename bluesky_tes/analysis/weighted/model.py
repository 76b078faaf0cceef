"""What the weighted fit knows about a detector."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..template import Template
from .compression import Compression, Memory
from .response import linearize, respond

RESOLUTION_IN_RISES = 0.6  # Closer than this, the fit cannot tell a pair from two photons at one instant.
MARGIN_IN_RISES = 2.0  # Nearer than this to missing data, a photon can be missed, split or mistimed.
BIN_WIDTH = 0.02  # Of the stored spectrum, in photons.
WHITENER_ORDERS = (16, 64)


@dataclass(frozen=True, eq=False)
class WeightedCalibration:
    """The detector model of the weighted method. Voltages are signed so that pulses go up.

    The fields from `memory` on are None in a calibration of version 0.1, which is then used as it was.

    Attributes
    ----------
    template
        The detector's output for one photon. Without `memory`, that pulse before compression.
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
        How the output's height falls short of the heat in the sensor.
    brightest
        The number of photons at once up to which the model was seen to hold.
    amplitude_noise, jitter
        What noise adds to a lone photon's amplitude, and to its time in seconds: standard deviations.
    slow_share, slow_smear
        The share of photons that rise slowly, and the time constant in seconds that smears their pulse.
    template_photons
        How many photons the template was averaged from; 0 if it was supplied.
    memory
        How a saturated pulse lasts longer.
    limit
        The number of photons at once above which events are flagged `Flag.TOO_BRIGHT`. It is `brightest`
        if the model was seen to fail there, and a little more if the light gave no brighter flashes.
    start_margin
        Seconds at the start of a trace in which photons are not counted.
    other_energies
        The energies of further spectral lines in the calibration's light, over that of the main line.
    spectrum
        The calibration's isolated events, counted in bins of `BIN_WIDTH` photons from zero.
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
    memory: Memory | None = None
    limit: float | None = None
    start_margin: float | None = None
    other_energies: Floats | None = None
    spectrum: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Refuse numbers that no detector has: the compiled fit trusts them, and would crash."""
        self._check_numbers()
        template = self.template
        if not (
            template.time[0] < 0 < template.height and template.rise_time > 0 and template.decay_time > 0
        ):
            raise ValueError("the template must be a positive pulse that rises at time zero and then decays")
        if not self.compression.ceiling > template.height:
            raise ValueError(f"the compression's ceiling, {self.compression.ceiling} V, is below one photon")
        whitener = np.asarray(self.whitener)
        if whitener.shape not in [(order + 1, order + 1) for order in WHITENER_ORDERS]:
            raise ValueError(f"the whitener must be 17 × 17 or 65 × 65, not {whitener.shape}")
        if not (np.isfinite(whitener).all() and (whitener.diagonal() > 0).all()):
            raise ValueError("the whitener must be finite, with a positive diagonal")
        if not 1e-3 < whitener[0, 0] * template.height < 1e7:
            raise ValueError(
                "the whitener and the template give a signal-to-noise ratio that no detector has"
            )

    def _check_numbers(self) -> None:
        decimation = self.decimation
        if not isinstance(decimation, int | np.integer) or decimation < 1 or decimation & (decimation - 1):
            raise ValueError(f"decimation must be a power of two, not {decimation}")
        ranges = dict.fromkeys(
            ("baseline_wander", "amplitude_noise", "jitter", "slow_smear"), (0.0, math.inf)
        )
        ranges |= dict.fromkeys(("brightest", "template_photons", "start_margin"), (0.0, math.inf))
        ranges |= dict.fromkeys(("flat_samples", "limit"), (1.0, math.inf))
        ranges |= dict.fromkeys(("amplitude_scatter", "slow_share"), (0.0, 1.0))
        ranges |= {
            "baseline": (-math.inf, math.inf),
            "other_energies": (0.0, 10.0),
            "spectrum": (0.0, math.inf),
        }
        for name, (least, above) in ranges.items():
            value = getattr(self, name)
            if value is None and getattr(type(self), name, ...) is None:
                continue
            numbers = np.asarray(value)
            if (
                numbers.dtype.kind not in "iuf"
                or not (np.isfinite(numbers) & (least <= numbers) & (numbers < above)).all()
            ):
                raise ValueError(f"{name} cannot be {value}")

    @cached_property
    def resolution(self) -> float:
        """Seconds within which photons count as one event."""
        return RESOLUTION_IN_RISES * self.template.rise_time

    @property
    def margins(self) -> tuple[float, float]:
        """Seconds after a trace's start, and before its end or a fault, in which photons are not counted."""
        margin = MARGIN_IN_RISES * self.template.rise_time
        return margin if self.start_margin is None else self.start_margin, margin

    @property
    def spectrum_edges(self) -> Floats:
        """The energies between the bins of `spectrum`, in photons."""
        bins = 0 if self.spectrum is None else self.spectrum.size
        return np.linspace(0, bins * BIN_WIDTH, bins + 1)

    @cached_property
    def pulse(self) -> Template:
        """One photon's term in the sum of pulses: the template with the detector's response undone."""
        if self.memory is None:
            return self.template
        time = np.linspace(self.template.time[0], self.template.time[-1], self.template.time.size)
        return Template(time, self.linearize(self.template(time), time[1] - time[0]))

    def respond(self, pulses: Floats, step: float) -> Floats:
        """Return the output above the baseline for sums of `pulse`, sampled every `step` seconds."""
        return respond(self.compression, self.memory, pulses, step)

    def linearize(self, output: Floats, step: float) -> Floats:
        """Undo `respond`."""
        return linearize(self.compression, self.memory, output, step)

    def spread(self, photons: Floats | float) -> Floats:
        """Return the standard deviation of the summed amplitude of that many photons at once."""
        slope = self.compression.gain(np.multiply(photons, self.template.height))
        return np.sqrt(photons * self.amplitude_scatter**2 + (self.amplitude_noise / slope) ** 2)

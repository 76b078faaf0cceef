"""A whole optical bench as one plain object, which simulated devices and servers drive."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..analysis.traces import Traces
from .detector import Detector, Recording
from .light import CoherentLight, Flashes, Light

TRIGGER_PERIOD = 2  # Trace lengths from one trigger to the next.


@dataclass
class Bench:
    """A laser, an attenuator with a shutter, and a detector. Set an attribute to turn a knob.

    A recording depends only on the seed, the settings and the number of traces recorded before it.
    The defaults give 1e5 photons a second, or one photon a flash, once the shutter is open.

    Parameters
    ----------
    detector
        The sensor and its digitizer.
    light
        What the detector would absorb at 0 dB while the laser is not pulsed.
    flash_photons
        The mean number that it would absorb from one flash at 0 dB.
    first_flash
        Seconds from a trace's first sample to the first flash.
    attenuation, shutter_open
        The attenuator, in dB.
    pulsed, delay
        Whether the laser gives two flashes a trace in place of `light`, and the seconds between them.

    Attributes
    ----------
    truth
        The latest recording with its true photons, for tests.
    """

    detector: Detector = field(default_factory=Detector)
    light: Light = field(default_factory=lambda: CoherentLight(1e7))
    seed: int = 0
    flash_photons: float = 100.0
    first_flash: float = 2e-6
    attenuation: float = 20.0
    shutter_open: bool = False
    pulsed: bool = False
    delay: float = 239e-9
    truth: Recording | None = field(default=None, init=False, repr=False)
    _traces_recorded: int = field(default=0, init=False, repr=False)
    _clock_ps: int = field(default=0, init=False, repr=False)

    def record(self, traces: int) -> Traces:
        """Digitize the next traces, with their start times."""
        rng = np.random.default_rng([self.seed, self._traces_recorded])
        recording = self.detector.record(self._light_at_detector(), traces, rng)
        period_ps = round(TRIGGER_PERIOD * recording.traces.duration * 1e12)
        timed = replace(recording.traces, start_times_ps=self._clock_ps + period_ps * np.arange(traces))
        self._traces_recorded += traces
        self._clock_ps += period_ps * traces
        self.truth = replace(recording, traces=timed)
        return timed

    def _light_at_detector(self) -> Light:
        if not self.shutter_open:
            return CoherentLight(0)
        flashes = Flashes((self.first_flash, self.first_flash + self.delay), self.flash_photons)
        return (flashes if self.pulsed else self.light).attenuated(10 ** (-self.attenuation / 10))

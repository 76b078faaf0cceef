"""A whole optical bench as one plain object, which simulated devices and servers drive."""

from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from ..analysis.traces import Traces
from .detector import Detector, Recording
from .electrothermal import ElectrothermalDetector
from .flashes import Flashes
from .light import CoherentLight
from .mixtures import Mixture
from .photons import Light, Photons

TRIGGER_PERIOD = 2  # Trace lengths from one trigger to the next.


def _ready_detector() -> Detector:
    """Load the default detector's compiled code now, or a driver might time out on the first batch."""
    detector = ElectrothermalDetector()
    detector.record(CoherentLight(1e6), 1)
    return detector


@dataclass
class Bench:
    """A light source, an attenuator with a shutter, and one or two detectors.

    Set an attribute to turn a knob.
    A recording depends only on the seed, the settings and the number of traces recorded before it.
    The defaults give 1e5 photons a second, or one photon a flash, once the shutter is open.

    Parameters
    ----------
    detector
        The sensor and its digitizer; by default an `ElectrothermalDetector` with the paper's figures.
    light
        What the detector would absorb at 0 dB while `pulsed` is false. Give `Flashes` for a pulsed laser
        that needs no pulse generator, or a `Sample` for light that depends on motors.
    seed
        The same seed gives the same traces.
    flash_photons
        The mean number of photons that the detector would absorb from one flash at 0 dB.
    first_flash
        Seconds from a trace's first sample to the first flash.
    attenuation, shutter_open
        The attenuator, in dB, and its shutter.
    pulsed, delay
        Whether the pulse generator fires the laser in place of `light`, and the seconds between flashes.
    flashes_per_trace
        How many flashes the pulse generator gives.
    background
        Stray light that enters after the shutter and the attenuator.
    gain, gain_drift
        A factor on the pulses of all detectors, and how much it grows with each trace recorded.
    second_detector
        The detector on the digitizer's second channel. It takes the time base and trigger of the first.
    twin_beams
        If false, a beam splitter sends each photon to one of the two detectors. If true, each photon
        stands for a pair, with one photon for each detector, and the attenuator acts on the pairs.
    efficiencies
        The share of each of the two beams that its detector absorbs. Used only with a second detector.

    Attributes
    ----------
    truth, second_truth
        Each detector's latest `Recording`, with its true photons, for tests.

    Examples
    --------
    >>> bench = Bench(second_detector=Detector(), shutter_open=True)
    >>> bench.record_channels(5)
    (Traces(5 × 5000 samples at 2 ns), Traces(5 × 5000 samples at 2 ns))
    """

    detector: Detector = field(default_factory=_ready_detector)
    light: Light = field(default_factory=lambda: CoherentLight(1e7))
    seed: int = 0
    flash_photons: float = 100.0
    first_flash: float = 2e-6
    attenuation: float = 20.0
    shutter_open: bool = False
    pulsed: bool = False
    delay: float = 239e-9
    _: KW_ONLY
    flashes_per_trace: int = 2
    background: Light | None = None
    gain: float = 1.0
    gain_drift: float = 0.0
    second_detector: Detector | None = None
    twin_beams: bool = False
    efficiencies: tuple[float, float] = (1.0, 1.0)
    truth: Recording | None = field(default=None, init=False, repr=False)
    second_truth: Recording | None = field(default=None, init=False, repr=False)
    _traces_recorded: int = field(default=0, init=False, repr=False)
    _clock_ps: int = field(default=0, init=False, repr=False)

    def record(self, traces: int) -> Traces:
        """Digitize the next traces of the first detector.

        Parameters
        ----------
        traces
            The number of traces.

        Returns
        -------
        Traces
            With their start times.
        """
        return self.record_channels(traces)[0]

    def record_channels(self, traces: int) -> tuple[Traces, ...]:
        """Digitize the next traces of all detectors, from the same triggers.

        Parameters
        ----------
        traces
            The number of traces for each detector.

        Returns
        -------
        tuple of Traces
            Those of `detector`, then those of `second_detector` if there is one. They share start times.
        """
        rng = np.random.default_rng([self.seed, self._traces_recorded])
        first = self.detector
        detectors = [first]
        if self.second_detector is not None:
            detectors += [
                replace(self.second_detector, samples=first.samples, sample_interval=first.sample_interval)
            ]
        starts, stops = zip(*(detector._span() for detector in detectors), strict=True)
        photons = first._draw(self._light_at_detector(), traces, rng, (min(starts), max(stops)))
        beams = self._split(photons, rng) if len(detectors) == 2 else [photons]

        drift = self.gain + self.gain_drift * np.arange(traces)
        period_ps = round(TRIGGER_PERIOD * first.samples * first.sample_interval * 1e12)
        clock = self._clock_ps + period_ps * np.arange(traces)
        recordings = [d._digitize(beam, traces, rng, drift) for d, beam in zip(detectors, beams, strict=True)]
        recordings = [replace(r, traces=replace(r.traces, start_times_ps=clock)) for r in recordings]
        self._traces_recorded += traces
        self._clock_ps += period_ps * traces
        self.gain += self.gain_drift * traces
        self.truth, self.second_truth = recordings[0], recordings[1] if len(recordings) == 2 else None
        return tuple(recording.traces for recording in recordings)

    def _light_at_detector(self) -> Light:
        light: Light = CoherentLight(0)
        if self.shutter_open:
            times = tuple(self.first_flash + n * self.delay for n in range(self.flashes_per_trace))
            source = Flashes(times, self.flash_photons) if self.pulsed else self.light
            light = source.attenuated(10 ** (-self.attenuation / 10))
        return light if self.background is None else Mixture([light, self.background])

    def _split(self, photons: Photons, rng: np.random.Generator) -> list[Photons]:
        absorbed = rng.random((2, len(photons))) < np.reshape(self.efficiencies, (2, 1))
        if not self.twin_beams:
            reflected = rng.random(len(photons)) < 0.5
            absorbed &= [~reflected, reflected]
        return [photons[rows] for rows in absorbed]

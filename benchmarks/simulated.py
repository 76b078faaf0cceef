"""The calibration that the benchmarks share."""

from bluesky_tes import Calibration, calibrate
from bluesky_tes.sim import CoherentLight, Detector, Flashes


def learn(detector: Detector) -> Calibration:
    """Calibrate on dim continuous light, flashes and darkness, as a lab would."""
    light = detector.record(CoherentLight(1e5), 10_000, 101), detector.record(Flashes((3e-6,), 3), 2000, 102)
    dark = detector.record(CoherentLight(0), 1000, 103)
    return calibrate([recording.traces for recording in light], dark=dark.traces)

import numpy as np
import pytest

from bluesky_tes import analyze, calibrate
from bluesky_tes.sim import ElectrothermalDetector, Flashes

# Slow and quiet, like a sensor that is built for counting. Coarse samples keep the tests quick.
COUNTER = {
    "rise_time": 200e-9,
    "decay_time": 1.2e-6,
    "amplitude_scatter": 0.02,
    "slow_share": 0,
    "noise": 0.6e-3,
    "sample_interval": 40e-9,
    "samples": 250,
    "bits": 14,
}


class Counter:
    """A simulated detector, with the steps that the tests share."""

    def __init__(self, flash_time=2e-6, **changes):
        self.flash_time, self.options = flash_time, COUNTER | changes

    def changed(self, **changes):
        return Counter(**{"flash_time": self.flash_time} | self.options | changes)

    def record(self, light, traces, seed=0):
        return ElectrothermalDetector(**self.options).record(light, traces, seed)

    def flashes(self, mean, traces, seed=0, **light):
        return self.record(Flashes((self.flash_time,), mean=mean, **light), traces, seed)

    def calibrate(self, means=(1, 5), traces=500, **light):
        inputs = [self.flashes(mean, traces, 100 + i, **light).traces for i, mean in enumerate(means)]
        return calibrate(inputs, method="flashes")


@pytest.fixture(scope="session")
def counter():
    return Counter()


@pytest.fixture(scope="session")
def flash_calibration(counter):
    return counter.calibrate(means=(1, 4, 9, 17), traces=1000)


@pytest.fixture(scope="session")
def count(flash_calibration):
    """Analyse traces, by default with the shared calibration."""
    return lambda traces, calibration=flash_calibration: analyze(traces, calibration, method="flashes")


@pytest.fixture(scope="session")
def share_right():
    """Return the share of the true flashes whose number is right. Two at each end of a train may be cut."""

    def score(tags, recording):
        table, truth = tags.flashes, recording.flashes
        found, true = (flashes.trace + flashes.time for flashes in (table, truth))
        nearest = np.searchsorted((found[1:] + found[:-1]) / 2, true)
        is_right = (table.photon_number[nearest] == truth.photon_number) & (table.confidence[nearest] > 0)
        first, stop = np.searchsorted(truth.trace, [truth.trace, truth.trace + 1])
        index = np.arange(true.size)
        return is_right[(stop - first < 5) | ((index >= first + 2) & (index < stop - 2))].mean()

    return score

from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import LiveWindows, Template, Traces


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"counts": np.zeros((2, 3, 4))}, "one trace a row"),
        ({"counts": np.array(["1"])}, "real numbers"),
        ({"sample_interval": 0}, "sample interval"),
        ({"volts_per_count": -1}, "volts_per_count"),
        ({"start_times_ps": np.arange(3)}, "3 start times"),
    ],
)
def test_impossible_traces_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Traces(**{"counts": np.zeros((2, 4)), "sample_interval": 1e-9} | arguments)


def test_traces_of_different_scales_are_joined_in_volts():
    first = Traces(np.array([1, 2], np.int16), 1e-9, volts_per_count=0.5)
    assert Traces.concatenate([first, first]).counts.dtype == np.int16
    assert Traces.concatenate([first, replace(first, offset=1)]).volts.tolist() == [[0.5, 1], [1.5, 2]]
    with pytest.raises(ValueError, match="cannot join"):
        Traces.concatenate([first, replace(first, sample_interval=2e-9)])


def test_template_times():
    time = np.linspace(-1, 10, 11001)
    template = Template(time, np.where(time < 0, 1 + time, np.exp(-time / 2)) * -3)
    assert (template.height, template.rise_time, template.decay_time) == pytest.approx((-3, 0.8, 2))


def test_live_windows_find_their_photons():
    live = LiveWindows(trace=np.array([1, 1, 3]), start=np.array([1.0, 5, 2]), stop=np.array([2.0, 6, 4]))
    trace, time = np.array([0, 1, 1, 1, 1, 2, 3]), np.array([1.5, 1, 2, 3, 5.5, 5.5, 3])
    assert live.index(trace, time).tolist() == [-1, 0, -1, -1, 1, -1, 2]
    assert live.duration == 4


def test_a_calibration_is_named_by_its_numbers(calibration):
    assert replace(calibration).id == calibration.id
    nudged = replace(calibration.weighted, baseline=calibration.weighted.baseline + 1e-9)
    assert replace(calibration, weighted=nudged).id != calibration.id

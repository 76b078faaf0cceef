from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import FlashTable, LiveWindows, Tags, Template, Traces, load_tags, save_tags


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


@pytest.fixture
def tags():
    """Three traces of one flash each, with 2, 0 and 1 photons."""
    trace, every, no_flags = np.array([0, 0, 2]), np.arange(3), np.zeros(3, np.uint8)
    flashes = FlashTable(
        every, np.ones(3), np.array([2, 0, 1]), np.array([0.7, 0.8, 0.9]), no_flags, every * 1.0
    )
    return Tags(
        trace, np.array([1.0, 1, 3]), np.zeros(3), np.ones(3), np.array([2, 2, 1]), no_flags,
        np.array([0.1, 0.2, 0.3]), np.ones(3), no_flags, LiveWindows(every, np.zeros(3), np.full(3, 2.0)),
        4.0, "flashes", start_times_ps=every * 10, flashes=flashes,
    )  # fmt: skip


def test_tags_are_selected_by_trace(tags):
    chosen = tags[np.array([2, 1, 0])]
    assert (chosen.trace.tolist(), chosen.time.tolist()) == ([0, 2, 2], [3, 1, 1])
    assert (chosen.baseline.tolist(), chosen.start_times_ps.tolist()) == ([0.3, 0.2, 0.1], [20, 10, 0])
    assert (chosen.flashes.trace.tolist(), chosen.flashes.confidence.tolist()) == ([0, 1, 2], [0.9, 0.8, 0.7])
    assert (len(tags[1]), tags[1].trace_count, tags[:0].trace_count, len(tags[1:].live)) == (0, 1, 0, 2)


def test_flashes_are_joined_and_stored_with_their_tags(tags, tmp_path):
    save_tags([tags[:1], tags[1:]], tmp_path / "tags.h5")
    for whole in load_tags(tmp_path / "tags.h5"), Tags.concatenate([tags[:1], tags[1:]]):
        np.testing.assert_equal(vars(whole.flashes), vars(tags.flashes))


def test_tags_as_a_dataframe(tags):
    table = tags.to_dataframe()
    assert table["live"].tolist() == [True, True, False]
    assert table["absolute_time_ps"].tolist() == [10**12, 10**12, 3 * 10**12 + 20]

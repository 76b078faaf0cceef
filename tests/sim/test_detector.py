import numpy as np
import pytest

from bluesky_tes.sim import CoherentLight, Detector, Flashes


def test_the_defaults_are_the_papers_figures():
    template = Detector().template
    assert (template.height, template.rise_time, template.decay_time) == pytest.approx(
        (14.4e-3, 116e-9, 635e-9), rel=0.01
    )
    dark = Detector(offset_wander=0).record(CoherentLight(0), 300).traces.volts
    assert dark.std() == pytest.approx(1.75e-3, rel=0.03)
    assert np.corrcoef(dark[:, :-20].ravel(), dark[:, 20:].ravel())[0, 1] > 0.5, "the noise is coloured"


def test_bright_flashes_are_compressed_and_clipped():
    recording = Detector(noise=0, offset=0, offset_wander=0).record(Flashes((3e-6,), 9), 100)
    photons, peaks = np.bincount(recording.trace), recording.traces.volts.max(axis=1)
    assert np.mean(peaks[photons == 6]) == pytest.approx(5.1 * 14.4e-3, rel=0.05)
    assert recording.traces.counts.max() == recording.traces.clip_levels[1] == 2047


def test_a_seed_fixes_the_traces():
    first, again, other = (Detector().record(CoherentLight(1e6), 3, seed).traces.counts for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_impossible_pulse_is_refused():
    with pytest.raises(ValueError, match="too short for a rise"):
        Detector(decay_time=100e-9).record(CoherentLight(0), 1)

import numpy as np
import pytest

from bluesky_tes.sim import Bench, Detector, ThermalLight

SHORT = Detector(samples=2000)


def test_the_seed_decides_the_traces():
    first, twin, other = (Bench(SHORT, seed=seed, shutter_open=True) for seed in (1, 1, 2))
    counts = first.record(2).counts
    assert np.array_equal(counts, twin.record(2).counts)
    assert not np.array_equal(counts, other.record(2).counts)
    assert not np.array_equal(counts, first.record(2).counts)


def test_the_knobs_act_on_any_light():
    bench = Bench(SHORT, light=ThermalLight(1e7, 300e-9), attenuation=10)
    bench.record(10)
    assert not bench.truth.time.size
    bench.shutter_open = True
    duration = bench.record(300).duration
    inside = (bench.truth.time >= 0) & (bench.truth.time < duration)
    assert inside.sum() / (300 * duration) == pytest.approx(1e6, rel=0.15)

    bench.pulsed, bench.delay = True, 500e-9
    bench.record(5)
    assert set(np.round(bench.truth.time * 1e6, 1)) == {2.0, 2.5}


def test_traces_follow_each_other_on_one_clock():
    bench = Bench(SHORT)
    starts = np.concatenate([bench.record(traces).start_times_ps for traces in (2, 3)])
    assert np.diff(starts).tolist() == [8_000_000] * 4

"""One digitizer that arms once and gives several channels."""

import numpy as np
import pytest
from bluesky import plans as bp

from bluesky_tes import Traces, analyze, cross_correlation, devices, sim
from bluesky_tes.formats.trace_store import read_batches

OPTIONS = {
    "sockets": {"channels": {"a": 1, "b": 2}},
    "epics": {
        "channels": {"a": 0, "b": 1},
        "axes": ("channels", "traces", "samples"),
        "volts_per_count": {"a": 50e-6, "b": 100e-6},
    },
}


def two_detectors():
    return sim.Bench(seed=7, shutter_open=True, second_detector=sim.Detector(volts_per_count=100e-6))


@pytest.fixture
def bench():
    return two_detectors()


@pytest.fixture
def channel(tmp_path):
    def channel(name):
        (path,) = tmp_path.glob(f"tes_{name}-*.h5")
        return Traces.concatenate(list(read_batches(path)))

    return channel


def test_each_channel_is_stored_with_its_own_scale(make_digitizer, real_route, engine, channel):
    engine(bp.count([make_digitizer(real_route, **OPTIONS[real_route])], 2))
    twin = two_detectors()
    for name, batches in zip(
        "ab", zip(*(twin.record_channels(10) for _ in range(2)), strict=True), strict=True
    ):
        expected = Traces.concatenate(batches)
        np.testing.assert_allclose(channel(name).volts, expected.volts, rtol=1e-6, atol=1e-9)
        np.testing.assert_array_equal(channel(name).start_times_ps, expected.start_times_ps)


def test_each_input_of_a_scope_has_its_own_range(make_digitizer, engine, channel):
    tes = make_digitizer("sockets", channels=(2, 1), volts_per_division={"ch1": 0.05, "ch2": 0.1})
    engine(bp.count([tes]))
    assert channel("ch2").volts_per_count == pytest.approx(2 * channel("ch1").volts_per_count)
    assert engine.configuration("tes")["tes_volts_per_division"] == [0.1, 0.05]


@pytest.mark.parametrize("source", ["laser", "emitter"])
def test_one_scope_tells_a_laser_from_an_emitter(make_digitizer, bench, engine, channel, calibration, source):
    bench.attenuation, bench.second_detector = 0, sim.Detector()
    bench.light = sim.CoherentLight(8e5) if source == "laser" else sim.SingleEmitter(8e5, 300e-9)
    engine(bp.count([make_digitizer("sockets", channels={"a": 1, "b": 2}, traces_per_batch=400)], 2))
    a, b = (analyze(channel(name), calibration) for name in "ab")
    g2 = cross_correlation(a, b, bin_width=100e-9, max_lag=2e-6)
    near, far = g2.g2[np.abs(g2.lag) < 100e-9].mean(), g2.g2[np.abs(g2.lag) > 1e-6].mean()
    assert far == pytest.approx(1, abs=0.1)
    assert 0.8 < near < 1.2 if source == "laser" else near < 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"channels": ("a", "b")},
        {"channels": {"a": 1, "b": 1}},
        {"channels": (1, 9)},
        {"channels": (1, 2), "vertical_offset": {"ch1": 0.1}},
    ],
)
def test_unclear_channels_are_refused(options):
    with pytest.raises(ValueError, match="tes: "):
        devices.LeCroyDigitizer("VICP::127.0.0.1::INSTR", name="tes", **options)

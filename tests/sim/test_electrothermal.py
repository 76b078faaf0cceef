from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from bluesky_tes.sim import CoherentLight, Detector, ElectrothermalDetector, Flashes, Mixture, sensor

IDEAL = ElectrothermalDetector(
    noise=0, offset=0, offset_wander=0, amplitude_scatter=0, slow_share=0, bits=16, volts_per_count=1e-5
)
TIME = np.arange(IDEAL.samples) * IDEAL.sample_interval


def exactly(photons, time=1e-6):
    return Flashes((time,), width=0, statistics=(0,) * photons + (1,))


def pulse(detector, photons=1):
    return detector.record(exactly(photons), 1).traces.volts[0]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"saturation": 2},
        {"saturation": np.inf},
        {"transition": "linear"},
        {"transition": "gaussian"},
        {"transition": "arctan", "saturation": 15},
        {"tail_share": 0.3},
        {"height": -0.01, "rise_time": 300e-9, "decay_time": 1.2e-6},
    ],
    ids=str,
)
def test_one_photon_gives_the_pulse_that_was_asked_for(changes):
    detector = replace(IDEAL, **changes)
    template = detector.template
    assert (template.height, template.rise_time, template.decay_time) == pytest.approx(
        (detector.height, detector.rise_time, detector.decay_time), rel=0.01
    )
    for when in (-0.3e-6, 1.0011e-6, 1.0047e-6):
        volts = detector.record(exactly(1, when), 1).traces.volts[0]
        assert volts == pytest.approx(template(TIME - when), abs=0.01 * abs(detector.height))


def test_the_kernel_solves_its_equations():
    constants = sensor.Sensor(0.4, 20.0, 60.0, 40.0, 300.0, 0.2, 900.0)
    drop, table = np.zeros((1, 4000)), sensor.resistance_table("logistic")
    sensor.integrate(constants, table, np.arange(2), np.zeros(1), np.full(1, 10.0), np.zeros(1, bool), drop)

    def slopes(time, state):
        j, x, tail = state
        heated = (x - sensor.CURRENT_SHIFT * (1 - j)) / (1 - sensor.BIAS_POINT)
        r = 1 / (sensor.BIAS_POINT + (1 - sensor.BIAS_POINT) * np.exp(-heated))
        cooling = (1 + x / sensor.LOOP_GAIN - j**2 * r) / 300 + 0.2 * (x - tail) / 900
        current = (1 - j * (r + sensor.SHUNT) / (1 + sensor.SHUNT)) / 40
        return current, 4 / 20 * np.exp(-time / 20) - cooling, (x - tail) / 900

    solution = integrate.solve_ivp(slopes, (0, 4000), (1, 0, 0), t_eval=np.arange(4000), rtol=1e-6)
    assert drop[0] == pytest.approx(1 - solution.y[0], abs=0.02)


def test_a_bright_pulse_stops_growing_and_keeps_its_area():
    one, three, five, twenty = (pulse(IDEAL, n) for n in (1, 3, 5, 20))
    assert np.max([three, five], axis=1) / one.max() == pytest.approx([2.8, 4.1], rel=0.03), "as measured"
    assert 7.5 < twenty.max() / one.max() < IDEAL.saturation
    assert np.sum([three, five, twenty], axis=1) / one.sum() == pytest.approx([3, 5, 20], rel=0.07)


def test_the_readout_rings_or_blocks_the_mean():
    plain, ringing = pulse(IDEAL), pulse(replace(IDEAL, ringing=0.5))
    assert ringing.sum() == pytest.approx(plain.sum(), rel=0.01)
    assert np.diff(plain[plain.argmax() :]).max() <= 0 < np.diff(ringing[ringing.argmax() :]).max()
    coupled = replace(IDEAL, coupling_time=3e-6, samples=500).record(CoherentLight(2e6), 400).traces.volts
    assert abs(coupled.mean()) < 0.1 * coupled.std()


def test_a_hanging_heat_capacity_gives_a_slow_tail():
    late = TIME > 5e-6
    assert pulse(replace(IDEAL, tail_share=0.3))[late].sum() > 20 * pulse(IDEAL)[late].sum()


@pytest.mark.parametrize("kind", [Detector, ElectrothermalDetector])
def test_gain_and_jitter(kind):
    detector = kind(noise=0, offset=0.01, offset_wander=0, amplitude_scatter=0, slow_share=0, samples=1000)
    heights = replace(detector, gain=2).record(exactly(1), 3, drift=[0.5, 1, 1.5]).traces.volts.max(axis=1)
    assert heights - 0.01 == pytest.approx(detector.height * np.array([1, 2, 3]), rel=0.01)
    with pytest.raises(ValueError, match="one factor for each of the 3 traces"):
        detector.record(exactly(1), 3, drift=[1, 2])

    shaken = replace(detector, trigger_jitter=20e-9).record(exactly(1), 200)
    edges = (shaken.traces.volts > 0.01 + detector.height / 2).argmax(axis=1) * detector.sample_interval
    assert shaken.time.std() == pytest.approx(20e-9, rel=0.15)
    assert np.std(edges - shaken.flashes.time) < 1e-9


def test_a_photon_of_twice_the_energy_looks_like_two():
    recording = IDEAL.record(Mixture([exactly(1)], energies=[2]), 1)
    assert recording.energy.tolist() == [2]
    assert recording.traces.volts[0] == pytest.approx(pulse(IDEAL, 2), abs=2e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"decay_time": 100e-9}, "too short for a rise"),
        ({"saturation": 1}, "at least 1.5"),
        ({"transition": "step"}, "one of logistic"),
        ({"ringing": 1}, "between 0 and 0.9"),
        ({"coupling_time": 0}, "longer than rise_time"),
    ],
)
def test_an_impossible_detector_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        ElectrothermalDetector(**changes).record(CoherentLight(0), 1)

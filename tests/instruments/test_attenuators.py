import numpy as np
import pytest
from caproto import AlarmSeverity, AlarmStatus
from ophyd import EpicsSignal, Signal, SoftPositioner

from bluesky_tes import devices
from bluesky_tes.devices import DeviceError
from bluesky_tes.sim.servers.attenuator import SimulatedScpiAttenuator


def test_a_leftover_offset_is_refused(make_attenuator, scpi, bench):
    scpi.respond(":INP:ATT 0;*OPC?;:INP:OFFS 20")
    attenuator = make_attenuator("sockets", minimum=20)
    for action in (
        attenuator.read,
        lambda: attenuator.shutter_open.put(True),
        lambda: attenuator.set(30).wait(),
    ):
        with pytest.raises(DeviceError, match=r"attenuator: .*offset is 20 dB.*offset=20"):
            action()
    assert (bench.shutter_open, bench.attenuation) == (False, 0)


def test_an_offset_that_the_user_declares_is_part_of_the_attenuation(make_attenuator, scpi, bench):
    scpi.respond(":INP:OFFS 3")
    attenuator = make_attenuator("sockets", offset=3)
    attenuator.set(30).wait()
    assert (bench.attenuation, attenuator.offset.get()) == (27, 3)


@pytest.mark.parametrize("slot", [None, 1])
def test_power_control_is_refused(make_attenuator, scpi, bench, slot):
    scpi.model, scpi.controls_power = "N7764A", True
    with pytest.raises(DeviceError, match="attenuator: power control is on"):
        make_attenuator("sockets", slot=slot).shutter_open.put(True)
    assert (bench.shutter_open, bench.attenuation) == (False, 20)


def test_the_shutter_waits_for_a_filter_that_is_still_moving(make_attenuator, scpi, bench, monkeypatch):
    seen = []
    monkeypatch.setattr(scpi, "set_output", lambda _: seen.append(bench.attenuation))
    attenuator = make_attenuator("sockets", minimum=30)
    attenuator.identity.get()
    scpi.travel_time = 0.2
    scpi.respond(":INP:ATT 40")
    with pytest.raises(DeviceError, match="did not open"):
        attenuator.shutter_open.put(True)
    assert seen[0] == 40


def test_tunes_before_it_lets_light_through(make_attenuator, scpi, bench):
    scpi.model = "N7764A"
    attenuator = make_attenuator("sockets", wavelength=810e-9, slot=1)
    assert attenuator.wavelength.get() == 1310e-9
    attenuator.shutter_open.put(True)
    assert (attenuator.wavelength.get(), bench.shutter_open) == (810e-9, True)


def test_refuses_a_wavelength_it_is_not_calibrated_for(make_attenuator, bench):
    with pytest.raises(DeviceError, match="attenuator: is calibrated from 750 to 1700 nm, not at 532 nm"):
        make_attenuator("sockets", wavelength=532e-9).shutter_open.put(True)
    assert not bench.shutter_open


def test_waits_for_a_model_that_answers_opc_at_once(make_attenuator, bench, monkeypatch):
    monkeypatch.setattr(SimulatedScpiAttenuator, "wait_until_settled", lambda _: "1")
    make_attenuator("sockets").set(33).wait()
    assert bench.attenuation == 33


def test_a_refused_command_is_reported(make_attenuator, monkeypatch):
    monkeypatch.setattr(SimulatedScpiAttenuator, "set_attenuation", lambda self, _: self.reject())
    with pytest.raises(DeviceError, match=r"attenuator: refused :INP:ATT 30.000: -113"):
        make_attenuator("sockets").set(30).wait()


@pytest.fixture
def wheel():
    return SoftPositioner(name="wheel", init_pos=1.0)


def make(wheel, table, shutter=None, **options):
    shutter = shutter or Signal(name="shutter", value=0)
    return devices.PositionerAttenuator(wheel, table, shutter, name="attenuator", **options)


def test_interpolates_a_falling_table(wheel):
    attenuator = make(wheel, {10: 0, 0: 40, 2: 20})
    assert attenuator.position == 30
    attenuator.set(5).wait()
    assert wheel.position == 8
    assert attenuator.read_configuration()["attenuator_table_attenuations"]["value"] == [40, 20, 0]


def test_separate_filters_are_not_interpolated(wheel):
    attenuator = make(wheel, {1: 20, 2: 0, 3: 30.5}, discrete=True)
    attenuator.set(30.5).wait()
    assert wheel.position == 3
    with pytest.raises(DeviceError, match="no filter has 25 dB"):
        attenuator.set(25).wait()


@pytest.mark.parametrize(("position", "discrete"), [(2.5, False), (1.5, True)])
def test_stays_dark_where_the_table_says_nothing(wheel, position, discrete):
    attenuator = make(wheel, {1: 20, 2: 30}, discrete=discrete)
    wheel.move(position)
    with pytest.raises(DeviceError, match=f"attenuator: wheel is at {position}, for which the table"):
        attenuator.shutter_open.put(True)
    attenuator.set(30).wait()
    assert (attenuator.position, attenuator.shutter_open.get()) == (30, False)


def test_a_stuck_wheel_leaves_the_shutter_closed(wheel, monkeypatch):
    attenuator = make(wheel, {1: 20, 2: 30}, timeout=0.05)
    attenuator.shutter_open.put(True)
    monkeypatch.setattr(wheel, "_setup_move", lambda *_: None)
    with pytest.raises(DeviceError, match=r"attenuator: waited .* for wheel to reach 2"):
        attenuator.set(30).wait()
    assert not attenuator.shutter_open.get()


@pytest.mark.parametrize("string", [False, True])
def test_a_shutter_whose_states_have_names(wheel, ioc, own, bench, string):
    shutter = own(EpicsSignal(f"{ioc.prefix}shutter", name="shutter", string=string, timeout=30))
    attenuator = make(wheel, {1: 20, 2: 30}, shutter, open_value="Open", closed_value=0)
    for is_open in (True, False):
        attenuator.shutter_open.put(is_open)
        assert bench.shutter_open == is_open


@pytest.mark.parametrize("table", [{0: 0}, {0: 0, 1: np.nan}, {0: 0, 1: 20, 2: 10}])
def test_refuses_a_bad_table(wheel, table):
    with pytest.raises(ValueError, match="attenuator: the table"):
        make(wheel, table)


@pytest.mark.parametrize("part", ["wheel", "shutter"])
def test_a_part_that_has_lost_its_hardware_is_not_believed(make_attenuator, ioc, poke, bench, part):
    pv = ioc.wheel.shutter if part == "shutter" else ioc.wheel.wheel.field_inst.user_readback_value
    poke(pv, pv.value, status=AlarmStatus.COMM, severity=AlarmSeverity.INVALID_ALARM)
    attenuator = make_attenuator("epics")
    for action in (attenuator.read, lambda: attenuator.shutter_open.put(True)):
        with pytest.raises(DeviceError, match=f"attenuator: .*{part}.* is INVALID"):
            action()
    assert not bench.shutter_open

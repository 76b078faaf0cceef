import pytest
from bluesky import plans as bp

from bluesky_tes.devices import DeviceError
from bluesky_tes.sim.servers.dg645 import SimulatedDG645


def test_places_the_pair_and_records_its_trigger(make_pulser, real_route, bench, engine):
    pulser = make_pulser(real_route, first_flash=3e-6)
    engine(bp.scan([], pulser, 92e-9, 92e-9, 1))
    assert (bench.first_flash, bench.delay) == (3e-6, 92e-9)
    settings = engine.configuration("pulser")
    assert (settings["pulser_trigger_source"], settings["pulser_trigger_rate"]) == ("Internal", 1e4)


def test_gates_the_continuous_laser_only_if_asked(make_pulser, real_route, dg645):
    for options, when_off in (({}, "1"), ({"cw_gate": True}, "0")):
        pulser = make_pulser(real_route, **options)
        pulser.enabled.put(False)
        assert dg645.outputs["LPOL"]["3"] == when_off
        pulser.enabled.put(True)
        assert dg645.outputs["LPOL"]["3"] == "1"


def test_the_end_of_a_plan_does_not_switch_the_continuous_laser_on(make_pulser, dg645, bench, engine):
    pulser = make_pulser("sockets", cw_gate=True)
    pulser.enabled.put(True)
    engine(bp.count([pulser]))
    assert (bench.pulsed, dg645.outputs["LPOL"]["3"]) == (False, "1")
    pulser.enabled.put(False)
    assert pulser.read()["pulser_cw_on"]["value"] is True


def test_a_change_on_the_front_panel_is_recorded(make_pulser, real_route, dg645, engine):
    pulser = make_pulser(real_route)
    pulser.set(245e-9).wait()
    dg645.respond("TRAT 2E5;DLAY 4,2,300E-9;ADVT 1;PRES 0,4;INHB 1;LOFF 1,0.4")
    engine(bp.count([pulser]))
    assert engine.all("event")[0]["data"]["pulser_delay"] == 300e-9
    settings = engine.configuration("pulser")
    assert settings["pulser_trigger_rate"] == 5e4
    assert "C = A + 3e-07" in settings["pulser_edges"]
    assert "inhibit: triggers" in settings["pulser_trigger_options"]
    assert "AB 2.5 V from 0.4 V" in settings["pulser_levels"]
    dg645.respond("TSRC 1")
    assert pulser.trigger_rate.get() == 0


def test_a_silent_instrument_behind_a_running_ioc(make_pulser, dg645, monkeypatch):
    pulser = make_pulser("epics")
    pulser.set(92e-9).wait()
    monkeypatch.setattr(dg645, "respond", lambda _: b"")
    for action in (pulser.read, pulser.identity.get, lambda: pulser.set(92e-9).wait()):
        with pytest.raises(DeviceError, match=r"pulser: .*DG645:\w+ is INVALID"):
            action()


def test_leftover_settings_are_refused_by_name(make_pulser, real_route, dg645, bench):
    pulser = make_pulser(real_route)
    for left, undo, message in [
        ("LPOL 1,0", "LPOL 1,1", "AB has negative polarity"),
        ("LPOL 0,0", "LPOL 0,1", "T0 has negative polarity"),
        ("BURM 1", "BURM 0", "burst mode is on"),
        ("ADVT 1;PRES 2,3", "ADVT 0", "the prescaler of CD is 3"),
        ("INHB 2", "INHB 0", "inhibit input can block AB"),
        ("TRAT 1E5;DLAY 9,0,1E-3", "DLAY 9,0,0", "edge H .* too late for 100000 triggers"),
    ]:
        dg645.respond(left)
        for action in (pulser.read, lambda: pulser.enabled.put(True)):
            with pytest.raises(DeviceError, match=f"pulser: .*{message}"):
                action()
        assert not bench.pulsed
        dg645.respond(undo)
    pulser.enabled.put(True)
    assert bench.pulsed


def test_an_output_that_rests_high_is_not_called_off(make_pulser, dg645):
    dg645.respond("LPOL 1,0;LPOL 2,0")
    with pytest.raises(DeviceError, match=r"the light may still be on: .*negative polarity"):
        make_pulser("sockets").enabled.put(False)
    make_pulser("sockets", polarity="negative").enabled.put(False)


def test_the_longest_delay_leaves_time_to_reset(make_pulser):
    assert make_pulser("sockets").limits[1] == pytest.approx(100e-6 - 100e-9 - 2e-6 - 4e-9, abs=1e-12)


def test_untangles_edges_that_someone_linked_backwards(make_pulser, real_route, dg645, bench):
    assert dg645.respond("DLAY 4,5,-4E-9;DLAY 2,4,-1E-7;LERR?") == b"0\r\n"
    pulser = make_pulser(real_route)
    assert pulser.position == 1e-7
    pulser.set(92e-9).wait()
    assert (bench.first_flash, bench.delay) == (2e-6, 92e-9)


def test_a_refused_delay_is_reported(make_pulser, real_route, monkeypatch):
    monkeypatch.setattr(SimulatedDG645, "set_delay", lambda self, *_: self.errors.append(12))
    with pytest.raises(
        DeviceError, match=r"pulser: (refused DLAY.*illegal delay|B was set to A .* reads T0)"
    ):
        make_pulser(real_route).set(92e-9).wait()

"""The simulated instruments, seen by clients that are not ours: they must be as awkward as real ones."""

import signal
import socket
import sys
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import ophyd
import pytest
import pyvicp
from lecroyutils.data import LecroyScopeData

from bluesky_tes import devices, sim
from bluesky_tes.cli import ioc as ioc_command
from bluesky_tes.cli import main
from bluesky_tes.sim.servers.attenuator import SimulatedScpiAttenuator
from bluesky_tes.sim.servers.dg645 import SimulatedDG645
from bluesky_tes.sim.servers.lecroy import SimulatedLeCroy


@pytest.fixture
def ask(bench, stack):
    host, port = stack.enter_context(sim.serve_sockets(bench)).lecroy.split("::")[1].split(",")
    client = stack.enter_context(closing(pyvicp.Client(host, int(port))))

    def ask(message):
        client.send(message.encode())
        return bytes(client.receive())

    return ask


def test_the_scope_starts_with_headers_and_high_bytes_first(ask):
    assert ask("CORD?;CFMT?;TDIV?") == b"CORD HI;CFMT DEF9,BYTE,BIN;TDIV 1.00000E-06 S\n"
    assert ask("C1:VOLTS 1;CMR?;CMR?") == b"CMR 1;CMR 0\n"


@pytest.mark.parametrize("order", ["HI", "LO"])
def test_another_reader_agrees_on_the_scopes_waveforms(ask, bench, order):
    bench.shutter_open = True
    reply = ask(f"CORD {order};CFMT DEF9,WORD,BIN;C1:OFST 20MV;SEQ ON,120;ARM;ARM;C1:WF? ALL")
    assert reply.startswith(b"C1:WF ALL,#9")
    waveform = LecroyScopeData(reply[:-1])
    assert waveform.y.shape == (5002, 120)
    np.testing.assert_allclose(waveform.y.T[:, :5000], bench.truth.traces.volts - 0.02, atol=1e-7)
    np.testing.assert_allclose(waveform.trigger_times, 2e-5 * np.arange(120))


def test_the_scope_snaps_settings_without_an_error(bench):
    scope = SimulatedLeCroy(bench)
    reply = scope.respond("CHDR OFF;TDIV 1.3US;C1:VDIV 50;SEQ ON,99999;TDIV?;C1:VDIV?;SEQ?;CMR?;EXR?")
    assert reply == b"1.00000E-06;1.00000E+00;ON,10000,25E+3;0;0\n"


@pytest.mark.parametrize(
    ("command", "code"),
    [("OUTP 1", 111), ("DLAY 2,0,-1", 12), ("DLAY 2,2,0", 13), ("TRAT 1E9", 10)],
    ids=["unknown", "negative", "loop", "rate"],
)
def test_the_dg645_rejects(bench, command, code):
    dg645 = SimulatedDG645(bench)
    assert dg645.respond(f"{command};LERR?;LERR?;DLAY?2") == b"%d;0;0,+0.000002000000\r\n" % code


def test_the_attenuator_clamps_rejects_and_takes_time(bench):
    attenuator = SimulatedScpiAttenuator(bench)
    attenuator.travel_time = 1000
    assert attenuator.respond("ATT 3;:SYST:ERR?").startswith(b"-113")
    assert attenuator.respond(":INP:ATT 99;:INP:ATT?;:STAT:OPER:COND?") == b"+6.00000000E+01;2\n"
    assert bench.attenuation == 20
    attenuator.travel_time = 0
    assert attenuator.respond(":INP:ATT 5;*OPC?") == b"1\n"
    assert bench.attenuation == 5


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
def test_the_ioc_command_listens_on_loopback_and_ends_cleanly(spawn, capfd):
    # A test run that a shell put in the background hands down an ignored SIGINT.
    as_in_a_terminal = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = "import sys, bluesky_tes.cli; sys.exit(bluesky_tes.cli.main())"
    ioc = spawn("-c", f"{as_in_a_terminal}; {command}", "ioc", "--port", 0)
    assert "TES:" in ioc.stdout.readline()
    assert "EPICS_CA_ADDR_LIST=127.0.0.1:" in ioc.stdout.readline()
    ioc.send_signal(signal.SIGINT)
    assert ioc.wait(60) == 0
    assert capfd.readouterr().err == ""


def test_the_ioc_command_serves_sockets_too(monkeypatch, capsys):
    monkeypatch.setattr(ioc_command, "SOCKET_PORTS", (0, 0, 0))
    monkeypatch.setattr(ioc_command, "time", Mock(sleep=Mock(side_effect=KeyboardInterrupt)))
    assert main(["ioc", "--sockets"]) == 0
    assert capsys.readouterr().out.count("::127.0.0.1") == 3
    assert main(["ioc", "--sockets", "--port", "0"]) == 1
    assert "--port are for the IOC" in capsys.readouterr().err


def test_a_port_in_use_is_named(bench, capsys):
    with sim.serve_ioc(bench, port=0) as first:
        assert main(["ioc", "--port", first.address.split(":")[1]]) == 1
    assert f"cannot serve on {first.address}" in capsys.readouterr().err

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with (
            pytest.raises(OSError, match=f"cannot serve on port {port}"),
            sim.serve_sockets(bench, (0, port, 0)),
        ):
            pass


def test_a_missing_library_names_its_extra(monkeypatch, bench):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    monkeypatch.setitem(sys.modules, "caproto", None)
    monkeypatch.setattr(ophyd, "get_cl", lambda: SimpleNamespace(name="dummy"))
    with pytest.raises(ImportError, match=r"bluesky-tes\[visa\]"):
        devices.DG645("TCPIP::127.0.0.1::5025::SOCKET", name="pulser")
    with pytest.raises(ImportError, match=r"bluesky-tes\[epics\]"):
        devices.EpicsDG645("TES:DG645:", name="pulser")
    with pytest.raises(ImportError, match=r"bluesky-tes\[epics\]"), sim.serve_ioc(bench, port=0):
        pass

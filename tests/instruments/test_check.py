"""`bluesky-tes check` on a lab's first day."""

import re
import socket

import pytest

from bluesky_tes.cli import main
from bluesky_tes.sim.servers.sockets import VicpHandler


@pytest.fixture
def check(tmp_path, capsys):
    def check(text):
        (tmp_path / "bench.py").write_text(text)
        status = main(["check", str(tmp_path / "bench.py")])
        output = capsys.readouterr()
        return status, re.sub(" +", " ", output.out), output.err

    return check


@pytest.fixture
def bench_file(checkout, serve, scope, dg645, scpi):
    text = (checkout / "devices" / "direct_bench.py").read_text(encoding="utf-8")
    for old, new in {
        "VICP::127.0.0.1,1861::INSTR": serve(scope, VicpHandler).address,
        "TCPIP::127.0.0.1::5025::SOCKET": serve(dg645).address,
        "TCPIP::127.0.0.1::5026::SOCKET": serve(scpi).address,
    }.items():
        assert old in text
        text = text.replace(old, new)
    return f"{text}\ntes.traces_per_batch.put(40)\n"


def test_a_good_bench(check, bench_file, bench):
    bench.shutter_open = True
    status, out, _ = check(bench_file)
    assert (status, bench.shutter_open, len(bench.truth.time)) == (0, False, 0)
    for line in (
        "identity LECROY,SIMULATED",
        "identity Stanford",
        "attenuation 20 dB",
        "trigger period 20 µs",
    ):
        assert line in out
    noise = float(re.search(r"noise (\S+) mV rms", out)[1])
    assert noise == pytest.approx(1e3 * bench.truth.traces.volts.std(), rel=0.1)
    assert "warning" not in out


def test_each_failure_is_explained_and_the_other_devices_are_tried(check, bench_file, dg645, scpi, stack):
    nobody = stack.enter_context(socket.socket())  # It holds a port, and does not listen.
    nobody.bind(("127.0.0.1", 0))
    address = f"TCPIP::127.0.0.1::{nobody.getsockname()[1]}::SOCKET"
    dg645.respond("TSRC 5;BURM 1")
    status, out, err = check(
        f"{bench_file}attenuator = ScpiAttenuator({address!r}, name='voa')\ntes.timeout = 0.1"
    )
    assert (status, err.count("\n")) == (1, 1)
    assert "bench.py: voa, pulser, tes failed" in err
    voa, pulser, tes, _ = out.split("\n\n")
    assert re.search(r"FAILED the light may still be on: no connection.*\n try Check the address", voa)
    assert re.search(r"trigger_source Single shot.*FAILED burst mode is on", pulser, re.DOTALL)
    assert re.search(r"identity LECROY.*\n FAILED waited .* a trigger.*\n try Check that T0", tes)


@pytest.mark.parametrize(
    ("bench_options", "status", "message"),
    [
        ("background=sim.CoherentLight(2e4)", 0, "traces hold a pulse"),
        ("sim.Detector(volts_per_count=4e-3)", 0, "smaller than one step"),
        ("sim.Detector(volts_per_count=1e-6)", 0, "clipped"),
        ("sim.Detector(offset=1.0)", 1, "every sample has the same value"),
        ("second_detector=sim.Detector()", 0, "batch tes_b: 40 traces"),
    ],
    ids=["stray light", "coarse", "clipped", "flat", "two channels"],
)
def test_what_the_traces_show(check, bench_options, status, message):
    devices = f"sim.simulated_devices(sim.Bench({bench_options}), traces_per_batch=40)"
    result = check(f"from bluesky_tes import sim\ntes, attenuator, pulser = {devices}")
    assert (result[0], message in result[1]) == (status, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x = 1", "bench.py: defines no digitizer"), ("\ntes = Scope()", "bench.py, line 2: NameError")],
)
def test_a_bad_file(check, text, message):
    status, _, err = check(text)
    assert (status, message in err) == (1, True)

"""The experiments in plans/, on the bench in devices/simulated.py."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PLANS = Path(__file__).parents[2] / "plans"
# One process for all, since each would spend most of its time starting Tiled.
RUN_ALL = f"""
import runpy, sys
sys.path.insert(0, {str(PLANS)!r})
for name in ("calibration", "pulse_pairs", "cw_g2", "photon_numbers", "beamline_scan"):
    runpy.run_path({str(PLANS)!r} + f"/{{name}}.py")

# Last, exit as a script does after Ctrl-C: with a plan paused, and its light on.
import atexit, contextlib, logging
from bluesky import RunEngineInterrupted
from bluesky_tes.plans import acquire_cw
from session import RE, analyzer, attenuator, tes
logging.disable()
analyzer.subscribe(lambda name, doc: name == "stop" and print("Stored:", doc["exit_status"]))
atexit.register(lambda: print("Shutter open:", attenuator.shutter_open.get()))
RE.subscribe(lambda *_: setattr(RE, "_deferred_pause_requested", True), "event")
print("Interrupting")
with contextlib.suppress(RunEngineInterrupted):
    RE(acquire_cw(tes, attenuator, traces=2000))
"""


def test_the_experiments_run_in_turn_and_an_interrupted_one_ends_dark(tmp_path):
    result = subprocess.run(
        [sys.executable, "-c", RUN_ALL], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert float(re.search(r"height=([\d.]+) mV", result.stdout)[1]) == pytest.approx(14.4, rel=0.05)
    assert result.stdout.count("Separations(delay=") == 5
    assert float(re.search(r"g2\(0\) = ([\d.]+)", result.stdout)[1]) == pytest.approx(1, abs=0.4)
    experiments, interrupted = result.stdout.split("Interrupting")
    assert float(re.search(r"fano = ([\d.]+)", experiments)[1]) == pytest.approx(1, abs=0.12)
    assert experiments.count("Spot at") == 3
    ((x, y, g2),) = re.findall(r"Single emitter at x = (\S+) µm, y = (\S+) µm: g2\(0\) = (\S+)", experiments)
    assert (float(x), float(y)) == pytest.approx((0.23, -0.57), abs=0.2)
    assert float(g2) < 0.2
    assert "Stored: abort" in interrupted
    assert interrupted.endswith("Shutter open: False\n")
    assert (tmp_path / "runs" / "catalog.db").exists()

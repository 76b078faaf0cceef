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
for name in ("calibration", "pulse_pairs", "cw_g2", "beamline_scan"):
    runpy.run_path({str(PLANS)!r} + f"/{{name}}.py")
"""


def test_the_experiments_run_in_turn(tmp_path):
    result = subprocess.run(
        [sys.executable, "-c", RUN_ALL], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert float(re.search(r"height=([\d.]+) mV", result.stdout)[1]) == pytest.approx(14.4, rel=0.05)
    assert result.stdout.count("Separations(delay=") == 5
    assert float(re.search(r"g2\(0\) = ([\d.]+)", result.stdout)[1]) == pytest.approx(1, abs=0.4)
    assert float(result.stdout.split()[-1]) == pytest.approx(1e5, rel=0.15)
    assert (tmp_path / "runs" / "catalog.db").exists()

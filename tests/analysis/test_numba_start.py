import os
import subprocess
import sys
from pathlib import Path

from bluesky_tes import save_calibration

EXTENSION = """
import threading

def init():
    print("threads:", threading.active_count())
"""
PROGRAM = """
import sys
import numpy as np
from bluesky_tes import Traces, analyze, load_calibration

calibration = load_calibration(sys.argv[1])
noise = np.random.default_rng(0).normal(0, 1e-3, (1000, 5000)).astype(np.float32)
analyze(Traces(noise, calibration.sample_interval), calibration, threads=2)
"""


def test_numba_loads_its_extensions_before_the_fit_starts_its_threads(calibration, tmp_path):
    """Extensions register types as they load, which breaks another thread that is looking one up."""
    (tmp_path / "probe.py").write_text(EXTENSION)
    metadata = tmp_path / "probe-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: probe\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[numba_extensions]\ninit = probe:init\n")
    save_calibration(calibration, tmp_path / "calibration.h5")
    search_path = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[2])])
    command = [sys.executable, "-c", PROGRAM, tmp_path / "calibration.h5"]
    result = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": search_path}, capture_output=True, text=True
    )
    assert (result.returncode, result.stdout.strip()) == (0, "threads: 1"), result.stderr

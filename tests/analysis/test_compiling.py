import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba

import bluesky_tes
from bluesky_tes.analysis import numba_start


def test_compiling_our_functions_shows_progress_and_other_peoples_does_not(monkeypatch):
    counted = []

    class Bar:
        def __init__(self, **options):
            counted.append(options["bar_format"])

        def update(self):
            counted.append("one")

        def close(self):
            counted.append("closed")

    def double(number):
        return 2 * number

    monkeypatch.setattr("tqdm.tqdm", Bar)
    monkeypatch.setattr(numba_start.progress, "always", True)
    numba.njit(double)(1)
    assert not counted
    double.__module__ = "bluesky_tes.analysis.numba_start"
    numba.njit(double)(1)
    assert counted[0].startswith("Compiling")
    assert counted[-2:] == ["one", "closed"]


def test_compiled_code_is_cached_when_the_packages_folder_cannot_be_written(tmp_path):
    package = tmp_path / "bluesky_tes"
    shutil.copytree(Path(bluesky_tes.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "analysis/weighted/kernels/__pycache__").touch()  # A file in its place stops even root.
    program = """
import numpy as np
from bluesky_tes.analysis.weighted.kernels.forward import run_detector
run_detector(np.zeros(3), 1.0, 0.0, np.zeros(3), np.zeros(3), np.zeros((1, 1)))
print(sum(run_detector.stats.cache_hits.values()))
"""
    settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    settings |= {"PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    command = [sys.executable, "-c", program]
    hits = [subprocess.check_output(command, env=settings, cwd=tmp_path, text=True) for _ in range(2)]
    assert list(map(int, hits)) == [0, 1]

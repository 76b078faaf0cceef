"""Nothing that a user can hand to the fit crashes it."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from bluesky_tes import AnalysisWarning, FileFormatError, calibrate, load_calibration, save_calibration
from bluesky_tes.sim import CoherentLight, Detector


@pytest.mark.parametrize(
    ("group", "name", "value", "cause"),
    [
        ("weighted", "baseline", np.nan, "baseline cannot be nan"),
        ("weighted", "baseline", 0.01, "damaged or edited"),
        ("weighted", "decimation", 3, "power of two"),
        ("weighted", "amplitude_scatter", "a lot", "amplitude_scatter cannot be"),
        ("weighted/compression", "ceiling", -1.0, "ceiling must be positive"),
        ("weighted/memory", "feedback", np.inf, "memory are out of range"),
        ("/", "sample_interval", np.nan, "sample interval must be positive"),
    ],
)
def test_an_edited_calibration_is_refused_by_name(calibration, tmp_path, group, name, value, cause):
    save_calibration(calibration, tmp_path / "edited.h5")
    with h5py.File(tmp_path / "edited.h5", "r+") as file:
        file[group].attrs[name] = value
    with pytest.raises(FileFormatError, match=f"edited.h5.*{cause}"):
        load_calibration(tmp_path / "edited.h5")


def test_a_model_that_would_crash_the_fit_cannot_be_made(calibration):
    whitener = calibration.weighted.whitener
    for changes in {"baseline": np.nan}, {"whitener": whitener[:5, :5]}, {"whitener": whitener * np.nan}:
        with pytest.raises(ValueError, match=next(iter(changes))):
            replace(calibration.weighted, **changes)


@pytest.mark.parametrize("offset", [-0.05, 0.05])
def test_dark_traces_with_another_baseline_are_noted_and_do_no_harm(offset):
    detector = Detector(sample_interval=20e-9, samples=500)
    light, dark = (detector.record(CoherentLight(rate), 300, seed=50).traces for rate in (1e5, 0))
    with pytest.warns(AnalysisWarning, match="baseline of the dark traces"):
        learned = calibrate(light, dark=replace(dark, offset=offset))
    assert learned.weighted.baseline == pytest.approx(detector.offset, abs=3e-4)


@pytest.mark.timeout(900)
def test_no_kernel_reads_or_writes_out_of_bounds(calibration, tmp_path):
    save_calibration(calibration, tmp_path / "calibration.h5")
    # Unoptimised code compiles sooner. It needs a cache of its own.
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, Path(__file__).with_name("hostile_traces.py"), tmp_path / "calibration.h5"]
    result = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) > 1000

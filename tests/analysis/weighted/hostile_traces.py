"""Fit random models to random and hostile traces, and print the number of tags. Run with bounds checks."""

import sys
from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import linalg

from bluesky_tes import Traces, analyze, load_calibration
from bluesky_tes.analysis.weighted.compression import Compression, Memory
from bluesky_tes.analysis.weighted.kernels.compiler import OPTIONS
from bluesky_tes.analysis.weighted.kernels.lanes import load, total


def random_model(usual, rng):
    template, stretch = usual.template, 2 ** rng.uniform(-1, 1)
    whitener = usual.whitener
    if rng.random() < 0.3:
        whitener = linalg.toeplitz(np.pad(whitener[-1, ::-1], (0, 48)), np.zeros(65))
    return replace(
        usual,
        template=replace(template, time=template.time * stretch),
        decimation=int(rng.choice([1, 4, 8, 32])),
        whitener=whitener * 4 ** rng.uniform(-1, 1),
        compression=Compression(template.height * rng.uniform(1.6, 30), rng.uniform(1, 4)),
        memory=Memory(*rng.uniform(-0.5, 0.9, 3), (7e-7, 3e-6, 7e-8)) if rng.random() < 0.8 else None,
    )


def random_traces(model, rng):
    samples = model.decimation * int(2 * len(model.whitener) * 2 ** rng.uniform(0, 4)) + rng.integers(8)
    time, height = np.arange(samples) * 2e-9, model.template.height
    volts = model.baseline + rng.normal(0, height * rng.choice([0, 0.1, 1]), (4, samples))
    for row in volts:
        for arrival in rng.choice([*rng.uniform(-3e-7, time[-1] + 1e-7, 30), 0, time[-1]], rng.integers(25)):
            row += model.template(time - arrival)
        first, stop = np.sort(rng.integers(0, samples + 1, 2))
        row[first : stop : rng.choice([1, 50])] += rng.choice(
            [0, 0, 0, 3 * height, -height, 1e4, -1e30, np.nan]
        )
    return Traces(volts, 2e-9)


with pytest.raises(IndexError):  # The checks must be on, or this proves nothing.
    numba.njit(**OPTIONS)(lambda array: total(load(array, 1)))(np.zeros(16, np.float32))

calibration, rng, found = load_calibration(sys.argv[1]), np.random.default_rng(0), 0
for _ in range(120):
    model = random_model(calibration.weighted, rng)
    tags = analyze(random_traces(model, rng), replace(calibration, weighted=model))
    assert np.isfinite([tags.time, tags.time_error, tags.amplitude]).all()
    found += len(tags)
print(found)

"""Accuracy through the command line, on traces from generators that share no code with the package.

    python benchmarks/yardstick.py FOLDER [--seed 0] [--only heated]

FOLDER holds the generators and scorers (make_traces.py, make_thermal.py, score.py and score_flashes.py),
which are not part of the project.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import count
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

SUMMED = {"dark": 2000, "cw --rate 1e5": 10_000, "pairs --delay-ns 0 --mean 2": 4000}
HEATED = {"dark": 2000, "cw --rate 1e5": 4000, "flashes --mean 3": 4000}
FLASHES = {f"flashes --mean {mean}": 4000 for mean in (1.5, 4.5, 8, 20)}
# For each detector: its generator, the traces to calibrate on (dark first), and the traces to score.
DETECTORS = {
    "heated": (
        "make_thermal.py",
        HEATED,
        {"cw --rate 1e6": 2000, "cw --rate 2e6": 1500, "cw --rate 5e6": 1000},
    ),
    "counter": (
        "make_thermal.py",
        HEATED,
        FLASHES | {"cw --rate 2e4 --second-colour 0.3 --samples 5000": 2000},
    ),
    "coupled": ("make_thermal.py", HEATED, FLASHES),
    "paper": (
        "make_traces.py",
        SUMMED,
        {
            "dark": 20_000,
            "cw --rate 1e5": 20_000,
            "cw --rate 1e6": 5000,
            "cw --rate 2e6": 3000,
            "cw --rate 5e6": 1500,
        },
    ),
    "fast": ("make_traces.py", SUMMED, {f"pairs --delay-ns {delay}": 10_000 for delay in (50, 92, 239, 950)}),
}
MATCH = 100e-9


def python(*arguments: object) -> str:
    return subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def within_one_error(tags_file: Path, truth_file: Path) -> float:
    """Return the share of matched tags that lie within their stated error, after one constant shift."""
    tags = np.genfromtxt(tags_file, delimiter=",", names=True, usecols=("trace", "time_s", "time_error_s"))
    truth = dict(np.load(truth_file))
    shift = 0.0
    for _ in range(2):
        errors, stated = [], []
        for row in np.unique(tags["trace"]):
            tagged = tags[slice(*np.searchsorted(tags["trace"], [row, row + 1]))]
            error = tagged["time_s"][:, None] - shift - truth["time"][truth["trace"] == row]
            i, j = linear_sum_assignment(np.abs(error).clip(max=MATCH) ** 2)
            close = np.abs(error[i, j]) < MATCH
            errors.extend(error[i, j][close])
            stated.extend(tagged["time_error_s"][i[close]])
        shift += np.median(errors)
    return float(np.mean(np.abs(errors - np.median(errors)) < stated))


def measure(detector: str, folder: Path, scratch: Path, seed: int) -> None:
    generator, lessons, cases = DETECTORS[detector]
    seeds, calibration = count(100 * seed), scratch / "calibration.h5"

    def make(name: str, light: str, traces: int) -> Path:
        options = "--detector", detector, "--traces", traces, "--seed", next(seeds)
        python(folder / generator, scratch / f"{name}.npz", *light.split(), *options)
        return scratch / f"{name}.npz"

    dark, *light = (make(light[:4].strip(), light, traces) for light, traces in lessons.items())
    print(python("-m", "bluesky_tes", "calibrate", *light, "--dark", dark, "-o", calibration), end="")
    for name, traces in cases.items():
        case, is_pulsed = make("case", name, traces), name.startswith("flashes")
        truth, tags = case.with_suffix(".truth.npz"), scratch / ("tags.h5" if is_pulsed else "tags.csv")
        python("-m", "bluesky_tes", "analyze", case, "--calibration", calibration, "-o", tags)
        if is_pulsed:
            python("-m", "bluesky_tes", "pulsed", tags, "--flashes", scratch / "flashes.csv")
            figures = json.loads(python(folder / "score_flashes.py", scratch / "flashes.csv", truth))
        else:
            figures = json.loads(python(folder / "score.py", tags, truth))
            if figures["photons"]:
                figures["within_one_error"] = round(within_one_error(tags, truth), 3)
        print(detector, name, traces, figures, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=DETECTORS, default=list(DETECTORS))
    arguments = parser.parse_args()
    for detector in arguments.only:
        with tempfile.TemporaryDirectory() as scratch:
            measure(detector, arguments.folder, Path(scratch), arguments.seed)


if __name__ == "__main__":
    main()

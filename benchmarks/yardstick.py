"""Accuracy through the command line, on traces from a generator that shares no code with the package.

    python benchmarks/yardstick.py FOLDER [--seed 0]

FOLDER holds the generator and its scorer, make_traces.py and score.py, which are not part of the project.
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

TRACES_BY_RATE = {"1e5": 20_000, "1e6": 5000, "2e6": 3000, "5e6": 1500}
CASES = [
    ("paper", "dark", 20_000),
    *(("paper", f"cw --rate {rate}", traces) for rate, traces in TRACES_BY_RATE.items()),
    *(("fast", f"pairs --delay-ns {delay}", 20_000) for delay in (50, 92, 170, 239, 493, 950)),
]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = count(100 * arguments.seed)

    with tempfile.TemporaryDirectory() as scratch:

        def make(name: str, detector: str, light: str, traces: int) -> Path:
            path = Path(scratch, f"{name}.npz")
            options = "--detector", detector, "--traces", traces, "--seed", next(seeds)
            python(arguments.folder / "make_traces.py", path, *light.split(), *options)
            return path

        for detector in "paper", "fast":
            dark, dim = make("dark", detector, "dark", 2000), make("dim", detector, "cw --rate 1e5", 10_000)
            flashes = make("flashes", detector, "pairs --delay-ns 0 --mean 2", 4000)
            python(
                "-m",
                "bluesky_tes",
                "calibrate",
                dim,
                flashes,
                "--dark",
                dark,
                "-o",
                Path(scratch, f"{detector}.h5"),
            )
        for detector, light, traces in CASES:
            case, tags = make("case", detector, light, traces), Path(scratch, "tags.csv")
            python(
                "-m",
                "bluesky_tes",
                "analyze",
                case,
                "--calibration",
                Path(scratch, f"{detector}.h5"),
                "-o",
                tags,
            )
            truth = case.with_suffix(".truth.npz")
            figures = json.loads(python(arguments.folder / "score.py", tags, truth))
            if figures["photons"]:
                figures["within_one_error"] = round(within_one_error(tags, truth), 3)
            print(detector, light, traces, figures, flush=True)


if __name__ == "__main__":
    main()

"""The weighted fit's speed on one thread, side by side with another release.

    python benchmarks/fit_beside.py OTHER

OTHER is a folder with that release, such as `git archive` makes. The two take turns on the same simulated
traces, each with its own calibration, so that a host's changing load affects both alike.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

TRACES_BY_RATE = {1e5: 10_000, 2e6: 1000, 5e6: 200}
TURNS = 9


def serve() -> None:
    """Time one analysis for each rate that arrives on the standard input."""
    from simulated import learn

    from bluesky_tes import analyze
    from bluesky_tes.sim import CoherentLight, Detector

    calibration = learn(Detector())
    traces = {rate: Detector().record(CoherentLight(rate), n).traces for rate, n in TRACES_BY_RATE.items()}
    print(0, flush=True)
    for line in sys.stdin:
        began = time.process_time()
        tags = analyze(traces[float(line)], calibration, threads=1)
        print((time.process_time() - began) / tags.trace_count * 1e6, flush=True)


def main(other: str) -> None:
    workers = [
        subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for folder in (other, Path(__file__).parents[1])
    ]

    def ask(worker: subprocess.Popen, rate: float | None) -> float:
        if rate:
            print(rate, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for worker in workers:
        ask(worker, None)
    print("| Light | Other, µs a trace | This, µs a trace | Ratio |\n|---|--:|--:|--:|")
    for rate in TRACES_BY_RATE:
        turns = np.array([[ask(worker, rate) for worker in workers] for _ in range(TURNS)])
        theirs, ours = np.median(turns, axis=0)
        print(f"| {rate:.0e} /s | {theirs:.1f} | {ours:.1f} | {np.median(turns[:, 0] / turns[:, 1]):.2f} |")
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) > 1 else serve()

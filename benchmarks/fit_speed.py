"""Speed and memory of the weighted fit, on simulated traces of 5,000 samples held in memory.

    python benchmarks/fit_speed.py [--traces 10000]

Each rate is run again with ten times the traces. Last come single records of 1e7 and 1e8 samples.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from simulated import learn

from bluesky_tes import Calibration, Traces, analyze
from bluesky_tes.sim import CoherentLight, Detector


def best_of_three(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def report(name: str, traces: Traces, calibration: Calibration) -> None:
    seconds = best_of_three(lambda: analyze(traces, calibration))
    one_pass = best_of_three(traces.counts.max)
    tracemalloc.start()
    tags = analyze(traces, calibration)
    result, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(
        f"| {name} | {len(traces):,} × {traces.samples:,} | {seconds:.2f} | {len(traces) / seconds:,.0f} "
        f"| {traces.counts.size / seconds / 1e6:,.0f} | {seconds / one_pass:.0f} | {len(tags):,} "
        f"| {result / 1e6:.0f} | {peak / 1e6:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--traces", type=int, default=10_000)
    count = parser.parse_args().traces
    detector = Detector()
    calibration = learn(detector)

    print("| Light | Traces × samples | s | Traces/s | MS/s | × `max()` | Tags | Tags, MB | Peak, MB |")
    print("|---|" + "--:|" * 8)
    for rate, traces in (1e5, count), (1e6, count // 2), (2e6, count // 2), (5e6, count // 20):
        short = detector.record(CoherentLight(rate), traces).traces
        for repeats in 1, 10:
            report(f"{rate:.0e} /s", Traces.concatenate([short] * repeats), calibration)
    record = replace(detector, samples=1000 * count).record(CoherentLight(1e5), 1).traces
    for repeats in 1, 10:
        report("1e+05 /s", replace(record, counts=np.tile(record.counts, repeats)), calibration)


if __name__ == "__main__":
    main()

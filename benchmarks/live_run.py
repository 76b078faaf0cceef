"""The speed and peak memory of a CW run through a RunEngine into a catalog, with a replaying digitizer.

    python benchmarks/live_run.py [--traces 200000] [--batch 1000] [--rate 1e5] [--repeats 3] [--memory]

The digitizer hands over batches with no delay, so the run goes as fast as our software allows. The cases take
turns in one process, and the best time of each counts. A whole run is timed from the call of its plan until
it is stored, with its g2. The sustained speed leaves out that fixed cost: it comes from the difference to
a run of a tenth of the length. `--memory` instead measures a tags-only run, and one of ten times the length,
each in a process of its own.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count, product
from operator import itemgetter
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from simulated import learn

import bluesky_tes
from bluesky_tes import plans, sim
from bluesky_tes.catalog.writer import writer_for

DISTINCT_TRACES = 10_000  # 100 MB, so that the fit does not find its input in the processor's cache.


class Lab:
    """A replaying digitizer, a catalog, and one RunEngine with an analyzer and one without."""

    def __init__(
        self, arguments: argparse.Namespace, calibration: bluesky_tes.Calibration, folder: str
    ) -> None:
        self.calibration = calibration
        bench = sim.Bench(sim.Detector(), sim.CoherentLight(arguments.rate), attenuation=0, shutter_open=True)
        self.batches = [
            bench.record(arguments.batch) for _ in range(max(2, DISTINCT_TRACES // arguments.batch))
        ]
        numbers = count()
        bench.record = lambda _: self.batch(next(numbers))
        self.tes, self.attenuator, _ = sim.simulated_devices(bench, traces_per_batch=arguments.batch)
        self.analysed, self.raw = RunEngine(), RunEngine()
        self.catalog, _ = bluesky_tes.attach(self.analysed, folder, self.tes, calibration=calibration)
        self.raw.subscribe(writer_for(self.catalog))

    def batch(self, number: int) -> bluesky_tes.Traces:
        """Return one of the recorded batches, with start times that go on."""
        traces = self.batches[number % len(self.batches)]
        starts = (number * len(traces) + np.arange(len(traces))) * round(traces.duration * 1e12)
        return replace(traces, start_times_ps=starts)

    def fit(self, traces: int) -> dict[str, float]:
        """Time the fit alone, on the same batches."""
        began = time.perf_counter()
        for number in range(traces // len(self.batches[0])):
            bluesky_tes.analyze(self.batch(number), self.calibration)
        return {"seconds": time.perf_counter() - began}

    def run(self, engine: RunEngine, keep_every: int, traces: int) -> dict[str, float]:
        """Time one run, and delete its files."""
        self.tes.keep_every.put(keep_every)
        if hasattr(os, "sync"):
            os.sync()  # An earlier case must not leave this one its writing to do.
        began = time.perf_counter()
        (uid,) = engine(plans.acquire_cw(self.tes, self.attenuator, traces=traces))
        figures = {"seconds": time.perf_counter() - began}
        if engine is self.analysed:
            summary = self.catalog[uid].stop["analysis"]["tes"]
            assert summary["traces"] >= traces, summary
            figures["duty cycle"] = summary["duty_cycle"]
        files = list(Path(self.tes.directory).iterdir())
        figures["MB on disk"] = sum(file.stat().st_size for file in files) / 1e6
        for file in files:
            file.unlink()
        return figures


def compare(arguments: argparse.Namespace, calibration: bluesky_tes.Calibration) -> None:
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(arguments, calibration, folder)
        cases = {
            "fit alone": lab.fit,
            "tags only": lambda traces: lab.run(lab.analysed, 0, traces),
            "all traces": lambda traces: lab.run(lab.analysed, 1, traces),
            "no analyzer": lambda traces: lab.run(lab.raw, 1, traces),
        }
        lengths = (arguments.traces, max(arguments.traces // 10, arguments.batch))
        for traces in lengths:  # Loads the compiled code, and measures the fit's response for g2.
            cases["tags only"](traces)
        results = defaultdict(list)
        for _, case, traces in product(range(arguments.repeats), cases, lengths):
            cpu = time.process_time()
            results[case, traces].append(cases[case](traces) | {"CPU seconds": time.process_time() - cpu})
        lab.catalog.context.close()
    whole, sustained = {}, {}
    for case in cases:
        long, short = (min(results[case, traces], key=itemgetter("seconds")) for traces in lengths)
        whole[case] = long["seconds"] / lengths[0]
        sustained[case] = (long["seconds"] - short["seconds"]) / (lengths[0] - lengths[1])
        print(f"{case:12}{1 / sustained[case]:9,.0f} traces/s sustained", end="")
        print("".join(f", {value:.2f} {name}" for name, value in long.items()))
    for name, cost in (("Whole run", whole), ("Sustained", sustained)):
        print(
            f"{name}: tags only reach {cost['fit alone'] / cost['tags only']:.0%} of the fit alone;", end=" "
        )
        print(f"keeping all traces takes {cost['all traces'] / cost['no analyzer']:.2f} times no analyzer.")


def peak_memory(arguments: argparse.Namespace, calibration: bluesky_tes.Calibration, traces: int) -> float:
    """Return the MB that a process needs for a tags-only run."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(arguments, calibration, folder)
        lab.run(lab.analysed, 0, traces)
        lab.catalog.context.close()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--traces", type=int, default=200_000)
    parser.add_argument("--batch", type=int, default=1000, help="traces in a batch")
    parser.add_argument("--rate", type=float, default=1e5, help="photons a second")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--memory", action="store_true", help="measure the memory in place of the speed")
    parser.add_argument("--calibration", help="a calibration file of sim.Detector(), to save learning one")
    arguments = parser.parse_args()
    calibration = (
        bluesky_tes.load_calibration(arguments.calibration)
        if arguments.calibration
        else learn(sim.Detector())
    )
    if not arguments.memory:
        compare(arguments, calibration)
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for traces in arguments.traces, 10 * arguments.traces:
            peak = pool.submit(peak_memory, arguments, calibration, traces).result()
            print(f"{traces:>10,} traces: {peak:.0f} MB")


if __name__ == "__main__":
    main()

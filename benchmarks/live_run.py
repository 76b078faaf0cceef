"""Time and peak memory of a CW run through a RunEngine into a catalog, with and without the analyzer.

    python benchmarks/live_run.py [--traces 400000] [--rate 1e5] [--source simulator|replay]

The default is the paper's run: 4 GB, in a temporary folder. Each case runs in a process of its own, and the
analysed run is repeated at a tenth of the length. The simulator takes longer to make a trace than the
analyzer to fit it; `--source replay` is the harder test, a digitizer that hands over batches at once.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import cycle

from bluesky import RunEngine
from simulated import learn

import bluesky_tes
from bluesky_tes import plans, sim
from bluesky_tes.catalog.opening import trace_directory
from bluesky_tes.catalog.writer import writer_for


def measure(
    arguments: argparse.Namespace, traces: int, calibration: bluesky_tes.Calibration | None
) -> tuple[float, float, float]:
    """Return the seconds and CPU seconds that a run takes, and the process's peak memory in MB."""
    bench = sim.Bench(light=sim.CoherentLight(arguments.rate), attenuation=0, shutter_open=True)
    tes, attenuator, _ = sim.simulated_devices(bench)
    if arguments.source == "replay":
        batches = cycle([bench.record(1000) for _ in range(4)])
        bench.record = lambda _: replace(next(batches), start_times_ps=None)
    engine = RunEngine()
    with tempfile.TemporaryDirectory() as folder:
        catalog = bluesky_tes.open_catalog(folder)
        tes.directory = trace_directory(catalog)
        if calibration:
            bluesky_tes.attach(engine, catalog, tes, calibration=calibration)
        else:
            engine.subscribe(writer_for(catalog))
        engine(plans.acquire_cw(tes, attenuator, traces=1000))  # Loads the compiled code.
        began, cpu_began = time.perf_counter(), time.process_time()
        engine(plans.acquire_cw(tes, attenuator, traces=traces))
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu_began
        assert len(bluesky_tes.run_traces(catalog[-1], traces - 1, traces)) == 1
        assert not calibration or catalog[-1].stop["analysis"]["tes"]["traces"] >= traces
        catalog.context.close()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, cpu, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--traces", type=int, default=400_000)
    parser.add_argument("--rate", type=float, default=1e5, help="photons a second")
    parser.add_argument("--source", choices=["simulator", "replay"], default="simulator")
    arguments = parser.parse_args()

    seconds = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        calibration = pool.submit(learn, sim.Detector()).result()
        for case, traces, used in (
            ("raw", arguments.traces, None),
            ("analysed", arguments.traces, calibration),
            ("analysed, short", arguments.traces // 10, calibration),
        ):
            seconds[case], cpu, peak = pool.submit(measure, arguments, traces, used).result()
            size = traces * 10_000 / 1e9
            print(f"{case:16}{traces:>9,} traces {size:5.2f} GB {seconds[case]:7.1f} s", end=" ")
            print(f"{cpu:7.1f} s of CPU {peak:6.0f} MB peak")
    print(f"With the analyzer, a run takes {seconds['analysed'] / seconds['raw']:.2f} times as long.")


if __name__ == "__main__":
    main()

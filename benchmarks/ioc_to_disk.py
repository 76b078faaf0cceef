"""Traces from an IOC in another process, through a RunEngine, to disk.

    python benchmarks/ioc_to_disk.py [--gigabytes 2] [--directory DIR]

The simulator is slower than the link, so the IOC simulates one batch and serves it again and again
with its rows rotated. The time runs from the plan's start until the file has been synced.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from bluesky_tes import Traces, sim

TRACES_PER_BATCH = 1000


class Replay(sim.Bench):
    def record(self, traces: int) -> Traces:
        if self.truth is None:
            return super().record(traces)
        latest = self.truth.traces
        self.truth = replace(self.truth, traces=replace(latest, counts=np.roll(latest.counts, 1, axis=0)))
        return self.truth.traces


def serve(pipe: Connection) -> None:
    bench = Replay(shutter_open=True)
    bench.record(TRACES_PER_BATCH)
    with sim.serve_ioc(bench, port=0) as ioc:
        pipe.send(ioc)
        pipe.recv()


def measure(prefix: str, gigabytes: float, directory: str) -> None:
    import ophyd
    from bluesky import RunEngine
    from bluesky.plans import count, fly

    from bluesky_tes.devices import AreaDetectorDigitizer

    batch_bytes = 2 * TRACES_PER_BATCH * sim.Detector().samples
    batches = max(1, round(gigabytes * 1e9 / batch_bytes))
    sizes = {"traces_per_batch": TRACES_PER_BATCH, "batches_per_flight": batches}
    tes = AreaDetectorDigitizer(prefix, name="tes", volts_per_count=50e-6, directory=directory, **sizes)
    engine = RunEngine()
    print(f"{batches} batches of {batch_bytes / 1e6:g} MB (simulated), read with {ophyd.get_cl().name}")
    plans = {"step": count([tes], batches), "fly": fly([tes], stream_name="primary", collect=True)}
    for name, plan in plans.items():
        start = time.perf_counter()
        engine(plan)
        (path,) = Path(directory).iterdir()
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        seconds = time.perf_counter() - start
        assert path.stat().st_size >= batches * batch_bytes
        print(f"{name:5}{seconds:6.1f} s{batches * batch_bytes / 1e6 / seconds:6.0f} MB/s")
        path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2.0)
    parser.add_argument("--directory", help="a folder on the disk to measure (default: the temporary one)")
    arguments = parser.parse_args()

    os.environ.update(EPICS_CA_ADDR_LIST="127.0.0.1", EPICS_CA_AUTO_ADDR_LIST="NO")
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=serve, args=(theirs,), daemon=True)
    server.start()
    theirs.close()
    ioc = ours.recv()
    os.environ["EPICS_CA_ADDR_LIST"] = ioc.address  # Before ophyd is imported, when pyepics reads it.
    with tempfile.TemporaryDirectory(dir=arguments.directory) as directory:
        measure(ioc.prefix, arguments.gigabytes, directory)
    ours.send("stop")
    server.join()


if __name__ == "__main__":
    main()

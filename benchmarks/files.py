"""Time `bluesky-tes analyze` on a simulated run on disk, and measure its peak memory (Linux).

The run is a folder of LeCroy files of 1e5 photons/s, dropped from the page cache before it is read.
A second folder links to each file ten times, to show that memory does not grow with the run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from bluesky_tes import calibrate, save_calibration
from bluesky_tes.sim import CoherentLight, Detector
from bluesky_tes.sim.servers.waveform import pack_waveform

DISTINCT_TRACES = 4000
# The command reports its own peak, since a child's `ru_maxrss` starts from its parent's.
COMMAND = """
import re, sys
from bluesky_tes.cli import main
if main(sys.argv[1:]):
    sys.exit(1)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_run(folder: Path, files: int, traces_per_file: int) -> None:
    """Write the calibration, and a run that repeats the same traces."""
    detector = Detector()
    traces = detector.record(CoherentLight(1e5), DISTINCT_TRACES, seed=1).traces
    save_calibration(calibrate(traces), folder / "cal.h5")
    traces = replace(traces, start_times_ps=np.arange(len(traces)) * 10**8)
    waveforms = [
        pack_waveform(traces[row : row + traces_per_file], bits=detector.bits, byte_order="<", sample_bytes=2)
        for row in range(0, len(traces) - traces_per_file + 1, traces_per_file)
    ]
    (folder / "run").mkdir()
    for number in range(files):
        (folder / "run" / f"C1run{number:05}.trc").write_bytes(waveforms[number % len(waveforms)])


def drop_from_cache(run: Path) -> None:
    os.sync()
    for path in run.iterdir():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def link_tenfold(run: Path, copy: Path) -> None:
    copy.mkdir()
    for number, path in enumerate(sorted(run.iterdir()) * 10):
        (copy / f"C1run{number:05}.trc").hardlink_to(path)


def analyze(source: Path, folder: Path) -> str:
    """Run the command and return its figures, which include starting up."""
    arguments = ["analyze", source, "--calibration", folder / "cal.h5", "-o", folder / "tags.h5"]
    start, cpu_before = time.perf_counter(), os.times()
    output = subprocess.check_output([sys.executable, "-c", COMMAND, *arguments], text=True)
    seconds, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - sum(cpu_before[2:4])
    return f"{seconds:7.1f} s {cpu:7.1f} s of CPU {int(output.split()[-1]) * 1024 / 1e6:6.0f} MB"


def report(label: str, run: Path) -> None:
    sizes = [path.stat().st_size for path in run.iterdir()]
    print(f"{label:<16} {len(sizes):>9,} files {sum(sizes) / 1e9:6.2f} GB {analyze(run, run.parent)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=400_000, help="of 10 kB each")
    parser.add_argument("--traces-per-file", type=int, default=2000, help=f"1 to {DISTINCT_TRACES}")
    parser.add_argument("--once", action="store_true", help="leave out the tenfold run")
    parser.add_argument("--scratch", help="a folder on the disk to measure (default: the temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        folder = Path(scratch)
        write_run(folder, max(1, arguments.traces // arguments.traces_per_file), arguments.traces_per_file)
        analyze(folder / "run" / "C1run00000.trc", folder)  # Leaves the compiled fit in numba's cache.
        drop_from_cache(folder / "run")
        report("from disk", folder / "run")
        if not arguments.once:
            link_tenfold(folder / "run", folder / "tenfold")
            report("tenfold, cached", folder / "tenfold")


if __name__ == "__main__":
    main()

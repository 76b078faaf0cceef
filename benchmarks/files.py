"""Measure the reading and analysis of simulated trace files: time, and peak memory (Linux).

npz      `analyze` on one large .npz, beside loading it with NumPy and taking its maximum
memory   `analyze` on a run with many photons, and on one ten times as long
folder   reading a folder of one-trace files, on one core and on all
text     reading one long row of text, beside the same numbers in many rows

Each measurement is a new process, with the files in the page cache. The best of the repeats counts.
The files repeat 2,000 traces, so `analyze` may warn of lines in the energy spectrum.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bluesky_tes import Traces, calibrate, save_calibration
from bluesky_tes.sim import CoherentLight, Detector
from bluesky_tes.sim.servers.waveform import pack_waveform

DISTINCT_TRACES = 2000
ANALYZE = "from bluesky_tes.cli import main; sys.argv.insert(1, 'analyze'); assert not main()"
LOAD = "import numpy; numpy.load(sys.argv[1])['counts'].max()"
READ = (
    "from bluesky_tes import stream_traces; sum(map(len, stream_traces(sys.argv[1], sample_interval=2e-9)))"
)
# The process reports its own peak, since a child's `ru_maxrss` starts from its parent's.
PEAK = r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:6.2f} s, {self.cpu_seconds:6.2f} s of CPU, {self.megabytes:5.0f} MB"


def run(program: str, *arguments: object) -> Cost:
    command = [sys.executable, "-c", f"import re, sys; {program}; {PEAK}", *map(str, arguments)]
    start, before = time.perf_counter(), os.times()
    output = subprocess.check_output(command, text=True)
    seconds, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
    return Cost(seconds, cpu, int(output.split()[-1]) * 1024 / 1e6)


def compare(repeats: int, **commands: tuple) -> None:
    """Run the commands in turn, so that a busy host slows all alike, and compare the last with the first."""
    rounds = [[run(*command) for command in commands.values()] for _ in range(repeats)]
    best = [min(costs) for costs in zip(*rounds, strict=True)]
    for name, cost in zip(commands, best, strict=True):
        print(f"  {name.replace('_', ' '):<14}{cost}")
    first, last = best[0], best[-1]
    in_time, in_cpu = last.seconds / first.seconds, last.cpu_seconds / first.cpu_seconds
    print(f"  ratio {in_time:.2f} in time, {in_cpu:.2f} in CPU")


def simulate(rate: float) -> Traces:
    traces = Detector().record(CoherentLight(rate), DISTINCT_TRACES, seed=1).traces
    return replace(traces, start_times_ps=np.arange(len(traces)) * 10**8)


def analysis(source: Path, folder: Path) -> tuple:
    """Return the command that analyses `source`, with the calibration and the compiled fit ready."""
    options = "--calibration", folder / "cal.h5", "-o", folder / "tags.h5"
    if not (folder / "cal.h5").exists():
        save_calibration(calibrate(simulate(1e5)), folder / "cal.h5")
        run(ANALYZE, source, *options)
    return ANALYZE, source, *options


def linked(folder: Path, traces: Traces, per_file: int, files: int) -> Path:
    """Fill a folder with LeCroy files, most of which are links to the first ones."""
    folder.mkdir()
    distinct = len(traces) // per_file
    for number in range(files):
        path = folder / f"C1run{number:06}.trc"
        if number < distinct:
            part = traces[number * per_file : (number + 1) * per_file]
            path.write_bytes(pack_waveform(part, bits=Detector().bits, byte_order="<", sample_bytes=2))
        else:
            path.hardlink_to(folder / f"C1run{number % distinct:06}.trc")
    return folder


def npz(folder: Path, traces: int, repeats: int) -> None:
    one = simulate(1e5)
    counts = np.tile(one.counts, (traces // len(one), 1))
    np.savez(
        path := folder / "run.npz", counts=counts, sample_interval=2e-9, volts_per_count=one.volts_per_count
    )
    print(f"npz: {counts.nbytes / 1e9:.1f} GB at 1e5 photons/s")
    del counts
    compare(repeats, numpy=(LOAD, path), analyze=analysis(path, folder))
    path.unlink()


def memory(folder: Path, traces: int, repeats: int) -> None:
    one, files = simulate(1e6), max(1, traces // 10 // DISTINCT_TRACES)
    short, long = (linked(folder / f"run{n}", one, DISTINCT_TRACES, n * files) for n in (1, 10))
    print(f"memory: about {files * DISTINCT_TRACES * one.duration * 1e6:.0e} photons, and ten times as many")
    compare(1, once=analysis(short, folder), ten_times=analysis(long, folder))


def one_trace_files(folder: Path, traces: int, repeats: int) -> None:
    files = linked(folder / "single", simulate(1e5), 1, traces)
    print(f"folder: {traces:,} files, {os.cpu_count()} cores")
    one_core = f"import os; os.environ['LOKY_MAX_CPU_COUNT'] = '1'; {READ}"
    compare(repeats, one_core=(one_core, files), all_cores=(READ, files))


def text(folder: Path, traces: int, repeats: int) -> None:
    volts = simulate(1e5).volts[:1000]
    np.savetxt(folder / "rows.csv", volts, "%.5f", ",")
    np.savetxt(folder / "row.csv", volts.reshape(1, -1), "%.5f", ",")
    print(f"text: {volts.size:,} numbers")
    compare(repeats, many_rows=(READ, folder / "rows.csv"), one_row=(READ, folder / "row.csv"))


PARTS = {"npz": npz, "memory": memory, "folder": one_trace_files, "text": text}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS, help="default: all parts")
    parser.add_argument("--traces", type=int, default=400_000, help="of 10 kB each")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", help="a folder for the files (default: the temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        for part in arguments.only:
            PARTS[part](Path(scratch), arguments.traces, arguments.repeats)


if __name__ == "__main__":
    main()

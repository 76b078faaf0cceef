import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from bluesky_tes import FileFormatError, Traces, read_traces
from bluesky_tes.formats.trace_store import TraceWriter, finished_batches, read_batches

# Writes batch n full of n for ever, and prints each n once it is finished.
WRITER = """
import itertools, pathlib, resource, signal, sys
import numpy as np
from bluesky_tes import Traces
from bluesky_tes.formats.trace_store import TraceWriter

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
batch = lambda n: Traces(np.full((500, 5000), n, np.int16), 2e-9)
writer = TraceWriter(pathlib.Path(sys.argv[1]), batch(0))
try:
    for n in itertools.count():
        writer.append(batch(n))
        print(n, flush=True)
except OSError as error:
    writer.close()
    print(error)
"""
needs_file_size_limit = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot limit file sizes")


def batch(value, **options):
    return Traces(np.full((3, 50), value, ">i2"), 2e-9, **options)


def assert_whole(path, at_least):
    batches = read_traces(path).counts.reshape(-1, 500 * 5000)
    assert len(batches) >= at_least
    assert all((counts == n).all() for n, counts in enumerate(batches))


def test_each_batch_keeps_its_scale_and_can_be_read_during_the_run(tmp_path):
    first = batch(1, volts_per_count=0.5, offset=-1, clip_levels=(-8, 7), start_times_ps=np.arange(3))
    writer = TraceWriter(tmp_path / "run.h5", first)
    for traces in (first, first, replace(first, volts_per_count=2, clip_levels=None)):
        writer.append(traces)
    early, late = read_batches(writer.path)
    writer.close()
    assert (len(early), early.volts[0, 0], early.clip_levels) == (6, -0.5, (-8, 7))
    assert (len(late), late.volts[0, 0], late.clip_levels) == (3, 1, None)
    assert late.start_times_ps.tolist() == [0, 1, 2]


def test_a_retaken_batch_replaces_the_last(tmp_path):
    writer = TraceWriter(tmp_path / "run.h5", batch(0))
    writer.append(batch(1))
    writer.append(batch(2))
    writer.keep(1)
    writer.append(batch(3))
    writer.close()
    assert read_traces(writer.path).counts[::3, 0].tolist() == [1, 3]
    with pytest.raises(FileFormatError, match="holds 2 batches, but 3 were expected"):
        list(read_batches(writer.path, 0, 3))


@needs_file_size_limit
def test_another_process_reads_while_it_is_written_and_after_a_kill(tmp_path):
    path = tmp_path / "run.h5"
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, path, "300000000"], stdout=subprocess.PIPE
    ) as writer:
        finished = [writer.stdout.readline() for _ in range(3)]
        assert (next(read_batches(path, 2, 3)).counts == 2).all()
        writer.kill()
        finished += writer.stdout.readlines()
    assert_whole(path, sum(line.strip().isdigit() for line in finished))


@needs_file_size_limit
def test_a_write_that_fails_half_way_spares_the_finished_batches(tmp_path):
    path = tmp_path / "run.h5"
    result = subprocess.run(
        [sys.executable, "-c", WRITER, path, "13000000"], capture_output=True, text=True, check=True
    )
    assert "File too large" in result.stdout
    assert finished_batches(path) == 2
    assert_whole(path, 2)


def test_writing_stops_before_the_disk_is_full(tmp_path, monkeypatch):
    writer = TraceWriter(tmp_path / "run.h5", batch(0))
    writer.append(batch(1))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1_000_000))
    with pytest.raises(OSError, match=r"the disk is full.*run\.h5"):
        writer.append(batch(2))
    writer.close()
    assert finished_batches(writer.path) == 1


def test_a_newer_format_is_refused(tmp_path):
    TraceWriter(tmp_path / "run.h5", batch(0)).close()
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(FileFormatError, match="format version 3"):
        finished_batches(tmp_path / "run.h5")

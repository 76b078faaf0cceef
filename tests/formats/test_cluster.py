import os
import signal
from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import (
    AnalysisWarning,
    FileFormatError,
    Tags,
    analyze,
    load_tags,
    save_calibration,
    stream_tags,
)
from bluesky_tes.analysis.tags import PHOTON_COLUMNS, TRACE_COLUMNS
from bluesky_tes.cli import main

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def archive(tmp_path, traces, monkeypatch):
    """A folder of one large file and many small ones, and its traces."""
    monkeypatch.setattr("bluesky_tes.pipeline.cluster.TASK_BYTES", 25_000)
    timed = replace(traces, start_times_ps=np.arange(len(traces)) * 10**8, clip_levels=None)
    (tmp_path / "run").mkdir()
    for number, part in enumerate([timed[0], timed[1:9], *(timed[row] for row in range(9, len(timed)))]):
        names = "counts", "sample_interval", "volts_per_count", "start_times_ps"
        np.savez(tmp_path / "run" / f"{number}.npz", **{name: getattr(part, name) for name in names})
    return tmp_path / "run", timed


def assert_same(tags, expected):
    assert len(expected) > 50
    for name in (*PHOTON_COLUMNS, *TRACE_COLUMNS, "start_times_ps"):
        np.testing.assert_array_equal(getattr(tags, name), getattr(expected, name), strict=True)
    np.testing.assert_array_equal(
        [tags.live.start, tags.live.stop], [expected.live.start, expected.live.stop]
    )


def test_the_command_gives_the_same_tags_here_and_on_a_cluster(client, archive, calibration, monkeypatch):
    folder, traces = archive
    monkeypatch.chdir(folder.parent)  # The workers' folder is another.
    save_calibration(calibration, "cal.h5")
    for where in [], ["--scheduler", client.scheduler.address]:
        assert main(["analyze", "run", "--calibration", "cal.h5", "-o", "tags.h5", *where]) == 0
        assert_same(load_tags("tags.h5"), analyze(traces, calibration))


def test_a_workers_bad_file_is_named_or_skipped(client, archive, calibration):
    folder, traces = archive
    (folder / "5b.npz").touch()
    with pytest.raises(FileFormatError, match=r"5b\.npz: is empty"):
        list(stream_tags(folder, calibration, client=client))
    with pytest.warns(AnalysisWarning, match=r"skipped .*5b\.npz"):
        batches = list(stream_tags(folder, calibration, client=client, skip_bad=True))
    assert_same(Tags.concatenate(batches), analyze(traces, calibration))


def test_losing_a_worker_loses_nothing(client, archive, calibration):
    folder, traces = archive
    stream = stream_tags(folder, calibration, client=client)
    first = next(stream)
    # Kill the worker that holds the most results which have not been fetched yet.
    with client.as_current():
        distributed.wait([distributed.Future(key, client) for key in list(client.futures)])
    held = client.has_what()
    victim = max(held, key=lambda worker: len(held[worker]))
    assert len(held[victim]) > 1
    os.kill(client.run(os.getpid, workers=[victim])[victim], getattr(signal, "SIGKILL", signal.SIGTERM))
    assert_same(Tags.concatenate([first, *stream]), analyze(traces, calibration))
    assert victim not in client.nthreads()

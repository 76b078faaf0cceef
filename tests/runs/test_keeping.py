"""Keeping all traces, some or none, and what a killed process leaves."""

import subprocess
import sys

import numpy as np
import pytest
from bluesky import plans as bp

from bluesky_tes import AnalysisWarning, Traces, analyze, load_tags, save_tags, sim
from bluesky_tes.callbacks import jobs, tagging
from bluesky_tes.formats.trace_store import kept_batches, read_batches
from bluesky_tes.streams import handoff
from bluesky_tes.streams.keys import path_of

NO_STATISTICS = {"bluesky_tes": {"experiment": "mixed"}}

# Logs the same tags for ever, and prints the number of traces whose tags are on disk.
LOGGER = """
import pathlib, sys
from bluesky_tes import load_tags
from bluesky_tes.streams.tag_log import TagLog

tags, log = load_tags(sys.argv[1]), TagLog(pathlib.Path(sys.argv[2]))
while True:
    log.add(tags)
    log.write()
    print(log.saved_traces, flush=True)
"""


@pytest.fixture
def tes(bench, devices):
    bench.shutter_open = True
    devices[0].configure({"traces_per_batch": 20, "batches_per_flight": 7})
    return devices[0]


def count(tes):
    return bp.count([tes], 7, md=NO_STATISTICS)


def fly(tes):
    return bp.fly([tes], stream_name="primary", collect=True, collect_flush_period=0.002, md=NO_STATISTICS)


def trace_file(documents):
    return path_of(documents.resource("tes_traces")["uri"])


def recorded(batches):
    """What the bench gives, from a twin of it."""
    twin = sim.Bench(shutter_open=True)
    return [twin.record(20) for _ in range(batches)]


def test_batches_reach_the_analyzer_in_memory_and_read_only(engine, analyzer, tes, documents, monkeypatch):
    monkeypatch.setattr(jobs, "read_batches", None)
    engine(count(tes))
    assert documents.stop["analysis"]["tes"]["traces"] == len(documents.traces()) == 140
    assert not analyzer.latest["tes"].traces.counts.flags.writeable
    start, stop = documents.named("start")[0], documents.stop
    assert stop["analysis"]["tes"]["duty_cycle"] == pytest.approx(
        140 * 10e-6 / (stop["time"] - start["time"])
    )


@pytest.mark.parametrize("plan", [count, fly])
@pytest.mark.parametrize(("keep_every", "kept"), [(3, [0, 3, 6]), (0, [])])
def test_all_tags_are_kept_with_only_some_traces(
    engine, analyzer, tes, documents, calibration, plan, keep_every, kept
):
    tes.keep_every.put(keep_every)
    engine(plan(tes))
    batches = recorded(8)[1:] if plan is fly else recorded(7)  # A flight is described from one more batch.
    np.testing.assert_array_equal(
        documents.tags().time, analyze(Traces.concatenate(batches), calibration).time
    )
    path = trace_file(documents)
    assert np.flatnonzero(kept_batches(path)).tolist() == kept
    assert path.stat().st_size < len(kept) * batches[0].counts.nbytes + 50_000
    for batch in kept:
        np.testing.assert_array_equal(
            next(read_batches(path, batch, batch + 1)).counts, batches[batch].counts
        )
    with pytest.raises(ValueError, match="were not kept"):
        documents.traces()
    assert documents.named("descriptor")[0]["configuration"]["tes"]["data"]["tes_keep_every"] == keep_every


@pytest.mark.parametrize("batches", [1, 3])
def test_without_an_analyzer_all_traces_are_stored(engine, tes, documents, batches):
    tes.keep_every.put(0)
    with pytest.warns(AnalysisWarning, match="all traces are stored in spite of keep_every"):
        engine(bp.count([tes], batches), documents)
    np.testing.assert_array_equal(documents.traces().counts, Traces.concatenate(recorded(batches)).counts)


def test_after_a_failure_each_batch_has_its_tags_or_its_traces(engine, analyzer, tes, documents, monkeypatch):
    monkeypatch.setattr(tagging, "STRETCH_SAMPLES", 2 * 20 * 5000)
    monkeypatch.setattr("bluesky_tes.streams.tag_log.LONGEST_WAIT", np.inf)
    outcomes = iter([tagging.events_by_photon_number] * 3)
    monkeypatch.setattr(tagging, "events_by_photon_number", lambda tags: next(outcomes, None)(tags))
    tes.keep_every.put(0)
    with pytest.warns(AnalysisWarning, match="the first 40 traces have their tags"):
        engine(count(tes))
    assert documents.tags().trace_count == 40
    stored = Traces.concatenate(list(read_batches(trace_file(documents), 2)))
    np.testing.assert_array_equal(stored.counts, Traces.concatenate(recorded(7)[2:]).counts)


def test_a_full_queue_spills_into_the_file(engine, analyzer, tes, documents, monkeypatch):
    monkeypatch.setattr(handoff, "QUEUE_SAMPLES", 0)
    tes.keep_every.put(0)
    engine(bp.fly([tes], stream_name="primary", collect=True, md=NO_STATISTICS))
    assert kept_batches(trace_file(documents)).tolist() == [False] * 3 + [True] * 4
    assert documents.tags().trace_count == 140


def test_no_batch_is_lost_or_doubled_wherever_the_plan_is_paused(engine, analyzer, tes, pause_everywhere):
    tes.keep_every.put(0)
    for documents in pause_everywhere(lambda: bp.count([tes], 2, md=NO_STATISTICS)):
        engine.resume()
        assert analyzer.latest["tes"].trace_count == 20 * len(documents.events())
        assert not kept_batches(trace_file(documents)).any()


def test_a_killed_process_leaves_its_tags(calibration, tmp_path):
    tags = analyze(sim.Detector().record(sim.CoherentLight(5e5), 200, seed=1).traces, calibration)
    save_tags(tags, tmp_path / "batch.h5")
    path = tmp_path / "run.h5"
    with subprocess.Popen(
        [sys.executable, "-c", LOGGER, tmp_path / "batch.h5", path], stdout=subprocess.PIPE
    ) as run:
        saved = [run.stdout.readline() for _ in range(10)]
        run.kill()
        saved += run.stdout.readlines()
    left = load_tags(path)
    assert left.trace_count >= int(saved[-1])
    np.testing.assert_array_equal(left.time, np.tile(tags.time, left.trace_count // 200))
    assert left.rate == pytest.approx(tags.rate)

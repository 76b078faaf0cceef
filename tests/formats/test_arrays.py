import mmap
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bluesky_tes import FileFormatError, Traces, read_traces, stream_traces
from bluesky_tes.formats.trace_store import TraceWriter

SCALE = {"sample_interval": 2e-9, "volts_per_count": 0.5}
TABLE = np.random.default_rng(0).integers(-99, 99, (5, 40), np.int16)


def save(folder, kind, counts):
    """Write counts, and return the file with the options that it needs."""
    path = folder / f"traces.{kind.split()[0]}"
    if kind == "raw":
        counts.tofile(path)
        return path, SCALE | {"dtype": counts.dtype.str, "samples": counts.shape[-1]}
    if kind == "npy":
        np.save(path, counts)
        return path, SCALE
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file["scope/shots"] = counts
            file["scope/shots"].attrs["volts_per_count"] = 0.5
            file["sample_interval"] = 2e-9
    else:
        (np.savez if kind == "npz" else np.savez_compressed)(path, counts=counts, **SCALE)
    return path, {}


KINDS = ["raw", "npy", "npz", "npz compressed", "h5"]


@given(
    kind=st.sampled_from(KINDS),
    counts=arrays(np.uint8, st.tuples(st.sampled_from([1, 3, 9]), st.integers(8, 20))),
    dtype=st.sampled_from(["u1", "<i2", ">i2", "<i4", "<f2", "<f4", ">f8"]),
    order=st.sampled_from("CF"),
    layout=st.sampled_from(["rows", "columns"]),
)
def test_arrays_come_back_however_they_are_stored(tmp_path, kind, counts, dtype, order, layout):
    stored = counts.T if layout == "columns" and kind != "raw" else counts
    path, options = save(tmp_path, kind, np.array(stored, dtype, order=order))
    traces = read_traces(path, layout=layout, **options)
    np.testing.assert_array_equal(traces.volts, counts * 0.5, strict=True)
    assert traces.sample_interval == 2e-9
    assert traces.counts.dtype.isnative


@given(kind=st.sampled_from(KINDS), share=st.floats(0, 0.99))
def test_a_truncated_file_is_refused(tmp_path, kind, share):
    path, options = save(tmp_path, kind, TABLE)
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data)) | 1])
    with pytest.raises(FileFormatError, match=path.name):
        read_traces(path, **options)


@given(kind=st.sampled_from(["npz", "npz compressed"]), share=st.floats(0, 0.999), bit=st.integers(0, 7))
def test_a_flipped_bit_in_an_archive_changes_no_sample(tmp_path, kind, share, bit):
    path, _ = save(tmp_path, kind, TABLE)
    data = bytearray(path.read_bytes())
    data[int(share * len(data))] ^= 1 << bit
    path.write_bytes(data)
    try:
        traces = read_traces(path)
    except FileFormatError:
        return
    np.testing.assert_array_equal(traces.volts, TABLE * 0.5)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_file_comes_in_batches(tmp_path, kind, traces):
    path, options = save(tmp_path, kind, traces.counts)
    batches = list(stream_traces(path, **options))
    assert [len(batch) for batch in batches] == [2] * 12
    np.testing.assert_array_equal(Traces.concatenate(batches).counts, traces.counts)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("kind", ["raw", "npy", "npz", "h5"])
def test_a_long_record_is_mapped(tmp_path, kind, traces):
    path, options = save(tmp_path, kind, traces.counts.ravel())
    (record,) = stream_traces(path, **options)
    np.testing.assert_array_equal(record.counts[0], traces.counts.ravel())
    owner = record.counts
    while isinstance(owner, np.ndarray):
        owner = owner.base
    assert isinstance(owner, mmap.mmap)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({"volts": TABLE / 9}, "give `sample_interval`"),
        ({"counts": TABLE, "sample_interval": 2e-9}, "give `volts_per_count`"),
        ({"a": TABLE, "b": TABLE}, r"a \(5, 40\), b \(5, 40\): choose one with `dataset`"),
        ({"volts": np.where(TABLE[3, 7] == TABLE, np.nan, 0), **SCALE}, "of trace . is NaN"),
        ({"volts": np.array([{}, {}]), **SCALE}, "type object"),
        ({"volts": TABLE.reshape(5, 4, 10), **SCALE}, "one dimension or two"),
        ({"volts": TABLE[:0], **SCALE}, "no samples"),
        ({"volts": TABLE.T, **SCALE}, "`layout='columns'`"),
        ({"volts": TABLE, "sample_interval": -1}, "must be positive"),
    ],
)
def test_refusals_name_the_cause(tmp_path, contents, cause):
    np.savez(tmp_path / "a.npz", **contents)
    with pytest.raises(FileFormatError, match=rf"a\.npz: .*{cause}"):
        read_traces(tmp_path / "a.npz")


def test_a_header_that_claims_more_than_is_there_is_refused(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("volts.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("volts", (10**6, 5000), "f4", chunks=(1, 5000))[0] = 1
    for name in "a.npz", "a.h5":
        with pytest.raises(FileFormatError, match="claims"):
            read_traces(tmp_path / name, sample_interval=2e-9)


def test_times_beside_the_volts_give_the_interval(tmp_path):
    time, volts = np.arange(40) * 4e-9, TABLE[0] / 9
    np.savez(tmp_path / "a.npz", time=time, signal=volts)
    np.save(tmp_path / "rows.npy", [time, volts])
    np.save(tmp_path / "columns.npy", np.c_[time, volts])
    traces = read_traces(sorted(tmp_path.iterdir()))
    assert traces.sample_interval == 4e-9
    np.testing.assert_array_equal(traces.volts, [volts] * 3)
    np.save(tmp_path / "two.npy", np.c_[time, volts, -volts])
    with pytest.raises(FileFormatError, match="times and 2 signals"):
        read_traces(tmp_path / "two.npy")
    np.testing.assert_array_equal(read_traces(tmp_path / "two.npy", layout="columns").volts, [volts, -volts])


@pytest.mark.usefixtures("small_batches")
def test_a_runs_own_file_needs_no_options_and_keeps_each_scale(tmp_path, traces):
    traces = replace(traces, start_times_ps=np.arange(24) * 10**8)
    batches = [traces[:3], traces[3:6], replace(traces[6:9], volts_per_count=1e-3)]
    writer = TraceWriter(tmp_path / "run.h5", batches[0])
    for batch in batches:
        writer.append(batch)
    writer.close()
    read = list(stream_traces(tmp_path / "run.h5"))
    assert {batch.clip_levels for batch in read} == {traces.clip_levels}
    np.testing.assert_array_equal(Traces.concatenate(read).volts, Traces.concatenate(batches).volts)
    np.testing.assert_array_equal(Traces.concatenate(read).start_times_ps, traces.start_times_ps[:9])


@pytest.mark.parametrize("kind", ["npy", "npz", "npz compressed", "h5"])
def test_one_trace_a_column_is_not_taken_for_one_a_row(tmp_path, kind, traces):
    path, options = save(tmp_path, kind, traces.counts.T.copy())
    with pytest.raises(FileFormatError, match="give `layout='columns'`"):
        read_traces(path, **options)
    np.testing.assert_array_equal(read_traces(path, layout="columns", **options).counts, traces.counts)
    assert read_traces(path, layout="rows", **options).samples == len(traces)

import csv
import errno
from dataclasses import dataclass, fields, replace

import h5py
import numpy as np
import pytest

from bluesky_tes import FileFormatError, analyze, load_calibration, load_tags, save_calibration, save_tags
from bluesky_tes.analysis.notes import Note, code_of
from bluesky_tes.formats import calibration_file
from bluesky_tes.formats.atomic import atomic_write

DAY_PS = 86_400 * 10**12


@pytest.fixture(scope="module")
def batches(traces, calibration):
    """The tags of all traces, then those of three batches, the middle one empty of photons."""
    counts = traces.counts.copy()
    counts[10:12] = 0
    timed = replace(traces, counts=counts, start_times_ps=DAY_PS + 1 + np.arange(len(traces)) * 10**8)
    return [analyze(part, calibration) for part in (timed, timed[:10], timed[10:12], timed[12:])]


def test_a_calibration_keeps_its_identity_and_its_results(tmp_path, calibration, traces):
    calibration = replace(calibration, notes=("1.7 µs", Note("dim", "second")))
    save_calibration(calibration, tmp_path / "new" / "cal.h5")
    loaded = load_calibration(tmp_path / "new" / "cal.h5")
    assert (loaded.id, loaded.notes) == (calibration.id, calibration.notes)
    assert [code_of(note) for note in loaded.notes] == ["1.7 µs", "dim"]
    assert replace(calibration, notes=("1.7 µs", Note("dim", "reworded"))).id == calibration.id
    assert replace(calibration, notes=("1.7 µs", Note("other", "second"))).id != calibration.id
    for method in "weighted", "paper":
        before, after = (analyze(traces, one, method=method) for one in (calibration, loaded))
        np.testing.assert_array_equal(after.time, before.time)


def test_a_later_release_reads_an_old_calibration_but_not_the_reverse(tmp_path, calibration, monkeypatch):
    @dataclass(frozen=True, eq=False)
    class Later(type(calibration)):
        bias: float | None = None

    save_calibration(calibration, tmp_path / "old.h5")
    with monkeypatch.context() as patch:
        patch.setattr(calibration_file, "Calibration", Later)
        later = load_calibration(tmp_path / "old.h5")
    assert (later.bias, later.id) == (None, calibration.id)
    save_calibration(replace(later, bias=1.0), tmp_path / "new.h5")
    with pytest.raises(FileFormatError, match=r"new\.h5: .*'bias'.*upgrade"):
        load_calibration(tmp_path / "new.h5")


def test_newer_and_foreign_files_are_refused(tmp_path, calibration, batches):
    save_calibration(calibration, tmp_path / "cal.h5")
    save_tags(batches[0], tmp_path / "tags.h5")
    with pytest.raises(FileFormatError, match="holds bluesky-tes calibration, not bluesky-tes tags"):
        load_tags(tmp_path / "cal.h5")
    with pytest.raises(FileFormatError, match=r"saved as \.h5"):
        load_tags(tmp_path / "tags.csv")
    for name, load in ("cal.h5", load_calibration), ("tags.h5", load_tags):
        with h5py.File(tmp_path / name, "r+") as file:
            file.attrs["format_version"] += 1
        with pytest.raises(FileFormatError, match=r"version 3.*upgrade"):
            load(tmp_path / name)


def test_batches_saved_as_hdf5_load_as_the_whole(tmp_path, batches):
    whole, *parts = batches
    save_tags(iter(parts), tmp_path / "tags.h5")
    loaded = load_tags(tmp_path / "tags.h5")
    for ours, theirs in (whole, loaded), (whole.live, loaded.live):
        for name in {field.name for field in fields(ours)} - {"live", "calibration"}:
            np.testing.assert_array_equal(getattr(theirs, name), getattr(ours, name), strict=True)
    assert loaded.calibration.id == load_calibration(tmp_path / "tags.h5").id == whole.calibration.id
    with h5py.File(tmp_path / "tags.h5") as file:
        within = file["photons/absolute_time_ps"][()] - whole.start_times_ps[whole.trace]
    np.testing.assert_allclose(within, whole.time * 1e12, atol=0.5)


def test_absolute_times_are_dropped_unless_every_batch_has_them(tmp_path, batches):
    save_tags([batches[1], replace(batches[2], start_times_ps=None), batches[3]], tmp_path / "tags.h5")
    assert load_tags(tmp_path / "tags.h5").start_times_ps is None


def test_csv_is_a_plain_table(tmp_path, batches):
    whole, *parts = batches
    save_tags(parts, tmp_path / "tags.csv")
    with (tmp_path / "tags.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 50
    assert [(int(row["trace"]), float(row["time_s"])) for row in rows] == list(
        zip(whole.trace, whole.time, strict=True)
    )
    assert {(row["calibration_id"], row["format_version"]) for row in rows} == {(whole.calibration.id, "1")}
    table = pytest.importorskip("pandas").read_csv(tmp_path / "tags.csv")
    np.testing.assert_allclose(table.time_error_s, whole.time_error, rtol=1e-5)
    np.testing.assert_array_equal(table.live, whole.is_live)
    np.testing.assert_array_equal(table["flags"], whole.flags)
    within = table.absolute_time_ps - whole.start_times_ps[whole.trace]
    np.testing.assert_allclose(within, whole.time * 1e12, atol=0.5)


@pytest.mark.parametrize("name", ["tags.csv", "tags.h5", "tags.ptu"])
def test_a_failure_midway_leaves_the_old_file(tmp_path, batches, name):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match="one method"):
        save_tags([batches[1], replace(batches[3], method="paper")], tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_a_full_disk_is_reported_under_the_files_own_name(tmp_path):
    with pytest.raises(OSError, match=r"No space left.*/out\.csv"), atomic_write(tmp_path / "out.csv"):
        raise OSError(errno.ENOSPC, "write failed")

import sys

import numpy as np
import pytest

from bluesky_tes import AnalysisWarning, FileFormatError, read_traces, stream_traces


def save(path, level, traces=1, samples=50, interval=2e-9):
    np.savez(path, volts=np.full((traces, samples), float(level)), sample_interval=interval)


def levels(source, **options):
    return read_traces(source, **options).volts[:, 0].tolist()


def test_folders_and_globs_are_in_natural_order_and_lists_as_given(tmp_path):
    for number in 100, 2, 10, 1:
        save(tmp_path / f"shot{number}.npz", number)
    assert levels(tmp_path) == levels(tmp_path / "shot*.npz") == [1, 2, 10, 100]
    assert levels([tmp_path / "shot10.npz", tmp_path / "shot2.npz"]) == [10, 2]
    assert levels(tmp_path, max_samples=101) == [1, 2, 10]
    assert len(list(stream_traces(tmp_path))) == 1


def test_other_files_in_a_folder_are_left_out_and_mentioned(tmp_path):
    save(tmp_path / "1.npz", 1)
    for name in "notes.txt", "._1.npz", "plot.png":
        (tmp_path / name).write_text("75 mK")
    with pytest.raises(FileFormatError, match="choose with a glob"):
        read_traces(tmp_path)
    save(tmp_path / "2.npz", 2)
    with pytest.warns(AnalysisWarning, match=r"leaving out 1 \.txt"):
        assert levels(tmp_path) == [1, 2]


def test_two_channels_in_a_folder_are_never_mixed(tmp_path):
    for channel in 1, 2:
        for shot in 1, 2:
            save(tmp_path / f"C{channel}run0000{shot}.npz", 10 * channel + shot)
    with pytest.raises(FileFormatError, match="C1, C2: choose with --channel"):
        read_traces(tmp_path)
    assert levels(tmp_path, channel=2) == [21, 22]


def test_missing_inputs_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no file matches.*\*\.trc"):
        read_traces(tmp_path / "*.trc")
    with pytest.raises(FileFormatError, match="holds no trace files"):
        read_traces(tmp_path)


BAD_FILES = {
    "is empty": lambda path: path.write_bytes(b""),
    "40 samples, but .* has 50": lambda path: save(path, 9, samples=40),
    "4e-09 s, but .* has 2e-09 s": lambda path: save(path, 9, interval=4e-9),
    "is NaN": lambda path: save(path, np.nan),
    "trace 999 is NaN": lambda path: np.savez(
        path, volts=np.r_[np.ones((999, 50)), np.full((1, 50), np.nan)], sample_interval=2e-9
    ),
}


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize(("cause", "write"), BAD_FILES.items(), ids=BAD_FILES)
def test_a_bad_file_is_named_or_skipped_whole(tmp_path, cause, write):
    for number in 1, 3, 4:
        save(tmp_path / f"{number}.npz", number)
    write(tmp_path / "2.npz")
    with pytest.raises(FileFormatError, match=rf"2\.npz: .*{cause}"):
        read_traces(tmp_path)
    (tmp_path / "2.npz").rename(tmp_path / "0.npz")  # Being first must not make it the standard.
    with pytest.warns(AnalysisWarning, match=rf"skipped .*0\.npz: .*{cause}"):
        assert levels(tmp_path, skip_bad=True) == [1, 3, 4]


def test_skipping_every_file_is_an_error(tmp_path):
    (tmp_path / "a.npz").touch()
    with pytest.raises(FileFormatError, match=r"no file could be read.*a\.npz: is empty"):
        read_traces(tmp_path, skip_bad=True)


def test_an_unknown_binary_says_what_would_read_it(tmp_path, monkeypatch):
    (tmp_path / "a.dat").write_bytes(bytes(range(256)))
    with pytest.raises(FileFormatError, match="no known format; for raw binary, give --dtype and --samples"):
        read_traces(tmp_path / "a.dat")
    monkeypatch.setitem(sys.modules, "RigolWFM", None)
    with pytest.raises(FileFormatError, match=r"bluesky-tes\[scopes\]"):
        read_traces(tmp_path / "a.dat")

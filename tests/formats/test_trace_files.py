import sys
from pathlib import Path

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


@pytest.mark.parametrize("name", ["C{0}run0000{1}.npz", "tek000{1}CH{0}.npz", "ch{0}_{1}.npz"])
def test_two_channels_in_a_folder_are_never_mixed(tmp_path, name):
    save(tmp_path / "test.npz", 0)
    for channel in 1, 2:
        for shot in 1, 2:
            save(tmp_path / name.format(channel, shot), 10 * channel + shot)
    with pytest.raises(FileFormatError, match=r"CH?1, CH?2: choose with `channel`"):
        read_traces(tmp_path)
    assert levels(tmp_path, channel=2) == [21, 22]


def test_a_lecroy_math_trace_is_another_channel(tmp_path, pack_trc):
    for level, name in enumerate(["C2run00000.trc", "F1run00000.trc"]):
        (tmp_path / name).write_bytes(pack_trc(np.full(50, level, np.int16), gain=1))
    with pytest.raises(FileFormatError, match="C2, F1: choose with `channel`"):
        read_traces(tmp_path)
    assert levels(tmp_path, channel="F1") == [1]
    assert levels(tmp_path / "C2run00000.trc", channel=2) == [0]


def test_a_channel_in_the_name_leaves_the_choice_of_column(tmp_path):
    (tmp_path / "tes_on_ch2.csv").write_text("time,CH1,CH2\n" + "".join(f"{n}e-9,1,2\n" for n in range(20)))
    assert levels(tmp_path, channel=2) == [2]


def test_a_file_that_is_given_twice_is_mentioned(tmp_path):
    save(tmp_path / "1.npz", 1)
    with pytest.warns(AnalysisWarning, match=r"1\.npz: is among the inputs 2 times"):
        read_traces([tmp_path, tmp_path / "1.npz"])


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
    with pytest.raises(FileFormatError, match="no known format; for raw binary, give `dtype` and `samples`"):
        read_traces(tmp_path / "a.dat")
    monkeypatch.setitem(sys.modules, "RigolWFM", None)
    with pytest.raises(FileFormatError, match=r"bluesky-tes\[scopes\]"):
        read_traces(tmp_path / "a.dat")


@pytest.mark.parametrize(
    ("start", "advice"),
    [(b"TDSm", "TDMS file, which is not read: open it with npTDMS"), (b"7z\xbc\xaf", "unpack")],
    ids=["tdms", "7z"],
)
def test_a_known_format_that_is_not_read_says_what_to_do(tmp_path, start, advice):
    (tmp_path / "a").write_bytes(start + bytes(200))
    with pytest.raises(FileFormatError, match=advice):
        read_traces(tmp_path / "a")


def test_other_processes_read_the_same_traces_and_pass_on_warnings_and_errors(tmp_path, monkeypatch):
    monkeypatch.setattr("bluesky_tes.formats.trace_files.GROUP_FILES", 3)
    monkeypatch.setattr("bluesky_tes.formats.workers.WORTH_SHARING", -1)
    monkeypatch.setattr("bluesky_tes.formats.workers._worker_count", lambda: 2)
    for number in range(30):
        save(tmp_path / f"{number}.npz", number)
    (tmp_path / "20.npz").write_bytes(b"")
    with pytest.warns(AnalysisWarning, match=r"skipped .*20\.npz: is empty") as caught:
        assert levels(tmp_path, skip_bad=True) == [*range(20), *range(21, 30)]
    assert Path(caught[0].filename).name == "workers.py"
    with pytest.raises(FileFormatError, match=r"20\.npz: is empty"):
        read_traces(tmp_path)

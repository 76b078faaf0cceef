"""Instruments' binary files, containers of arrays, and formats that a lab adds."""

import bz2
import gzip
import json
import lzma
import shlex
import struct
import sys

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from bluesky_tes import AnalysisWarning, FileFormatError, read_traces
from bluesky_tes.cli import main
from bluesky_tes.formats.readers.registry import trace_formats

COUNTS = np.rint(lfilter([40], [1, -0.8], np.random.default_rng(4).normal(size=(12, 90)))).astype("<i2")
VOLTS = COUNTS * 1e-5
SCALE = {"sample_interval": 2e-9, "volts_per_count": 1e-5}
TRIGGERS = np.arange(12) ** 2 * 1e-4
TEXT = "time,volts\n" + "".join(f"{2 * n}e-9,{value}\n" for n, value in enumerate(VOLTS[0]))


def assert_holds(traces, volts):
    assert traces.sample_interval == pytest.approx(2e-9, rel=1e-9, abs=0)
    np.testing.assert_allclose(traces.volts, np.atleast_2d(volts), atol=1e-9, strict=True)


def write_keysight_hdf5(path):
    with h5py.File(path, "w") as file:
        for channel, sign in ("Channel 1", -1), ("Channel 3", 1):
            group = file.create_group(f"Waveforms/{channel}")
            group.attrs.update(
                NumPoints=90, NumSegments=12, XInc=2e-9, XUnits=b"Second", YInc=1e-5, YOrg=4e-3
            )
            for number, counts in enumerate(COUNTS):
                dataset = group.create_dataset(f"{channel} Seg{number + 1}Data", data=sign * counts - 400)
                dataset.attrs.update(SegmentedTimeTag=TRIGGERS[number], SegmentedXOrg=-4e-8)


def write_keysight_bin(path):
    body = b""
    for label, sign in (b"1", -1), (b"3", 1):
        for number, volts in enumerate(VOLTS):
            body += struct.pack("<5If3d2I", 140, 1, 1, 90, 1, 0, 0, 2e-9, -4e-8, 2, 1)
            body += struct.pack("<56x16sdI", label, TRIGGERS[number], number + 1)
            body += struct.pack("<I2HI", 12, 1, 4, 360) + (sign * volts).astype("<f4").tobytes()
    path.write_bytes(b"AG10" + struct.pack("<2I", 12 + len(body), 24) + body)


@pytest.mark.parametrize("write", [write_keysight_hdf5, write_keysight_bin])
def test_keysight_segments_keep_their_order_scale_and_clock(tmp_path, write):
    write(tmp_path / "scope")
    for options, volts in ({}, -VOLTS), ({"channel": 3}, VOLTS):
        traces = read_traces(tmp_path / "scope", **options)
        assert_holds(traces, volts)
        np.testing.assert_allclose(traces.start_times_ps, (TRIGGERS - 4e-8) * 1e12, atol=1)


def test_a_scale_by_option_keeps_the_stated_offset(tmp_path):
    write_keysight_hdf5(tmp_path / "a.h5")
    assert_holds(read_traces(tmp_path / "a.h5", channel=3, **SCALE), VOLTS)
    assert_holds(read_traces(tmp_path / "a.h5", channel=3, offset=0), VOLTS - 4e-3)


def write_ljh(path, counts, version="2.2.0", channel=12, line_end="\n"):
    lines = ["#LJH Memorial File Format", f"Save File Format Version: {version}", f"Channel: {channel}"]
    lines += ["Timestamp offset (s): 1700000000.0", "Timebase: 2.0E-9", "Presamples: 20", "Total Samples: 90"]
    data = line_end.join([*lines, "#End of Header", ""]).encode()
    for number, samples in enumerate(counts):
        new, old = (
            struct.pack("<2q", 10, 17 * 10**14 + 1000 * (number + 1)),
            struct.pack("<2BI", 0, 0, number + 1),
        )
        data += (new if version >= "2.2" else old) + samples.tobytes()
    path.write_bytes(data)


@pytest.mark.parametrize(("version", "line_end"), [("2.2.0", "\n"), ("2.2.1", "\r"), ("2.1.0", "\r\n")])
@pytest.mark.parametrize("baseline", [0, 32768])
def test_ljh_records_with_and_without_sign(tmp_path, version, line_end, baseline):
    write_ljh(tmp_path / "a.ljh", (COUNTS.astype(int) + baseline).astype("<u2"), version, line_end=line_end)
    traces = read_traces(tmp_path / "a.ljh", volts_per_count=1e-5)
    assert_holds(traces, VOLTS + baseline * 1e-5)
    assert traces.start_times_ps[:2].tolist() == [10**9 - 40_000, 2 * 10**9 - 40_000]


def test_ljh_channels_are_never_mixed(tmp_path):
    for channel, sign in (9, -1), (12, 1):
        write_ljh(tmp_path / f"run_chan{channel}.ljh", sign * COUNTS, channel=channel)
    with pytest.raises(FileFormatError, match="CH9, CH12: choose"):
        read_traces(tmp_path, **SCALE)
    assert_holds(read_traces(tmp_path, channel=12, **SCALE), VOLTS)
    for number, path in enumerate(sorted(tmp_path.iterdir())):
        path.rename(tmp_path / f"{number}.ljh")
    with pytest.raises(FileFormatError, match=r"holds channel 9, but .* holds channel 12"):
        read_traces(tmp_path, **SCALE)


def test_an_ljh_file_that_is_still_written_gives_its_whole_records(tmp_path):
    write_ljh(tmp_path / "a.ljh", COUNTS)
    (tmp_path / "a.ljh").write_bytes((tmp_path / "a.ljh").read_bytes()[:-9])
    with pytest.warns(AnalysisWarning, match="last record"):
        assert_holds(read_traces(tmp_path / "a.ljh", **SCALE), VOLTS[:-1])


TIME = np.arange(90) * 2e-9
WORKSPACES = {
    "columns beside times": ({"t": TIME, "V": VOLTS.T}, {}, VOLTS),
    "a structure": (
        {"Channel_1": {"Data": COUNTS[0] - 7, "XInc": 2e-9, "YInc": 1e-5, "YOrg": 7e-5}},
        {},
        VOLTS[0],
    ),
    "a cell array": ({"traces": np.array([*VOLTS, None], object)[:-1], "dt": 2e-9}, {}, VOLTS),
    "PicoScope": (
        {"A": VOLTS[1], "B": VOLTS[0], "Tinterval": 2e-9, "Length": 90},
        {"channel": "B"},
        VOLTS[0],
    ),
    "stamps beside": ({"data": VOLTS, "stamps": TRIGGERS, "sampleRate": 5e8}, {}, VOLTS),
    "times in ns": ({"time_ns": TIME * 1e9, "signal_mV": VOLTS[0] * 1e3}, {}, VOLTS[0]),
    "channels in the middle": ({"data": np.stack([-VOLTS, VOLTS], 1), "dt": 2e-9}, {"channel": 2}, VOLTS),
    "one long series": ({"data": VOLTS.ravel(), "dt": 2e-9}, {"samples": 90}, VOLTS),
}


@pytest.mark.parametrize(("variables", "options", "volts"), WORKSPACES.values(), ids=WORKSPACES)
def test_matlab_workspaces(tmp_path, variables, options, volts):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert_holds(read_traces(tmp_path / "a.mat", **options), volts)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_third_axis_holds_channels(tmp_path, axis, order, save):
    save(tmp_path / "a.npz", counts=np.array(np.stack([-COUNTS, COUNTS], axis), order=order), **SCALE)
    with pytest.raises(FileFormatError, match="2 channels, choose one with `channel`"):
        read_traces(tmp_path / "a.npz")
    assert_holds(read_traces(tmp_path / "a.npz", channel=2), VOLTS)


def test_a_group_for_each_trace_keeps_each_scale_and_channel(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["dt"] = 2e-9
        for number, counts in enumerate(COUNTS):
            file[f"event{number}/ch1"], file[f"event{number}/ch2"] = -counts, counts * (number + 1)
            file[f"event{number}/stamp"] = TRIGGERS[number]
            file[f"event{number}"].attrs["volts_per_count"] = 1e-5 / (number + 1)
    assert_holds(read_traces(tmp_path / "a.h5", channel=2), VOLTS)
    assert_holds(read_traces(tmp_path / "a.h5", dataset="event#/ch2"), VOLTS)
    assert_holds(read_traces(tmp_path / "a.h5", dataset="event3/ch2"), VOLTS[3])


def test_units_of_hdf5_values_are_applied(tmp_path):
    for name, value in ("dt", 0.002), ("sample_interval", 0.002), ("time", TIME * 1e6):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("signal", data=VOLTS * 1e3).attrs["units"] = "mV"
            file.create_dataset(name, data=value).attrs["units"] = "us"
        assert_holds(read_traces(tmp_path / "a.h5"), VOLTS)


@pytest.mark.parametrize("form", ["{}", "{}/volts"])
def test_a_channel_may_have_the_name_of_an_array_or_group(tmp_path, form):
    arrays = {form.format("signal"): -VOLTS, form.format("idler"): VOLTS}
    np.savez(tmp_path / "a.npz", **arrays, dt=2e-9, start_times_ps=np.arange(12) * 10**9)
    signal, idler = (read_traces(tmp_path / "a.npz", channel=name) for name in ("signal", "idler"))
    assert_holds(signal, -VOLTS)
    assert_holds(idler, VOLTS)
    assert signal.start_times_ps[1] == idler.start_times_ps[1] == 10**9


def test_a_few_numbered_arrays_may_be_detectors(tmp_path):
    np.savez(tmp_path / "a.npz", tes1=VOLTS[0], tes2=VOLTS[1], dt=2e-9)
    with pytest.raises(FileFormatError, match="give `dataset='tes#'` if all are traces of one detector"):
        read_traces(tmp_path / "a.npz")
    assert_holds(read_traces(tmp_path / "a.npz", dataset="tes#"), VOLTS[:2])


@pytest.mark.parametrize("shape", [(40, 500), (900, 100)])
@pytest.mark.parametrize("frequency", [0.1, 0.47])
def test_pick_up_in_darkness_does_not_turn_rows_into_columns(tmp_path, shape, frequency):
    volts = np.random.default_rng(0).normal(size=shape) + 9 * np.sin(
        2 * np.pi * frequency * np.arange(shape[1])
    )
    np.save(tmp_path / "dark.npy", volts)
    assert_holds(read_traces(tmp_path / "dark.npy", sample_interval=2e-9), volts)


def test_raw_binary_with_headers_and_two_channels(tmp_path):
    records = (
        struct.pack("<6I", 384, 0, 0, 0, number, 10**8 + 9973 * number) + np.c_[-counts, counts].tobytes()
        for number, counts in enumerate(COUNTS)
    )
    (tmp_path / "a.dat").write_bytes(b"".join(records))
    with pytest.raises(FileFormatError, match="WaveDump binary: give `record_header_bytes=24`"):
        read_traces(tmp_path / "a.dat")
    options = {**SCALE, "dtype": "int16", "samples": 90, "interleaved": 2, "channel": 2}
    with pytest.raises(FileFormatError, match="give `record_header_bytes=24`"):
        read_traces(tmp_path / "a.dat", **options)
    assert_holds(read_traces(tmp_path / "a.dat", record_header_bytes=24, **options), VOLTS)


def test_a_header_that_is_counted_as_samples_is_noticed(tmp_path):
    np.c_[np.arange(12), np.full(12, 7), COUNTS + 2000].astype("<u2").tofile(tmp_path / "a.raw")
    with pytest.raises(FileFormatError, match="give `skip_samples=2`"):
        read_traces(tmp_path / "a.raw", **SCALE, dtype="<u2", samples=92)
    traces = read_traces(tmp_path / "a.raw", **SCALE, dtype="<u2", samples=90, skip_samples=2)
    assert_holds(traces, VOLTS + 0.02)


def test_a_file_header_as_long_as_a_trace_is_noticed(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"recorded at 75 mK".ljust(180, b"\0") + COUNTS.tobytes())
    options = {**SCALE, "dtype": "<i2", "samples": 90}
    with pytest.raises(FileFormatError, match="`header_bytes`"):
        read_traces(tmp_path / "a.raw", **options)
    assert_holds(read_traces(tmp_path / "a.raw", header_bytes=180, **options), VOLTS)


def test_the_wrong_byte_order_is_noticed(tmp_path):
    (COUNTS // 20 + 2100).astype(">i2").tofile(tmp_path / "a.raw")
    with pytest.warns(AnalysisWarning, match="other byte order"):
        read_traces(tmp_path / "a.raw", dtype="<i2", samples=90, **SCALE)


def test_an_option_that_would_do_nothing_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS, **SCALE)
    for options in {"skip_rows": 1}, {"header_bytes": 8}:
        with pytest.raises(FileFormatError, match="is read as NumPy archive"):
            read_traces(tmp_path / "a.npz", **options)


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_packed_files_are_read_unless_cut(tmp_path, packer, suffix):
    (tmp_path / f"a.csv.{suffix}").write_bytes(packed := packer.compress(TEXT.encode()))
    assert_holds(read_traces(tmp_path), VOLTS[0])
    (tmp_path / f"a.csv.{suffix}").write_bytes(packed[:-30])
    with pytest.raises(FileFormatError, match="is truncated"):
        read_traces(tmp_path)


def test_workbooks_and_parquet_tables(tmp_path):
    pandas = pytest.importorskip("pandas")
    long = {
        "shot": np.repeat(list("abcdefghijkl"), 90),
        "time (ns)": np.tile(TIME * 1e9, 12),
        "mV": VOLTS.ravel() * 1e3,
    }
    pandas.DataFrame(long).to_excel(tmp_path / "a.xlsx", index=False)
    pandas.DataFrame(long).to_parquet(tmp_path / "a.parquet")
    pandas.DataFrame({"stamp": TRIGGERS, "samples": list(VOLTS)}).to_parquet(tmp_path / "b.parquet")
    assert_holds(read_traces(tmp_path / "a.xlsx"), VOLTS)
    assert_holds(read_traces(tmp_path / "a.parquet"), VOLTS)
    assert_holds(read_traces(tmp_path / "b.parquet", sample_interval=2e-9), VOLTS)


PLUGIN = '''"""Our lab's digitizer."""
import numpy as np
from bluesky_tes import Traces

SUFFIXES = (".lab",)

def recognize(source):
    return source.head.startswith(b"LAB1")

def read(source):
    counts = np.fromfile(source.path, "<i2", offset=4).reshape(-1, 90)
    return {"left": Traces(-counts, 2e-9, 1e-5), "right": Traces(counts, 2e-9, 1e-5)}
'''


def test_a_lab_adds_a_format_through_an_entry_point(tmp_path, monkeypatch, capsys, request):
    (tmp_path / "lab_format.py").write_text(PLUGIN)
    (package := tmp_path / "lab-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[bluesky_tes.formats]\nlab = lab_format\nbroken = no_such_module\n"
    )
    (tmp_path / "a.lab").write_bytes(b"LAB1" + COUNTS.tobytes())
    monkeypatch.syspath_prepend(tmp_path)
    trace_formats.cache_clear()
    request.addfinalizer(trace_formats.cache_clear)
    request.addfinalizer(lambda: sys.modules.pop("lab_format"))
    with pytest.warns(AnalysisWarning, match="'broken' .* fails to load"):
        assert_holds(read_traces(tmp_path, channel="right"), VOLTS)
    assert main(["info", str(tmp_path)]) == 0
    assert "Our lab's digitizer (lab)" in capsys.readouterr().out


def test_every_recorded_layout_is_read_right_or_may_be_refused(recorded, capsys):
    cases = json.loads((recorded / "layouts" / "expected.json").read_text())
    refused = set()
    for name, expected in cases.items():
        status = main(["info", str(recorded / "layouts" / name), "--json", *shlex.split(expected["options"])])
        output = capsys.readouterr()
        if status:
            refused.add(name)
            continue
        figures = {key: expected[key] for key in ("traces", "samples", "sample_interval_s", "mean_v")}
        assert {key: json.loads(output.out)[key] for key in figures} == pytest.approx(
            figures, rel=1e-6, abs=0
        ), name
        assert not output.err
    assert refused <= {name for name, expected in cases.items() if expected.get("may_refuse")}

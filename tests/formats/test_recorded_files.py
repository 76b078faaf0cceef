"""Other people's files: real oscilloscopes, and the paper's detector."""

import csv
import gc
import json

import numpy as np
import pytest

from bluesky_tes import FileFormatError, load_tags, read_traces
from bluesky_tes.cli import main

pytestmark = pytest.mark.filterwarnings(r"ignore:unclosed file.*agilent_1\.bin:ResourceWarning")

SCOPE_FILES = [
    *("pulse.trc", "pulse_sequence.trc", "DS1054Z-A.csv", "DS2072A-1.csv", "Wellenform.csv"),
    *("agilent_1.bin", "data_test_waveform.wfm"),
]


@pytest.fixture(autouse=True)
def collect_garbage():
    """RigolWFM leaves Keysight files to the garbage collector; let it run while that warning is ignored."""
    yield
    gc.collect()


@pytest.mark.parametrize("name", SCOPE_FILES)
def test_info_is_right_on_scope_files(recorded, capsys, name):
    expected = json.loads((recorded / "scopes" / "expected.json").read_text())[name]
    path = recorded / "scopes" / name
    assert main(["info", str(path), "--json"]) == 0
    output = capsys.readouterr()
    traces, samples = [1, *expected["shape"]][-2:]
    figures = {f"{figure}_v": expected[figure] for figure in ("min", "max", "mean")}
    assert json.loads(output.out) == pytest.approx(
        {"traces": traces, "samples": samples, "sample_interval_s": expected["dt"], **figures},
        rel=1e-6,
        abs=0,
    )
    assert not output.err
    np.testing.assert_allclose(read_traces(path).volts[0, :5], expected["first5"], rtol=1e-6)


def test_segments_start_when_the_scope_says(recorded):
    expected = json.loads((recorded / "scopes" / "expected.json").read_text())["pulse_sequence.trc"]
    starts = read_traces(recorded / "scopes" / "pulse_sequence.trc").start_times_ps
    np.testing.assert_allclose(
        starts, np.add(expected["trigger_times"], expected["trigger_offsets"]) * 1e12, atol=1, rtol=0
    )


def test_files_without_all_their_samples_are_refused(recorded, tmp_path):
    with pytest.raises(FileFormatError, match=r"header\.trc: holds a header but no samples"):
        read_traces(recorded / "scopes" / "header.trc")
    for name in "agilent_1.bin", "data_test_waveform.wfm":
        (tmp_path / name).write_bytes((recorded / "scopes" / name).read_bytes()[:2000])
        with pytest.raises(FileFormatError, match=f"{name}: is truncated"):
            read_traces(tmp_path / name)


def test_real_traces_give_the_same_tags_in_every_format(recorded, tmp_path, pack_trc):
    source = recorded / "tes" / "pulsed.npz"
    traces = read_traces(source)
    np.testing.assert_allclose(
        read_traces(recorded / "tes" / "pulsed_text").volts, traces.volts[:2], atol=1e-8
    )
    (tmp_path / "text").mkdir()
    for number, volts in enumerate(traces.volts):
        lines = map("{:.9e} {:.9e}\n".format, traces.time.tolist(), volts.tolist())
        (tmp_path / "text" / f"C2single{number}.dat").write_text("".join(lines))
    (tmp_path / "run.trc").write_bytes(pack_trc(np.rint(traces.volts / 2e-5).astype(np.int16), gain=2e-5))

    results = []
    for path in source, tmp_path / "text", tmp_path / "run.trc":
        assert main(["analyze", str(path), "-o", str(tmp_path / "tags.h5")]) == 0
        results.append(load_tags(tmp_path / "tags.h5"))
    for tags in results[1:]:
        np.testing.assert_array_equal(tags.trace, results[0].trace)
        np.testing.assert_allclose(tags.time, results[0].time, atol=0.1e-9, rtol=0)
    labels = np.loadtxt(recorded / "tes" / "pulsed_photon_numbers.csv", delimiter=",", skiprows=1)[:, 1]
    assert np.mean(results[0].photons_per_trace == labels) >= 0.95


def test_a_template_lets_one_trace_be_fitted(recorded, tmp_path):
    trace, template = (str(recorded / "tes" / name) for name in ("pair_239ns.dat", "pair_template.dat"))
    assert main(["analyze", trace, "--template", template, "-o", str(tmp_path / "tags.csv")]) == 0
    first, second = csv.DictReader((tmp_path / "tags.csv").read_text().splitlines())
    assert float(second["time_s"]) - float(first["time_s"]) == pytest.approx(239e-9, abs=30e-9)

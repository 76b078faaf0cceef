import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bluesky_tes import AnalysisWarning, analyze, load_calibration, load_tags, save_calibration
from bluesky_tes.cli import main
from bluesky_tes.cli.summaries import TagSummary
from bluesky_tes.formats.units import parse_quantity
from bluesky_tes.sim import CoherentLight, Detector, Flashes


def save(name, traces):
    np.savez(
        name,
        counts=traces.counts,
        volts_per_count=traces.volts_per_count,
        sample_interval=traces.sample_interval,
    )


@pytest.fixture(scope="module")
def traces():
    return replace(Detector().record(CoherentLight(2e5), 400, seed=7).traces, clip_levels=None)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, traces, calibration):
    monkeypatch.chdir(tmp_path)
    save("cw.npz", traces)
    save_calibration(calibration, "cal.h5")


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [("25ns", "s", 25e-9), ("1.7 µs", "s", 1.7e-6), ("-9.5mV", "V", -9.5e-3), ("2e-9", "s", 2e-9)],
)
def test_quantities(text, unit, value):
    assert parse_quantity(text, unit) == value


@pytest.mark.parametrize("text", ["25mV", "2m", "ns", "nan", "1,5ns"])
def test_other_text_is_no_time(text):
    with pytest.raises(ValueError, match="not a quantity"):
        parse_quantity(text, "s")


@pytest.mark.parametrize("method", ["weighted", "paper"])
def test_analyze_gives_the_librarys_tags_and_no_noise(capsys, traces, calibration, method):
    assert main(["analyze", "cw.npz", "--calibration", "cal.h5", "--method", method, "-o", "tags.h5"]) == 0
    expected = analyze(traces, calibration, method=method)
    np.testing.assert_array_equal(load_tags("tags.h5").time, expected.time)
    output = capsys.readouterr()
    assert f"{len(expected):,} photons" in output.out
    assert f"400 traces, {np.count_nonzero(expected.trace_flags)} flagged" in output.out
    assert not output.err


def test_without_an_output_the_table_is_printed_apart_from_the_summary(capsys):
    command = ["analyze", "cw.npz", "--calibration", "cal.h5"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert main([*command, "-o", "tags.csv"]) == 0
    assert printed.out == Path("tags.csv").read_text(encoding="ascii")
    assert capsys.readouterr().out == f"tags.csv: {printed.err}"


def test_calibrate_takes_unlike_inputs_and_set_numbers(capsys):
    short = Detector(samples=4000)
    save("flashes.npz", short.record(Flashes((2e-6,), mean=2), 300, seed=8).traces)
    save("dark.npz", short.record(CoherentLight(0), 50, seed=9).traces)
    numbers = ["--v-high", "9.5mV", "--v-low", "-0.1mV", "--area-thresholds", "5nVs,17nVs"]
    assert main(["calibrate", "cw.npz", "flashes.npz", "--dark", "dark.npz", "-o", "new.h5", *numbers]) == 0
    calibration = load_calibration("new.h5")
    assert (calibration.paper.v_high, calibration.paper.v_low) == (9.5e-3, -1e-4)
    assert calibration.paper.area_thresholds.tolist() == [5e-9, 17e-9]
    assert calibration.template.height == pytest.approx(Detector().height, rel=0.1)
    assert calibration.id in capsys.readouterr().out


def test_notes_drift_and_skipped_files_are_one_line_each(capsys, traces, calibration):
    save_calibration(replace(calibration, notes=("the light was dim",)), "cal.h5")
    save("cw.npz", replace(traces, volts_per_count=1.15 * traces.volts_per_count))
    Path("empty.npz").touch()
    assert (
        main(["analyze", "cw.npz", "empty.npz", "--calibration", "cal.h5", "--skip-bad", "-o", "t.csv"]) == 0
    )
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == [
        "bluesky-tes: warning: cal.h5: the light was dim",
        "bluesky-tes: warning: skipped empty.npz: is empty",
    ]
    assert any(line.startswith("bluesky-tes: warning: traces 0 to 399:") and "gain" in line for line in lines)


def test_drift_that_starts_late_is_found_and_spelled_out_once(monkeypatch, traces, calibration):
    monkeypatch.setattr("bluesky_tes.cli.summaries.DRIFT_TRACES", len(traces))
    steady = analyze(traces, calibration)
    drifted = analyze(replace(traces, volts_per_count=1.15 * traces.volts_per_count), calibration)
    with pytest.warns(AnalysisWarning) as caught:
        list(TagSummary().watch([steady, drifted, drifted, drifted]))
    first, later = (str(warning.message) for warning in caught if "gain" in str(warning.message))
    assert first.startswith("traces 400 to 799:")
    assert "2 later stretches" in later


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("info nothing.trc", "nothing.trc: no such file or folder"),
        ("info cal.h5", "cal.h5: holds bluesky-tes calibration, not traces"),
        ("analyze cw.npz -o tags.xlsx", "tags.xlsx: the name of a tag file ends in"),
        ("analyze cw.npz --calibration cal.h5 -o ./cal.h5", "cal.h5: is also an input"),
        ("analyze cal.h5 -o cal.h5", "cal.h5: is also an input"),
        ("calibrate cw.npz --dark cal.h5 -o cal.h5", "cal.h5: is also an input"),
        ("calibrate cw.npz --template cal.h5 -o cal.h5", "cal.h5: is also an input"),
        ("analyze cw.npz --calibration cw.npz -o t.csv", "cw.npz: is not an HDF5 file"),
        ("analyze cw.npz --calibration cal.h5 --v-high 9mV -o t.csv", "--v-high serves to calibrate"),
        ("analyze cw.npz --method paper --track-gain -o t.csv", "--track-gain needs the weighted method"),
        ("analyze cw.npz --v-high 9mV -o t.csv", "add --method paper"),
        ("analyze *.npz cal.h5 --dark cw.npz -o t.csv", "darkness would count as live time"),
        ("analyze cw.npz -o cal.h5", "cal.h5: holds bluesky-tes calibration, which would be lost"),
        ("analyze cw.npz --calibration cal.h5 --sample-interval 4ns -o t.csv", "cw.npz: the calibration was"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(capsys, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bluesky-tes: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("time", "cause"), [("2mV", "'2mV' is not a quantity"), ("2", "2 would be seconds")])
def test_a_wrong_argument_is_one_line(capsys, time, cause):
    with pytest.raises(SystemExit, match="2"):
        main(["info", "cw.npz", "--sample-interval", time])
    (line,) = capsys.readouterr().err.splitlines()
    assert f"--sample-interval: {cause}" in line


@pytest.mark.parametrize("command", ["--traceback info nothing.trc", "info nothing.trc --traceback"])
def test_traceback_may_stand_first_or_last(command):
    with pytest.raises(FileNotFoundError):
        main(command.split())


def test_a_glob_that_the_shell_expanded_is_in_natural_order(traces, calibration):
    for number in range(12):
        save(f"shot{number}.npz", traces[number])
    names = sorted(path.name for path in Path().glob("shot*"))
    assert main(["analyze", *names, "--calibration", "cal.h5", "-o", "tags.h5"]) == 0
    np.testing.assert_array_equal(load_tags("tags.h5").time, analyze(traces[:12], calibration).time)


def test_traces_in_another_unit_get_a_hint(capsys, traces):
    save("cw.npz", replace(traces[:20], volts_per_count=1000 * traces.volts_per_count))
    main(["analyze", "cw.npz", "--calibration", "cal.h5", "-o", "tags.csv"])
    assert "the unit, gain and polarity" in capsys.readouterr().err


def test_a_tracked_gain_is_followed_from_file_to_file(capsys, traces, calibration):
    gains = 1.0, 1.3
    for number, gain in enumerate(gains):
        save(f"part{number}.npz", replace(traces, volts_per_count=gain * traces.volts_per_count))
    assert main(["analyze", "part*.npz", "--calibration", "cal.h5", "--track-gain", "-o", "tags.h5"]) == 0
    tags = load_tags("tags.h5")
    assert np.median(tags.gain.reshape(2, -1), axis=1) == pytest.approx(gains, rel=0.03)
    assert tags.photons_per_trace[400:].sum() == pytest.approx(len(analyze(traces, calibration)), rel=0.01)
    assert "gain" not in capsys.readouterr().err


def test_each_channel_of_a_file_has_its_own_calibration_and_the_common_clock(traces, calibration):
    starts = np.arange(len(traces)) ** 2 * 10**8
    np.savez("both.npz", ch1=traces.volts, ch2=-2 * traces.volts[::-1], dt=2e-9, start_times_ps=starts)
    assert main(["analyze", "both.npz", "--channel", "1", "--calibration", "cal.h5", "-o", "a.h5"]) == 0
    assert main(["analyze", "both.npz", "--channel", "2", "-o", "b.h5"]) == 0
    first, second = load_tags("a.h5"), load_tags("b.h5")
    assert second.calibration.template.height == pytest.approx(2 * calibration.template.height, rel=0.05)
    assert np.mean(second.photons_per_trace[::-1] == first.photons_per_trace) > 0.97
    np.testing.assert_array_equal([first.start_times_ps, second.start_times_ps], [starts, starts])


def test_info_explains_and_plots_and_errors_name_flags(capsys, traces):
    np.savetxt(
        "a.csv",
        np.c_[traces.time * 1e9, traces.volts[:2].T * 1e3],
        "%g",
        ",",
        header="t (ns),a1 (mV),a2 (mV)",
    )
    assert main(["info", "a.csv"]) == 1
    assert "give --layout columns if each is a trace, or choose one with --channel" in capsys.readouterr().err
    assert main(["info", "a.csv", "--channel", "a2", "--offset", "-1.5mV", "--plot", "a.png"]) == 0
    lines = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
    unit = "unit a stored 1 is 0.001 V, and a stored 0 is -0.0015 V"
    assert {"times column 1 (t)", "signal column 3 (a2)", "skipped lines above the table: 1", unit} <= lines
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def imports_and_output(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "bluesky_tes", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}, result.stdout


def test_commands_import_only_what_they_need(traces):
    modules, _ = imports_and_output("--help")
    assert "argparse" in modules
    assert "numpy" not in modules
    modules, output = imports_and_output("info", "cw.npz", "--json")
    assert not modules & {"numba", "bluesky", "tiled"}
    assert json.loads(output)["mean_v"] == pytest.approx(traces.volts.mean())
    modules, _ = imports_and_output("analyze", "cw.npz", "--calibration", "cal.h5", "-o", "tags.csv")
    assert not modules & {"bluesky", "tiled", "ophyd", "distributed", "matplotlib"}


def test_output_that_lacks_a_character_does_not_fail_the_command(tmp_path, monkeypatch):
    np.savez(tmp_path / "é.npz", volts=np.random.default_rng(0).normal(size=(3, 500)), sample_interval=2e-9)
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    command = [sys.executable, "-m", "bluesky_tes", "info", tmp_path / "é.npz"]
    assert "?" in subprocess.run(command, capture_output=True, text=True, check=True).stdout

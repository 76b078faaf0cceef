import base64
import re
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plans as stock
from ophyd.sim import det

from bluesky_tes import AnalysisWarning, analyze, attach, plans, reanalyze, sim, write_report
from bluesky_tes.cli import demo, main
from bluesky_tes.report.example import choose_example
from bluesky_tes.report.numbers import measured, quantity

HOSTILE = "<script>alert('$\\x$')</script>"


def figures_in(path):
    """Return the title of each figure, having checked that it is a whole picture and nothing is fetched."""
    page = path.read_text(encoding="utf-8")
    pictures = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)">', page)
    assert len(re.findall(r"src=|href=|url\(", page)) == len(pictures)
    assert all(ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg") for _, data in pictures)
    return [unescape(title) for title, _ in pictures]


@pytest.fixture(scope="module")
def odd(lab, calibration):
    """Runs in which there is little to report, by name."""
    engine = RunEngine(context_managers=[])
    tes, attenuator, _ = sim.simulated_devices(traces_per_batch=4)
    catalog, analyzer = attach(engine, lab.catalog, tes, calibration={})
    uids = {"no traces": engine(stock.count([det]), sample=HOSTILE)}
    with pytest.warns(AnalysisWarning):
        uids["not analysed"] = engine(plans.acquire_cw(tes, attenuator, traces=4))
    analyzer.calibrations["tes"] = calibration
    with pytest.warns(AnalysisWarning, match="shutter is closed"):
        uids["dark"] = engine(stock.scan([tes], attenuator, 10, 20, 2))
    return {name: catalog[uid] for name, (uid,) in uids.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (measured(314_159.0, 3_140.0), "314,200 ± 3,100"),
        (measured(0.98765, 0.0996), "0.99 ± 0.10"),
        (measured(-0.0001, 0.05), "0.000 ± 0.050"),
        (measured(float("nan"), 1), "–"),
        (quantity(92e-9, "s"), "92 ns"),
        (quantity(999.9e-9, "s"), "1 µs"),
        (quantity(0, "s"), "0 s"),
    ],
)
def test_numbers_have_the_digits_and_the_prefix_that_suit_them(text, expected):
    assert text == expected


def test_the_example_is_a_trace_that_both_methods_analyse(lab, calibration):
    weighted, paper = (
        analyze(lab.cw_traces[:100], calibration, method=each) for each in ("weighted", "paper")
    )
    trace, time = choose_example([weighted, paper], np.ones(100, bool))
    assert np.abs(paper.time[paper.trace == trace] - time).min() < 100e-9
    assert paper.photons_per_trace[trace] == weighted.photons_per_trace[trace]


def test_the_command_reports_the_chosen_run(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("bluesky_tes.catalog.opening.open_catalog", lambda *_, **__: lab.catalog)
    page = tmp_path / "cw.html"
    assert main(["report", str(lab.folder), str(lab.cw.start["scan_id"]), "-o", str(page)]) == 0
    assert figures_in(page) == ["Second-order correlation", "Photon numbers and rate", "Fit", "Calibration"]
    text = page.read_text(encoding="utf-8")
    assert f"<td>{lab.cw.stop['analysis']['tes']['photons']:,}</td>" in text
    opening = text[: text.index("<table")]
    assert re.search(r"The rate is [45]\d\d,\d00 ± \d\d,000 photons/s\. g2\(0\) = [\d.]+ ± ", opening)
    assert "<th>attenuation</th><td>13 dB</td>" in text


def test_the_command_overwrites_nothing_but_a_page(lab, capsys):
    assert main(["report", str(lab.folder), "-o", str(lab.folder / "catalog.db")]) == 1
    assert "must end in .html" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "figures", "words"),
    [
        ("no traces", [], "holds no traces"),
        ("not analysed", ["First trace"], "there is no calibration"),
        ("dark", ["Scan", "Fit", "Calibration"], "Warning: no light is seen"),
    ],
)
def test_any_run_gives_a_report(odd, tmp_path, name, figures, words):
    write_report(odd[name], tmp_path / "report.html")
    assert figures_in(tmp_path / "report.html") == figures
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_users_text_stays_text(odd, tmp_path):
    write_report(odd["no traces"], tmp_path / "report.html", title=HOSTILE)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert unescape(page).count(HOSTILE) == 3


def test_the_demo_draws_the_papers_figures_by_both_methods(tmp_path, monkeypatch, capsys):
    for size, traces in {
        "BATCH": 200,
        "CALIBRATION_TRACES": 1000,
        "PAIR_TRACES": 200,
        "CW_TRACES": 1000,
    }.items():
        monkeypatch.setattr(demo, size, traces)
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    assert len(re.findall(r"ns apart(?: +[+-][\d.]+ +[\d.]+){2}", printed.out)) == 5
    assert float(re.search(r"Fano factor +([\d.]+)", printed.out)[1]) == pytest.approx(1, abs=0.15)
    assert set(figures_in(tmp_path / "report.html")) >= {
        "Calibration", "Discriminator", "Fit", "Separation error by delay", "Second-order correlation",
        "Photon-number distribution",
    }  # fmt: skip
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "paper (scan 5)" in page
    assert "flashes (scan 7)" in page

    # The next session has both calibrations, and a pulsed run is analysed again as pulsed.
    tes = sim.simulated_devices()[0]
    catalog, analyzer = attach(RunEngine(context_managers=[]), tmp_path / "catalog", tes)
    with catalog.context:
        for method, scan in (("weighted", 1), ("flashes", 6)):
            assert (
                analyzer.calibration_for("tes", method).id
                == catalog[scan].stop["analysis"]["tes"]["calibration"]
            )
        again, original = (
            run.stop["analysis"]["tes"] for run in (reanalyze(catalog, catalog[7]), catalog[7])
        )
    assert (again["method"], again["pulsed"]) == ("flashes", original["pulsed"])

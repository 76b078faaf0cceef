import base64
import re
from html import unescape
from xml.etree import ElementTree

import pytest
from bluesky import RunEngine
from bluesky import plans as stock
from ophyd.sim import det

from bluesky_tes import AnalysisWarning, attach, plans, sim, write_report
from bluesky_tes.cli import demo, main

HOSTILE = "<script>alert('$\\x$')</script>"


def figures_in(path):
    """Return the title of each figure, having checked that it is a whole picture and nothing is fetched."""
    page = path.read_text(encoding="utf-8")
    pictures = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)">', page)
    assert len(re.findall(r"src=|href=|url\(", page)) == len(pictures)
    assert all(ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg") for _, data in pictures)
    return [unescape(title) for title, _ in pictures]


@pytest.fixture(scope="module")
def odd(tmp_path_factory, calibration):
    """A catalog's runs in which there is little to report, by name."""
    engine = RunEngine(context_managers=[])
    tes, attenuator, _ = sim.simulated_devices(traces_per_batch=4)
    catalog, analyzer = attach(engine, tmp_path_factory.mktemp("odd"), tes)
    uids = {"no traces": engine(stock.count([det]), sample=HOSTILE)}
    with pytest.warns(AnalysisWarning):
        uids["not analysed"] = engine(plans.acquire_cw(tes, attenuator, traces=4))
    analyzer.calibrations["tes"] = calibration
    uids["dark"] = engine(stock.scan([tes], attenuator, 10, 20, 2))
    with catalog.context:
        yield {name: catalog[uid] for name, (uid,) in uids.items()}


def test_the_command_reports_the_chosen_run(lab, tmp_path):
    page = tmp_path / "cw.html"
    assert main(["report", str(lab.folder), str(lab.cw.start["scan_id"]), "-o", str(page)]) == 0
    assert figures_in(page) == ["Fit", "Second-order correlation", "Photon numbers and rate", "Calibration"]
    assert f"<td>{lab.cw.stop['analysis']['tes']['photons']:,}</td>" in page.read_text(encoding="utf-8")


def test_the_command_overwrites_nothing_but_a_page(lab, capsys):
    assert main(["report", str(lab.folder), "-o", str(lab.folder / "catalog.db")]) == 1
    assert "must end in .html" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "figures", "words"),
    [
        ("no traces", [], "holds no traces"),
        ("not analysed", ["First trace"], "there is no calibration"),
        ("dark", ["Fit", "Photon numbers and rate", "Calibration"], "<td>0 /s</td>"),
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
    assert len(re.findall(r"ns apart(?: +\S+ ± [\d.]+ \([\d.]+\)){2}", printed.out)) == 5
    assert set(figures_in(tmp_path / "report.html")) >= {
        "Calibration", "Discriminator", "Fit", "Separation error by delay", "Second-order correlation"
    }  # fmt: skip
    assert "paper (scan 5)" in (tmp_path / "report.html").read_text(encoding="utf-8")

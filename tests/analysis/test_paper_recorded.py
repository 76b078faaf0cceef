"""The paper's method on the recordings of the paper's authors."""

import csv

import numpy as np
import pytest

from bluesky_tes.analysis.paper.discriminator import discriminate
from bluesky_tes.analysis.paper.histograms import height_valley
from bluesky_tes.analysis.paper.mixture import least_overlap_thresholds, resolved_mixture
from bluesky_tes.cli import main


@pytest.fixture
def analyze(recorded, tmp_path):
    """Run the command on recorded files, and return the columns `trace` and `time_s`."""

    def run(traces, template=None):
        options = ["--template", str(recorded / "tes" / template)] if template else []
        output = tmp_path / "tags.csv"
        assert (
            main(["analyze", str(recorded / "tes" / traces), *options, "--method=paper", f"-o{output}"]) == 0
        )
        rows = list(csv.DictReader(output.read_text().splitlines()))
        return np.array([int(row["trace"]) for row in rows]), np.array([float(row["time_s"]) for row in rows])

    return run


def test_points_a_to_e(recorded):
    time, volts = np.loadtxt(recorded / "tes/cw_trace.dat").T
    event, last = discriminate(volts, v_high=9.53609e-3, v_low=0, extension=850)
    authors = np.abs(time[:, None] - np.array([3.0853, 5.8773, 3.0353, 4.2313, 5.9313]) * 1e-6).argmin(0)
    np.testing.assert_allclose([event.a, event.b, event.c, event.d, event.e], authors, atol=2, rtol=0)
    assert (event.cut, last.cut) == (False, True)


def test_v_high(recorded):
    with np.load(recorded / "tes/cw_results.npz") as results:
        assert height_valley(results["max_heights"], noise=1.75e-3) == pytest.approx(9.5e-3, abs=0.3e-3)


def test_area_peaks_and_thresholds(recorded):
    with np.load(recorded / "tes/cw_results.npz") as results:
        mixture = resolved_mixture(results["areas"])
    np.testing.assert_allclose(mixture.centres[:2], [5.72, 11.16], rtol=0.02)
    np.testing.assert_allclose(least_overlap_thresholds(mixture)[1:3], [8.35, 14.15], rtol=0.03)
    assert mixture.widths[0] == pytest.approx(0.73, rel=0.05)


@pytest.mark.parametrize(
    ("traces", "template", "separation"),
    [
        ("cw_trace.dat", "cw_template.dat", 228.4e-9),
        ("pair_170ns.dat", "pair_template.dat", 178.1e-9),
        ("pair_239ns.dat", "pair_template.dat", 250.4e-9),
        ("pair_200ns.dat", "pair_200ns_template.dat", 185e-9),
    ],
)
def test_overlapping_pairs(analyze, traces, template, separation):
    first, second = analyze(traces, template)[1]
    assert second - first == pytest.approx(separation, abs=10e-9)


def test_pulsed_traces_calibrate_themselves(analyze, recorded):
    labels = np.loadtxt(recorded / "tes/pulsed_photon_numbers.csv", delimiter=",", skiprows=1)[:, 1]
    assert np.mean(np.bincount(analyze("pulsed.npz")[0], minlength=len(labels)) == labels) >= 0.95

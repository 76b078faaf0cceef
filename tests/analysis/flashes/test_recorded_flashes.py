"""Real traces of two laboratories. Their labels are not ground truth."""

import numpy as np
import pytest

import bluesky_tes as tes

SPOILED = tes.Flag.STRAY | tes.Flag.GLITCH | tes.Flag.POOR_FIT
AS_IN_THE_RUN = {"0": 527, "1": 165, "2": 39, "3": 13, "4 or more": 20, "saturated": 3, "stray": 25}


def self_calibrated(traces):
    return tes.analyze(traces, tes.calibrate(traces, method="flashes"), method="flashes").flashes


def labels(path):
    return np.genfromtxt(path, None, delimiter=",", names=True, encoding="utf-8")


@pytest.mark.parametrize("thinned", [False, True])
def test_nrc(thinned, recorded):
    traces = tes.read_traces(recorded / "other/nrc.npz")
    cluster = labels(recorded / "other/nrc_labels.csv")["authors_cluster"]
    if thinned:
        rows = np.concatenate([np.flatnonzero(cluster == name)[:n] for name, n in AS_IN_THE_RUN.items()])
        traces, cluster = traces[rows], cluster[rows]
    table = self_calibrated(traces)
    agreement = [np.mean(table.photon_number[cluster == str(n)] == n) for n in range(4)]
    assert (np.array(agreement) >= [0.98, 0.97, 0.96, 0.90]).all(), agreement
    assert np.mean(table.flags[cluster == "stray"] & SPOILED > 0) > 0.55
    assert np.mean(table.flags[cluster == "1"] & SPOILED > 0) < 0.05


def test_the_papers_detector(recorded):
    table = self_calibrated(tes.read_traces(recorded / "tes/pulsed.npz"))
    assert (
        np.mean(table.photon_number == labels(recorded / "tes/pulsed_photon_numbers.csv")["photons"]) >= 0.97
    )

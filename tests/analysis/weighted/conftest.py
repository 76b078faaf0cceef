from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import median_abs_deviation


@dataclass
class Score:
    found: float
    false: float
    jitter: float
    within_error: float


def _score(tags, recording, reach=150e-9):
    """Pair tags with true photons one to one, and judge the live ones. Slow photons come 100 ns late."""
    pairs = []
    for trace in range(tags.trace_count):
        tagged, true = np.flatnonzero(tags.trace == trace), np.flatnonzero(recording.trace == trace)
        distance = np.abs(tags.time[tagged, None] - recording.time[true]).clip(max=reach)
        i, j = linear_sum_assignment(distance**2)
        pairs += [(tagged[a], true[b]) for a, b in zip(i, j, strict=True) if distance[a, b] < reach]
    tag, photon = np.array(pairs).T
    could_be_found = tags.live.index(recording.trace, recording.time) >= 0
    errors = tags.time[tag] - recording.time[photon]
    return Score(
        found=could_be_found[photon].sum() / could_be_found.sum(),
        false=1 - tags.is_live[tag].sum() / tags.is_live.sum(),
        jitter=median_abs_deviation(errors, scale="normal"),
        within_error=np.mean(np.abs(errors - np.median(errors)) < tags.time_error[tag]),
    )


@pytest.fixture(scope="session")
def score():
    return _score

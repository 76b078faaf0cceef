"""Correlations and photon numbers as plain tables. What holds for the whole file is repeated in each row."""

import csv

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.statistics.curve import G2
from ..analysis.statistics.joint import JointStatistics
from ..analysis.statistics.pulsed import PulsedStatistics
from .atomic import StrPath, atomic_write

VERSION = 1


def save_g2(curve: G2, path: StrPath) -> None:
    """Write one row a bin."""
    _save(
        path,
        lag_s=curve.lag.round(18),
        g2=curve.g2,
        g2_error=curve.error,
        pairs=curve.pairs,
        expected=curve.expected,
        uncorrected=curve.uncorrected,
        uncorrected_error=curve.uncorrected_error,
        resolution_s=curve.resolution,
        method=curve.method,
    )


def save_distribution(statistics: PulsedStatistics, path: StrPath) -> None:
    """Write one row a photon number."""
    names = [figure + suffix for figure in ("mean", "fano", "g2", "g3") for suffix in ("", "_error")]
    _save(
        path,
        photon_number=np.arange(statistics.distribution.size),
        flashes=np.bincount(statistics.photon_number),
        probability=statistics.distribution,
        probability_error=statistics.distribution_error,
        **{name: getattr(statistics, name) for name in names},
    )


def save_flashes(statistics: PulsedStatistics, path: StrPath) -> None:
    """Write one row a flash."""
    _save(
        path,
        trace=statistics.trace,
        time_s=statistics.flash_times[statistics.flash],
        photon_number=statistics.photon_number,
        confidence=statistics.confidence,
        flags=0 if statistics.flags is None else statistics.flags,
    )


def save_joint(joint: JointStatistics, path: StrPath) -> None:
    """Write one row for each pair of photon numbers."""
    n1, n2 = np.indices(joint.distribution.shape).reshape(2, -1)
    names = [figure + suffix for figure in ("noise_reduction", "g2") for suffix in ("", "_error")]
    _save(
        path,
        n1=n1,
        n2=n2,
        flashes=np.rint(joint.distribution.ravel() * len(joint.trace)).astype(np.int64),
        probability=joint.distribution.ravel(),
        probability_error=joint.distribution_error.ravel(),
        **{name: getattr(joint, name) for name in names},
    )


def _save(path: StrPath, **columns: ArrayLike) -> None:
    columns["format_version"] = VERSION
    with atomic_write(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(columns)
        table.writerows(
            zip(*(array.tolist() for array in np.broadcast_arrays(*columns.values())), strict=True)
        )

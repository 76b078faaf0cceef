"""Fit a block of segments and report on each."""

import math

from ...arrays import Floats
from .algebra import copy, dot
from .compiler import entry_point, kernel
from .prepare import any_faults, first_baseline, prepare
from .quality import PLATEAU_CHI2, fits_poorly, mark_spikes, noise_ratio, plateau_evidence
from .refine import time_error
from .search import search
from .state import AMPLITUDE, GLITCH, OFFSET, POOR_FIT, TIME, VALUE, Bytes, Singles, Tables, Workspace

MOST_ATTEMPTS = 4
DOUBTFUL_NOISE, HOPELESS_NOISE = 1.3, 2.0
BASELINE_SIGMAS = 3.0  # A fit that pulls the baseline further from its prior is done again about the new one.

PHOTON_FIELDS = ("segment", "time", "time_error", "amplitude", "flags")
SEGMENT_FIELDS = ("baseline", "noise_ratio", "flags")


@entry_point
def fit_segments(
    tables: Tables, work: Workspace, volts: Singles, faults: Bytes, photons: Floats, segments: Floats
) -> int:
    """Fill rows of `PHOTON_FIELDS` and `SEGMENT_FIELDS`, add to `faults`, and return the photon count."""
    total = 0
    for segment in range(len(volts)):
        count, baseline, noise = _fit(tables, work, volts[segment], faults[segment])
        doubt = POOR_FIT if noise > DOUBTFUL_NOISE else 0
        report = segments[segment]
        report[0], report[1], report[2] = baseline, noise, any_faults(faults[segment]) | doubt
        for k in range(count):
            time, row = work.best.photons[k, TIME], photons[total + k]
            row[0], row[1] = segment, time
            row[2] = time_error(tables, work.solver, work.best.photons[:count], k) * (noise if doubt else 1.0)
            row[3] = _free_amplitude(tables, work, count, k)
            row[4] = POOR_FIT if fits_poorly(tables, work, time) else doubt
        total += count
    return total


@kernel
def _fit(tables: Tables, work: Workspace, volts: Singles, faults: Bytes) -> tuple[int, float, float]:
    """Fit, mask what is not light, and fit again. Return the photon count, baseline and noise ratio."""
    baseline, noise = first_baseline(tables, volts, faults), math.nan
    for attempt in range(MOST_ATTEMPTS):
        prepare(tables, work, volts, faults, baseline)
        if dot(work.solver.weight, work.solver.weight) < 2 * tables.rise:
            faults[:] = any_faults(work.faults)
            return 0, math.nan, math.nan
        count = search(tables, work)
        shift, noise = work.solver.background[OFFSET], noise_ratio(work)
        baseline += shift * tables.height
        if mark_spikes(tables, work, max(noise, 1.0), faults):
            baseline = first_baseline(tables, volts, faults)
            continue
        if abs(shift) > BASELINE_SIGMAS * tables.wander and attempt < MOST_ATTEMPTS - 1:
            continue
        # After a glitch, less evidence is needed that the baseline has stepped.
        enough = PLATEAU_CHI2 / 3 if any_faults(faults) & GLITCH else PLATEAU_CHI2
        stepped = plateau_evidence(work, count) > enough * tables.leeway * max(noise, 1.0) ** 2
        if (
            stepped
            or not noise < HOPELESS_NOISE * math.sqrt(tables.leeway)
            or count == len(work.best.photons)
        ):
            break
        copy(work.faults, faults)
        return count, baseline, noise
    faults[:] = GLITCH | any_faults(work.faults)
    return 0, math.nan, noise


@kernel
def _free_amplitude(tables: Tables, work: Workspace, count: int, photon: int) -> float:
    """Return the amplitude with the prior's pull on its event undone, so that its scatter is the true one."""
    photons, solver = work.best.photons, work.solver
    first, stop = solver.spans[photon, 0], solver.spans[photon, 1]
    pulse = solver.shapes[photon, VALUE, first:stop]
    together = 0
    for k in range(count):
        together += abs(photons[k, TIME] - photons[photon, TIME]) < tables.resolution
    left_over = dot(pulse, work.best.residual[first:stop]) / (together * dot(pulse, pulse) + 1)
    return photons[photon, AMPLITUDE] + left_over

"""Fit a block of segments and report on each."""

import math

from ...arrays import Floats
from .algebra import sum_of_squares
from .banded import time_variances
from .compiler import entry_point, kernel
from .equations import crowding
from .prepare import any_faults, copy_faults, first_baseline, prepare
from .pulses import overlap
from .quality import PLATEAU_CHI2, fits_poorly, mark_spikes, noise_and_peak, plateau_evidence
from .reference import by_reference
from .search import search
from .state import AMPLITUDE, CLIPPED, GLITCH, OFFSET, POOR_FIT, TIME, Bytes, Singles, Tables, Workspace

MOST_ATTEMPTS = 4
# Residual over calibrated noise. In a segment of 600 samples the first is 10 σ above 1.
DOUBTFUL_NOISE, HOPELESS_NOISE = 1.3, 2.0
BASELINE_SIGMAS = 3.0  # A fit that pulls the baseline further from its prior is done again about the new one.
# Unresolved photons are taken to lie this many rise times apart, plus this many for each photon per rise
# time in the segment. Chosen so that 68 % of tags lie within their stated error, in flashes and at 5e6 /s.
FLASH_SPREAD, CHANCE_SPREAD = 0.1, 3.0

PHOTON_FIELDS = ("segment", "time", "time_error", "amplitude", "flags")
SEGMENT_FIELDS = ("baseline", "noise_ratio", "flags")


@entry_point
def fit_segments(
    tables: Tables,
    work: Workspace,
    volts: Singles,
    faults: Bytes,
    trust: Floats,
    photons: Floats,
    segments: Floats,
) -> int:
    """Fill rows of `PHOTON_FIELDS` and `SEGMENT_FIELDS`, add to `faults`, and return the photon count."""
    shared, scratch = by_reference(tables), by_reference(work)
    found = 0
    for segment in range(len(volts)):
        count, baseline, noise = _fit(shared, scratch, volts[segment], faults[segment], trust[segment])
        doubt = POOR_FIT if noise > DOUBTFUL_NOISE else 0
        segments[segment, 0], segments[segment, 1] = baseline, noise
        segments[segment, 2] = any_faults(faults[segment]) | doubt
        _report(shared, scratch, count, segment, noise, photons[found:])
        found += count
    return found


@kernel
def _fit(
    tables: Tables, work: Workspace, volts: Singles, faults: Bytes, trust: float
) -> tuple[int, float, float]:
    """Fit, mask what is not light, and fit again. Return the photon count, baseline and noise ratio."""
    baseline, noise = first_baseline(tables, volts, faults), math.nan
    for attempt in range(MOST_ATTEMPTS):
        # In pile-up the baseline trades off against the number of photons, so it has a prior. Where it
        # seems to have moved, that may be the light, and the prior must let the fit find its way back.
        has_moved = abs(baseline - tables.baseline) > BASELINE_SIGMAS * tables.wander * tables.height
        wander = max(tables.wander, tables.tuning.moved_wander if has_moved else 0.0)
        work.background_stiffness[OFFSET] = 1 / wander**2
        prepare(tables, work, volts, faults, baseline, trust)
        if sum_of_squares(work.weight, 0, work.weight.size) < 2 * tables.rise * trust**2:
            # Too little is left to hold even one edge. Without a fault, the detector was near saturation.
            faults[: tables.samples] = any_faults(work.faults) or CLIPPED
            return 0, math.nan, math.nan
        count = search(tables, work)
        shift, (noise, peak) = work.best.background[OFFSET], noise_and_peak(work)
        baseline += shift * tables.height
        if mark_spikes(tables, work, max(noise, 1.0), peak, faults):
            baseline = first_baseline(tables, volts, faults)
            continue
        if abs(shift) > BASELINE_SIGMAS * tables.wander and attempt < MOST_ATTEMPTS - 1:
            continue
        # After a glitch, less evidence is needed that the baseline has stepped.
        enough = PLATEAU_CHI2 / 3 if any_faults(faults) & GLITCH else PLATEAU_CHI2
        has_stepped = plateau_evidence(tables, work, count) > enough * tables.leeway * max(noise, 1.0) ** 2
        is_noise = not noise < HOPELESS_NOISE * math.sqrt(tables.leeway)
        if has_stepped or is_noise or count == len(work.best.photons):
            break
        copy_faults(work.faults, faults)
        return count, baseline, noise
    faults[: tables.samples] = GLITCH | any_faults(work.faults)
    return 0, math.nan, noise


@kernel
def _report(tables: Tables, work: Workspace, count: int, segment: int, noise: float, out: Floats) -> None:
    photons, is_noisy = work.best.photons, noise > DOUBTFUL_NOISE
    time_variances(work.equations, count, work.best.background.size, work.variances)
    # The data barely tell unresolved photons apart. The sparser the light, the likelier they came together.
    apart = tables.rise * (FLASH_SPREAD + CHANCE_SPREAD * count * tables.rise / tables.samples)
    for k in range(count):
        precision = 1 / work.variances[k] + crowding(photons, count, k, tables.resolution) / apart**2
        out[k, 0], out[k, 1] = segment, photons[k, TIME]
        out[k, 2] = (noise if is_noisy else 1.0) / math.sqrt(precision)
        out[k, 3] = _free_amplitude(tables, work, count, k)
        out[k, 4] = POOR_FIT if is_noisy or fits_poorly(tables, work, photons[k, TIME]) else 0


@kernel
def _free_amplitude(tables: Tables, work: Workspace, count: int, photon: int) -> float:
    """Return the amplitude with the prior's pull on its event undone, so that its scatter is the true one."""
    photons, together = work.best.photons, 0
    for k in range(count):
        together += abs(photons[k, TIME] - photons[photon, TIME]) < tables.resolution
    product, energy = overlap(work.best, photon, work.best.residual)
    return photons[photon, AMPLITUDE] + product / (together * energy + 1)

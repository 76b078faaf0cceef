"""A model good enough for the fit to start from."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces
from .edges import LEAST_ROWS, averaged_volts, noise_of, with_flat_start
from .model import WeightedCalibration
from .noise import LEAST_WINDOWS, ORDER, learn_whitener

SAMPLES_PER_RISE = 5  # At least; finer sampling costs time and gains nothing.
START_MARGIN = 0.75  # Rise times. A later photon shows its whole edge.
# The level under which this share of the samples lie. Noise of the usual size puts it `TROUGH_DEPTH` photon
# heights below the baseline, and only very strong noise puts it `PILED_UP` below.
TROUGH_SHARE, TROUGH_DEPTH, PILED_UP = 0.02, 0.15, 0.7
NOISE_SAMPLES = 200_000  # Averaged samples of each input.


def first_guess(
    inputs: Sequence[Traces], dark: Traces | None, template: Template, polarity: int
) -> WeightedCalibration:
    """Return a linear model with the noise of the stretches that look quiet."""
    interval = inputs[0].sample_interval
    decimation = 2 ** max(math.floor(math.log2(template.rise_time / interval / SAMPLES_PER_RISE)), 0)

    sources = [dark] if dark is not None else inputs
    volts = [
        averaged_volts(traces.head(NOISE_SAMPLES * decimation), decimation, polarity) for traces in sources
    ]
    quiet = [_quiet_stretches(rows, template, decimation * interval) for rows in volts]
    levels = np.concatenate([rows[np.isfinite(rows)] for rows in quiet])
    if levels.size < LEAST_WINDOWS + ORDER:
        raise CalibrationError("the traces have no quiet stretches to learn the noise from: add dark traces")
    shortest = min(traces.samples for traces in [*inputs, *sources]) // decimation
    whitener = learn_whitener(
        [rows - _row_means(rows) for rows in quiet], template, decimation * interval, shortest
    )
    baseline, wander = float(np.median(levels)), float(np.std(levels))
    troughs = float(np.nanquantile(np.concatenate([rows.ravel() for rows in volts]), TROUGH_SHARE))
    if dark is None and baseline - troughs > PILED_UP * template.height:
        # Piled-up light hides its own edges. The rounds climb down from too high a baseline only slowly.
        baseline, wander = troughs + TROUGH_DEPTH * template.height, TROUGH_DEPTH * template.height
    flat_samples, margin = _flat_samples(sources[0]), START_MARGIN * template.rise_time
    return WeightedCalibration(
        template, decimation, whitener, baseline, wander, flat_samples, start_margin=margin
    )


def _quiet_stretches(volts: Floats, template: Template, step: float) -> Floats:
    """Blank, with NaN, whatever follows a rise of half a photon."""
    rise, decay = math.ceil(template.rise_time / step), math.ceil(template.decay_time / step)
    smooth = ndimage.uniform_filter1d(with_flat_start(np.nan_to_num(volts), 2 * rise), rise)
    steps = np.zeros_like(smooth)
    steps[:, : -2 * rise] = smooth[:, 2 * rise :] - smooth[:, : -2 * rise]
    is_calm = np.ones(len(steps), bool)
    for _ in range(3):  # Where pulses fill short traces, the noise shows only once the bright ones are gone.
        busy = np.abs(steps) > max(0.5 * template.height, 3 * noise_of(steps[is_calm, 2 * rise :]))
        is_calm = ~busy.any(axis=1)
        if is_calm.sum() < LEAST_ROWS:
            break
    decay = max(decay, volts.shape[1] if volts.shape[1] < 6 * decay else 0)  # A short record never recovers.
    reach = rise + decay
    return np.where(ndimage.maximum_filter1d(busy, 2 * reach + 1, origin=decay)[:, 2 * rise :], np.nan, volts)


def _row_means(rows: Floats) -> Floats:
    return np.nansum(rows, axis=1, keepdims=True) / np.isfinite(rows).sum(axis=1, keepdims=True).clip(1)


def _flat_samples(traces: Traces) -> int:
    """Return a run of equal samples that noise all but never gives."""
    repeats = np.mean(np.diff(traces.head(NOISE_SAMPLES).counts) == 0)
    return math.ceil(math.log(1e-12) / math.log(np.clip(repeats, 0.01, 0.99)))

"""Learn the compression: the curve that takes sums of whole photons to the output."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from ..arrays import Floats
from .compression import Compression
from .evidence import Evidence, best_segments
from .model import WeightedCalibration
from .noise import whiten

SAMPLES = 250_000  # Averaged samples.
LEAST_PHOTONS = 40
LEAST_BRIGHT_SEGMENTS = 5  # The curve counts as measured up to a level that this many reach.
BOUNDS = [0.5, 0, 1], [2, 0.5, 4]  # Of scale, (height / ceiling) ** 2 and knee.


def with_compression(
    model: WeightedCalibration, lit: Sequence[Evidence], limit: float
) -> WeightedCalibration:
    """Refit the compression to segments that stay below `limit` photon heights."""
    rng, height = np.random.default_rng(0), model.template.height

    def dimness(part: Evidence) -> Floats:
        """A lottery that favours segments with overlapping pulses, yet keeps some of every brightness."""
        overlapping = np.bincount(part.row, ~part.is_alone(model.template.decay_time), len(part))
        return rng.exponential(size=len(part)) / (np.minimum(part.photon_counts, 1) + overlapping**2 + 1e-9)

    chosen = best_segments(lit, dimness, SAMPLES)
    chosen = [part.select(np.flatnonzero(part.pulses().max(axis=1) < limit * height)) for part in chosen]
    if sum(len(part.row) for part in chosen) < LEAST_PHOTONS:
        return model
    sums = [(pulses := part.pulses(), part.background(part.linear - pulses)) for part in chosen]

    def curve(parameters: Floats) -> Compression:
        return Compression(height / math.sqrt(max(parameters[1], 1e-12)), float(parameters[2]))

    def misfit(parameters: Floats) -> Floats:
        rows = []
        for part, (pulses, background) in zip(chosen, sums, strict=True):
            residual = part.output - curve(parameters)(parameters[0] * pulses + background)
            rows.append(part.without_background(whiten(residual, model.whitener)).ravel())
        # Dim light says little about the curve; these keep it to a plain one then.
        return np.concatenate([*rows, [(parameters[2] - 2) / 0.1, parameters[1] / 0.02]])

    start = np.clip(
        [1, max((height / model.compression.ceiling) ** 2, 1e-3), model.compression.knee], *BOUNDS
    )
    found = optimize.least_squares(misfit, start, bounds=BOUNDS, x_scale=[1, 0.1, 5], max_nfev=4).x
    peaks = np.sort(np.concatenate([pulses.max(axis=1) for pulses, _ in sums]))
    return replace(
        model, compression=curve(found), brightest=float(peaks[-LEAST_BRIGHT_SEGMENTS:][0] / height)
    )

"""Learn how many photons rise slowly. The fit ignores them, but they shape its response to close pairs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from ..arrays import Floats, Ints
from ..template import Template
from .evidence import Evidence
from .model import WeightedCalibration
from .noise import whiten
from .pulses import sampled_pulse
from .synthesis import usual_and_slow

RISES_BEFORE, RISES_AFTER = 3, 5  # The stretch around a photon that shows the shape of its edge.
LEAST_PHOTONS, MOST_PHOTONS = 50, 8000
LEAST_EVIDENCE = 8  # Gain in log likelihood, which noise gives a few times in 10,000.


def with_slow_photons(model: WeightedCalibration, lit: Sequence[Evidence]) -> WeightedCalibration:
    """Fit the share and smear of slow photons to the lone ones; without clear evidence there are none."""
    edges = _Edges(model, lit)
    if len(edges.data) < LEAST_PHOTONS:
        return model

    def trial(parameters: Floats) -> WeightedCalibration:
        share, rises = np.exp(parameters).tolist()
        return replace(model, slow_share=share, slow_smear=rises * model.template.rise_time)

    def cost(parameters: Floats) -> float:
        mixed = trial(parameters)
        usual, slow = map(edges.log_likelihood, usual_and_slow(mixed))
        return -np.logaddexp(usual + math.log1p(-mixed.slow_share), slow + math.log(mixed.slow_share)).sum()

    simplex = np.log([[0.06, 0.6], [0.02, 0.6], [0.06, 1.0]])
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.3, "maxfev": 80}
    bounds = np.log([[1e-3, 0.3], [0.2, 2.0]])
    best = optimize.minimize(cost, simplex[0], method="Nelder-Mead", bounds=bounds, options=options)
    evidence = -best.fun - edges.log_likelihood(model.pulse).sum()
    return trial(best.x) if evidence > LEAST_EVIDENCE else model


class _Edges:
    """The whitened samples around each lone photon."""

    def __init__(self, model: WeightedCalibration, lit: Sequence[Evidence]) -> None:
        self._model, self._interval = model, lit[0].traces.sample_interval
        rise = model.template.rise_time / lit[0].step
        offsets = np.arange(-round(RISES_BEFORE * rise), round(RISES_AFTER * rise) + 1)
        self.data = np.concatenate([self._cut(part, offsets) for part in lit])[:MOST_PHOTONS]
        # The whitener needs a run-up, and the photon may lie a little off its fitted time.
        shifts = np.linspace(-1, 1, 41) * (rise + 1) / 2
        self._delays = np.arange(offsets[0] - len(model.whitener), offsets[-1] + 1) - shifts[:, None]
        self._background = linalg.orth(np.vander(offsets, 2))

    def log_likelihood(self, pulse: Template) -> Floats:
        """Return each photon's log-likelihood, marginalised over time, amplitude and a sloping baseline."""
        model = self._model
        shapes = sampled_pulse(pulse, model.decimation, self._interval, self._delays)
        shapes = whiten(shapes, model.whitener)[:, len(model.whitener) :]
        shapes -= shapes @ self._background @ self._background.T
        energy, variance = np.sum(shapes**2, axis=1), model.amplitude_scatter**2
        excess = self.data @ shapes.T - energy
        scatter = variance * excess**2 / (1 + variance * energy) - np.log1p(variance * energy)
        return special.logsumexp(excess + (energy + scatter) / 2, axis=1)

    def _cut(self, part: Evidence, offsets: Ints) -> Floats:
        reach = (RISES_AFTER + 1) * self._model.template.rise_time + 2 * part.step
        lone = np.flatnonzero(part.is_alone(reach) & part.is_inside(reach))[:MOST_PHOTONS]
        rows, row = np.unique(part.row[lone], return_inverse=True)
        white = whiten(part.select(rows).linear, self._model.whitener)
        return white[row[:, None], np.rint(part.position[lone, None]).astype(int) + offsets]

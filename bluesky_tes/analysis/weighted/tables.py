"""Everything that the compiled fit looks up, worked out once from the calibration."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..arrays import Floats
from .kernels.state import BLOCK, PHASES, Tables, padded
from .model import WeightedCalibration
from .noise import whiten

LEAST_SCATTER = 0.05  # A narrower prior would turn slight errors of the model into photons.
LEAST_WANDER = 0.04  # Photon heights; likewise.
LEAST_GAIN = 0.1  # Where the response is flatter than this, the detector counts as saturated.
SHAPE_PRECISION = 0.065  # No real pulse follows its template more closely than this.
LEVELS = 256
CORE_ENERGY = 0.998
FINDER_RISES = 2.5  # Half the length of the edge finder.
FINDER_CROWDING = 0.03  # Photons per rise time that the edge finder expects around the one it finds.


def sampled_pulse(model: WeightedCalibration, sample_interval: float, delay: Floats) -> Floats:
    """Return the averaged samples that come `delay` (in averaged samples) after a photon."""
    points = min(model.decimation, 8)
    within = (np.arange(points) + 0.5) / points - 0.5
    return model.template((delay[..., None] + within) * model.decimation * sample_interval).mean(axis=-1)


def background_shapes(model: WeightedCalibration, sample_interval: float, samples: int) -> Floats:
    """Return an offset, and a young and an old tail of photons from before the trace, one photon high."""
    template = model.template
    ages = np.array([2 * template.rise_time, 2 * template.rise_time + 1.5 * template.decay_time])
    delay = np.arange(samples) + ages[:, None] / (model.decimation * sample_interval)
    tails = sampled_pulse(model, sample_interval, delay)
    return template.height * np.vstack([np.ones(samples), tails / np.abs(tails).max(axis=1, keepdims=True)])


@lru_cache(maxsize=8)
def build_tables(model: WeightedCalibration, sample_interval: float, samples: int) -> Tables:
    """Tabulate the model for segments of `samples` averaged samples."""
    step = model.decimation * sample_interval
    order = len(model.whitener) - 1
    rise = model.template.rise_time / step
    lead = math.ceil(-model.template.time[0] / step) + 1
    length = lead + math.ceil(model.template.time[-1] / step) + order + 2
    earliest = -math.ceil(rise)

    def whitened(photon_times: Floats, sample_times: Floats) -> Floats:
        """The pulse and its first two derivatives by the photon's time."""
        nudge = 0.25
        delay = sample_times - photon_times[:, None]
        late, now, early = (sampled_pulse(model, sample_interval, delay + d) for d in (-nudge, 0, nudge))
        shapes = now, (late - early) / (2 * nudge), (late - 2 * now + early) / nudge**2
        return whiten(np.stack(shapes, axis=1), model.whitener)

    columns = np.arange(-order - BLOCK, length + BLOCK, dtype=float) - lead
    pulse = whitened(np.arange(PHASES + 1) / PHASES, columns)[..., order:]
    energy = np.cumsum(pulse[0, 0, BLOCK:] ** 2)
    opening_times = np.arange(earliest * PHASES, (order + lead + 1) * PHASES + 1) / PHASES
    background = whiten(background_shapes(model, sample_interval, samples), model.whitener)
    finder, finder_response = _edge_finder(pulse[0, 0], BLOCK + lead, rise)
    highest = min(model.compression.output_at_gain(LEAST_GAIN), 1e4 * model.template.height)
    linear = model.compression.undo(np.linspace(0, highest, LEVELS + 1))
    return Tables(
        pulse=_single(pulse),
        opening=_single(whitened(opening_times, np.arange(order, dtype=float))),
        whitener=_single(model.whitener),
        background=_single(np.pad(background, [(0, 0), (0, padded(samples) - samples)])),
        finder=_single(finder),
        finder_response=_single(finder_response),
        linearizer=_single(np.column_stack([linear, model.compression.gain(linear)])),
        highest=highest,
        samples=samples,
        lead=lead,
        length=length,
        core=padded(BLOCK + int(np.searchsorted(energy, CORE_ENERGY * energy[-1]))),
        earliest=earliest,
        rise=rise,
        resolution=model.resolution / step,
        jitter=float(1 / np.linalg.norm(pulse[0, 1])),
        amplitude_noise=float(1 / np.linalg.norm(pulse[0, 0])),
        leeway=max(float(energy[-1]) * SHAPE_PRECISION**2, 1.0),
        stiffness=max(model.amplitude_scatter, LEAST_SCATTER) ** -2.0,
        height=model.template.height,
        baseline=float(model.baseline),
        wander=max(model.baseline_wander / model.template.height, LEAST_WANDER),
    )


def _edge_finder(pulse: Floats, centre: int, rise: float) -> tuple[Floats, Floats]:
    """Return a short Wiener filter that turns a whitened pulse into a bump of height 1, and that bump."""
    half = round(FINDER_RISES * rise)
    pulse, centre = np.pad(pulse, 3 * half), centre + 3 * half
    overlap = np.correlate(pulse, pulse, "full")[pulse.size - 1 :][: 2 * half + 1]
    covariance = np.eye(2 * half + 1) + FINDER_CROWDING / rise * linalg.toeplitz(overlap)
    edge = pulse[centre - half : centre + half + 1]
    finder = linalg.solve(covariance, edge)
    finder /= finder @ edge
    return finder, np.correlate(pulse[centre - 2 * half : centre + 2 * half + 1], finder)


def _single(array: Floats) -> NDArray[np.float32]:
    return np.ascontiguousarray(array, np.float32)

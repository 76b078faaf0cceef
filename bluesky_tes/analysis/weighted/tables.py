"""Everything that the compiled fit looks up, worked out once from the calibration."""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg

from ..arrays import Floats
from ..errors import CalibrationError
from .compression import Memory
from .kernels.lanes import LANES
from .kernels.state import DEGREE, PHASES, STRIDE, Singles, Tables, aligned_zeros, padded
from .kernels.tuning import FIRST_TUNING, TUNING, Tuning
from .model import WeightedCalibration
from .noise import whiten
from .pulses import sampled_pulse
from .response import LEAST_GAIN

# Averaged samples in a rise time. Calibration chooses 5 to 10, or fewer if the digitizer is slow.
FEWEST_PER_RISE, MOST_PER_RISE = 0.3, 200


def background_shapes(model: WeightedCalibration, sample_interval: float, samples: int) -> Floats:
    """Return an offset, and a young and an old tail of photons from before the trace, one photon high."""
    template = model.template
    ages = np.array([2 * template.rise_time, 2 * template.rise_time + 1.5 * template.decay_time])
    delay = np.arange(samples) + ages[:, None] / (model.decimation * sample_interval)
    tails = sampled_pulse(model.pulse, model.decimation, sample_interval, delay)
    return template.height * np.vstack([np.ones(samples), tails / np.abs(tails).max(axis=1, keepdims=True)])


@lru_cache(maxsize=8)
def build_tables(model: WeightedCalibration, sample_interval: float, samples: int) -> Tables:
    """Tabulate the model for segments of `samples` averaged samples."""
    step = model.decimation * sample_interval
    order, tuning = len(model.whitener) - 1, TUNING if model.memory else FIRST_TUNING
    rise = model.template.rise_time / step
    if not FEWEST_PER_RISE < rise < MOST_PER_RISE:
        raise CalibrationError(
            f"the template rises in {rise:.3g} averaged samples, which does not suit "
            f"a sample interval of {sample_interval:.3g} s and a decimation of {model.decimation}"
        )
    lead = math.ceil(-model.template.time[0] / step) + 1
    length = lead + math.ceil(model.template.time[-1] / step) + order + 2
    earliest = -math.ceil(rise)

    def whitened(photon_times: Floats, sample_times: Floats) -> Floats:
        """The pulse and its first two derivatives by the photon's time."""
        nudge = 0.25
        delay = sample_times - photon_times[:, None]
        late, now, early = (
            sampled_pulse(model.pulse, model.decimation, sample_interval, delay + d)
            for d in (-nudge, 0, nudge)
        )
        shapes = now, (late - early) / (2 * nudge), (late - 2 * now + early) / nudge**2
        return whiten(np.stack(shapes, axis=1), model.whitener)

    columns = np.arange(-order - LANES, length + 2 * LANES, dtype=float) - lead
    pulse = whitened(np.arange(PHASES + 1) / PHASES, columns)[..., order:]
    energy = np.cumsum(pulse[0, 0, LANES:] ** 2)
    opening_times = np.arange(earliest * PHASES, (order + lead + 1) * PHASES + 1) / PHASES
    background = whiten(background_shapes(model, sample_interval, samples), model.whitener)
    finder, finder_response = _edge_finder(pulse[0, 0], LANES + lead, rise, tuning)
    highest = min(model.compression.output_at_gain(LEAST_GAIN), 1e4 * model.template.height)
    padding = (0, padded(samples, STRIDE) - samples)
    return Tables(
        _single(pulse),
        _single(whitened(opening_times, np.arange(order, dtype=float))),
        _single(model.whitener[-1]),
        _single(model.whitener[:order, :order].T),
        _single(np.pad(np.ones(samples), padding)),
        _single(np.pad(background, [(0, 0), padding])),
        _single(np.pad(finder, (0, padded(finder.size - 1) + 1 - finder.size))),
        _single(finder_response),
        _single(_saturation_curves(model, highest)),
        *_memory_tables(model.memory, step),
        highest=float(highest),
        samples=samples,
        lead=lead,
        length=length,
        core=padded(LANES + int(np.searchsorted(energy, tuning.core_energy * energy[-1]))),
        fading=padded(LANES + int(np.searchsorted(energy, 0.998 * energy[-1]))),
        earliest=earliest,
        rise=rise,
        resolution=model.resolution / step,
        jitter=float(1 / np.linalg.norm(pulse[0, 1])),
        amplitude_noise=float(1 / np.linalg.norm(pulse[0, 0])),
        leeway=max(float(energy[-1]) * tuning.shape_precision**2, 1.0),
        stiffness=max(model.amplitude_scatter, tuning.least_scatter) ** -2.0,
        height=model.template.height,
        baseline=float(model.baseline),
        wander=max(model.baseline_wander / model.template.height, tuning.least_wander),
        tuning=tuning,
    )


def _edge_finder(pulse: Floats, centre: int, rise: float, tuning: Tuning) -> tuple[Floats, Floats]:
    """Return a short Wiener filter that turns a whitened pulse into a bump of height 1, and that bump."""
    half = int(np.clip(round(tuning.finder_length * rise), 1, tuning.most_finder_samples))
    pulse, centre = np.pad(pulse, 3 * half), centre + 3 * half
    overlap = np.correlate(pulse, pulse, "full")[pulse.size - 1 :][: 2 * half + 1]
    covariance = np.eye(2 * half + 1) + tuning.finder_crowding / rise * linalg.toeplitz(overlap)
    edge = pulse[centre - half : centre + half + 1]
    finder = linalg.solve(covariance, edge)
    finder /= finder @ edge
    return finder, np.correlate(pulse[centre - 2 * half : centre + 2 * half + 1], finder)


def _saturation_curves(model: WeightedCalibration, highest: float) -> Floats:
    """Return polynomials for output over heat and for the weight; see `Tables`."""
    nodes = np.polynomial.chebyshev.chebpts1(4 * DEGREE)
    output = highest * ((nodes + 1) / 2) ** 2
    compression = model.compression
    slope = compression.gain(compression.undo(output))
    # Whitened noise is mostly fast, so the memory's high pass changes how much it is stretched.
    edge = model.memory.edge if model.memory else 0.0
    curves = compression.ratio(output), slope / (1 - edge * (1 - slope))
    return np.stack([np.polyfit(nodes, curve, DEGREE) for curve in curves])


def _memory_tables(memory: Memory | None, step: float) -> tuple[Singles, Singles, Singles, Floats]:
    """Return the recursion of `Memory` as products with whole blocks of samples; see `Tables`."""
    if memory is None:
        return aligned_zeros(0), aligned_zeros(0, LANES), aligned_zeros(0, LANES), np.zeros(0)
    rates, weights = memory.rates(step)[:, None], memory.weights[:, None]
    decays = (1 - rates) ** np.arange(LANES)
    impulse = np.append(memory.edge, np.sum(weights * rates * decays, axis=0))[::-1]
    return (
        _single(impulse),
        _single(weights * decays),
        _single(rates * decays[:, ::-1]),
        (1 - rates[:, 0]) ** LANES,
    )


def _single(array: Floats) -> Singles:
    out = aligned_zeros(*array.shape)
    out[:] = array
    return out

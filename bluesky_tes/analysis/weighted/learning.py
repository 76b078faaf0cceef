"""Calibrate by turns: fit the traces with the model, then fit the model to the traces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces
from .compression import Compression
from .edges import rough_template
from .evidence import Evidence
from .first_guess import first_guess
from .model import WeightedCalibration
from .noise import learn_whitener, whiten
from .shape import refitted, smoothed
from .slow import with_slow_photons
from .tables import build_tables
from .verdict import LEAST_LONE_PHOTONS, lone_photons, verdict

# In photons. Bright pulses are miscounted until the compression is known, and would then confirm the error.
BRIGHTEST_BY_ROUND = (3.5, 4.5, 6.5, 8.5, math.inf)
SHAPE_SAMPLES, COMPRESSION_SAMPLES, NOISE_SAMPLES = 1_000_000, 250_000, 600_000  # Averaged samples.
LEAST_SHAPE_PHOTONS = 40


def calibrate(
    inputs: Sequence[Traces], *, polarity: int, template: Template | None = None, dark: Traces | None = None
) -> tuple[WeightedCalibration, list[str]]:
    """Return the model and any reasons for doubt. A supplied template keeps its shape and scale."""
    shape = smoothed(template or rough_template(inputs, polarity))
    if template is None:
        # The rough average is blurred, and the sampling is chosen by the rise time: sharpen it first.
        model = first_guess(inputs, dark, shape, polarity)
        shape = _learn_template(model, _gather(inputs, model, polarity))
    model = first_guess(inputs, dark, shape, polarity)
    for brightest in BRIGHTEST_BY_ROUND:
        lit = _gather(inputs, model, polarity)
        unlit = lit if dark is None else _gather([dark], model, polarity)
        quiet = _best(unlit, lambda part: part.photon_counts, NOISE_SAMPLES, within=0)
        model = _with_lone_photon_figures(model, lit)
        baselines = np.concatenate([part.baseline for part in quiet])
        model = replace(
            model,
            baseline=float(np.median(baselines)),
            baseline_wander=float(np.std(baselines)),
            template=_learn_template(model, lit) if template is None else model.template,
            compression=_learn_compression(model, lit, brightest),
            whitener=learn_whitener(_residual(part) for part in quiet),
        )
    lit = _gather(inputs, model, polarity)
    model = _with_lone_photon_figures(model, lit)
    notes = verdict(model, lit, shape_is_given=template is not None)
    return with_slow_photons(model, lit), notes


def _gather(inputs: Sequence[Traces], model: WeightedCalibration, polarity: int) -> list[Evidence]:
    parts = [part for traces in inputs if len(part := Evidence.gather(traces, model, polarity))]
    if not parts:
        raise CalibrationError("no trace can be described as pulses in noise: all are clipped or disturbed")
    return parts


def _best(
    evidence: Sequence[Evidence],
    badness: Callable[[Evidence], np.ndarray],
    samples: int,
    within: float = math.inf,
) -> list[Evidence]:
    """Return the least bad segments of all inputs, up to a number of samples.

    Those worse than `within` are taken only to make up a twentieth of that.
    """
    scores = np.concatenate([badness(part) for part in evidence])
    lengths = [len(part) for part in evidence]
    order = np.argsort(scores, kind="stable")
    sizes = np.repeat([part.layout.samples for part in evidence], lengths)[order]
    chosen = np.zeros(scores.size, bool)
    chosen[order] = np.cumsum(sizes) - sizes < np.where(scores[order] <= within, samples, samples / 20)
    masks = np.split(chosen, np.cumsum(lengths)[:-1])
    return [
        part.select(np.flatnonzero(mask)) for part, mask in zip(evidence, masks, strict=True) if mask.any()
    ]


def _residual(part: Evidence) -> Floats:
    pulses = part.pulses(part.amplitude)
    return part.output - part.model.compression(pulses + part.background(part.linear - pulses))


def _learn_template(model: WeightedCalibration, lit: Sequence[Evidence]) -> Template:
    """Prefer segments without close pairs, whose fitted separations trade off against the edge's width."""

    def crowding(part: Evidence) -> Floats:
        close = ~part.is_alone(1.5 * model.template.rise_time)
        return np.bincount(part.row, close, len(part)) / part.photon_counts

    with_photons = [part.select(np.flatnonzero(part.photon_counts)) for part in lit]
    chosen = _best(with_photons, crowding, SHAPE_SAMPLES, within=0)
    if sum(len(part.row) for part in chosen) < LEAST_LONE_PHOTONS:
        raise CalibrationError("too little light: hardly any pulse could be fitted")
    return refitted(model, chosen)


def _learn_compression(model: WeightedCalibration, lit: Sequence[Evidence], brightest: float) -> Compression:
    """Fit the response curve that takes sums of whole photons to the output."""
    if sum(len(part.row) for part in lit) < LEAST_SHAPE_PHOTONS:
        return model.compression
    rng = np.random.default_rng(0)

    def dimness(part: Evidence) -> Floats:
        """A lottery that favours segments with overlapping pulses, yet keeps some of every brightness."""
        overlapping = np.bincount(part.row, ~part.is_alone(model.template.decay_time), len(part))
        return rng.exponential(size=len(part)) / (np.minimum(part.photon_counts, 1) + overlapping**2 + 1e-9)

    height = model.template.height
    chosen = _best(lit, dimness, COMPRESSION_SAMPLES)
    chosen = [part.select(np.flatnonzero(part.pulses().max(axis=1) < brightest * height)) for part in chosen]
    sums = [(pulses := part.pulses(), part.background(part.linear - pulses)) for part in chosen]

    def curve(parameters: Floats) -> Compression:
        return Compression(height / math.sqrt(max(parameters[1], 1e-12)), float(parameters[2]))

    def misfit(parameters: Floats) -> Floats:
        rows = [
            part.without_background(
                whiten(part.output - curve(parameters)(parameters[0] * pulses + background), model.whitener)
            ).ravel()
            for part, (pulses, background) in zip(chosen, sums, strict=True)
        ]
        # Dim light says little about the curve; these keep it to a plain one then.
        return np.concatenate([*rows, [(parameters[2] - 2) / 0.1, parameters[1] / 0.02]])

    start = [1, max((height / model.compression.ceiling) ** 2, 1e-3), model.compression.knee]
    bounds = [0.5, 0, 1], [2, 0.5, 4]
    return curve(optimize.least_squares(misfit, start, bounds=bounds, x_scale=[1, 0.1, 5], max_nfev=4).x)


def _with_lone_photon_figures(model: WeightedCalibration, lit: Sequence[Evidence]) -> WeightedCalibration:
    tables = build_tables(model, lit[0].traces.sample_interval, lit[0].layout.samples)
    amplitudes = lone_photons(lit)
    scatter = model.amplitude_scatter
    if amplitudes.size >= LEAST_LONE_PHOTONS:
        scatter = math.sqrt(max(np.var(amplitudes) - tables.amplitude_noise**2, 0))
    return replace(
        model,
        amplitude_scatter=scatter,
        amplitude_noise=tables.amplitude_noise,
        jitter=tables.jitter * lit[0].step,
    )

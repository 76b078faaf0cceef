"""Calibrate by turns: fit the traces with the model, then fit the model to the traces."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import CalibrationError
from ..template import Template
from ..traces import Traces
from .edges import rough_template
from .evidence import Evidence, best_segments
from .first_guess import first_guess
from .linearity import with_compression
from .model import WeightedCalibration
from .noise import learn_whitener
from .shape import refitted, smoothed
from .slow import with_slow_photons
from .tables import build_tables
from .verdict import LEAST_LONE_PHOTONS, doubts_about_darkness, lone_photons, require_lone_photons, verdict

# In photons. Bright pulses are miscounted until the compression is known, and would then confirm the error.
BRIGHTEST_BY_ROUND = (3.5, 4.5, 6.5, 8.5, math.inf)
MOST_PHOTONS = 50_000  # Of each input.
SHAPE_SAMPLES, NOISE_SAMPLES = 1_000_000, 600_000  # Averaged samples.


def calibrate(
    inputs: Sequence[Traces], *, polarity: int, template: Template | None = None, dark: Traces | None = None
) -> tuple[WeightedCalibration, list[str]]:
    """Return the model and any reasons for doubt. A supplied template keeps its shape and scale."""
    shape = smoothed(template or rough_template(inputs, polarity))
    if template is None:
        # The rough average is blurred, and the sampling is chosen by the rise time: sharpen it first.
        model = first_guess(inputs, dark, shape, polarity)
        lit = _gather(inputs, model, polarity)
        require_lone_photons(lit, least=3)  # Light that is too bright is also slow to fit: give up early.
        shape = refitted(model, _shape_examples(model, lit))
    model = first_guess(inputs, dark, shape, polarity)
    for brightest in BRIGHTEST_BY_ROUND:
        lit = _gather(inputs, model, polarity)
        inputs = [_enough_of(part) for part in lit]
        unlit = lit if dark is None else _gather([dark], model, polarity)
        quiet = best_segments(unlit, lambda part: part.photon_counts, NOISE_SAMPLES, within=0)
        model = _with_lone_photon_figures(model, lit)
        baselines = np.concatenate([part.baseline for part in quiet])
        shortest = min(part.layout.samples for part in lit + unlit)
        examples = _shape_examples(model, lit) if template is None else []
        model = replace(
            with_compression(model, lit, brightest),
            baseline=float(np.median(baselines)),
            baseline_wander=float(np.std(baselines)),
            template=refitted(model, examples) if examples else model.template,
            template_photons=sum(len(part.row) for part in examples),
            whitener=learn_whitener([_noise(part) for part in quiet], model.template, lit[0].step, shortest),
        )
    lit = _gather(inputs, model, polarity)
    model = _with_lone_photon_figures(model, lit)
    notes = verdict(model, lit, shape_is_given=template is not None)
    if dark is not None:
        notes += doubts_about_darkness(_gather([dark], model, polarity)[0])
    return with_slow_photons(model, lit), notes


def _gather(inputs: Sequence[Traces], model: WeightedCalibration, polarity: int) -> list[Evidence]:
    parts = [part for traces in inputs if len(part := Evidence.gather(traces, model, polarity))]
    if not parts:
        raise CalibrationError("no trace can be described as pulses in noise: all are clipped or disturbed")
    return parts


def _enough_of(part: Evidence) -> Traces:
    """Bright light is slow to fit, and a part of it teaches as much."""
    return part.traces.head(part.traces.counts.size * MOST_PHOTONS // max(len(part.row), MOST_PHOTONS))


def _noise(part: Evidence) -> Floats:
    """Return the residual. Fitting a background takes slow noise away with it, so as much is put back."""
    pulses = part.pulses(part.amplitude)
    residual = part.output - part.model.compression(pulses + part.background(part.linear - pulses))
    return residual + part.background_of_noise(np.random.default_rng(0))


def _shape_examples(model: WeightedCalibration, lit: Sequence[Evidence]) -> list[Evidence]:
    """Prefer segments without close pairs, whose fitted separations trade off against the edge's width."""

    def crowding(part: Evidence) -> Ints:
        close = ~part.is_alone(1.5 * model.template.rise_time)
        return np.bincount(part.row[close], minlength=len(part))

    with_photons = [part.select(np.flatnonzero(part.photon_counts)) for part in lit]
    chosen = best_segments(with_photons, crowding, SHAPE_SAMPLES, within=0)
    if sum(len(part.row) for part in chosen) < LEAST_LONE_PHOTONS:
        raise CalibrationError("hardly any pulse could be fitted: too little light, or so much that it clips")
    return chosen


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

"""Calibrate by turns: fit the traces with the model, then fit the model to the traces."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import CalibrationError
from ..events import Events
from ..gain import PEAK_WIDTH
from ..notes import USE_FLASHES, Note
from ..template import Template
from ..traces import Traces
from .edges import repeats_each_trace, robust_deviation, rough_template
from .energies import LEAST_OFFSET, are_odd_photons, find_lines, spectrum
from .evidence import Evidence, best_segments
from .first_guess import START_MARGIN, first_guess
from .limit import Limit, measure_limit
from .linearity import with_best_start, with_response, with_start
from .model import WeightedCalibration
from .noise import learn_whitener
from .shape import refitted, smoothed
from .slow import with_slow_photons
from .verdict import (
    DOUBTFUL_WIDTH,
    LEAST_LONE_PHOTONS,
    MOVED_BASELINE,
    doubts_about_darkness,
    lone_photons,
    require_lone_photons,
    verdict,
)

LEAST_ROUNDS, MOST_ROUNDS = 4, 7
# The response is first learned on events up to this many photons. Brighter ones are miscounted until it is
# known, and would confirm the error. Each round then goes this factor beyond where the model holds.
FIRST_LIMIT, LIMIT_GROWTH = 3.5, 1.4
LEAST_FOR_PEAK, OFF_PEAK = 200, 0.045  # So many lone photons place their peak to a third of this.
SETTLED = 0.02  # Photon heights by which the baseline may move in the last round.
MOST_PHOTONS = 50_000  # Of each input.
SHAPE_SAMPLES, NOISE_SAMPLES = 1_000_000, 600_000  # Averaged samples.


def calibrate(
    inputs: Sequence[Traces], *, polarity: int, template: Template | None = None, dark: Traces | None = None
) -> tuple[WeightedCalibration, list[Note]]:
    """Return the model and any reasons for doubt. A supplied template keeps its shape and scale."""
    try:
        model, notes = _learn(inputs, polarity, template, dark)
    except CalibrationError as error:
        if any(map(repeats_each_trace, inputs)):
            raise CalibrationError(f"{error}; {USE_FLASHES}") from error
        raise
    if notes and any(map(repeats_each_trace, inputs)):
        notes[-1] = Note(notes[-1].code, f"{notes[-1]}; {USE_FLASHES}")
    return model, notes


def _learn(
    inputs: Sequence[Traces], polarity: int, template: Template | None, dark: Traces | None
) -> tuple[WeightedCalibration, list[Note]]:
    model = _starting_model(inputs, dark, polarity, template)
    limit, rounds = FIRST_LIMIT, []
    for turn in range(MOST_ROUNDS + 1):
        lit = _gather(inputs, model, polarity)
        inputs = [_enough_of(part) for part in lit]
        if template is None and abs((peak := _main_peak(lit)) - 1) > OFF_PEAK:
            model = replace(model, template=Template(model.template.time, peak * model.template.volts))
            lit = _gather(inputs, model, polarity)
        if turn:
            rounds.append((_limit(lit), model))
            before, limit = limit, max(limit, LIMIT_GROWTH * rounds[-1][0].holds + 0.5)
            if turn == MOST_ROUNDS or (
                turn >= LEAST_ROUNDS and limit == before and _is_settled(rounds[-2][1], model)
            ):
                break
        unlit = lit if dark is None else _gather([dark], model, polarity)
        # The template takes longest to refit, and only its last fits need to be precise.
        shape_samples = 0 if template else SHAPE_SAMPLES // (4 if turn < LEAST_ROUNDS - 1 else 1)
        model = _improved(model, lit, unlit, limit, shape_samples)
    # Miscounted events can lead the rounds astray. The last one counts, unless an earlier did clearly better.
    most = max(found.holds for found, _ in rounds)
    if rounds[-1][0].holds < most - 1:
        model = next(model for found, model in reversed(rounds) if found.holds == most)
        lit = _gather(inputs, model, polarity)
    model, found = _with_photon_figures(model, lit), _limit(lit)
    model = replace(model, brightest=float(found.holds), limit=found.trusted(model))
    notes = verdict(model, lit, found, shape_is_given=template is not None)
    if dark is not None:
        notes += doubts_about_darkness(_gather([dark], model, polarity)[0])
    return with_slow_photons(model, lit), notes


def _is_settled(before: WeightedCalibration, after: WeightedCalibration) -> bool:
    """In heavy pile-up, the noise and the baseline take more rounds than the rest."""
    moved = abs(after.baseline - before.baseline) / after.template.height
    return bool(moved < SETTLED and abs(after.whitener[0, 0] / before.whitener[0, 0] - 1) < 4 * SETTLED)


def _starting_model(
    inputs: Sequence[Traces], dark: Traces | None, polarity: int, template: Template | None
) -> WeightedCalibration:
    shape = smoothed(template or rough_template(inputs, polarity))
    if template is None:
        # The rough average is blurred, and the sampling is chosen by the rise time: sharpen it first.
        model = with_start(first_guess(inputs, dark, shape, polarity))
        lit = _gather(inputs, model, polarity)
        model = replace(model, start_margin=_start_margin(model, lit))
        lit = [replace(part, model=model) for part in lit]
        require_lone_photons(lit, least=3)  # Light that is too bright is also slow to fit: give up early.
        shape = refitted(model, _shape_examples(model, lit, FIRST_LIMIT, SHAPE_SAMPLES // 4))
    model = with_start(first_guess(inputs, dark, shape, polarity))
    lit = _gather(inputs, model, polarity)
    return with_best_start(_with_noise_figures(model, lit), lit)


def _improved(
    model: WeightedCalibration,
    lit: Sequence[Evidence],
    unlit: Sequence[Evidence],
    limit: float,
    shape_samples: int,
) -> WeightedCalibration:
    """Refit every part of the model to the photons that it found."""
    has_dark = unlit is not lit
    quiet = best_segments(unlit, lambda part: part.photon_counts, NOISE_SAMPLES, within=0)
    model = _with_photon_figures(model, lit)
    lit = [replace(part, model=model) for part in lit]  # Now they know of any second spectral line.
    baselines = np.concatenate([part.baseline for part in quiet])
    has_tails = not has_dark and not all(part.is_pulsed and part.empty_level is not None for part in lit)
    shortest = min(part.layout.samples for part in [*lit, *unlit])
    examples = _shape_examples(model, lit, limit, shape_samples) if shape_samples else []
    return replace(
        with_response(model, lit, limit),
        baseline=_level_under_light(lit, float(np.median(baselines))),
        start_margin=_start_margin(model, lit),
        baseline_wander=_wander(baselines, quiet[0]),
        template=refitted(model, examples) if examples else model.template,
        template_photons=sum(len(part.row) for part in examples),
        whitener=learn_whitener(
            [_noise(part, has_tails) for part in quiet], model.template, lit[0].step, shortest
        ),
    )


def _main_peak(lit: Sequence[Evidence]) -> float:
    """Return the commonest amplitude of lone photons. A second spectral line moves their mean, not this."""
    amplitudes, trials = lone_photons(lit)[:5000], np.linspace(0.75, 1.25, 51)
    if amplitudes.size < LEAST_FOR_PEAK:
        return 1.0
    return float(
        trials[np.exp(-0.5 * ((amplitudes - trials[:, None]) / PEAK_WIDTH) ** 2).sum(axis=1).argmax()]
    )


def _wander(baselines: Floats, part: Evidence) -> float:
    """Return the baseline's scatter. The fit's prior shrinks it, and noise adds to it; undo both."""
    prior, noise = part.tables.wander * part.model.template.height, part.offset_noise
    free = np.var(baselines) * (1 + (noise / prior) ** 2) ** 2
    return math.sqrt(max(free - noise**2, np.var(baselines)))


def _level_under_light(lit: Sequence[Evidence], unlit: float) -> float:
    """Return the baseline of the dark traces, unless the light's empty traces contradict it."""
    levels = [part.empty_level for part in lit if part.empty_level is not None]
    is_moved = (
        levels and np.abs(np.subtract(levels, unlit)).min() > MOVED_BASELINE * lit[0].model.template.height
    )
    return float(np.median(levels)) if is_moved else unlit


def _start_margin(model: WeightedCalibration, lit: Sequence[Evidence]) -> float:
    """Give up the margin at the start of a trace as far as the flashes need."""
    rise = model.template.rise_time
    flashes = [np.quantile(part.position, 0.1) * part.step for part in lit if part.is_pulsed]
    return float(max(min([START_MARGIN * rise, *(time - 0.5 * rise for time in flashes)]), 0))


def _limit(lit: Sequence[Evidence]) -> Limit:
    events, model = Events.concatenate([part.events for part in lit]), lit[0].model
    if model.other_energies is not None and model.other_energies.size:
        events = events[~are_odd_photons(events, model)]
    return measure_limit(events, model)


def _gather(inputs: Sequence[Traces], model: WeightedCalibration, polarity: int) -> list[Evidence]:
    parts = [part for traces in inputs if len(part := Evidence.gather(traces, model, polarity))]
    if not parts:
        raise CalibrationError("no trace can be described as pulses in noise: all are clipped or disturbed")
    return parts


def _enough_of(part: Evidence) -> Traces:
    """Bright light is slow to fit, and a part of it teaches as much."""
    return part.traces.head(part.traces.counts.size * MOST_PHOTONS // max(len(part.row), MOST_PHOTONS))


def _noise(part: Evidence, has_tails: bool) -> Floats:
    """Return the residual. Fitting a background takes slow noise away with it, so as much is put back."""
    rng = np.random.default_rng(0)
    if has_tails:
        return part.residual + part.background_of_noise(rng)
    # In a short record the tails would take most of the slow noise, so they are left out where none can be.
    lost = min(part.offset_noise, part.model.baseline_wander)
    return part.output - part.respond(part.pulses(part.amplitude)) + rng.normal(0, lost, (len(part), 1))


def _shape_examples(
    model: WeightedCalibration, lit: Sequence[Evidence], limit: float, samples: int
) -> list[Evidence]:
    """Prefer segments without close pairs, whose fitted separations trade off against the edge's width."""

    def crowding(part: Evidence) -> Ints:
        close = ~part.is_alone(1.5 * model.template.rise_time)
        crowd = np.bincount(part.row[close], minlength=len(part))
        # Pulses that are not one photon would bend the scale, so they come last.
        plain = part.of_whole_photons().below(limit).segment
        return np.where(np.isin(part.segment, plain), crowd, part.photon_counts + 100)

    with_photons = [part.select(np.flatnonzero(part.photon_counts)) for part in lit]
    chosen = best_segments(with_photons, crowding, samples, within=0)
    if sum(len(part.row) for part in chosen) < LEAST_LONE_PHOTONS:
        raise CalibrationError("hardly any pulse could be fitted: too little light, or so much that it clips")
    return chosen


def _with_noise_figures(model: WeightedCalibration, lit: Sequence[Evidence]) -> WeightedCalibration:
    tables = replace(lit[0], model=model).tables
    return replace(model, amplitude_noise=tables.amplitude_noise, jitter=tables.jitter * lit[0].step)


def _with_photon_figures(model: WeightedCalibration, lit: Sequence[Evidence]) -> WeightedCalibration:
    """Measure the energy spectrum, its lines, and the scatter of the main line."""
    model = _with_noise_figures(model, lit)
    counts = spectrum(Events.concatenate([part.events for part in lit]), model)
    amplitudes, lines = lone_photons(lit), []
    if amplitudes.size >= LEAST_LONE_PHOTONS:
        # Other lines widen the lone photons' scatter, so the search uses the width of the peak alone.
        peak = amplitudes[np.abs(amplitudes - 1) < LEAST_OFFSET]
        lines = find_lines(counts, _with_width(model, robust_deviation(peak))) if peak.size else []
        main = amplitudes
        for line in lines:
            main = main[np.abs(main - 1) < np.abs(main - line.energy)]
        if not (main.size and np.std(main) < DOUBTFUL_WIDTH):  # One broad hump, and not several lines.
            main, lines = amplitudes, []
        model = _with_width(model, float(np.std(main)))
    return replace(model, spectrum=counts, other_energies=np.array([line.energy for line in lines]))


def _with_width(model: WeightedCalibration, width: float) -> WeightedCalibration:
    scatter = math.sqrt(max(width**2 - model.amplitude_noise**2, 0))
    return replace(model, amplitude_scatter=min(scatter, 0.9))

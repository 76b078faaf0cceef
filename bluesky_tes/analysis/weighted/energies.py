"""Photons of other energies than the calibration's: stray light and thermal background."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..events import Events
from ..notes import Note
from ..tags import Flag
from .model import BIN_WIDTH, WeightedCalibration

BINS = 325  # Of the spectrum, which so reaches 6.5 photons.
# Above this many photons, an event between whole numbers is more likely a miscounted flash than one photon.
HIGHEST_ENERGY = 2.65
# An event is one odd photon if it lies this far from a whole number: in photons, which keeps pairs whole
# through a change in gain of 15 %, and in standard deviations, which noise reaches 6 times in 1e5.
LEAST_OFFSET, LEAST_SIGMAS = 0.3, 4.0
LINE_OFFSET, LINE_SIGMAS = 0.12, 2.5  # A line nearer than this to a whole number is part of that peak.
LINE_EVIDENCE = 20.0  # Gain in log-likelihood, with at least
LINE_SHARE = 0.005  # this share of the events.
MOST_LINES = 3


class Line(NamedTuple):
    """A spectral line: its photons' energy over that of the main line, and its share of the events."""

    energy: float
    share: float


def are_isolated(events: Events, model: WeightedCalibration) -> Bools:
    """Tell which events are compact, and clear of other pulses' edges and steepest tails."""
    template = model.template
    return (
        (events.stop - events.start < 2 * template.rise_time)
        & (events.before > 2 * template.rise_time + template.decay_time)
        & (events.after > 3 * template.rise_time)
    )


def are_odd_photons(events: Events, model: WeightedCalibration) -> Bools:
    """Tell which events are one photon of another energy, by their distance from whole photon numbers."""
    return _is_odd(events.energy, model) & are_isolated(events, model)


def spectrum(events: Events, model: WeightedCalibration) -> Floats:
    """Count the isolated events by energy. Slow pulses, and what may be a misfitted tail, are left out."""
    events = events[events.before > 3 * model.template.decay_time]
    energies = events.energy[are_isolated(events, model) & (events.flags & Flag.POOR_FIT == 0)]
    return np.histogram(energies, BINS, (0, BINS * BIN_WIDTH))[0].astype(float)


def find_lines(counts: Floats, model: WeightedCalibration) -> list[Line]:
    """Return the peaks of a `spectrum` that whole photons do not explain, strongest first."""
    energy = (np.arange(BINS) + 0.5) * BIN_WIDTH
    total, counts, energy = counts.sum(), counts[energy < HIGHEST_ENERGY], energy[energy < HIGHEST_ENERGY]
    whole = np.rint(energy).clip(1)
    is_between = np.abs(energy - whole) > np.maximum(LINE_OFFSET, LINE_SIGMAS * model.spread(whole))
    if counts[is_between].sum() < max(LINE_SHARE * total, LINE_EVIDENCE / 2):
        return []

    def peaks(centres: Floats, widths: Floats) -> Floats:
        shapes = np.exp(-0.5 * ((energy - centres[:, None]) / np.hypot(widths, BIN_WIDTH / 2)[:, None]) ** 2)
        return shapes / (shapes.sum(axis=1, keepdims=True) + 1e-9)

    numbers = np.arange(1.0, 4)
    # The flat row takes up misfits, which would otherwise pass for lines.
    known = np.vstack([np.full(energy.size, 1 / energy.size), peaks(numbers, model.spread(numbers))])
    candidates = peaks(energy, _line_width(model, energy))
    lines: list[Line] = []
    for _ in range(MOST_LINES):
        trials = np.concatenate([np.broadcast_to(known, (energy.size, *known.shape)), candidates[:, None]], 1)
        weights, likelihood = _fit_weights(counts, trials)
        # Only a true maximum is a line. The shoulder of a peak would draw the best candidate up to the peak.
        is_top = (likelihood >= np.roll(likelihood, 1)) & (likelihood >= np.roll(likelihood, -1)) & is_between
        evidence = np.where(is_top, likelihood - _fit_weights(counts, known[None])[1], 0)
        best = int(evidence.argmax())
        if evidence[best] < LINE_EVIDENCE or weights[best, -1] < LINE_SHARE * total:
            break
        lines.append(Line(float(energy[best]), float(weights[best, -1] / total)))
        known = trials[best]
        is_between &= np.abs(energy - energy[best]) > LINE_SIGMAS * _line_width(model, energy[best])
    return lines


def describe(lines: list[Line], model: WeightedCalibration) -> Note:
    """Name the lines, and say whether their photons are counted right."""
    names = " and ".join(f"{line.share:.1%} at {line.energy:.2f} times the energy" for line in lines)
    if model.other_energies is None:
        effect = "this calibration is of version 0.1, and counts some as pairs; make a new one"
    elif all(_is_counted_singly(line.energy, model) for line in lines):
        effect = "each is one tag, whose amplitude gives its energy"
    else:
        effect = (
            "the detector cannot always tell them from whole photons, so rate and g2 near zero lag may be "
            "wrong; filter the light, or calibrate on it"
        )
    return Note("other_energy", f"the light has a second spectral line: of the pulses, {names}; {effect}")


def _is_counted_singly(line: float, model: WeightedCalibration) -> bool:
    """Try the rule on both flanks of the line. The fit itself takes 0.5 to 1.35 for one photon."""
    energy = line + 2.5 * _line_width(model, line) * np.linspace(-1, 1, 11)
    return bool(np.all(_is_odd(energy, model) | ((energy > 0.5) & (energy < 1.35))))


def _is_odd(energy: Floats, model: WeightedCalibration) -> Bools:
    whole = np.rint(energy).clip(1)
    offset = np.abs(energy - whole)
    # Most events are plainly whole, and the spread costs more than all the rest.
    sigmas, doubtful = np.zeros(energy.size), (offset > LINE_OFFSET) & (energy < HIGHEST_ENERGY)
    sigmas[doubtful] = offset[doubtful] / model.spread(whole[doubtful])
    odd = (offset > LEAST_OFFSET) & (sigmas > LEAST_SIGMAS) & (energy > LEAST_OFFSET)
    for line in () if model.other_energies is None else model.other_energies:
        odd |= np.abs(energy - line) / _line_width(model, line) < np.minimum(sigmas, LEAST_SIGMAS)
    return odd


def _line_width(model: WeightedCalibration, energy: Floats | float) -> Floats:
    return np.hypot(energy * model.amplitude_scatter, model.amplitude_noise)


def _fit_weights(counts: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    """Fit the areas of ``shapes[trial, peak, bin]`` by expectation-maximisation; give log-likelihoods too."""
    weights = np.full(shapes.shape[:2], counts.sum() / shapes.shape[1])
    for _ in range(30):
        expected = (weights[:, None] @ shapes)[:, 0] + 1e-9
        weights = weights * (shapes @ (counts / expected)[..., None])[..., 0]
    return weights, np.log(expected) @ counts - expected.sum(axis=1)

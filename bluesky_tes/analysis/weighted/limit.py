"""Up to how many photons at once the model holds, judged by the fitted events themselves."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..events import EVENT_GAP, Events
from .model import WeightedCalibration

LEAST_EVENTS = 4  # Of one photon number, to confirm it.
MOST_BIAS = 0.2  # Photons. Bias grows with the number, and at 0.5 half of the events are miscounted.
FAINT = 0.25  # A tag this much under one photon, in the tail of a flash, is probably the tail itself.
MOST_TRAILING = 0.03  # Such tags for each flash.
MOST_FOLLOWED = 0.15  # The rise, from one photon number to the next, in the share of events with a tag after.
DEEP_SLOPE = 0.22  # Of the saturation curve. Simulated sensors with sharp transitions left the model there.
SIGMAS = 3.5  # How sure a failure must be. Twenty photon numbers are tried, and none should fail by chance.
TAIL_DECAYS = 4.0  # For this long after a flash, tags may be made of its tail.


class Limit(NamedTuple):
    """The model holds up to `holds` photons. `failure` says what was seen to go wrong above, if anything."""

    holds: int
    failure: str | None

    def trusted(self, model: WeightedCalibration) -> float:
        """Return the photons up to which events are not flagged.

        Errors grow smoothly, so if none was seen a few more photons may pass, short of deep saturation.
        """
        further = np.arange(self.holds + 1.0, max(self.holds + 2, math.floor(1.3 * self.holds)) + 1)
        return float(self.holds + (0 if self.failure else np.sum(slope_at(model, further) > DEEP_SLOPE)))


def measure_limit(events: Events, model: WeightedCalibration) -> Limit:
    """Go up through the photon numbers until the model fails, or the events run out."""
    template = model.template
    offset = events.energy - events.size
    # Faint minus strong tags, in the event that follows each: noise makes as many of one as of the other.
    lopsided = (np.roll(offset, -1) < -FAINT).astype(float) - (np.roll(offset, -1) > FAINT)
    lopsided *= events.after < TAIL_DECAYS * template.decay_time
    usual = max(lopsided[events.size == 1].sum() / max(np.sum(events.size == 1), 1), 0)
    is_compact = events.stop - events.start < 3 * template.rise_time
    is_followed = events.after < template.decay_time
    holds, followed_before = 1, 1.0
    for number in range(2, int(events.size.max(initial=0)) + 1):
        these = is_compact & (events.size == number)
        if (count := int(these.sum())) < LEAST_EVENTS:
            continue
        # The fit rounds, so offsets wrap around. Their mean as phases is free of that.
        phasor, error = np.exp(2j * np.pi * offset[these]).mean(), math.sqrt(0.5 / count)
        bias = np.angle(phasor) / (2 * np.pi)
        trailing = lopsided[these].sum() - count * usual
        if trailing > max(MOST_TRAILING * count, SIGMAS * math.sqrt(np.abs(lopsided[these]).sum() + 1)):
            return Limit(
                holds, f"{trailing / count:.0%} of the {number}-photon pulses are trailed by a false tag"
            )
        # Deep in saturation a pulse stops growing, and the photons beyond are found in its tail.
        followed, by_chance = int(is_followed[these].sum()), count * followed_before
        if slope_at(model, number) < 2 * DEEP_SLOPE and followed - by_chance > max(
            MOST_FOLLOWED * count, SIGMAS * math.sqrt(by_chance + 1)
        ):
            return Limit(
                holds, f"{followed / count:.0%} of the {number}-photon pulses are trailed by more tags"
            )
        followed_before = followed / count
        if (
            abs(bias) > MOST_BIAS
            and abs(phasor) * min(2 * np.pi * (abs(bias) - MOST_BIAS / 2), 1) > SIGMAS * error
        ):
            return Limit(holds, f"{number}-photon pulses fit as {number + bias:.2f} photons")
        # Where scatter all but hides the comb, these few events can only show that nothing contradicts it.
        expected = math.exp(-2 * (math.pi * float(model.spread(float(number)))) ** 2)
        is_confirmed = abs(bias) <= MOST_BIAS and phasor.real > 1.5 * error
        if (is_confirmed or (expected < SIGMAS * error and phasor.real > -error)) and number <= holds + 2:
            holds = number
    return Limit(holds, None)


def slope_at(model: WeightedCalibration, photons: Floats | int) -> Floats:
    return model.compression.gain(np.multiply(photons, model.pulse.height))


def levels(trace: Ints, time: Floats, model: WeightedCalibration) -> Floats:
    """Return the photons' worth of heat in the detector just after each tag."""
    clock = _clock(trace, time, model)
    decayed = np.exp(np.logaddexp.accumulate(clock) - clock)
    # The fit spreads the photons of a bright flash over its edge, where none has begun to decay.
    edge = EVENT_GAP * model.template.rise_time / model.template.decay_time
    return np.maximum(decayed, np.arange(1, clock.size + 1) - np.searchsorted(clock, clock - edge))


def are_too_bright(trace: Ints, time: Floats, model: WeightedCalibration) -> Bools:
    """Tell which tags belong to an event above the model's limit, or lie in its tail."""
    if model.limit is None or not np.any(np.bincount(trace) > model.limit):
        return np.zeros(trace.size, bool)
    clock, template = _clock(trace, time, model), model.template
    peaks = clock[levels(trace, time, model) > model.limit + 0.5]
    edge = 2 * EVENT_GAP * template.rise_time / template.decay_time
    return np.searchsorted(peaks, clock + edge, "right") > np.searchsorted(peaks, clock - TAIL_DECAYS)


def _clock(trace: Ints, time: Floats, model: WeightedCalibration) -> Floats:
    """Lay all tags on one axis, in decay times, with the traces far apart."""
    decays = time / model.template.decay_time
    return decays + trace * (math.ceil(decays.max(initial=0)) + 50)

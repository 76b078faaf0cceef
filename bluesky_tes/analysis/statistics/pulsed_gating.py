"""Count flashes from photon tags, by gating. The flashes method does not need this."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..notes import Note
from ..tags import Flag, FlashTable, Tags
from .gates import find_flashes, gate_edges, in_gates, least_gate, stray_and_missed

NOTEWORTHY = 0.02  # A note is given if more than this share of the flashes or photons is in doubt.
UNTRUSTED = 0.5  # The highest confidence of a flash that the detector model does not describe.
TAIL_DECAYS = 3  # Decay times after a flash in which a misfit of its tail would produce tags.
SIGNIFICANCE = 4  # Standard deviations by which the tags in that tail must exceed the background.
FLASH_FLAGS = Flag.CLIPPED | Flag.POOR_FIT | Flag.TOO_BRIGHT | Flag.OTHER_ENERGY  # Passed on from tags.


def gate_flashes(
    tags: Tags, flash_times: ArrayLike | None, gate: float | None
) -> tuple[FlashTable, Floats, float, list[Note]]:
    """Return the flashes whose gates were live, the flash times, the gate's width in seconds, and doubts."""
    if flash_times is None:
        times, usual_gate = find_flashes(tags)
    else:
        times, usual_gate = np.unique(np.asarray(flash_times, float)), least_gate(tags)
    gate = usual_gate if gate is None else gate
    if not (0 < gate < math.inf and times.size and np.isfinite(times).all()):
        raise ValueError(f"flashes need finite times and a positive gate, not {times} s and {gate} s")
    opens, closes = gate_edges(times, gate)

    trace, flash = np.divmod(np.arange(tags.trace_count * times.size), times.size)
    # No trace is live at its very start, and a short record has its flash there. Such a gate opens late.
    window = tags.live.index(trace, np.maximum(opens, np.minimum(times, 0.51 * least_gate(tags)))[flash])
    live = window >= 0
    live[live] = closes[flash[live]] <= tags.live.stop[window[live]]
    tag_flash, gated = in_gates(tags, opens, closes)
    row = tags.trace * times.size + tag_flash

    def per_flash(chosen: Bools, weights: Floats | None = None) -> Ints:
        return np.bincount(row[chosen], None if weights is None else weights[chosen], trace.size)[live]

    number, amplitude = per_flash(gated), per_flash(gated, tags.amplitude).astype(float)
    if number.size < 2 or not number.any():
        raise ValueError(
            f"too little to count: {number.size} of {trace.size} gates were live, with {number.sum()} photons"
        )
    flags = np.zeros(number.size, np.uint8)
    for flag in FLASH_FLAGS:
        flags[per_flash(gated & (tags.flags & flag.value > 0)) > 0] |= flag.value
    too_bright = flags & Flag.TOO_BRIGHT.value > 0

    tail = TAIL_DECAYS * tags.calibration.template.decay_time if tags.calibration else 0.0
    in_tail = (tag_flash >= 0) & ~gated & (tags.time < closes[tag_flash] + tail)
    trailed = _trailed(number, per_flash(in_tail) > 0)
    confidence = _confidence(number, amplitude) * (1 - (1 - UNTRUSTED) * trailed)
    confidence[too_bright] = np.minimum(confidence[too_bright], UNTRUSTED)

    stray, missed = stray_and_missed(tags, times, gate)
    notes = _notes(
        lost_flashes=1 - live.mean(),
        missed_by_gate=missed,
        background=stray,
        trailing_tags=float(trailed.mean()),
        bright_flashes=float(too_bright.mean()),
    )
    return (
        FlashTable(trace[live], times[flash[live]], number, confidence, flags, amplitude),
        times,
        gate,
        notes,
    )


def _confidence(number: Ints, amplitude: Floats) -> Floats:
    """Weigh each photon number against its neighbours, with Gaussian peaks that widen as √n."""
    lit = number > 0
    variance = max(float(np.mean((amplitude - number)[lit] ** 2 / number[lit])), 1e-6)
    candidates = number[:, None] + np.array([-1, 0, 1])
    frequency = np.bincount(number, minlength=number.max() + 2) + 0.5
    spread = variance * np.maximum(candidates, 1)
    misfit = (amplitude[:, None] - candidates) ** 2 / (2 * spread)
    log_odds = np.log(frequency[candidates] / np.sqrt(spread)) - misfit
    return special.softmax(np.where(candidates >= 0, log_odds, -np.inf), axis=1)[:, 1]


def _trailed(number: Ints, has_trailing_tags: Bools) -> Floats:
    """Return, for each flash, the probability that a misfit of its tail produced tags after its gate.

    Background light and late photons follow dim and bright flashes about equally often. So the sign
    of a misfit is that the flashes of one photon number are followed by more tags than the dimmest are.
    """
    flashes, trailed = np.bincount(number), np.bincount(number, has_trailing_tags)
    dim = number <= max(np.quantile(number, 0.1), 1)
    chance = (has_trailing_tags[dim].sum() + 1) / (dim.sum() + 2)
    excess = trailed - chance * flashes
    is_clear = excess > SIGNIFICANCE * np.sqrt(chance * flashes * (1 + flashes / dim.sum()))
    is_clear = np.logical_or.accumulate(is_clear)  # Brighter flashes fit no better, however few they are.
    share = np.where(is_clear, excess.clip(min=0) / np.maximum(trailed, 1), 0)
    return share[number] * has_trailing_tags


def _notes(**shares: float) -> list[Note]:
    texts = {
        "lost_flashes": "of the flashes were not live; if they were the bright ones, the figures are biased",
        "missed_by_gate": "of the flashes' photons fall just outside the gates: move or widen the gates",
        "background": "of the counted photons are steady background, judged by the light between the flashes",
        "trailing_tags": "of the flashes are followed by false tags: the fit does not describe bright "
        "pulses; use --method flashes",
        "bright_flashes": "of the flashes are brighter than the calibration can count; use --method flashes",
    }
    return [Note(code, f"{share:.0%} {texts[code]}") for code, share in shares.items() if share > NOTEWORTHY]

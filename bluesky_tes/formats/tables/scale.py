"""What the numbers of a table are in volts."""

import re
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..options import ReadOptions
from ..records import MOST_CHANNELS, Records, clip_over_range
from .header import Header

COUNTS_LABEL = re.compile(r"(?<![^\W_])(adc|adu|counts?|codes?|raw|lsb)(?![^\W\d_])", re.IGNORECASE)
HIGHEST_VOLTS = 100  # No amplifier of a TES gives this much.


def scaled(records: Records, header: Header, signals: list[int], options: ReadOptions) -> Records:
    """Give the records of these columns their scale, and turn over-range marks into clipping."""
    counts, clip_levels = clip_over_range(records.counts[:])
    explanation = dict(records.explanation)
    if clip_levels:
        explanation["clipping"] = "over-range marks are read as clipped samples"
    records = replace(records, counts=counts, clip_levels=clip_levels, explanation=explanation)
    probed = signals if len(signals) <= 2 * MOST_CHANNELS else [*signals[:MOST_CHANNELS], signals[-1]]
    is_labelled = (
        all(header.own_unit(column, "V") for column in probed) if options.volts_per_count is None else False
    )
    stated = None if is_labelled or not counts.size else header.settings.vertical_scale(counts)
    if options.volts_per_count:
        return replace(records, offset=stated.offset if stated else 0.0)
    units = {header.unit(column, "V") for column in probed}
    if len(units) > 1:
        raise ValueError("has columns in different units: choose one with `channel`")
    unit = units.pop()
    if stated and stated.volts_per_count:
        explanation["scale from"] = stated.words
        return replace(records, volts_per_count=stated.volts_per_count, offset=stated.offset)
    if stated or (not is_labelled and COUNTS_LABEL.search(header.label(signals[0])) and not unit):
        raise ValueError("holds a digitizer's counts and no clear scale for them: give `volts_per_count`")
    if unit is None and counts.size and np.median(np.abs(counts[0, :1000])) > HIGHEST_VOLTS:
        warn(
            "a file has large numbers without a unit, which are read as volts: "
            "if they are not, give `volts_per_count`"
        )
    if unit:
        explanation["scale from"] = "the unit in the header"
    return replace(records, volts_per_count=unit)

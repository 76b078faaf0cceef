"""Which of a file's named arrays hold the traces."""

import math
import re
from collections.abc import Mapping

from ..inputs import natural_order
from ..options import CHANNEL_NAME, ReadOptions, describe_channel
from ..records import MOST_CHANNELS, SHORTEST_TRACE

TRACE_NAMES = ("volts", "counts")
FACT_NAMES = ("start_times_ps", "clip_levels")
TIME_NAME = re.compile(r"(t|times?|time_?axis)([ _]?\(?[munp]?s\)?)?", re.IGNORECASE)
SERIES_NAME = re.compile(
    r"trace|record|seg|frame|shot|event|evt|wave|wfm|pulse|batch|acq|sweep|capture|scan|run|block|buffer|(^|/)#",
    re.IGNORECASE,
)
# A part of a path that names a channel: "ch1", "Channel A", or a PicoScope's "A".
CHANNEL_PART = re.compile(r"(?<![^\W_])(?:(?i:channel|chan|ch)[ _]?(?:\d+|[A-H])|C\d)(?![^\W_])|^[A-H]$")


def choose_arrays(shapes: Mapping[str, tuple[int, ...]], options: ReadOptions) -> tuple[list[str], str]:
    """Return the names of the arrays with the traces, in order, and the channel if one was chosen.

    Arrays whose names differ only in a number form a series, such as "trace#" or "event#/ch1".
    """
    if options.dataset is not None and options.dataset.lstrip("/") in shapes:
        return [options.dataset.lstrip("/")], ""
    arrays = [name for name in shapes if math.prod(shapes[name]) != 1 and not is_fact(name)]
    series: dict[str, list[str]] = {}
    for name in sorted(arrays, key=natural_order):
        series.setdefault(_series_name(name), []).append(name)
    if options.dataset is not None:
        wanted = options.dataset.strip("/")
        chosen = [key for key in series if key == wanted] or [
            key for key in series if key.startswith(f"{wanted}/")
        ]
        if len(chosen) != 1:
            raise ValueError(f"has no dataset {options.dataset!r}; it holds {_listing(series, shapes)}")
        return series[chosen[0]], ""
    if named := [name for name in arrays if name == options.channel]:
        return named, named[0]
    # A channel may also have the name of a group, or of the array in each group of a series.
    named = [key for key in _likely(series, shapes) if options.channel in key.split("/")]
    if len(named) == 1:
        return series[named[0]], str(options.channel)
    candidates = _likely(series, shapes)
    channel = ""
    labels = [match[0] for key in candidates if (match := CHANNEL_PART.search(key))]
    if len(set(labels)) == len(candidates) > 0 and (len(labels) > 1 or options.channel is not None):
        index = options.choose_channel(labels)
        candidates, channel = [candidates[index]], describe_channel(labels, index)
    if len(candidates) != 1:
        advice = ": choose one with `dataset` or `channel`" if series else ""
        raise ValueError(f"holds {_listing(series, shapes)}{advice}")
    key, names = candidates[0], series[candidates[0]]
    if 1 < len(names) <= MOST_CHANNELS and not SERIES_NAME.search(key):
        raise ValueError(
            f"holds {', '.join(names)}: give `dataset='{key}'` if all are traces of one detector, "
            "or choose one with `dataset`"
        )
    return names, channel


def leaf(name: str) -> str:
    """Return the last part of a path."""
    return name.rpartition("/")[2]


def is_fact(name: str) -> bool:
    """Tell whether an array describes the traces, and so cannot hold them."""
    return leaf(name) in FACT_NAMES or bool(TIME_NAME.fullmatch(leaf(name)))


def _series_name(name: str) -> str:
    """Put # in place of each number that is not a channel's."""
    return re.sub(rf"({CHANNEL_PART.pattern})|\d+", lambda match: match[1] or "#", name)


def _likely(series: dict[str, list[str]], shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Leave out what only goes with the traces, such as a time stamp for each."""
    if named := [key for key in series if leaf(key) in TRACE_NAMES]:
        return named
    sizes = {key: [size for size in shapes[names[0]] if size != 1] for key, names in series.items()}
    sides = {size for shape in sizes.values() if len(shape) > 1 for size in shape}
    sides |= {len(names) for names in series.values() if len(names) > 1}

    def is_side_array(key: str) -> bool:
        is_vector = len(sizes[key]) == 1 and not CHANNEL_NAME.fullmatch(leaf(key))
        return is_vector and (
            sizes[key][0] < SHORTEST_TRACE or (len(series[key]) == 1 and sizes[key][0] in sides)
        )

    return [key for key in series if not is_side_array(key)] or list(series)


def _listing(series: dict[str, list[str]], shapes: Mapping[str, tuple[int, ...]]) -> str:
    entries = [
        f"{names[0]} {shapes[names[0]]}" if len(names) == 1 else f"{key} ({len(names):,} arrays)"
        for key, names in series.items()
    ]
    more = f" and {len(entries) - 10:,} more" if len(entries) > 10 else ""
    return (", ".join(entries[:10]) or "no arrays of real numbers") + more

"""Oscilloscope binary, read by RigolWFM."""

import struct
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import lecroy
from ..options import describe_channel
from ..records import LARGEST_LOADED, Records, decimal
from ..tables.decoding import text_encoding
from .source import Source

SUFFIXES = (".wfm", ".isf", ".bin")
RAW_HINT = "for raw binary, give `dtype` and `samples`"
OLD_LECROY_SEGMENTS_AT = 108  # Bytes from the start of the descriptor.


def recognize(source: Source) -> bool:
    # Some of these formats start like text. Only the library can tell its other formats from raw binary.
    is_marked = source.suffix in (".wfm", ".isf") or source.head.startswith((b":WFMP", b"<?xml"))
    return is_marked or lecroy.is_waveform(source.head) or not text_encoding(source.head)


def read(source: Source) -> Records:
    """Read one channel. Each frame of a FastFrame capture is a trace."""
    is_old_lecroy = lecroy.is_waveform(source.head)
    require_library(source, "an old LeCroy waveform" if is_old_lecroy else "in none of the built-in formats")
    first = _load(source, frame=0)
    if not first.channels:
        raise ValueError("holds no analogue channel")
    if is_old_lecroy and _old_lecroy_segments(source.head) > 1:
        raise ValueError(
            "is a sequence in LeCroy's template 1_0, which is not read: save the segments as text"
        )
    names = [channel.name for channel in first.channels]
    index = source.options.choose_channel(names)
    channel = first.channels[index]
    volts, triggers = [channel.volts], [0.0]
    for number in range(1, first.frame_count):
        frame = _load(source, number)
        volts.append(frame.channels[index].volts)
        triggers.append(frame.frame_trigger_offset)
    return Records(
        np.stack(volts),
        decimal(channel.seconds_per_point),
        1.0,
        start_times_ps=np.rint(np.multiply(triggers, 1e12)).astype(np.int64) if any(triggers) else None,
        clock_zero_ps=None,
        explanation={"channel": describe_channel(names, index)},
    )


def require_library(source: Source, what: str) -> None:
    """Raise unless RigolWFM is installed and can hold the file in memory."""
    if source.path.stat().st_size > LARGEST_LOADED:
        raise ValueError(f"is over the limit of 4 GiB for a scope's file; {RAW_HINT}")
    if find_spec("RigolWFM") is None:
        raise ValueError(
            f"is {what}: for a scope's binary file, pip install 'bluesky-tes[scopes]'; {RAW_HINT}"
        )


def _old_lecroy_segments(head: bytes) -> int:
    start = head.index(lecroy.MARK)
    return struct.unpack_from("<i" if head[start + 34] else ">i", head, start + OLD_LECROY_SEGMENTS_AT)[0]


def _load(source: Source, frame: int) -> Any:
    from RigolWFM import wfm

    try:
        model = wfm.detect_model(str(source.path))
    except wfm.Parse_WFM_Error:
        raise ValueError(f"is in no known format; {RAW_HINT}") from None
    try:
        return wfm.Wfm.from_file(str(source.path), model, frame=frame)
    except Exception as error:  # Its generated parsers raise whatever strange bytes lead them to.
        if isinstance(error, EOFError) or isinstance(error.__cause__, EOFError):
            raise ValueError("is truncated: it holds less than its header claims") from error
        detail = f" ({error})" if str(error).isascii() and "\\x" not in str(error) else ""
        raise ValueError(
            f"is truncated, or is a kind of scope file that RigolWFM does not read{detail}: "
            f"export it as CSV; {RAW_HINT}"
        ) from error
